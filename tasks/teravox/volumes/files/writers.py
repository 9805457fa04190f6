"""Writing one TIFF, NIfTI or NRRD file slab by slab, so that it may be larger than memory."""

import uuid
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, BinaryIO

import numpy as np
import tifffile
from isal import igzip

from teravox import storage, urls
from teravox.errors import InputError
from teravox.volumes.planned import VoxelGrid, Xyz
from teravox.volumes.pyramid import Voxels

_IMAGEJ_TYPES = ("uint8", "uint16", "float32")
_CLASSIC_TIFF_BYTES = 2**32 - 2**26


@dataclass(frozen=True)
class Heading:
    """What goes into an output file's header.

    Its `repr` seeds the UUID of an OME-TIFF, so renaming it or a field changes those files.
    """

    grid: VoxelGrid
    dtype: np.dtype[Any]
    origin_mm: Xyz = (0.0, 0.0, 0.0)
    """The first voxel, in the volume that it was cut from."""
    axes: Voxels = field(default_factory=lambda: np.eye(3))
    """Its x, y and z in that volume, as rows."""
    to_ras: Voxels | None = None
    """From that volume's axes to right, anterior and superior, where that is known."""

    def rows_mm(self) -> Voxels:
        """Return the steps along x, y and z, then the origin; in RAS space if `to_ras` is known."""
        steps = self.axes * np.array(self.grid.voxel_size_um)[:, None] / 1000
        rows = np.vstack([steps, self.origin_mm])
        return rows if self.to_ras is None else rows @ self.to_ras.T


def write_volume(url: str, heading: Heading, slabs: Iterable[Voxels]) -> None:
    """Write slabs (z, y, x) in order, in the format that the suffix names."""
    name = urls.name(url).lower()
    if not name.endswith((".tif", ".tiff", ".nii", ".nii.gz", ".nrrd")):
        raise InputError(f"{url}: end the name in .tif, .nii, .nii.gz or .nrrd.")
    with storage.writing(url) as file:
        if name.endswith((".tif", ".tiff")):
            _write_tiff(file, heading, slabs)
            return
        is_nrrd = name.endswith(".nrrd")
        file.write(_nrrd_header(heading) if is_nrrd else b"")
        with nullcontext(file) if name.endswith(".nii") else _gzipped(file) as stream:
            stream.write(b"" if is_nrrd else _nifti_header(heading))
            for slab in slabs:
                for plane in slab:
                    stream.write(plane.astype(heading.dtype.newbyteorder("<")).tobytes())


def _gzipped(file: BinaryIO) -> Any:
    return igzip.IGzipFile("", "wb", 1, file, mtime=0)  # type: ignore[no-untyped-call]


def _write_tiff(file: BinaryIO, heading: Heading, slabs: Iterable[Voxels]) -> None:
    """Write an ImageJ TIFF if that can hold the voxels, and otherwise an OME-TIFF."""
    x, y, z = heading.grid.voxel_size_um
    large = heading.grid.voxels * heading.dtype.itemsize > _CLASSIC_TIFF_BYTES
    options: dict[str, Any] = {"imagej": True, "metadata": {"spacing": z, "unit": "um"}}
    if large or heading.dtype.name not in _IMAGEJ_TYPES:
        sizes = {"PhysicalSizeX": x, "PhysicalSizeY": y, "PhysicalSizeZ": z}
        # Left to tifffile, the identifier would hold the time and this machine's address.
        identifier = str(uuid.uuid5(uuid.NAMESPACE_OID, repr(heading)))
        options = {"ome": True, "bigtiff": large, "metadata": sizes | {"UUID": identifier}}
    options["metadata"]["axes"] = "ZYX"
    tifffile.imwrite(
        file, (plane for slab in slabs for plane in slab), shape=heading.grid.shape,
        dtype=heading.dtype, photometric="minisblack", resolution=(1 / x, 1 / y),
        resolutionunit="NONE", **options,
    )  # fmt: skip


def _nrrd_header(heading: Heading) -> bytes:
    *steps, origin = ("({:.12g},{:.12g},{:.12g})".format(*row + 0.0) for row in heading.rows_mm())
    lines = [
        "NRRD0004",
        f"type: {heading.dtype.name.replace('float32', 'float')}",
        "dimension: 3",
        "space dimension: 3" if heading.to_ras is None else "space: right-anterior-superior",
        f"sizes: {' '.join(map(str, heading.grid.size))}",
        f"space directions: {' '.join(steps)}",
        "kinds: domain domain domain",
        "endian: little",
        "encoding: gzip",
        'space units: "mm" "mm" "mm"',
        f"space origin: {origin}",
    ]
    return "\n".join([*lines, "\n"]).encode()


def _nifti_header(heading: Heading) -> bytes:
    from nibabel import Nifti1Header, Nifti2Header

    # NIfTI-1 counts voxels in 16 bits.
    kind: Any = Nifti1Header if max(heading.grid.shape) < 2**15 else Nifti2Header
    header = kind(endianness="<")
    header.set_data_dtype(heading.dtype.name)
    header.set_data_shape(heading.grid.size)
    header.set_xyzt_units("mm")
    matrix = np.vstack([heading.rows_mm().T, (0, 0, 0, 1)])
    space = "scanner" if heading.to_ras is None else "aligned"
    header.set_qform(matrix, space)
    header.set_sform(matrix, space)
    header["vox_offset"] = header.single_vox_offset
    return bytes(header.binaryblock) + bytes(4)
