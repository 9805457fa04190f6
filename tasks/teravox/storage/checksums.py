"""The size and CRC-32 of an object, taken while its bytes pass."""

import io
from collections.abc import Iterable
from typing import IO, Any, NamedTuple

from isal.isal_zlib import crc32, crc32_combine

from teravox.storage.store import Bytes

_BLOCK_BYTES = 2**22


class Checksum(NamedTuple):
    size: int
    crc: int | None
    """None for an object of the first release, which recorded none."""

    @classmethod
    def of(cls, blocks: Iterable[Bytes]) -> "Checksum":
        size = crc = 0
        for block in blocks:
            size, crc = size + memoryview(block).nbytes, crc32(block, crc)
        return cls(size, crc)

    @classmethod
    def of_file(cls, file: IO[bytes]) -> "Checksum":
        return cls.of(iter(lambda: file.read(_BLOCK_BYTES), b""))

    def fault(self, found: "Checksum | None") -> str:
        """Say how an object differs from this record, or return "" if it does not."""
        if found is None:
            return "is missing"
        if found.size != self.size:
            expected = f" of {self.size:,}" if self.size >= 0 else ""
            return f"is cut off or altered (it has {found.size:,} bytes{expected})"
        if None not in (self.crc, found.crc) and self.crc != found.crc:
            return "is damaged or altered (its checksum differs)"
        return ""


class SummedFile(io.BufferedRandom):
    """A new file that sums each run of writes, so that it need not be read back."""

    def __init__(self, path: str) -> None:
        super().__init__(io.FileIO(path, "w+"))
        self._runs: list[tuple[int, int, int]] = []
        self._is_bypassed = False

    def write(self, data: Any) -> int:
        start = stop = self.tell()
        count, crc = super().write(data), 0
        if self._runs and self._runs[-1][1] == start:
            start, _, crc = self._runs.pop()
        self._runs.append((start, stop + count, crc32(data, crc)))
        return count

    def truncate(self, size: int | None = None) -> int:
        self._is_bypassed = True
        return super().truncate(size)

    def fileno(self) -> int:
        self._is_bypassed = True
        return super().fileno()

    def checksum(self) -> Checksum:
        """Join the runs, or read the file if they overlap or leave a gap."""
        size = crc = 0
        for start, stop, run_crc in sorted(self._runs):
            self._is_bypassed |= start != size
            size, crc = stop, crc32_combine(crc, run_crc, stop - start)
        if not self._is_bypassed:
            return Checksum(size, crc)
        if not self.closed:
            self.flush()
        with open(self.name, "rb") as file:
            return Checksum.of_file(file)
