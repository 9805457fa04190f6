"""Volumes and tracts for other programs, in millimetres from the first voxel's centre."""

import io
import struct
from collections.abc import Iterable, Sequence

import nibabel as nib
import numpy as np
from isal import isal_zlib
from nibabel.streamlines.header import Field
from nibabel.streamlines.tck import TckFile
from nibabel.streamlines.tractogram import Tractogram
from nibabel.streamlines.trk import TrkFile

from teravox import storage
from teravox.arrays import Float32, Float64
from teravox.darkfield.geometry import ProjectionGeometry
from teravox.darkfield.view import SKELETON_ID

MAX_SHOWN_POINTS = 250_000
"""A browser loads the skeleton whole, at 32 bytes a point."""
_GZIP = 16 + isal_zlib.MAX_WBITS


def write_nifti(
    url: str,
    geometry: ProjectionGeometry,
    channels: int,
    blocks: Iterable[Float32],
    description: str,
) -> None:
    """Stream a compressed NIfTI file from blocks that follow each other in (channel, z, y, x)."""
    header = nib.Nifti1Header()
    header.set_data_shape(geometry.shape[::-1] + ((channels,) if channels > 1 else ()))
    header.set_data_dtype(np.float32)
    header.set_qform(_affine(geometry), code="scanner")
    header.set_sform(_affine(geometry), code="scanner")
    header.set_xyzt_units("mm")
    header["descrip"] = description.encode()
    start = io.BytesIO()
    header.write_to(start)
    compressor = isal_zlib.compressobj(1, wbits=_GZIP)
    with storage.writing(url) as file:
        file.write(compressor.compress(start.getvalue()))
        for block in blocks:
            file.write(compressor.compress(block.tobytes()))
        file.write(compressor.flush())


def write_tracts(stem: str, tracts: Sequence[Float32], geometry: ProjectionGeometry) -> None:
    """Write tracts, given in voxels, for TrackVis (.trk) and MRtrix (.tck)."""
    in_mm = (tract * np.float32(geometry.voxel_size_mm) for tract in tracts)
    tractogram = Tractogram(in_mm, affine_to_rasmm=np.eye(4))
    header = {
        Field.VOXEL_TO_RASMM: _affine(geometry),
        Field.VOXEL_SIZES: (geometry.voxel_size_mm,) * 3,
        Field.DIMENSIONS: geometry.shape[::-1],
        Field.VOXEL_ORDER: "RAS",
    }
    with storage.writing(f"{stem}.trk") as file:
        TrkFile(tractogram, header).save(file)
    with storage.writing(f"{stem}.tck") as file:
        TckFile(tractogram).save(file)


def write_skeleton(url: str, tracts: Sequence[Float32], geometry: ProjectionGeometry) -> None:
    """Write an even sample of the tracts as one Neuroglancer skeleton, with tangents."""
    decimated = [np.concatenate([tract[:-1:4], tract[-1:]]) for tract in tracts]
    max_points = min(MAX_SHOWN_POINTS, geometry.voxels // 4)  # more would only hide each other
    shown = decimated[:: sum(map(len, decimated)) // max_points + 1]
    empty = np.empty((0, 3), np.float32)
    points = np.concatenate([empty, *shown])
    tangents = np.concatenate([empty, *(np.gradient(tract, axis=0) for tract in shown)])
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True).clip(1e-6)
    starts = np.delete(np.arange(len(points)), np.cumsum([*map(len, shown)], dtype=int) - 1)
    # Neuroglancer counts nanometres from the first voxel's outer corner.
    points_nm = (points + 0.5) * (1000 * geometry.voxel_size_um)
    parts = (
        struct.pack("<II", len(points), len(starts)),
        points_nm.astype("<f4").tobytes(),
        np.stack([starts, starts + 1], axis=1).astype("<u4").tobytes(),
        tangents.astype("<f4").tobytes(),
    )
    storage.write(f"{url}/{SKELETON_ID}", b"".join(parts))
    info = {
        "@type": "neuroglancer_skeletons",
        "transform": np.eye(3, 4).ravel().tolist(),
        "vertex_attributes": [{"id": "direction", "data_type": "float32", "num_components": 3}],
    }
    storage.write_json(f"{url}/info", info)


def _affine(geometry: ProjectionGeometry) -> Float64:
    return np.diag([geometry.voxel_size_mm] * 3 + [1.0])
