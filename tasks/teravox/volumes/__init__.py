"""Reading users' volumes, and the work volumes that stages pass to each other."""

from teravox.volumes.planned import PhysicalPlacement, PlannedVolume, VoxelGrid

__all__ = ["PhysicalPlacement", "PlannedVolume", "VoxelGrid"]
