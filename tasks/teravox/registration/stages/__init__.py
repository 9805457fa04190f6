"""The stages that find a transform, measure it, and publish the atlas beside the sample."""

from teravox.atlas.stages import meshes  # Stored plans know its stage as `registration.meshes`.
from teravox.registration.stages import fit, labels, locate, measure, refine

__all__ = ["fit", "labels", "locate", "measure", "meshes", "refine"]
