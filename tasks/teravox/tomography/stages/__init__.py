"""The stages from raw frames to a volume. Importing this defines them all."""

from teravox.tomography.stages import (
    agreement,
    exposure,
    flats,
    matching,
    motion,
    preview,
    rings,
    survey,
)
from teravox.tomography.stages.geometry.stage import SolveGeometry
from teravox.tomography.stages.reconstruct.stage import Reconstruct
from teravox.tomography.stages.stitch.stage import Stitch

__all__ = [
    "Reconstruct",
    "SolveGeometry",
    "Stitch",
    "agreement",
    "exposure",
    "flats",
    "matching",
    "motion",
    "preview",
    "rings",
    "survey",
]
