"""What the views can give, known before the volume is made: its resolution, and their coverage."""

import math

import numpy as np

from teravox import figures, rates, storage
from teravox.arrays import Float32
from teravox.boxes import Box
from teravox.checks import Check
from teravox.stage import Estimate, Stage
from teravox.summary import Summary
from teravox.tomography.quality import resolution
from teravox.tomography.stages.reconstruct.coverage import (
    coverage_checks,
    ray_checks,
    with_angles_shown,
)
from teravox.tomography.stages.reconstruct.slicing import Slicer, Slicing

_NAME = "resolution"
_MOST_BLOCKS, _SLICES_A_BLOCK = 5, 256
_BLOCK = (resolution.LEAST_DEPTH, 128, 384)
_LEAST_PX = 8
_INSCRIBED = 0.7
"""The side of the square in a slice's circle."""
_BYTES_A_VOXEL = 48


class Resolution(Stage):
    """Reconstructs a few blocks from the even views and from the odd ones, and correlates them."""

    kind = "tomography.resolution"
    kept = True

    slicing: Slicing

    @property
    def _blocks(self) -> int:
        return min(1 + self.slicing.planned_shape[0] // _SLICES_A_BLOCK, _MOST_BLOCKS)

    def _block(self, shape: tuple[int, ...], index: int) -> Box:
        """Place the blocks down the volume, from its axis to half way out."""
        most = (shape[0], *(math.ceil(_INSCRIBED * side) for side in shape[1:]))
        size = np.minimum(_BLOCK, most).tolist()
        room = np.subtract(shape, size)
        place = [(index + 0.5) / self._blocks, 0.5, 0.5 + 0.25 * index / max(self._blocks - 1, 1)]
        return Box.of(size, (room * place).astype(int).tolist())

    def estimate(self) -> Estimate:
        shape, halves = self._block(self.slicing.planned_shape, 0).shape, 2 * self._blocks
        read_bytes, reads = self.slicing.reading(shape[0])
        seconds = self.slicing.cpu_seconds(shape) + rates.SHELL_VOXEL * math.prod(shape)
        return Estimate(
            tasks=self._blocks,
            memory_bytes=self.slicing.peak_bytes(shape) + _BYTES_A_VOXEL * math.prod(shape),
            cpu_seconds=halves * seconds,
            read_bytes=halves * read_bytes,
            reads=halves * reads,
            writes=self._blocks,
        )

    def run(self, index: int) -> None:
        sums = resolution.shell_sums(self._half(index, 0), self._half(index, 1))
        storage.write_npz(f"{self.folder}/{index}.npz", sums=sums)

    def _half(self, index: int, parity: int) -> Float32:
        slicer = Slicer(self.slicing, parity)
        box = self._block(slicer.extent.shape, index)
        block = np.empty(box.shape, np.float32)

        def take(z: int, y: int, rows: Float32) -> None:
            block[z, y : y + len(rows)] = rows

        slicer.make(box, take)
        return block

    def finish(self) -> Summary:
        slicer = Slicer(self.slicing)
        coverage, sense = coverage_checks(slicer)
        coverage = with_angles_shown(self.folder, coverage, slicer)
        rays = ray_checks(self.folder, sense, slicer)
        return Summary(checks=(coverage, *rays, self._note(slicer)))

    def _note(self, slicer: Slicer) -> Check:
        shape = self._block(slicer.extent.shape, 0).shape
        if min(shape[1:]) < _LEAST_PX:
            return Check.not_applicable(_NAME, "The volume is too narrow to measure it.")
        sums = [storage.read_npz(f"{self.folder}/{i}.npz")["sums"] for i in range(self._blocks)]
        curve = resolution.correlation(np.sum(sums, axis=0))
        period_px, voxel_um = resolution.resolution_px(curve), slicer.projections.pixel_size_um
        method = f"Fourier {'shell' if shape[0] >= resolution.LEAST_DEPTH else 'ring'} correlation"
        finding = (
            f"Even and odd views agree down to a period of {period_px * voxel_um:.3g} µm, or "
            f"{period_px:.3g} voxels{', the finest that they hold' * (period_px == 2)}"
            if math.isfinite(period_px)
            else "Even and odd views agree on no detail in the sampled blocks"
        )
        per_mm = resolution.FREQUENCIES / slicer.voxel_mm
        threshold = np.full_like(curve, resolution.THRESHOLD)
        curves = {"correlation": (per_mm, curve), "1/7": (per_mm, threshold)}
        storage.write(
            f"{self.folder}/resolution.svg", figures.plot_svg(curves, "cycles/mm", method)
        )
        note = Check.note(_NAME, f"{finding}, by {method} at 1/7.", period_px * voxel_um, "µm")
        size = " × ".join(map(str, shape[::-1]))
        caption = f"The correlation in {len(sums)} block{'s' * (len(sums) > 1)} of {size} voxels."
        return note.showing("resolution.svg", caption)
