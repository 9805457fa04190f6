"""The stages from raw frames to a volume. Importing this defines them all."""

from teravox.tomography.stages import (
    flats,
    geometry,
    matching,
    preview,
    reconstruct,
    rings,
    stitch,
    survey,
)

__all__ = ["flats", "geometry", "matching", "preview", "reconstruct", "rings", "stitch", "survey"]
