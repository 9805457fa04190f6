"""Reading slides and pyramids by URL, and writing pyramids."""

from teravox.slides.files.zoomify import TileFolder

__all__ = ["TileFolder"]
