"""The stages from raw frames to a volume. Importing this defines them all."""

from teravox.tomography.stages import exposure, flats, geometry, matching, preview, rings, survey
from teravox.tomography.stages.reconstruct.stage import Reconstruct
from teravox.tomography.stages.stitch.stage import Stitch

__all__ = [
    "Reconstruct",
    "Stitch",
    "exposure",
    "flats",
    "geometry",
    "matching",
    "preview",
    "rings",
    "survey",
]
