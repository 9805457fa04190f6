"""A tile's frames as transmissions: the reader, the stored flat field and the repairs together."""

from collections.abc import Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from teravox import storage
from teravox.arrays import Counts, Float32, Float64, Indices, as_slice
from teravox.parallel import ThreadPool
from teravox.scans.description import Tile
from teravox.scans.files import TileReader
from teravox.tomography.alignment.angles import Turn
from teravox.tomography.files.planes import FlatsRecord, read_planes
from teravox.tomography.preprocessing.eigenflats import EigenflatFitter
from teravox.tomography.preprocessing.flats import finite, weights_in_time
from teravox.tomography.preprocessing.normalise import correct, varied_gain
from teravox.tomography.preprocessing.zingers import neighbouring_frames, replace_zingers, travel_px
from teravox.urls import is_local

_BATCH_PIXELS = 2**18
"""Small frames are read several at a time."""
_MOST_PER_BATCH = 64
_BATCHES_KEPT = 3
_PREFETCH_THREADS = 8


@dataclass
class FlatField:
    """For some rows of one tile."""

    record: FlatsRecord
    rows: range
    dark: Float32
    flat: Float32
    variations: Float32

    def __post_init__(self) -> None:
        self.gain = np.divide(1, self.flat, out=np.zeros_like(self.flat), where=self.flat > 0)

    @classmethod
    def read(cls, folder: str, tile: int, rows: range) -> "FlatField":
        planes = read_planes(f"{folder}/{tile}.planes", rows)
        record = storage.read_model(f"{folder}/{tile}.json", FlatsRecord)
        return cls(record, rows, planes[0], planes[1], planes[2:])

    def remove_ring_artefacts(self, factors: Float32, offsets: Float32) -> None:
        """Make every transmission T come out as (T − offsets) / factors."""
        self.dark += offsets * self.flat
        self.flat *= factors
        self.variations *= factors
        self.gain /= factors


class Transmissions:
    """Corrected frames, quickest when asked for in the order of their angles.

    Every image that it returns is overwritten by the next.
    """

    def __init__(
        self,
        reader: TileReader,
        field: FlatField,
        turn: Turn,
        zingers: bool,
        eigen_weights: Float64 | None = None,
        pool: Executor | None = None,
        batched: bool = True,
    ) -> None:
        """Take eigenflat weights as (frame, variation), and a pool of threads to read ahead."""
        self._reader, self._field, self._turn = reader, field, turn
        self._zingers, self._eigen_weights = zingers and len(turn.frames) > 2, eigen_weights
        self._image = np.empty(field.flat.shape, np.float32)
        self._sum: Float32 | None = None
        self._varied: Float32 | None = None
        self._batch = min(
            max(_BATCH_PIXELS // self._image.size, 1), _MOST_PER_BATCH if batched else 1
        )
        self._batches: dict[int, Counts] = {}
        self._pool = pool
        self._coming: dict[int, Future[Counts]] = {}
        self._fitter: EigenflatFitter | None = None
        self.shape = self._image.shape
        self.repairs = 0, 0
        """The pixels filled and the zingers replaced in the latest frame."""

    def raw(self, place: int) -> Counts:
        """Read the counts of the frame at a place in `Turn.frames`."""
        batch, index = divmod(int(place), self._batch)
        if batch not in self._batches:
            if len(self._batches) == _BATCHES_KEPT:
                del self._batches[max(self._batches, key=lambda kept: (abs(kept - batch), -kept))]
            coming = self._coming.pop(batch, None)
            self._batches[batch] = coming.result() if coming else self._read(batch)
            if self._pool and batch + 1 not in self._batches and batch + 1 not in self._coming:
                self._coming = {batch + 1: self._pool.submit(self._read, batch + 1)}
        return np.asarray(self._batches[batch][index])

    def fit_eigenflats(self, place: int) -> Float64:
        """Fit a frame's eigenflat weights. They are empty if the flat field has no eigenflats."""
        field = self._field
        if field.record.variations != "eigenflats":
            return np.zeros(0)
        self._fitter = self._fitter or EigenflatFitter(field.flat, field.variations)
        expected = self._in_time(int(self._turn.frames[place])) @ np.array(field.record.set_weights)
        return self._fitter.weights(np.subtract(self.raw(place), field.dark), expected)

    def frame(self, place: int, eigen_weights: Float64 | None = None) -> Float32:
        field, gain = self._field, self._gain(int(self._turn.frames[place]), eigen_weights)
        raw, reference, excess = self.raw(place), (field.dark, gain), field.record.zinger_excess
        flipped = raw.strides[0] < 0

        def as_stored(counts: Counts) -> Counts:
            return np.require(counts[::-1] if flipped else counts, raw.dtype, ("C", "W", "A"))

        own, zingers = as_stored(raw), 0
        others = own, own
        if self._zingers:
            before, after = self._neighbours[0][place]
            others = as_stored(self.raw(before)), as_stored(self.raw(after))
        filled, suspects = correct(own, others, flipped, reference, excess, self._image)
        if self._zingers and len(suspects):
            limits = excess, travel_px(own.shape[1], self._neighbours[1])
            zingers = replace_zingers(self._image, suspects, others, flipped, reference, limits)
        self.repairs = filled, zingers
        return self._image

    def view(self, views: Indices, weights: Float64) -> Float32:
        """Sum views with weights. Each view is the mean of its frames."""
        starts = self._turn.starts
        shares = [
            (place, weight / (starts[view + 1] - starts[view]))
            for view, weight in zip(views.tolist(), weights.tolist(), strict=True)
            if weight
            for place in range(starts[view], starts[view + 1])
        ]
        if len(shares) == 1:
            return self.frame(shares[0][0])
        if self._sum is None:
            self._sum = np.empty_like(self._image)
        self._sum.fill(0)
        for place, share in shares:
            image = self.frame(place)
            self._sum += np.multiply(image, np.float32(share), out=image)
        return self._sum

    @cached_property
    def _neighbours(self) -> tuple[Indices, float]:
        return neighbouring_frames(self._reader.angles_rad, self._turn.frames)

    def _read(self, batch: int) -> Counts:
        frames = self._turn.frames[batch * self._batch :][: self._batch]
        return _for_kernels(self._reader.projections(frames, rows=as_slice(self._field.rows)))

    def _gain(self, frame: int, weights: Float64 | None) -> Float32:
        field = self._field
        if field.record.variations == "in time":
            weights = self._in_time(frame)
        elif weights is None and self._eigen_weights is not None:
            weights = self._eigen_weights[frame]
        if weights is None or not len(weights):
            return field.gain
        if self._varied is None:
            self._varied = np.empty_like(field.flat)
        varied_gain(field.flat, field.variations, weights.astype(np.float32), self._varied)
        return self._varied

    def _in_time(self, frame: int) -> Float64:
        set_frames = np.array(self._field.record.set_frames, np.float64)
        return weights_in_time(set_frames, self._reader.tile.frame_count, frame)


@contextmanager
def prefetch_pool(tile: Tile) -> Iterator[Executor | None]:
    """Start threads to read ahead from a bucket. On a disk, the operating system does that."""
    with ThreadPool(_PREFETCH_THREADS) as pool:
        yield None if is_local(tile.projections.runs[0].file) else pool


def _for_kernels(frames: Counts) -> Counts:
    """Convert to one of the two types for which the kernels are compiled."""
    return frames if frames.dtype in (np.dtype(np.uint16), np.dtype(np.float32)) else finite(frames)
