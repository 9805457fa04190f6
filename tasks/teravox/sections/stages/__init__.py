"""The stages of `[sections]`: atlas and previews, anchoring, maps, and objects by region."""

from teravox.sections.stages.anchoring import AnchorSeries
from teravox.sections.stages.counting import CountObjects, LocateObjects
from teravox.sections.stages.mapping import MapSections
from teravox.sections.stages.preparing import PrepareAtlas, PreviewImages

__all__ = [
    "AnchorSeries",
    "CountObjects",
    "LocateObjects",
    "MapSections",
    "PrepareAtlas",
    "PreviewImages",
]
