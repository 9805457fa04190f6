"""The stages that write `public/`."""

from teravox.publishing.stages.pyramids import PublishVolume, ShardStage, UpperLevels

__all__ = ["PublishVolume", "ShardStage", "UpperLevels"]
