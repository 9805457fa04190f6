"""The ESRF data format: each frame is a text header in braces and then raw pixels."""

import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from teravox import storage
from teravox.errors import InputError
from teravox.scans.files.found import check_size

_MAX_HEADER_BYTES = 2**16
_TYPES = {
    name: code
    for code, names in {
        "u1": "unsignedbyte unsignedchar unsigned8",
        "i1": "signedbyte signedchar signed8",
        "u2": "unsignedshort unsignedshortinteger unsigned16",
        "i2": "signedshort signedshortinteger signed16",
        "u4": "unsignedinteger unsignedlong unsignedint unsigned32",
        "i4": "signedinteger signedlong signedint signed32",
        "u8": "unsigned64",
        "i8": "signed64",
        "f4": "floatvalue float floatieee32 float32 real",
        "f8": "doublevalue double doubleieee64 floatieee64",
    }.items()
    for name in names.split()
}
_COUNT = re.compile(r"0*[1-9][0-9]{0,5}")
_SUMMED = (
    r"(no|nb|nr|n|num|number)?_?(of_)?(frames?_?|images?_?)?summed(_?frames|_?images)?",
    r"acc_nb_frames",
)
"""Frames that were added up afterwards, and exposures that the camera accumulated in each."""


class EdfFile:
    def __init__(self, url: str) -> None:
        self._url, self._size = url, storage.size(url)
        header, self._header_bytes = self._header(0)
        try:
            self.rows, self.columns = int(header["dim_2"]), int(header["dim_1"])
            order = ">" if header.get("byteorder") == "highbytefirst" else "<"
            self.dtype = np.dtype(order + _TYPES[header["datatype"]])
        except (KeyError, ValueError) as error:
            raise InputError(
                f"{url}: the EDF header has no usable Dim_1, Dim_2 and DataType ({error}). "
                "Copy the file again."
            ) from error
        if not header.get("compression", "none").startswith("no"):
            raise InputError(f"{url}: compressed EDF is not read. Save it uncompressed.")
        check_size(url, (1, self.rows, self.columns), self.dtype)
        self._stride = self._header_bytes + self.rows * self.columns * self.dtype.itemsize
        self.count = self._size // self._stride
        counts = {key: int(value) for key, value in header.items() if _COUNT.fullmatch(value)}
        self.summed = math.prod(
            next((n for key, n in counts.items() if re.fullmatch(name, key)), 1) for name in _SUMMED
        )

    def _header(self, offset: int) -> tuple[dict[str, str], int]:
        for length in (2048, _MAX_HEADER_BYTES):
            start = storage.read(self._url, offset, min(offset + length, self._size))
            if found := re.match(rb"\s*\{(.*?)\}\r?\n", start, re.DOTALL):
                lines = found[1].decode("latin-1").lower()
                return dict(re.findall(r"(\w+)[ \t]*=\s*([^;]*?)\s*;", lines)), found.end()
        raise InputError(f"{self._url}: cut off or not EDF, as no header ends. Copy it again.")

    def check_complete(self) -> None:
        """Refuse a truncated file. Writers may pad the last block of 512 bytes."""
        if self.count == 0 or self._size % self._stride >= 512:
            raise InputError(
                f"{self._url}: cut off: it has {self._size:,} bytes, where each frame takes "
                f"{self._stride:,}. Copy it again."
            )
        if (
            self.count > 1
            and self._header((self.count - 1) * self._stride)[1] != self._header_bytes
        ):
            raise InputError(f"{self._url}: its frames differ in size. Save one file per frame.")

    def read(self, frame: int, start: int, stop: int) -> NDArray[Any]:
        row_bytes = self.columns * self.dtype.itemsize
        offset = frame * self._stride + self._header_bytes
        if offset + stop * row_bytes > self._size:
            raise InputError(f"{self._url}: cut off within frame {frame}. Copy it again.")
        data = storage.read(self._url, offset + start * row_bytes, offset + stop * row_bytes)
        return np.frombuffer(data, self.dtype).reshape(-1, self.columns)

    def close(self) -> None:
        """Do nothing, as no file is held open."""
