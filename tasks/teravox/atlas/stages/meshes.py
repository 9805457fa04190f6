"""The surfaces of regions, made by Igneous' meshing task."""

import math
import tempfile
from pathlib import Path
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from teravox import rates, storage
from teravox.atlas.files import read_ontology
from teravox.atlas.files.images import annotation_image
from teravox.atlas.ontology import Ontology
from teravox.atlas.planned import PlannedAtlas
from teravox.atlas.regions import region_ids, with_ancestors
from teravox.publishing.files import write_precomputed
from teravox.stage import Estimate, Stage

_TASKS = 8
_MAX_VOXELS = 10**8
"""A finer annotation is subsampled, since a browser could not draw its triangles anyway."""


class Meshes(Stage):
    """Each task meshes every eighth region. A parent is shown by the meshes of its parts."""

    kind = "registration.meshes"
    publishes: ClassVar = ("annotation",)

    atlas: PlannedAtlas

    @property
    def _step(self) -> int:
        return math.ceil(math.cbrt(self.atlas.annotation_grid.voxels / _MAX_VOXELS))

    def estimate(self) -> Estimate:
        voxels = self.atlas.annotation_grid.voxels // self._step**3
        return Estimate(
            tasks=_TASKS,
            memory_bytes=self.atlas.loading_bytes + 24 * voxels + 200 * 10**6,
            cpu_seconds=_TASKS * (rates.MESH_TASK + rates.MESH_VOXEL * voxels)
            + rates.MESH_SURFACE_VOXEL * voxels ** (2 / 3),
            written_bytes=int(400 * voxels ** (2 / 3)),
            reads=2 * _TASKS,
            writes=1500,
        )

    def run(self, index: int) -> None:
        annotation, step = annotation_image(self.atlas), self._step
        ontology = read_ontology(self.atlas, annotation.data)
        labels = annotation.data[step // 2 :: step, step // 2 :: step, step // 2 :: step]
        ids = [id for id in region_ids(labels).tolist() if id]
        if own_ids := ids[index::_TASKS]:
            self._mesh(labels, (annotation.voxel_mm * 1000 * step).tolist(), own_ids)
        self._write_manifests(ontology, ids, index)

    def _mesh(self, labels: NDArray[np.uint32], voxel_size_um: list[float], ids: list[int]) -> None:
        from igneous.tasks import MeshTask

        x, y, z = voxel_size_um
        # Igneous works on a scratch copy. It then needs no keys of its own, writes nothing in
        # place, and its notes on who ran it stay out of public/.
        with tempfile.TemporaryDirectory(prefix="teravox-meshes-") as folder:
            write_precomputed(folder, labels, (x, y, z), labels=True)
            MeshTask(
                shape=labels.shape[::-1],
                offset=(0, 0, 0),
                layer_path=f"file://{folder}",
                mesh_dir="mesh",
                object_ids=ids,
                # More simplification than this shrinks small regions by a tenth or more.
                simplification_factor=10,
                max_simplification_error=10 * min(voxel_size_um),
                fill_missing=True,
                compress=None,
            ).execute()
            for file in sorted(Path(folder, "mesh").iterdir()):
                id = file.name.partition(":")[0]
                storage.write(self.public(f"annotation/mesh/{id}.mesh"), file.read_bytes())

    def _write_manifests(self, ontology: Ontology, ids: list[int], index: int) -> None:
        meshed = set(ids)
        for region in with_ancestors(ontology, ids)[index::_TASKS]:
            parts = [f"{id}.mesh" for id in ontology.descendants(region.id) if id in meshed]
            storage.write_json(self.public(f"annotation/mesh/{region.id}:0"), {"fragments": parts})
        if index == 0:
            storage.write_json(
                self.public("annotation/mesh/info"), {"@type": "neuroglancer_legacy_mesh"}
            )
