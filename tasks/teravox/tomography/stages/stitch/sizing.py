"""Cut the stitching into tasks that fit a worker, and estimate their cost."""

from dataclasses import dataclass, replace

from teravox import rates
from teravox.arrays import widened
from teravox.stage import Draft, Estimate
from teravox.tomography.alignment.layout import MosaicGeometry
from teravox.tomography.files.projections import held_angles, line_bytes
from teravox.tomography.phase import retrieval as phase
from teravox.tomography.phase.optics import Optics
from teravox.tomography.settings import PhaseSettings
from teravox.tomography.stages.row_range import Workload
from teravox.tomography.stages.stitch.stage import Blocks
from teravox.tomography.stitching.footprints import find_footprints

_MOST_ROWS = 2048
_LEAST_ROWS = 8
_TASK_PIXELS = 10**9
"""Large enough that a task's preparations cost a tenth of it or less."""
_SMALL_TASKS = 8
_LEAST_VIEWS = 32
_SLIP_PX = 16
"""How much more of a tile a band may turn out to need than the motors say."""
_DISTINCT_ROWS = 600
"""Of a layer of tiles: the rows whose weights differ from their neighbours'."""
_BATCH_BYTES = 4 * 2**20


@dataclass(frozen=True)
class _Band:
    """What one view of one band takes."""

    parts: int
    raw_pixels: int
    field_pixels: int
    weight_pixels: int
    layers: int
    """Of tiles, one above the other."""
    shape: tuple[int, int]
    """With its halo, before binning."""


@dataclass(frozen=True)
class StitchWork:
    geometry: MosaicGeometry
    """As expected."""
    rows: range
    views: int
    binning: int
    load: Workload
    is_paired: bool
    settings: PhaseSettings
    optics: Optics

    def cut(self, draft: Draft) -> Blocks:
        """Choose the tallest bands that fit, and enough views to amortise a task's setup."""
        tallest = max(_MOST_ROWS // self.binning, 8 * self._halo_px)
        bands = -(-len(self.rows) // tallest)
        while self._task_bytes(bands) > draft.task_bytes and len(self.rows) > _LEAST_ROWS * bands:
            bands += 1 + bands // 4
        draft.require(self._task_bytes(bands), "Stitching and filtering a band of rows")
        band_pixels = len(self.rows) // bands * self.geometry.canvas().columns * self.binning
        wanted = min(_TASK_PIXELS // max(band_pixels, 1), -(-self.views * bands // _SMALL_TASKS))
        views = min(self.views, max(wanted, _LEAST_VIEWS))
        return Blocks(bands=bands, views=views, estimate=self._estimate(bands, views))

    @property
    def _halo_px(self) -> int:
        return phase.halo_px(self.settings, self.optics.beams(self.binning))

    def _bands(self, count: int) -> list[_Band]:
        canvas, (rows, columns) = self.geometry.canvas(), self.geometry.shape
        bands = []
        for index in range(count):
            own = self.rows[index * len(self.rows) // count : (index + 1) * len(self.rows) // count]
            padded = widened(own, self._halo_px, len(canvas.v) // self.binning)
            v = range(padded.start * self.binning, padded.stop * self.binning)
            parts = find_footprints(self.geometry, replace(canvas, v=v))
            read = [len(part.rows) * columns for part in parts]
            weights = sum(len(part.patch.v) * part.patch.columns for part in parts)
            layers = len({round(2 * part.pose.top_px / rows) for part in parts})
            fields = sum(read) // len(self.geometry.sides)
            bands.append(
                _Band(len(parts), sum(read), fields, weights, layers, (len(v), canvas.columns))
            )
        return bands

    def _working_bytes(self, band: _Band) -> int:
        load, beams = self.load, self.optics.beams(self.binning)
        slip_pixels = band.parts * _SLIP_PX * self.geometry.shape[1]
        shape = band.shape[0] // self.binning, band.shape[1] // self.binning
        distinct_rows = min(band.shape[0], _DISTINCT_ROWS * band.layers)
        stitched_bytes = 4 * self.geometry.distances * band.shape[0] * band.shape[1]
        return (
            # Four frames of counts, the corrected one, and a sum where views are interpolated.
            (4 * load.pixel_bytes + 8 + 4 * bool(load.variations)) * (band.raw_pixels + slip_pixels)
            + (12 + 4 * load.variations) * band.field_pixels
            + 4 * band.weight_pixels * distinct_rows // band.shape[0]
            + (24 + 4 * load.variations) * min(load.most_pixels, band.raw_pixels)
            + band.parts * _BATCH_BYTES
            + stitched_bytes * (self.binning + 2 * (self.binning > 1)) // self.binning
            + phase.peak_bytes(shape, self.settings, beams)
        )

    def _task_bytes(self, bands: int) -> int:
        rows = -(-(len(self.rows) + _SLIP_PX // self.binning) // bands)
        columns = (self.geometry.canvas().columns + _SLIP_PX) // self.binning
        held_bytes = rows * min(held_angles(columns), self.views) * line_bytes(columns)
        return max(map(self._working_bytes, self._bands(bands))) + held_bytes

    def _estimate(self, count: int, views: int) -> Estimate:
        bands, blocks, load = self._bands(count), -(-self.views // views), self.load
        raw_pixels = sum(band.raw_pixels for band in bands)
        pixels = sum(band.shape[0] * band.shape[1] for band in bands) / self.binning**2
        parts = sum(band.parts for band in bands)
        passes = 1 if self.is_paired or not self.geometry.folded else 1.8
        filters = 0 if self.settings.method == "none" else self.geometry.distances
        zoomed = sum(zoom != 1 for zoom in self.geometry.zooms)
        correct_s = rates.CORRECT_PIXEL + rates.EIGENFLAT_PIXEL * load.variations
        view_s = raw_pixels * correct_s * passes
        view_s += pixels * (rates.BLEND_PIXEL + filters * rates.PHASE_PIXEL)
        view_s += load.most_pixels * rates.ZOOM_PIXEL * count * zoomed
        view_s += parts * rates.STITCH_FOOTPRINT
        block_s = raw_pixels * rates.STITCH_SETUP_PIXEL + rates.STITCH_SETUP_FOOTPRINT * parts
        field_bytes = sum(band.field_pixels for band in bands) * 4 * (4 + load.variations)
        columns = self.geometry.canvas().columns // self.binning
        return Estimate(
            tasks=count * blocks,
            memory_bytes=self._task_bytes(count),
            cpu_seconds=self.views * view_s + blocks * block_s,
            read_bytes=(self.views + 2 * blocks) * raw_pixels * load.pixel_bytes
            + blocks * field_bytes,
            written_bytes=len(self.rows) * self.views * line_bytes(columns),
            reads=(self.views + 8 * blocks) * parts,
            writes=2 * count * blocks,
        )
