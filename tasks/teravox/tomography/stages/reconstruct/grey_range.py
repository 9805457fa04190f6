"""The grey range of a job that gives none, from slices spread through the volume."""

import numpy as np

from teravox import storage
from teravox.arrays import Float32
from teravox.boxes import Box
from teravox.parallel import read_ahead
from teravox.stage import Estimate, Stage
from teravox.summary import Summary
from teravox.tomography.reconstruction.cone import LAYER
from teravox.tomography.reconstruction.rescale import range_around
from teravox.tomography.stages.reconstruct.slicing import Slicer, Slicing, size_bound

_CONE_SIDE_PX, _CONE_LAYERS = 256, 8
_CHEAP_VOXELS, _MOST_CHEAP_SLICES = 2 * 10**7, 256
"""A small volume is sampled densely, so that a thin dense object is not missed."""
_SECONDS_A_TASK = 1.0


class GreyRange(Stage):
    kind = "tomography.grey_range"
    revision = 2
    resumes_earlier = True

    slicing: Slicing

    @property
    def _sample(self) -> tuple[int, tuple[int, int, int]]:
        """How many boxes are sampled, and about their shape."""
        depth, *sides = self.slicing.planned_shape
        if self.slicing.algorithm == "fdk":
            y, x = (min(side, _CONE_SIDE_PX) for side in sides)
            return min(-(-depth // LAYER), _CONE_LAYERS), (LAYER, y, x)
        cheap = min(_CHEAP_VOXELS // self.slicing.projections.columns**2, _MOST_CHEAP_SLICES)
        return min(depth, max(24, cheap, min(depth // 32, 64))), (1, sides[0], sides[1])

    def estimate(self) -> Estimate:
        boxes, shape = self._sample
        seconds = boxes * self.slicing.cpu_seconds(shape)
        read_bytes, reads = self.slicing.reading(shape[0])
        tasks = min(boxes, 1 + int(seconds / _SECONDS_A_TASK))
        return Estimate(
            tasks=tasks,
            memory_bytes=self.slicing.peak_bytes(
                (shape[0], size_bound(shape[1]), size_bound(shape[2]))
            ),
            cpu_seconds=2 * seconds,  # Each box sets up its own tables and memory.
            read_bytes=boxes * read_bytes,
            reads=boxes * reads,
            writes=tasks,
        )

    def run(self, index: int) -> None:
        slicer, (boxes, (thickness, _, _)) = Slicer(self.slicing), self._sample
        whole = Box.of(slicer.extent.shape)
        starts = range(0, whole.shape[0], thickness)
        extremes: list[float] = []

        def take(z: int, y: int, rows: Float32) -> None:
            extremes.extend((float(rows.min()), float(rows.max())))

        for number in range(index, boxes, self.estimate().tasks):
            start = starts[(2 * number + 1) * len(starts) // (2 * boxes)]
            box = Box.of((thickness, *whole.shape[1:]), (start, 0, 0)) & whole
            slicer.make(box, take, step=-(-max(whole.shape[1:]) // _CONE_SIDE_PX))
        found = [min(extremes) / slicer.unit_mm, max(extremes) / slicer.unit_mm]
        storage.write_json(f"{self.folder}/extremes/{index}.json", found)

    def finish(self) -> Summary:
        files = [f"{self.folder}/extremes/{index}.json" for index in range(self.estimate().tasks)]
        extremes = np.array(list(read_ahead(storage.read_json, files, 16)))
        chosen = range_around(float(extremes.min()), float(extremes.max()))
        storage.write_json(f"{self.folder}/range.json", chosen)
        return Summary()


def read_range(folder: str) -> tuple[float, float]:
    low, high = storage.read_json(f"{folder}/range.json")
    return low, high
