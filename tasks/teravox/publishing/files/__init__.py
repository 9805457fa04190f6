"""Published volumes by URL."""

from teravox.publishing.files.precomputed import Precomputed, open_precomputed
from teravox.publishing.files.shards import write_precomputed

__all__ = ["Precomputed", "open_precomputed", "write_precomputed"]
