"""Published volumes by URL."""

from teravox.publishing.files.precomputed import Precomputed, open_precomputed
from teravox.publishing.files.shards import ArraySource, BlockSource, ChunkReader, write_precomputed

__all__ = [
    "ArraySource",
    "BlockSource",
    "ChunkReader",
    "Precomputed",
    "open_precomputed",
    "write_precomputed",
]
