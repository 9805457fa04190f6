"""Volumes by URL: users' files, and the work volumes that stages exchange."""

from teravox.volumes.files.record import VolumeFile
from teravox.volumes.files.sources import inspect_volume, read_boxes, read_volume
from teravox.volumes.files.work import WorkVolume, create_volume, finalise_volume, open_volume

__all__ = [
    "VolumeFile",
    "WorkVolume",
    "create_volume",
    "finalise_volume",
    "inspect_volume",
    "open_volume",
    "read_boxes",
    "read_volume",
]
