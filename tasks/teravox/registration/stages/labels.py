"""The annotation as a searchable layer, in the atlas's space and mapped into the sample's."""

from typing import Any, ClassVar

import numpy as np

from teravox import rates, storage
from teravox.atlas import regions
from teravox.atlas.files import read_ontology
from teravox.atlas.files.images import annotation_image, corner_aligned
from teravox.atlas.files.published import INDEX
from teravox.atlas.ontology import Ontology
from teravox.atlas.planned import PlannedAtlas
from teravox.atlas.siibra import LINK
from teravox.publishing.files import write_precomputed
from teravox.stage import Estimate, Stage
from teravox.summary import Layer, Link, Summary
from teravox.volumes import PlannedVolume, VoxelGrid
from teravox.volumes.files import open_volume
from teravox.volumes.images import Image
from teravox.warping.files import load_transform, save_transform

_MIN_SAMPLE_VOXELS = 2**23
"""A sample up to this size gets a label for each of its own voxels."""
_INVERSE_KNOTS = 56**3


def _publish(stage: Stage, labels: Image, ontology: Ontology, extra_info: dict[str, Any]) -> None:
    url, ids = stage.public(stage.publishes[0]), regions.region_ids(labels.data).tolist()
    storage.write_json(f"{url}/properties/info", regions.segment_properties(ontology, ids))
    colours = {str(id): ontology.by_id[id].colour for id in ids if id}
    storage.write_json(f"{stage.folder}/colours.json", colours)
    x, y, z = (labels.voxel_mm * 1000).round(9).tolist()
    info = {"segment_properties": "properties"} | extra_info
    write_precomputed(url, labels.data, (x, y, z), True, info, stage.tag)


def _layer(stage: Stage, view: str, options: dict[str, Any]) -> Layer:
    colours = storage.read_json(f"{stage.folder}/colours.json")
    display = {"segmentColors": colours, "selectedAlpha": 0.25, "notSelectedAlpha": 0}
    return Layer(
        view=view,
        name="regions",
        type="segmentation",
        path=stage.publishes[0],
        options=display | options,
    )


class PublishAnnotation(Stage):
    kind = "registration.annotation"
    publishes: ClassVar = ("annotation",)

    atlas: PlannedAtlas
    meshes: bool

    def estimate(self) -> Estimate:
        voxels = self.atlas.annotation_grid.voxels
        return Estimate(
            memory_bytes=9 * voxels + 50 * 10**6,
            cpu_seconds=rates.ANNOTATION_TASK + rates.ANNOTATION_VOXEL * voxels,
            written_bytes=voxels // 8,
            reads=2,
            writes=12,
        )

    def run(self, index: int) -> None:
        annotation = annotation_image(self.atlas)
        ontology = read_ontology(self.atlas, annotation.data)
        found = regions.RegionIndex(
            regions=ontology.regions, places=regions.region_extents(annotation)
        )
        storage.write(self.public(INDEX), found.model_dump_json().encode())
        _publish(self, annotation, ontology, {"mesh": "mesh"} if self.meshes else {})

    def finish(self) -> Summary:
        layer = _layer(self, "registered", {})
        counted = {"path": "public/annotation", "regions": len(layer.options["segmentColors"])}
        return Summary(result={"annotation": counted}, layers=(layer,))


class SampleAnnotation(Stage):
    """Also leaves the inverse transform, as a field over the sample."""

    kind = "registration.sample_annotation"
    publishes: ClassVar = ("sample_annotation",)
    kept = True

    atlas: PlannedAtlas
    fixed: VoxelGrid
    volume: PlannedVolume
    transform_url: str

    @property
    def _max_voxels(self) -> int:
        return max(_MIN_SAMPLE_VOXELS, self.atlas.annotation_grid.voxels)

    def estimate(self) -> Estimate:
        voxels = self._grid_over(self.volume).voxels
        labels_bytes = 4 * self.atlas.annotation_grid.voxels + 8 * voxels
        return Estimate(
            memory_bytes=max(self.atlas.loading_bytes, labels_bytes) + 100 * 10**6,
            cpu_seconds=rates.LABELS_TASK + rates.LABELS_VOXEL * voxels,
            written_bytes=voxels // 8,
            reads=4,
            writes=12,
        )

    def _grid_over(self, sample: VoxelGrid) -> VoxelGrid:
        """Bin the sample's grid along its finest axes until it has few enough voxels."""
        voxel_um = np.array(sample.voxel_size_um)
        while (grid := sample.resampled(tuple(voxel_um.tolist()))).voxels > self._max_voxels:
            voxel_um[voxel_um < 1.5 * voxel_um.min()] *= 2
        return grid

    def run(self, index: int) -> None:
        annotation = annotation_image(self.atlas, self.fixed)
        sample = open_volume(self.volume.url).grid
        spacing_um = np.cbrt(sample.voxels * np.prod(sample.voxel_size_um) / _INVERSE_KNOTS)
        inverse = load_transform(self.transform_url).inverse(sample, float(spacing_um))
        save_transform(f"{self.folder}/inverse.npz", inverse)
        grid = self._grid_over(sample)
        empty = corner_aligned(sample, np.broadcast_to(False, grid.shape), grid.voxel_size_um)
        labels = empty.filled(lambda points: annotation.nearest(inverse(points)))
        _publish(self, labels, read_ontology(self.atlas, annotation.data), {})

    def finish(self) -> Summary:
        return Summary(
            result={"sample_annotation": {"path": "public/sample_annotation"}},
            layers=(_layer(self, "volume", {"visible": False}),),
        )


class SiibraOverlay(Stage):
    kind = "registration.siibra_overlay"
    publishes: ClassVar = ("registered",)

    matrix: tuple[tuple[float, ...], ...]

    def estimate(self) -> Estimate:
        return Estimate(writes=1)

    def run(self, index: int) -> None:
        storage.write_json(self.public("registered/transform.json"), self.matrix)

    def finish(self) -> Summary:
        return Summary(links=(Link(name="siibra", url=LINK),))
