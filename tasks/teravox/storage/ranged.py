"""A seekable file over range requests, so that HDF5 and TIFF are read where they lie."""

import gc
import io
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

_BLOCK_BYTES = 64 * 1024
_KEPT_BLOCKS = 128
_YOUNG_OBJECTS = 5000
_FULL_COLLECTION_BYTES = 2**28


class _Collector:
    """While a ranged file is open, garbage is collected only by the threads that read.

    h5py holds its global lock while it waits for a range, which fsspec fetches on another thread.
    A collection there that freed any h5py object would wait for that lock, for ever.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._open_files = 0
        self._was_enabled = True
        self._fetched_bytes = 0

    def opened(self) -> None:
        with self._lock:
            if not self._open_files:
                self._was_enabled = gc.isenabled()
                gc.disable()
            self._open_files += 1

    def closed(self) -> None:
        with self._lock:
            self._open_files -= 1
            if not self._open_files and self._was_enabled:
                gc.enable()

    def fetched(self, count: int) -> None:
        self._fetched_bytes += count
        if self._fetched_bytes > _FULL_COLLECTION_BYTES:
            self._fetched_bytes = 0
            gc.collect()
        elif gc.get_count()[0] > _YOUNG_OBJECTS:
            gc.collect(1)


_collector = _Collector()


class RangedFile(io.RawIOBase):
    """Small reads, which are headers and indices, share cached blocks; large ones go straight."""

    def __init__(self, name: str, size: int, fetch: Callable[[int, int], bytes]) -> None:
        self.name = name
        self._size = size
        self._fetch_range = fetch
        self._position = 0
        self._blocks: OrderedDict[int, bytes] = OrderedDict()
        _collector.opened()

    def close(self) -> None:
        if not self.closed:
            _collector.closed()
        super().close()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError(f"{self.name}: cannot seek to before its start")
        self._position = position
        return position

    def readall(self) -> bytes:
        return self._take(self._size)

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        data = self._take(len(target))
        target[: len(data)] = data
        return len(data)

    def _take(self, count: int) -> bytes:
        start, stop = self._position, min(self._position + count, self._size)
        if stop <= start:
            return b""
        self._position = stop
        if stop - start >= _BLOCK_BYTES:
            return self._fetch(start, stop)
        first, last = start // _BLOCK_BYTES, (stop - 1) // _BLOCK_BYTES
        data = b"".join(self._block(number) for number in range(first, last + 1))
        return data[start - first * _BLOCK_BYTES : stop - first * _BLOCK_BYTES]

    def _fetch(self, start: int, stop: int) -> bytes:
        _collector.fetched(stop - start)
        return self._fetch_range(start, stop)

    def _block(self, number: int) -> bytes:
        if number not in self._blocks:
            start = number * _BLOCK_BYTES
            self._blocks[number] = self._fetch(start, min(start + _BLOCK_BYTES, self._size))
            if len(self._blocks) > _KEPT_BLOCKS:
                self._blocks.popitem(last=False)
        self._blocks.move_to_end(number)
        return self._blocks[number]
