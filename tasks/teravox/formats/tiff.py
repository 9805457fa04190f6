"""What every TIFF reader needs: the signature, the check for truncation, and OME's pixel size."""

import html
import re
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from teravox.errors import InputError, damaged_file
from teravox.formats import text, units

MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


@contextmanager
def input_errors(url: str) -> Iterator[None]:
    """Turn the errors of tifffile and its codecs, which have no common base, into `InputError`."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, RuntimeError, struct.error) as error:
        raise damaged_file(url, str(error)) from error


def full_pages(tiff: Any) -> list[Any]:
    """List the pages that are not thumbnails or reduced levels."""
    return [page for page in tiff.pages if not page.is_reduced or not page.index]


def check_complete(tiff: Any, pages: Iterable[Any], extra_bytes: int = 0) -> None:
    """Raise `ValueError` if a file ends before the pixels of `pages`, or within its list of pages.

    `extra_bytes` follow a page's pixels without being listed, as in ImageJ's large stacks.
    """
    handle = tiff.filehandle
    for page in pages:
        needed = extra_bytes + max(
            map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        )
        # Byte counts can understate the pixels. Those of omitted tiles are rightly zero.
        if page.compression == 1 and all(page.databytecounts) and not page.is_subsampled:
            pixel_bytes = page.size * int(np.min(page.bitspersample)) // 8
            needed = max(needed, min(page.dataoffsets) + pixel_bytes)
        if needed > handle.size:
            raise ValueError(f"it has {handle.size:,} bytes of at least {needed:,}")
    # The last page points to no further one, unless that was lost with the file's end.
    handle.seek(tiff.pages.next_page_offset or 0)
    if any(handle.read(tiff.tiff.offsetsize) or b"\1"):
        raise ValueError(f"its pages break off after {len(tiff.pages)}")


def ome_size_um(xml: str, axis: str) -> float:
    """Read the pixel size along X, Y or Z from OME-XML; 0 if it is absent or in an unknown unit."""
    size = re.search(rf'PhysicalSize{axis}="([^"]+)"', xml)
    unit = re.search(rf'PhysicalSize{axis}Unit="([^"]+)"', xml)
    unit_um = units.micrometres(html.unescape(unit[1]) if unit else "um")
    return (text.to_number(size[1]) or 0) * (unit_um or 0) if size else 0
