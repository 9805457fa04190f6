"""Keeps h5py from deadlocking on a bucket.

h5py holds its one lock while it waits for fsspec's network thread. If Python chose that thread to
collect garbage, it would wait for the same lock to free an h5py object. So while a remote HDF5 file
is open, only the threads that read it collect.
"""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.Lock()
_holders = 0
_was_enabled = True


@contextmanager
def collector_paused() -> Iterator[None]:
    global _holders, _was_enabled
    with _lock:
        if _holders == 0:
            _was_enabled = gc.isenabled()
            gc.disable()
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0 and _was_enabled:
                gc.enable()


def collect_here() -> None:
    """Do the paused collector's work, lest finished requests pile up with their buffers."""
    if _holders and gc.get_count()[0] > gc.get_threshold()[0]:
        gc.collect(1)
