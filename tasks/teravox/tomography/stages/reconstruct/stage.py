"""Reconstruction, in thin slabs of 16-bit grey."""

import importlib.util
import math

import numpy as np

from teravox import rates
from teravox.arrays import Float32
from teravox.boxes import Grid
from teravox.checks import Check
from teravox.errors import InputError
from teravox.stage import Draft, Estimate, Stage
from teravox.summary import Section, Summary, Table
from teravox.tomography.files.projections import PlannedProjections
from teravox.tomography.reconstruction.cone import LAYER
from teravox.tomography.reconstruction.rescale import to_uint16
from teravox.tomography.settings import ReconstructionSettings, RingsSettings
from teravox.tomography.stages.reconstruct import report
from teravox.tomography.stages.reconstruct.coverage import coverage_checks
from teravox.tomography.stages.reconstruct.grey_range import GreyRange, read_range
from teravox.tomography.stages.reconstruct.resolution import Resolution
from teravox.tomography.stages.reconstruct.slicing import Slicer, Slicing, size_bound
from teravox.volumes import PlannedVolume, VoxelGrid
from teravox.volumes.files import create_volume, finalise_volume, open_volume

_ENOUGH_TASKS = 8
_WITH_COARSER_LEVELS = 8 / 7
_NOTABLY_CLIPPED, _MOST_CLIPPED = 1e-3, 1e-2
_WIDEN = "Give a wider reconstruction.range."


