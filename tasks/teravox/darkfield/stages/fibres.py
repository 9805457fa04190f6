"""Combine the iterations into the volumes, and find the fibres' directions in them."""

import numpy as np

from teravox import figures, rates, storage
from teravox.arrays import Float32
from teravox.boxes import Box
from teravox.darkfield import checks, lsqr
from teravox.darkfield.files import vectors
from teravox.darkfield.partition import (
    CHANNELS,
    LIBRARY_BYTES,
    TaskPartition,
    halo_voxels,
    with_channels,
)
from teravox.darkfield.stages.fit import read_noise_shares
from teravox.stage import Estimate, Stage, Unkeyed
from teravox.storage.arrays import open_array
from teravox.summary import Figure, Section, Summary

VOLUMES = {"coefficients": 15, "odf": 15, "peaks": 9, "absorption": 1}
"""The arrays in the stage's folder, with their channels."""


class FindFibres(Stage):
    kind = "darkfield.find_fibres"
    has_checks = True

    layout: TaskPartition
    directions: tuple[str, ...]
    """The folders of LSQR's search directions, which are its vectors in the volume."""
    last: str
    regularisation: float
    smoothing_voxels: float
    fitted: Unkeyed[str | None] = None
    """The folder of `FitSteps`, on which `last` depends already."""

    def estimate(self) -> Estimate:
        layout, tasks = self.layout, len(self.layout.slabs)
        held = layout.slices_per_task + 2 * halo_voxels(self.smoothing_voxels)
        read_bytes = len(self.directions) * tasks * held * layout.slice_bytes
        return Estimate(
            tasks=tasks,
            memory_bytes=LIBRARY_BYTES + 6 * held * layout.slice_bytes,
            cpu_seconds=rates.PEAKS_VOXEL * layout.geometry.voxels
            + rates.PEAKS_READ_BYTE * read_bytes,
            read_bytes=read_bytes,
            written_bytes=4 * sum(VOLUMES.values()) * layout.geometry.voxels,
            reads=6 * len(self.directions) * tasks,
            writes=(len(VOLUMES) + 1) * tasks,
        )

    def begin(self) -> int:
        return vectors.create_arrays(self.folder, VOLUMES, self.layout.slabs)

    def run(self, index: int) -> None:
        from teravox.darkfield import peaks
        from teravox.darkfield.weighting import SCALES

        slab = self.layout.slabs[index]
        padded = slab.grown(halo_voxels(self.smoothing_voxels)) & Box.of(self.layout.geometry.shape)
        inner = (slice(None), *slab.within(padded))
        self._write("absorption", slab, self._combine("absorption", slab))
        scattering = self._combine("scattering", padded)
        scattering *= SCALES.astype(np.float32)[:, None, None, None]
        self._write("coefficients", slab, scattering[inner])
        odf = peaks.orientation_function(scattering, self.smoothing_voxels)[inner]
        del scattering
        self._write("odf", slab, odf)
        found = np.empty((VOLUMES["peaks"], *slab.shape), np.float32)
        for z in range(slab.shape[0]):
            in_slice = peaks.find_peaks(odf[:, z].reshape(len(odf), -1).T)
            found[:, z] = in_slice.reshape(*slab.shape[1:], -1).transpose(2, 0, 1)
        self._write("peaks", slab, found)
        histogram = peaks.strength_histogram(np.linalg.norm(found[:3], axis=0))
        storage.write_npz(f"{self.folder}/strengths/{index}.npz", histogram=histogram)

    def finish(self) -> Summary:
        from teravox.darkfield.peaks import typical_strength

        files = (f"{self.folder}/strengths/{n}.npz" for n in range(len(self.layout.slabs)))
        histograms = [storage.read_npz(file)["histogram"] for file in files]
        typical = typical_strength(np.sum(histograms, axis=0))
        storage.write_json(f"{self.folder}/typical_strength.json", typical)
        counts = range(1, len(self.directions) + 1)
        residuals = {
            problem: [lsqr.solve(norms[: 2 * n + 1], self.regularisation).residual for n in counts]
            for problem, norms in vectors.read_norms(self.last).items()
        }
        curves = {problem: (counts, values) for problem, values in residuals.items()}
        plot = figures.plot_svg(curves, "iteration", "relative residual")
        storage.write(f"{self.folder}/residuals.svg", plot)
        figure = Figure(file="residuals.svg", caption="The share of the data left unexplained.")
        facts = {
            "iterations": len(self.directions),
            "residual": round(residuals["scattering"][-1], 5),
            "absorption_residual": round(residuals["absorption"][-1], 5),
            "typical_strength_per_mm": typical,
        }
        warnings = (
            f"{values[-1]:.0%} of the {problem} data is left unexplained. {checks.CAUSES}"
            for problem, values in residuals.items()
            if values[-1] > checks.POOR_RESIDUAL
        )
        noise = read_noise_shares(self.fitted) if self.fitted else {}
        found = (
            checks.residual(problem, values[-1], noise.get(problem)).showing(
                figure.file, figure.caption
            )
            for problem, values in residuals.items()
        )
        section = Section(title="Conjugate gradients", parts=(figure,))
        return section.summary({"darkfield": facts}, warnings, found)

    def _combine(self, problem: str, slab: Box) -> Float32:
        """Sum the search directions into the solution, in units of 1/mm."""
        solution = lsqr.solve(vectors.read_norms(self.last)[problem], self.regularisation)
        box = with_channels(slab, CHANNELS[problem])
        total = np.zeros(box.shape, np.float32)
        for folder, weight in zip(self.directions, solution.weights.tolist(), strict=True):
            block = vectors.read_block(folder, problem, box)
            block *= weight / self.layout.geometry.voxel_size_mm
            total += block
        return total

    def _write(self, name: str, slab: Box, data: Float32) -> None:
        open_array(f"{self.folder}/{name}").write(with_channels(slab, len(data)), data)
