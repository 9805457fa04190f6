"""Arrays of ours that are read by range. A chunk is right, or its object is named as damaged."""

from teravox.storage.arrays.metadata import array_metadata, is_our_array
from teravox.storage.arrays.zarr import Array, create_array, open_array

__all__ = ["Array", "array_metadata", "create_array", "is_our_array", "open_array"]
