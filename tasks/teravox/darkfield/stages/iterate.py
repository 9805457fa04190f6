"""The two halves of an iteration. Each is a stage, so a lost worker loses no finished half."""

from typing import TYPE_CHECKING

import numpy as np

from teravox import rates, storage
from teravox.boxes import Box, Grid
from teravox.darkfield.files import vectors
from teravox.darkfield.lsqr import recurrence
from teravox.darkfield.partition import CHANNELS, ArraySizes, TaskPartition, with_channels
from teravox.stage import Estimate, Stage
from teravox.summary import Summary

if TYPE_CHECKING:
    from teravox.darkfield.projector import Projector

_CONE_FACTOR = 3


class _HalfIteration(Stage):
    layout: TaskPartition
    iteration: int
    fitted: str
    last: str
    before_last: str | None
    """The folders of the fit, and of the two latest vectors."""

    @property
    def title(self) -> str:
        return f"{super().title} {self.iteration}"

    def _projector(self, problem: str, views: Box) -> "Projector":
        from teravox.darkfield.poses import Poses
        from teravox.darkfield.projector import Projector
        from teravox.darkfield.weighting import absorption_weighting, scattering_weighting

        poses = Poses(storage.read_npz(f"{self.fitted}/poses.npz")["vectors"][views.slices[0]])
        geometry = self.layout.geometry
        if problem == "absorption":
            return Projector(geometry, poses, absorption_weighting(poses))
        return Projector(geometry, poses, scattering_weighting(poses, geometry))

    def _estimate(self, own: ArraySizes, other: ArraySizes, sample_seconds: float) -> Estimate:
        geometry = self.layout.geometry
        read_bytes = own.tasks * other.stored_bytes + own.stored_bytes
        samples = self.layout.views * geometry.voxels * (_CONE_FACTOR if geometry.divergence else 1)
        return Estimate(
            tasks=own.tasks,
            memory_bytes=self.layout.memory_bytes(own, other),
            cpu_seconds=sample_seconds * samples + rates.TRANSPOSE_BYTE * read_bytes,
            read_bytes=read_bytes,
            written_bytes=own.stored_bytes,
            reads=len(CHANNELS) * own.tasks * (5 + other.tasks),
            writes=2 * len(CHANNELS) * own.tasks,
        )

    def finish(self) -> Summary:
        vectors.write_norms(self.folder, self.estimate().tasks, vectors.read_norms(self.last))
        return Summary()


class Backproject(_HalfIteration):
    """A task backprojects all views into its slab."""

    kind = "darkfield.backproject"

    def estimate(self) -> Estimate:
        return self._estimate(self.layout.volume, self.layout.images, rates.BACKPROJECT_SAMPLE)

    def begin(self) -> int:
        return vectors.create_arrays(self.folder, CHANNELS, self.layout.slabs)

    def run(self, index: int) -> None:
        layout = self.layout
        parts = Grid(layout.images_shape, (layout.views_at_once, *layout.geometry.detector))
        for problem, norms in vectors.read_norms(self.last).items():
            factor, factor_before = recurrence(norms)
            box = with_channels(layout.slabs[index], CHANNELS[problem])
            if self.before_last:
                slab = vectors.read_block(self.before_last, problem, box)
                slab *= factor_before
            else:
                slab = np.zeros(box.shape, np.float32)
            for views in parts:
                images = vectors.read_block(self.last, problem, views)
                images *= factor
                images[np.isnan(images)] = 0
                self._projector(problem, views).add_adjoint(images, slab, box.start[1])
            vectors.write_block(self.folder, problem, index, box, slab)


class Project(_HalfIteration):
    """A task sums all slabs into its views. A masked pixel is NaN, and so stays masked."""

    kind = "darkfield.project"

    before_last: str

    def estimate(self) -> Estimate:
        return self._estimate(self.layout.images, self.layout.volume, rates.PROJECT_SAMPLE)

    def begin(self) -> int:
        return vectors.create_arrays(self.folder, dict.fromkeys(CHANNELS), self.layout.view_groups)

    def run(self, index: int) -> None:
        views, shape = self.layout.view_groups[index], self.layout.geometry.shape
        for problem, norms in vectors.read_norms(self.last).items():
            factor, factor_before = recurrence(norms)
            projector = self._projector(problem, views)
            images = factor_before * vectors.read_block(self.before_last, problem, views)
            for part in Grid(shape, (self.layout.slices_at_once, *shape[1:])):
                box = with_channels(part, CHANNELS[problem])
                slab = vectors.read_block(self.last, problem, box)
                images += factor * projector.forward(slab, part.start[0])
                del slab  # before the next is read
            vectors.write_block(self.folder, problem, index, views, images)