class Reconstruct(Stage):
    kind = "tomography.reconstruct"
    revision = 2
    resumes_earlier = True

    slicing: Slicing
    range: tuple[float, float] | str
    """1/mm at the first grey and the last, or the folder of the `GreyRange` that chooses them."""
    thickness: int
    height: int | None = None
    """A slab's rows, if FDK has no room for whole slices."""

    @property
    def volume_url(self) -> str:
        return f"{self.folder}/volume"

    def estimate(self) -> Estimate:
        slabs = self._slabs(self.slicing.planned_shape)
        voxels, (depth, height, width) = math.prod(slabs.shape), slabs[0].shape
        largest = (self.thickness, self.height or size_bound(height), size_bound(width))
        slab_bytes = 2 * math.prod(largest)
        writing_bytes = 0.4 * slab_bytes + 2 * min(slab_bytes, 2 * self.thickness * 4096**2)
        read_bytes, reads = self.slicing.reading(depth)
        share = voxels / slabs[0].size
        return Estimate(
            tasks=len(slabs),
            memory_bytes=slab_bytes + max(self.slicing.peak_bytes(largest), int(writing_bytes)),
            cpu_seconds=share * self.slicing.cpu_seconds(slabs[0].shape)
            + voxels * rates.SLAB_WRITE_VOXEL,
            read_bytes=int(share * read_bytes),
            written_bytes=int(2 * voxels * _WITH_COARSER_LEVELS),
            reads=len(slabs) * reads,
            writes=len(slabs) * (5 + math.ceil(height / 4096) * math.ceil(width / 4096)),
        )

    def begin(self) -> int:
        slicer = Slicer(self.slicing)
        (z, y, x), voxel_um = slicer.extent.shape, slicer.projections.pixel_size_um
        slabs = self._slabs((z, y, x))
        grid = VoxelGrid(shape=(z, y, x), voxel_size_um=(voxel_um, voxel_um, voxel_um))
        create_volume(self.volume_url, grid, "uint16", piece=(self.thickness, slabs.block[1], x))
        return len(slabs)

    def run(self, index: int) -> None:
        slicer = Slicer(self.slicing)
        box = self._slabs(slicer.extent.shape)[index]
        black, white = (value * slicer.unit_mm for value in self._range())
        slab, clipped = np.empty(box.shape, np.uint16), []

        def take(z: int, y: int, rows: Float32) -> None:
            clipped.append(to_uint16(rows, black, white, slab[z, y : y + len(rows)]))

        slicer.make(box, take)
        open_volume(self.volume_url).write(box, slab)
        counts = np.sum(clipped, axis=0)
        report.write_statistics(self._statistics_url(index), slab, box, slicer.extent.shape, counts)

    def finish(self) -> Summary:
        slicer, (low, high) = Slicer(self.slicing), self._range()
        slabs = self._slabs(slicer.extent.shape)
        urls = [self._statistics_url(index) for index in range(len(slabs))]
        stats = report.gather_statistics(urls, slabs)
        below, above = (stats.clipped / slicer.extent.size).tolist()
        rows = (
            ("Algorithm", f"{self.slicing.algorithm}, {self.slicing.filter} filter"),
            ("Voxels along x, y, z", " × ".join(map(str, slabs.shape[::-1]))),
            ("Grey 0 and 65535 (1/mm)", f"{low:g} and {high:g}"),
            ("Clipped below and above", f"{100 * below:.3g}% and {100 * above:.3g}%"),
            ("Stripes treated", ", ".join(self.slicing.stripes) or "none"),
        )
        table = Table(columns=("Reconstruction", ""), rows=rows)
        pictures = report.write_figures(self.folder, stats, (low, high))
        volume = finalise_volume(self.volume_url, value_range=(low, high)).result()
        volume["clipped_share"] = below + above
        section = Section(title="Reconstruction", parts=(table, *pictures))
        warnings = [check.finding for check in coverage_checks(slicer) if check.failed]
        clipping = self._clipping(below, above)
        if below + above > _NOTABLY_CLIPPED:
            warnings.insert(0, f"{clipping.finding} {_WIDEN}")
        return section.summary({"volume": volume}, warnings, [clipping])

    def _clipping(self, below: float, above: float) -> Check:
        """Check the clipped voxels. Below a range that begins at 0 or less lies only noise."""
        low, high = self._range()
        check = Check.at_most(
            "clipping",
            100 * (above + below * (low > 0)),
            100 * _MOST_CLIPPED,
            "%",
            f"{below:.2%} of the voxels lie below the grey range {[low, high]} and "
            f"{above:.2%} above it, and were clipped.",
            _WIDEN,
        )
        caption = "The histogram. Clipped voxels are in the bins at its ends."
        return check.showing("histogram.svg", caption) if check.failed else check

    def _slabs(self, shape: tuple[int, ...]) -> Grid:
        _, height, width = shape
        _, planned_height, planned_width = map(size_bound, self.slicing.planned_shape)
        rows = self.height or planned_height
        if self.slicing.algorithm == "fdk" and width > planned_width:  # The axis is offset.
            rows = 1 << (rows * planned_width // width).bit_length() - 1
        elif self.height is None:
            rows = height
        return Grid(shape, (self.thickness, min(rows, height), width))

    def _range(self) -> tuple[float, float]:
        return read_range(self.range) if isinstance(self.range, str) else self.range

    def _statistics_url(self, index: int) -> str:
        return f"{self.folder}/notes/{index}.npz"


def plan_reconstruction(
    draft: Draft,
    projections: PlannedProjections,
    rings: RingsSettings,
    reconstruction: ReconstructionSettings,
) -> PlannedVolume:
    """Add the stages that turn stored projections into a work volume."""
    slicing = Slicing.of(projections, rings, reconstruction)
    if slicing.algorithm == "tomopy-gridrec" and not importlib.util.find_spec("tomopy"):
        raise InputError(
            'reconstruction.algorithm = "tomopy-gridrec" needs tomopy, which is not installed. '
            "Install it with conda, or leave the key out."
        )
    chooser = GreyRange(output=draft.output, slicing=slicing)
    value_range = reconstruction.range or chooser.folder
    choices = [
        Reconstruct(output=draft.output, slicing=slicing, range=value_range, thickness=z, height=y)
        for z, y in _slab_sizes(slicing)
    ]
    needs = [choice.estimate().memory_bytes for choice in choices]
    draft.require(needs[-1], f"Reconstructing slices {projections.columns} pixels wide")
    if reconstruction.range is None:
        draft.add(chooser)
    draft.add(Resolution(output=draft.output, slicing=slicing), "Measuring the resolution")
    stage = draft.add(next(c for c, n in zip(choices, needs, strict=True) if n <= draft.task_bytes))
    return PlannedVolume(
        url=stage.volume_url,
        shape=slicing.planned_shape,
        dtype="uint16",
        voxel_size_um=(projections.pixel_size_um,) * 3,
    )


def _slab_sizes(slicing: Slicing) -> list[tuple[int, int | None]]:
    """List thicknesses and heights, from the fastest to the one that takes least memory."""
    depth, height, _ = slicing.planned_shape
    if slicing.algorithm != "fdk":
        thickest = 16 if depth >= 16 * _ENOUGH_TASKS else 8
        return [(z, None) for z in (16, 8, 4, 2, 1) if z <= thickest]
    # Neighbouring slabs of a cone filter the same rows, so thick ones waste least.
    thick = [(z, None) for z in (4 * LAYER, 2 * LAYER) if depth >= z * _ENOUGH_TASKS]
    return [
        *thick,
        (LAYER, None),
        *((LAYER, y) for y in (4096, 2048, 1024, 512, 256) if y < height),
    ]
