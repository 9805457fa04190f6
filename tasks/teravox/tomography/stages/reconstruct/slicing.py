"""From the store of projections to any box of the volume, by whichever algorithm the job has."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from teravox import rates
from teravox.arrays import Float32, Float64
from teravox.boxes import Box
from teravox.errors import InputError
from teravox.frozen import Frozen
from teravox.parallel import in_threads, read_ahead, thread_count
from teravox.tomography.files import projections as store
from teravox.tomography.preprocessing.stripes import remove_stripes
from teravox.tomography.reconstruction import cone, gridding
from teravox.tomography.reconstruction.gridding import FieldOfView, Gridder
from teravox.tomography.reconstruction.gridrec import Gridrec, gridrec_bytes
from teravox.tomography.settings import ReconstructionSettings, RingsSettings

TakeRows = Callable[[int, int, Float32], None]
"""Is given z and y within the box, and rows from there on, per voxel length, from any thread."""

_READ_BYTES = 32 * 10**6
_CONE_VIEW_BYTES = 160 * 10**6
"""For the views that FDK adds at once, raw and filtered."""
_THREADS_ALLOWED_FOR = 8


class Slicing(Frozen):
    """All that the values of a reconstruction depend on."""

    projections: store.PlannedProjections
    stripes: tuple[str, ...]
    algorithm: str
    filter: str
    crops_px: tuple[tuple[int, int] | None, ...]
    """Along z, y and x."""

    @classmethod
    def of(
        cls,
        projections: store.PlannedProjections,
        rings: RingsSettings,
        settings: ReconstructionSettings,
    ) -> Self:
        # With a parallel beam, the store holds only the rows of the crop.
        crop_z_px = settings.crop_z_px if projections.cone else None
        return cls(
            projections=projections,
            stripes=tuple(sorted(set(rings.stripes))),
            algorithm="fdk" if projections.cone else settings.algorithm,
            filter=settings.filter,
            crops_px=(crop_z_px, settings.crop_y_px, settings.crop_x_px),
        )

    def cropped(self, rows: range, width: int) -> Box:
        """Crop the whole volume to the part that is kept."""
        whole = Box((rows.start, 0, 0), (rows.stop, width, width))
        spans = [crop or (0, stop) for crop, stop in zip(self.crops_px, whole.stop, strict=True)]
        box = whole & Box(*zip(*spans, strict=True))
        for axis, count, stop, span in zip("zyx", box.shape, whole.stop, spans, strict=True):
            if count == 0:
                raise InputError(
                    f"reconstruction.crop_{axis}_px = {list(span)} lies outside the volume, "
                    f"which has {stop} voxels along {axis}. Give a range within them."
                )
        return box

    @property
    def planned_shape(self) -> tuple[int, int, int]:
        planned = self.projections
        # A cone's crop counts from the top of the detector, whose middle is level with the source.
        rows = max(planned.rows, int(2 * planned.cone.middle_row_px) + 1 if planned.cone else 0)
        z, y, x = self.cropped(range(rows), planned.columns).shape
        return z, y, x

    def peak_bytes(self, shape: tuple[int, ...]) -> int:
        """Bound the memory of `Slicer.make` for a box of this shape."""
        planned = self.projections
        columns = size_bound(planned.columns)
        sinogram = 4 * planned.angles * columns
        reading = store.READER_BYTES + 2 * max(sinogram, min(_READ_BYTES, planned.rows * sinogram))
        if self.algorithm == "fdk":
            sums = 4 * (shape[0] + -shape[0] % cone.LAYER) * shape[1] * shape[2]
            filtering = 100 * self._rows_read(shape[0]) * columns
            return reading + sums + filtering + _CONE_VIEW_BYTES
        fov = FieldOfView(columns, 0.6 * columns, range(shape[1]), range(shape[2]))
        if self.algorithm == "tomopy-gridrec":
            return reading + gridrec_bytes(fov, planned.angles)
        threads = _THREADS_ALLOWED_FOR * gridding.thread_bytes(fov)
        return reading + gridding.gridder_bytes(fov, planned.angles) + threads

    def cpu_seconds(self, shape: tuple[int, ...]) -> float:
        planned = self.projections
        samples = self._rows_read(shape[0]) * planned.angles * planned.columns
        voxels = shape[0] * planned.columns * (planned.columns + shape[1]) // 2
        if self.algorithm == "fdk":
            column = rates.FDK_COLUMN_VIEW + rates.FDK_VOXEL_VIEW * max(shape[0], cone.LAYER)
            work = rates.FDK_SAMPLE * samples + column * shape[1] * shape[2] * planned.angles
        elif self.algorithm == "tomopy-gridrec":
            work = rates.GRIDREC_SAMPLE * samples + rates.GRIDREC_VOXEL * voxels
        else:
            work = rates.GRIDDING_SAMPLE * samples + rates.GRIDDING_VOXEL * voxels
        return work + rates.STRIPES_SAMPLE * samples * bool(self.stripes)

    def reading(self, slices: int) -> tuple[int, int]:
        """Count the bytes and the requests that a box of so many slices reads."""
        planned, rows = self.projections, self._rows_read(slices)
        batches = math.ceil(rows / _rows_at_once(planned.angles, planned.columns))
        return planned.stored_bytes // planned.rows * rows, batches * planned.angle_blocks

    def _rows_read(self, slices: int) -> int:
        planned = self.projections
        if planned.cone is None:
            return slices
        orbit = _orbit(planned, planned.columns / 2, np.zeros(1))
        top, bottom = self.crops_px[0] or (0, planned.rows)
        ends = (range(top, top + slices), range(bottom - slices, bottom))
        return min(planned.rows, max(len(orbit.rows_seen(end)) for end in ends))


def size_bound(planned_px: int) -> int:
    """Bound a size that was planned from the motors, whose slip may enlarge it."""
    return planned_px + planned_px // 100 + 16


class Slicer:
    """A `Slicing` once the projections are there."""

    def __init__(self, slicing: Slicing, parity: int | None = None) -> None:
        """With a `parity`, only the even views or the odd ones count, and values are halved."""
        self._slicing, self._folder = slicing, slicing.projections.folder
        self._parity: int | None = None
        self.projections = stored = store.read_description(self._folder)
        self._angles_rad = np.array(stored.angles_rad)
        self.orbit, width = None, stored.columns
        if stored.cone:
            assumed = _orbit(stored, stored.centre_px, self._angles_rad)
            level = self.level_sinogram(assumed)
            self.orbit, width = cone.with_source_side(assumed, level), assumed.width
        self.extent = slicing.cropped(
            range(stored.first_row, stored.first_row + stored.rows), width
        )
        self._parity = parity  # The source's side, above, is found from all views.

    @property
    def voxel_mm(self) -> float:
        return self.projections.pixel_size_um / 1000

    @property
    def unit_mm(self) -> float:
        """Dividing a reconstructed value by this gives 1/mm."""
        return self.voxel_mm * self._slicing.projections.scale

    def level_sinogram(self, orbit: cone.Orbit) -> Float32:
        """Read the stored row that is nearest to the plane of the source."""
        stored = self.projections
        middle = min(max(round(orbit.middle_row_px) - stored.first_row, 0), stored.rows - 1)
        return np.asarray(self._sinograms(range(middle, middle + 1))[0])

    def make(self, box: Box, take: TakeRows, step: int = 1) -> None:
        """Reconstruct a box of the cropped volume. FDK can keep to every `step`th x and y."""
        z, y, x = (
            range(corner + start, corner + stop)
            for corner, start, stop in zip(self.extent.start, box.start, box.stop, strict=True)
        )
        rows = range(z.start - self.projections.first_row, z.stop - self.projections.first_row)
        if self.orbit:
            self._cone(self.orbit, (rows, y[::step], x[::step]), take)
        else:
            self._parallel(
                rows, FieldOfView(self.projections.columns, self.projections.centre_px, y, x), take
            )

    def _parallel(self, rows: range, fov: FieldOfView, take: TakeRows) -> None:
        kind = Gridrec if self._slicing.algorithm == "tomopy-gridrec" else Gridder
        gridder, z = kind(fov, self._angles_rad, self._slicing.filter), 0
        for sinograms in read_ahead(self._sinograms, self._batches(rows)):
            for number in range(len(sinograms)):
                gridder.in_bands(sinograms[number], partial(take, z))
                z += 1
            del sinograms  # Or three batches would be alive while the next but one is read.

    def _cone(self, orbit: cone.Orbit, block: tuple[range, range, range], take: TakeRows) -> None:
        stored, (rows, y, x) = self.projections, block
        top = self.extent.start[0] - stored.first_row  # Layers count from the crop's first slice.
        orbit = replace(orbit, middle_row_px=orbit.middle_row_px - self.extent.start[0])
        summed = cone.Fdk(
            orbit, (range(rows.start - top, rows.stop - top), y, x), self._slicing.filter
        )
        seen = range(max(summed.rows.start + top, 0), min(summed.rows.stop + top, stored.rows))
        at_once = max(
            1, _CONE_VIEW_BYTES // (4 * len(summed.rows) * (stored.columns + 2 * orbit.width))
        )
        for first in range(0, stored.angles, at_once):
            views = range(first, min(first + at_once, stored.angles))
            summed.add(self._views(seen, views), seen.start - top, first)
        for z, image in enumerate(summed.slices):
            take(z, 0, np.ascontiguousarray(image))

    def _views(self, rows: range, views: range) -> Float32:
        edges = self.projections.angle_edges
        blocks = range(bisect_right(edges, views.start) - 1, bisect_left(edges, views.stop))
        if self._slicing.stripes:
            blocks = range(len(edges) - 1)
        lines = np.empty((len(rows), len(views), self.projections.columns), np.float32)
        first = views.start - edges[blocks.start]
        for batch in self._batches(rows):
            part = lines[batch.start - rows.start : batch.stop - rows.start]
            part[:] = self._sinograms(batch, blocks)[:, first : first + len(views)]
        return lines

    def _batches(self, rows: range) -> list[range]:
        size = _rows_at_once(self.projections.angles, self.projections.columns)
        return [rows[start : start + size] for start in range(0, len(rows), size)]

    def _sinograms(self, rows: range, angle_blocks: range | None = None) -> Float32:
        sinograms = store.read_rows(self._folder, self.projections, rows, angle_blocks)
        if kinds := self._slicing.stripes:
            threads = min(thread_count(), len(rows))
            list(in_threads(partial(remove_stripes, kinds=kinds), sinograms, threads))
        if self._parity is not None:
            first = self.projections.angle_edges[angle_blocks.start if angle_blocks else 0]
            sinograms[:, (first + self._parity + 1) % 2 :: 2] = 0
        return sinograms


def cone_rows(whole: store.PlannedProjections, crop_z_px: tuple[int, int]) -> tuple[int, int]:
    """Find the rows that a cone needs for some slices, wherever the axis turns out to lie."""
    widest = replace(_orbit(whole, 0, np.zeros(1)), columns=2 * whole.columns)
    if widest.radius_px >= widest.source_px / 2:
        return 0, whole.rows
    seen = widest.rows_seen(range(*crop_z_px))
    return max(seen.start, 0), min(seen.stop, whole.rows)


def _rows_at_once(angles: int, columns: int) -> int:
    return max(1, _READ_BYTES // (4 * angles * columns))


def _orbit(
    stored: store.Projections | store.PlannedProjections, centre_px: float, angles_rad: Float64
) -> cone.Orbit:
    assert stored.cone is not None
    source_px = stored.cone.source_distance_mm * 1000 / stored.pixel_size_um
    orbit = cone.Orbit(stored.columns, centre_px, stored.cone.middle_row_px, source_px, angles_rad)
    if source_px < orbit.width:
        raise InputError(
            f"scan.source_distance_mm = {stored.cone.source_distance_mm:g} is less than the field "
            f"is wide, {orbit.width * stored.pixel_size_um / 1000:.3g} mm, which FDK cannot "
            "reconstruct. Check it, scan.distance_mm and scan.pixel_size_um."
        )
    return orbit
