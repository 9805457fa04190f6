"""Volumes: those that users bring, and those that stages hand to each other."""

from teravox.volumes.planned import Placement, PlannedVolume, VoxelGrid

__all__ = ["Placement", "PlannedVolume", "VoxelGrid"]
