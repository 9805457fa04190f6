"""The stages that find a transform, measure it, and publish the atlas beside the sample."""

from teravox.registration.stages import fit, labels, locate, measure, meshes, refine

__all__ = ["fit", "labels", "locate", "measure", "meshes", "refine"]
