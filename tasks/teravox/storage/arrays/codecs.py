"""Zarr 3's codecs from bytes to bytes, as an array's metadata lists them."""

from collections.abc import Sequence
from typing import Any

import google_crc32c
import numpy as np

from teravox.errors import InputError
from teravox.storage.arrays.ranges import Octets

Codec = dict[str, Any]

BYTES: Codec = {"name": "bytes", "configuration": {"endian": "little"}}
CRC32C: Codec = {"name": "crc32c"}
_SHUFFLES = ("noshuffle", "shuffle", "bitshuffle")


def blosc(typesize: int) -> Codec:
    options = {"cname": "lz4", "clevel": 3, "shuffle": "bitshuffle", "blocksize": 0}
    return {"name": "blosc", "configuration": options | {"typesize": typesize}}


class Codecs:
    """`bytes`, then `blosc` in any configuration or not, then `crc32c` or not."""

    def __init__(self, url: str, codecs: Sequence[Codec]) -> None:
        self._checked = codecs[-1] == CRC32C
        between = codecs[1 : len(codecs) - self._checked]
        if codecs[0] != BYTES or [codec["name"] for codec in between] not in ([], ["blosc"]):
            names = ", ".join(codec["name"] for codec in codecs)
            raise InputError(f"{url}: this Teravox lacks one of the codecs {names}. Upgrade it.")
        self._blosc = between[0]["configuration"] if between else None

    def encode(self, data: Octets) -> tuple[Octets, bytes]:
        """Return the stored bytes in two parts, which spares a copy. The second is the CRC."""
        if options := self._blosc:
            import imagecodecs

            packed = imagecodecs.blosc_encode(
                data,
                options["clevel"],
                compressor=options["cname"],
                shuffle=_SHUFFLES.index(options["shuffle"]),
                typesize=options["typesize"],
                blocksize=options["blocksize"],
                numthreads=1,
            )
            data = np.frombuffer(packed, np.uint8)
        return data, _crc32c(data) if self._checked else b""

    def decode(self, data: Octets, is_intact: bool = False) -> Octets:
        """Undo `encode`, or raise `ValueError`. The CRC is not checked if `is_intact`."""
        if self._checked:
            data, found = data[:-4], data[-4:].tobytes()
            if not is_intact and found != _crc32c(data):
                raise ValueError("wrong checksum")
        if self._blosc:
            import imagecodecs

            if int.from_bytes(data[12:16].tobytes(), "little") != len(data):
                raise ValueError("wrong length in blosc's header")
            try:
                data = np.frombuffer(imagecodecs.blosc_decode(data, numthreads=1), np.uint8)
            except imagecodecs.BloscError as error:
                raise ValueError(str(error)) from None
        return data


def _crc32c(data: Octets) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(4, "little")
