"""The stages that publish an atlas. Importing this defines them all."""

from teravox.atlas.stages import meshes

__all__ = ["meshes"]
