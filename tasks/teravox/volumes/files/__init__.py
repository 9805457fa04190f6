"""Volumes by URL: users' files, and the work volumes that stages exchange."""

from teravox.volumes.files.record import VolumeFile
from teravox.volumes.files.sources import inspect_volume, read_boxes, read_volume
from teravox.volumes.files.work import Coarse, WorkVolume, create_volume, open_volume, seal_volume

__all__ = [
    "Coarse",
    "VolumeFile",
    "WorkVolume",
    "create_volume",
    "inspect_volume",
    "open_volume",
    "read_boxes",
    "read_volume",
    "seal_volume",
]
