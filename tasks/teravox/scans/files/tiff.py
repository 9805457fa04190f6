"""Read rows of TIFF pages without the rest of the page."""

from contextlib import ExitStack
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray

from teravox import storage
from teravox.errors import InputError
from teravox.formats import tiff
from teravox.scans.files.found import check_size


class TiffFile:
    def __init__(self, url: str) -> None:
        self._url = url
        with ExitStack() as opened, tiff.input_errors(url):
            self._file = opened.enter_context(storage.open_file(url))
            self._tiff = opened.enter_context(tifffile.TiffFile(self._file, name="frame.tif"))
            first: Any = self._tiff.pages.first
            if len(first.shape) != 2 or first.dtype is None:
                raise InputError(f"{url}: an image of shape {first.shape}. Frames must be grey.")
            self.rows, self.columns = first.shape
            self.dtype = np.dtype(first.dtype).newbyteorder(self._tiff.byteorder)
            check_size(url, (1, self.rows, self.columns), self.dtype)
            # Past 4 GB, ImageJ lists only the first page and lets the others follow it.
            self._listed = int((self._tiff.imagej_metadata or {}).get("images", 1))
            self._unlisted = (
                self._listed > 1 and first.is_final and not self._tiff.pages.is_multipage
            )
            self._opened = opened.pop_all()

    @property
    def count(self) -> int:
        with tiff.input_errors(self._url):
            return self._listed if self._unlisted else len(self._tiff.pages)

    def check_complete(self) -> None:
        check_size(self._url, (self.count, self.rows, self.columns), self.dtype)
        with tiff.input_errors(self._url):
            page, skipped = self._page(self.count - 1)
            tiff.check_complete(self._tiff, [page], extra_bytes=skipped)

    def _page(self, frame: int) -> tuple[Any, int]:
        """Return a frame's page, and the offset of the frame from that page's pixels."""
        page: Any = self._tiff.pages[0 if self._unlisted else frame]
        if page.shape != (self.rows, self.columns):
            raise InputError(f"{self._url}: page {frame} has another size than the first.")
        return page, frame * page.nbytes if self._unlisted else 0

    def read(self, frame: int, start: int, stop: int) -> NDArray[Any]:
        with tiff.input_errors(self._url):
            page, skipped = self._page(frame)
            if not page.is_final:
                return self._decoded(page, start, stop)
            row_bytes = self.columns * self.dtype.itemsize
            self._file.seek(page.dataoffsets[0] + skipped + start * row_bytes)
            data = self._file.read((stop - start) * row_bytes)
            return np.frombuffer(data, self.dtype).reshape(stop - start, self.columns)

    def _decoded(self, page: Any, start: int, stop: int) -> NDArray[Any]:
        """Decode the strips or tiles that touch these rows."""
        (height, width), across = page.chunks[-2:], page.chunked[-1]
        check_size(self._url, (1, height, width), self.dtype)
        first, last = start // height, (stop - 1) // height
        band = np.zeros(((last - first + 1) * height, across * width), page.dtype)
        for index in range(first * across, (last + 1) * across):
            self._file.seek(page.dataoffsets[index])
            data = self._file.read(page.databytecounts[index])
            pixels, (*_, top, left, _), _ = page.decode(data, index, jpegtables=page.jpegtables)
            top -= first * height
            band[top : top + pixels.shape[1], left : left + pixels.shape[2]] = pixels[0, :, :, 0]
        return band[start - first * height : stop - first * height, : self.columns]

    def close(self) -> None:
        self._opened.close()
