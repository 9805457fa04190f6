"""The correction of each tile's pixels that removes ring artefacts."""

from functools import partial
from typing import Literal

import numpy as np

from teravox import rates
from teravox.arrays import Float32
from teravox.stage import Estimate, Unkeyed
from teravox.tomography.files.planes import read_planes, write_planes
from teravox.tomography.preprocessing import rings
from teravox.tomography.preprocessing.overlap_reference import overlap_reference
from teravox.tomography.stages.row_range import RowRangeStage, Workload


class RingCorrection(RowRangeStage):
    """Writes two planes: the factors that transmissions are divided by, and offsets taken off."""

    kind = "tomography.rings"
    revision, resumes_earlier = 3, True

    load: Unkeyed[Workload]
    means: str
    method: Literal["detector", "mean-projection"]
    sigma_px: float | None

    def estimate(self) -> Estimate:
        load = self.load
        return Estimate(
            tasks=load.tiles,
            memory_bytes=98 * load.most_pixels + 10**7,
            cpu_seconds=load.tiles * (rates.RINGS_TILE + rates.RINGS_PIXEL * load.most_pixels),
            read_bytes=load.tiles * 32 * load.most_pixels,
            written_bytes=load.tiles * 8 * load.most_pixels,
            reads=10 * load.tiles,
            writes=load.tiles,
        )

    def run(self, index: int) -> None:
        geometry = self.mosaic()
        every = self.row_range.rows(geometry)
        tile, rows = list(every.items())[index]
        mean, standard_error = read_planes(f"{self.means}/{tile}.planes", rows)

        def mean_of(other: int) -> Float32:
            return np.asarray(read_planes(f"{self.means}/{other}.planes", every[other])[0])

        if self.method == "mean-projection":
            offsets = rings.mean_projection_offsets(mean, self.sigma_px or rings.PAPER_SIGMA_PX)
            planes = [np.ones_like(mean), offsets]
        else:
            references = [
                overlap_reference(
                    (geometry.pose(tile), geometry.pose(other, side)),
                    (rows, every[other]),
                    partial(mean_of, other),
                    geometry.folded,
                )
                for other in every
                if geometry.distance_of(other) == geometry.distance_of(tile)
                for side in ((-1,) if other == tile else (1, -1))
            ]
            found = [each for each in references if each]
            axis_px = geometry.pose(tile).axis_px
            errors = rings.detector_errors(
                np.log(mean), standard_error, found, axis_px, self.sigma_px
            )
            planes = [np.exp(errors), np.zeros_like(mean)]
        write_planes(f"{self.folder}/{tile}.planes", planes, rows.start)
