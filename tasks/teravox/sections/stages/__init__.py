"""The stages of `[sections]`: atlas and previews, anchoring, maps, and objects by region."""

from teravox.sections.stages import anchoring, counting, mapping, preparing

__all__ = ["anchoring", "counting", "mapping", "preparing"]
