"""Reading slides and pyramids by URL, and writing pyramids."""

from teravox.slides.files.zoomify import TileFolder, read_overview

__all__ = ["TileFolder", "read_overview"]
