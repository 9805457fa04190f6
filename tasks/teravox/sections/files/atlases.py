"""Store a job's atlas once in RAS order, in a form that tasks and browsers read."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from isal import igzip, isal_zlib
from numpy.typing import NDArray

from teravox import storage
from teravox.atlas.files import read_annotation, read_ontology, read_template
from teravox.atlas.ontology import Ontology, Region
from teravox.atlas.planned import AtlasImage, PlannedAtlas
from teravox.errors import InputError
from teravox.figures import grey
from teravox.sections.atlas import Atlas, Palette
from teravox.sections.records import ATLAS_RECORD, AtlasRecord, StoredVolume
from teravox.sections.targets import TargetAtlas
from teravox.volumes.files import read_volume
from teravox.volumes.orientation import reoriented, rotation_between

MAX_VOXELS = 300 * 10**6
"""A browser holds this many, which covers the rat. Finer volumes are decimated."""

_GZIP_WINDOW = 31
_OUTSIDE = Region(id=0, name="Clear Label", rgb=(0, 0, 0))


def orientation_of(image: AtlasImage) -> str:
    orientation = image.orientation or image.header_orientation
    if orientation is None:
        raise InputError(
            f"{image.url} does not say where its axes point, and sections need to know. Set "
            'atlas.orientation, such as "PIR".'
        )
    return orientation


def native_target(atlas: PlannedAtlas) -> TargetAtlas:
    """Return the grid of the atlas's annotation, or else of its template."""
    image = atlas.annotation or atlas.grid
    permutation = np.abs(rotation_between(orientation_of(image), "RAS"))
    return TargetAtlas(
        name=atlas.name or "custom",
        size=tuple((permutation @ image.size).astype(int).tolist()),
        voxel_size_um=tuple((permutation @ image.voxel_size_um).tolist()),
        palette_rows=len(palette_of(read_ontology(atlas))) if atlas.has_ontology else None,
    )


def palette_of(ontology: Ontology) -> Palette:
    """List the regions in the order of the file, with the outside first."""
    rows = ontology.regions
    outside = next((row for row in rows if row.id == 0), _OUTSIDE)
    if len(rows) >= 2**16:
        raise InputError(f"{ontology.name} has over 65,535 regions, which no .flat file can hold.")
    return outside, *(row for row in rows if row.id)


def store_atlas(
    folder: str, atlas: PlannedAtlas, modalities: Mapping[str, AtlasImage], target: TargetAtlas
) -> None:
    labels, palette = _store_labels(folder, atlas)
    templates = []
    if atlas.template:
        in_ras = _to_ras(read_template(atlas), atlas.template)
        templates.append(_store(folder, "template", "template-0.bin", _to_uint8(in_ras)))
    for number, (name, image) in enumerate(modalities.items(), 1):
        in_ras = _to_ras(read_volume(str(image.url))[0], image)
        templates.append(_store(folder, name, f"template-{number}.bin", _to_uint8(in_ras)))
    record = AtlasRecord(
        target=target,
        orientation=orientation_of(atlas.grid),
        labels=labels,
        templates=tuple(templates),
        palette=palette,
    )
    storage.write_model(f"{folder}/{ATLAS_RECORD}", record)


def _store_labels(folder: str, atlas: PlannedAtlas) -> tuple[StoredVolume | None, Palette]:
    if atlas.annotation is None:
        return None, (_OUTSIDE,)
    ids = read_annotation(atlas)
    palette = palette_of(read_ontology(atlas, ids))
    known = np.array([region.id for region in palette], dtype=np.uint32)
    order = np.argsort(known)
    in_ras = _to_ras(ids, atlas.annotation)
    rows = np.empty(in_ras.shape, dtype=np.uint8 if len(palette) <= 256 else np.uint16)
    for z, plane in enumerate(in_ras):
        rows[z] = order[np.searchsorted(known[order], plane)]
    return _store(folder, "regions", "labels.bin", rows), palette


def _to_ras(volume: NDArray[Any], image: AtlasImage) -> NDArray[Any]:
    step = int(np.ceil(np.cbrt(volume.size / MAX_VOXELS)))
    return reoriented(volume, orientation_of(image), "RAS")[::step, ::step, ::step]


def _to_uint8(volume: NDArray[Any]) -> NDArray[np.uint8]:
    if volume.dtype == np.uint8:
        return np.ascontiguousarray(volume)
    low, high = np.nanpercentile(volume[::3, ::3, ::3], (0.1, 99.9))
    window = (float(low), float(high if high > low else low + 1))
    return np.array([grey(plane, window) for plane in volume])


def _store(folder: str, name: str, file: str, volume: NDArray[Any]) -> StoredVolume:
    storage.write(f"{folder}/{file}", igzip.compress(volume.data.cast("B"), 3, mtime=0))
    size = volume.shape[::-1]
    return StoredVolume(name=name, file=file, size=size, dtype=volume.dtype.name)


def read_record(folder: str) -> AtlasRecord:
    return storage.read_model(f"{folder}/{ATLAS_RECORD}", AtlasRecord)


def load_atlas(folder: str, templates: bool = True) -> Atlas:
    """Load what `store_atlas` wrote, which a job publishes as `sections/atlas`."""
    record = read_record(folder)

    def voxels(volume: StoredVolume) -> NDArray[Any]:
        data = isal_zlib.decompress(storage.read(f"{folder}/{volume.file}"), _GZIP_WINDOW)
        return np.frombuffer(data, volume.dtype).reshape(volume.size[::-1])

    return Atlas(
        target=record.target,
        palette=record.palette,
        labels=voxels(record.labels) if record.labels else None,
        templates={one.name: voxels(one) for one in record.templates if templates},
    )
