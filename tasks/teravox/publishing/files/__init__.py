"""Published volumes by URL."""

from teravox.publishing.files.precomputed import Precomputed, open_precomputed
from teravox.publishing.files.shards import ChunkOf, Held, Source, write_precomputed

__all__ = ["ChunkOf", "Held", "Precomputed", "Source", "open_precomputed", "write_precomputed"]
