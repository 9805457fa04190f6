"""Track the fibres, and write `public/darkfield`: one task for each kind of file."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from teravox import figures, rates, storage
from teravox.arrays import Float32
from teravox.boxes import Box
from teravox.darkfield.geometry import ProjectionGeometry
from teravox.darkfield.partition import LIBRARY_BYTES, TaskPartition, with_channels
from teravox.darkfield.settings import TractsSettings
from teravox.darkfield.stages.fibres import VOLUMES
from teravox.darkfield.view import BASIS, DESCRIPTIONS, summary
from teravox.stage import Estimate, Stage
from teravox.storage.arrays import open_array
from teravox.summary import Summary

_FAINT = 0.1
"""A peak below this share of the typical strength is not published."""
_TRACKING_BYTES = 130
"""For each voxel: dipy's three peaks, the stopping map, and the vertices if all is noise."""


def tracking_bytes(geometry: ProjectionGeometry, tracts: TractsSettings) -> int:
    """Estimate the memory of tracking: one task holds all peaks, and the points four times."""
    return LIBRARY_BYTES + _TRACKING_BYTES * geometry.voxels + 48 * _points(geometry, tracts)


def _points(geometry: ProjectionGeometry, tracts: TractsSettings) -> int:
    """Estimate the tracts' points, for a mean tract as long as the volume."""
    return min(tracts.seeds, geometry.voxels) * 2 * max(geometry.shape)


class Publish(Stage):
    kind = "darkfield.publish"
    title_format = "track and publish"
    publishes: ClassVar = ("darkfield",)

    layout: TaskPartition
    fibres: str
    tracts: TractsSettings

    def estimate(self) -> Estimate:
        geometry = self.layout.geometry
        points = _points(geometry, self.tracts)
        volume_bytes = 4 * sum(VOLUMES.values()) * geometry.voxels
        return Estimate(
            tasks=len(VOLUMES) + 2,
            memory_bytes=tracking_bytes(geometry, self.tracts),
            cpu_seconds=rates.NIFTI_BYTE * volume_bytes + rates.TRACT_POINT * points,
            read_bytes=2 * volume_bytes,
            written_bytes=volume_bytes + 24 * points,
            reads=2 * sum(VOLUMES.values()) * len(self.layout.slabs) + geometry.shape[0],
            writes=20,
        )

    def run(self, index: int) -> None:
        if index == 0:
            self._track()
        elif index == 1:
            self._write_layers()
        else:
            self._write_nifti(list(VOLUMES)[index - 2])

    def finish(self) -> Summary:
        geometry = self.layout.geometry
        facts = {
            "size": geometry.shape[::-1],
            "voxel_size_um": [geometry.voxel_size_um] * 3,
            "basis": BASIS,
            "tracts": storage.read_json(f"{self.folder}/tracts.json"),
        }
        about = {"format_version": 1, **facts, "files": DESCRIPTIONS}
        storage.write_json(self.public("darkfield/about.json"), about)
        return summary(geometry, facts, storage.read_json(f"{self.folder}/window.json"))

    def _typical(self) -> float:
        return float(storage.read_json(f"{self.fibres}/typical_strength.json"))

    def _track(self) -> None:
        from teravox.darkfield.files import formats
        from teravox.darkfield.tracking import track

        geometry, peaks = self.layout.geometry, open_array(f"{self.fibres}/peaks")
        depth, *plane = geometry.shape
        boxes = (Box.of((VOLUMES["peaks"], 1, *plane), (0, z, 0, 0)) for z in range(depth))
        slices = (peaks.read(box).reshape(-1, 3, *plane).transpose(2, 3, 0, 1) for box in boxes)
        tracts = track(slices, geometry.shape, self._typical(), self.tracts)
        formats.write_tracts(self.public("darkfield/tracts"), tracts, geometry)
        formats.write_skeleton(self.public("darkfield/tracts"), tracts, geometry)
        storage.write_json(f"{self.folder}/tracts.json", len(tracts))

    def _write_layers(self) -> None:
        from teravox.darkfield.peaks import direction_colours
        from teravox.publishing.files import write_precomputed

        voxel_size_um, typical = (self.layout.geometry.voxel_size_um,) * 3, self._typical()
        absorption = open_array(f"{self.fibres}/absorption").read()[0]
        write_precomputed(
            self.public("darkfield/absorption"), absorption, voxel_size_um, tag=self.tag
        )
        window = (0.0, max(float(np.percentile(absorption, 99.9)), 1e-9))
        storage.write_json(f"{self.folder}/window.json", window)
        colours = np.concatenate([direction_colours(p, typical) for p in self._peak(0)], axis=1)
        write_precomputed(self.public("darkfield/directions"), colours, voxel_size_um, tag=self.tag)
        middle = len(absorption) // 2
        grey = figures.grey(absorption[middle], window)[..., None].repeat(3, axis=2)
        panels = np.hstack([grey, np.moveaxis(colours[:, middle], 0, -1)])
        zoom = max(1, 900 // panels.shape[1])
        picture = figures.png(panels.repeat(zoom, axis=0).repeat(zoom, axis=1))
        storage.write(f"{self.folder}/slice.png", picture)

    def _write_nifti(self, name: str) -> None:
        from teravox.darkfield.files.formats import write_nifti

        channels, array = range(VOLUMES[name]), open_array(f"{self.fibres}/{name}")
        if name == "peaks":
            blocks = (peak[c % 3] for c in channels for peak in self._peak(c // 3))
        else:
            slabs = self.layout.slabs
            blocks = (array.read(with_channels(slab, 1, c)) for c in channels for slab in slabs)
        file = f"{name}.nii.gz"
        url = self.public(f"darkfield/{file}")
        write_nifti(url, self.layout.geometry, len(channels), blocks, DESCRIPTIONS[file])

    def _peak(self, rank: int) -> Iterator[Float32]:
        """Yield slabs (xyz, z, y, x) of one peak, with the faint ones zeroed."""
        peaks, floor = open_array(f"{self.fibres}/peaks"), _FAINT * self._typical()
        for slab in self.layout.slabs:
            peak = peaks.read(with_channels(slab, 3, 3 * rank))
            peak[:, np.linalg.norm(peak, axis=0) < floor] = 0
            yield peak
