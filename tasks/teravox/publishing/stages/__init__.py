"""The stages that publish volumes."""

from teravox.publishing.stages.exports import OmeZarr, TiffStack
from teravox.publishing.stages.pyramids import PublishVolume, ShardStage, UpperLevels

__all__ = ["OmeZarr", "PublishVolume", "ShardStage", "TiffStack", "UpperLevels"]
