"""The stages of `[slides]`."""

from teravox.slides.stages.cells import FindCells, TabulateCells
from teravox.slides.stages.convert import ConvertSlides, SlideInput

__all__ = ["ConvertSlides", "FindCells", "SlideInput", "TabulateCells"]
