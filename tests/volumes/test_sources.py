import gzip

import nibabel
import nrrd
import numpy as np
import pytest
import tensorstore as ts
import tifffile
from cloudvolume import CloudVolume

from teravox import storage
from teravox.errors import InputError
from teravox.stage import WORKER_BYTES
from teravox.volumes.files import inspect_volume, open_volume, read_volume
from teravox.volumes.planning import plan_volume
from teravox.volumes.settings import VolumeSettings
from tests.volumes.support import draft_in, noise, run

SIZE_UM = (20, 30, 50)


def write_nrrd(folder, voxels, name="a.nrrd", **header):
    header |= {"space directions": np.diag(SIZE_UM) / 1000, "space units": ["mm"] * 3}
    nrrd.write(str(folder / name), voxels.T, header | {"space": "LPS"})
    return folder / name


def write_nifti(folder, voxels, name="a.nii", kind=nibabel.Nifti1Image):
    image = kind(voxels.T, np.diag([*np.divide(SIZE_UM, 1000), 1]), dtype=voxels.dtype)
    image.header.set_xyzt_units("mm")
    image.to_filename(folder / name)
    return folder / name


def write_slices(folder, voxels, pattern=""):
    for z, plane in enumerate(voxels):
        tifffile.imwrite(folder / f"img_{z}.TIF", plane, compression="lzw", byteorder=">")
    (folder / "._img_0.TIF").write_bytes(b"left by macOS")
    (folder / "notes.txt").write_text("not a slice")
    return folder / pattern


def write_pages(folder, voxels, **options):
    tifffile.imwrite(folder / "a.tif", voxels, **options)
    return folder / "a.tif"


def write_imagej(folder, voxels, **options):
    metadata = {"axes": "ZYX", "spacing": 50, "unit": "micron"}
    return write_pages(
        folder, voxels, imagej=True, resolution=(1 / 20, 1 / 30), metadata=metadata, **options
    )


def write_zarr(folder, voxels, driver="zarr"):
    spec = {"driver": driver, "kvstore": f"file://{folder}/a.zarr"}
    layout = ts.ChunkLayout(chunk_shape=[5] * voxels.ndim)
    store = ts.open(spec, create=True, dtype=voxels.dtype, shape=voxels.shape, chunk_layout=layout)
    store.result().write(voxels).result()
    return folder / "a.zarr"


def write_ome_zarr(folder, voxels):
    write_zarr(folder, voxels[None, None])
    axes = [{"name": n} for n in "tc"] + [{"name": n, "unit": "micrometer"} for n in "zyx"]
    scale = {"type": "scale", "scale": [1, 1, *SIZE_UM[::-1]]}
    datasets = [{"path": "a.zarr", "coordinateTransformations": [scale]}]
    storage.write_json(f"{folder}/.zattrs", {"multiscales": [{"axes": axes, "datasets": datasets}]})
    return folder


def write_cloudvolume(folder, voxels, compress):
    info = CloudVolume.create_new_info(
        1, "image", voxels.dtype.name, "raw", [1000 * size for size in SIZE_UM],
        voxel_offset=[3, 4, 5], volume_size=voxels.shape[::-1], chunk_size=[16, 16, 8],
    )  # fmt: skip
    volume = CloudVolume(f"file://{folder}", info=info, compress=compress, progress=False)
    volume.commit_info()
    volume[:, :, :] = voxels.T
    return folder


WRITERS = {
    "nrrd raw": lambda f, v: write_nrrd(f, v.astype(v.dtype.newbyteorder(">")), encoding="raw"),
    "nrrd gzip": write_nrrd,
    "nrrd bzip2": lambda f, v: write_nrrd(f, v, encoding="bzip2"),
    "nrrd text": lambda f, v: write_nrrd(f, v, encoding="ascii"),
    "nrrd detached": lambda f, v: write_nrrd(f, v, "a.nhdr"),
    "nifti": write_nifti,
    "nifti gzip": lambda f, v: write_nifti(f, v, "a.nii.gz"),
    "nifti 2": lambda f, v: write_nifti(f, v[None], kind=nibabel.Nifti2Image),
    "slices folder": write_slices,
    "slices glob": lambda f, v: write_slices(f, v, "img_*.tif"),
    "pages": write_pages,
    "pages deflated": lambda f, v: write_pages(f, v, compression="zlib", bigtiff=True),
    "imagej": write_imagej,
    "imagej large": lambda f, v: write_imagej(f, v, truncate=True, byteorder=">"),
    "zarr 2": write_zarr,
    "zarr 3": lambda f, v: write_zarr(f, v, "zarr3"),
    "ome-zarr": write_ome_zarr,
    "precomputed": lambda f, v: write_cloudvolume(f, v, False),
    "precomputed gzip": lambda f, v: write_cloudvolume(f, v, True),
}
SIZELESS = ("slices", "pages", "zarr")
SINGLE_FILES = [
    k for k in WRITERS if k.startswith(("nrrd", "nifti", "pages", "imagej")) and "det" not in k
]


@pytest.fixture
def inputs(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


def imported(folder, source, memory_bytes=2 * 10**9, **settings):
    draft = draft_in(folder, memory_bytes)
    planned = plan_volume(draft, VolumeSettings(source=str(source), **settings))
    return planned, draft, run(draft)[0]


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_comes_in_with_its_values_and_voxel_size(tmp_path, inputs, kind):
    voxels = noise((21, 18, 25))
    source = WRITERS[kind](inputs, voxels)
    given = {"voxel_size_um": SIZE_UM} if kind.startswith(SIZELESS) else {}
    planned, _, summary = imported(tmp_path, source, **given)
    np.testing.assert_array_equal(open_volume(planned.url).read(), voxels)
    assert planned.voxel_size_um == SIZE_UM
    assert summary.result["volume"]["size"] == [25, 18, 21]
    assert not summary.warnings


@pytest.mark.parametrize("kind", ["nrrd raw", "nifti gzip", "pages", "zarr 3"])
def test_a_volume_is_read_in_pieces_when_memory_is_short(tmp_path, inputs, kind):
    voxels = np.tile(noise((21, 150, 26)), (1, 2, 10))
    source = (
        WRITERS[kind](inputs, voxels)
        if kind != "zarr 3"
        else write_zarr(inputs, voxels[:, :, :20], "zarr3")
    )
    voxels = voxels[:, :, :20] if kind == "zarr 3" else voxels
    memory_bytes = WORKER_BYTES + 2**25 + voxels.nbytes * (2 if kind == "zarr 3" else 0.3)
    planned, draft, _ = imported(tmp_path, source, memory_bytes, voxel_size_um=1)
    assert np.prod(np.minimum(draft.stages[0].piece, voxels.shape)) < voxels.size / 2
    np.testing.assert_array_equal(open_volume(planned.url).read(), voxels)


@pytest.mark.parametrize("kind", SINGLE_FILES)
@pytest.mark.parametrize("kept", [0.0, 0.004, 0.5, 0.97])
def test_a_cut_off_file_is_refused_when_planning(inputs, kind, kept):
    path = WRITERS[kind](inputs, noise((21, 18, 25)))
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * kept)])
    with pytest.raises(InputError, match=path.name):
        inspect_volume(str(path))


def test_a_cut_off_or_odd_slice_is_named(inputs):
    write_slices(inputs, noise((5, 18, 25)))
    tifffile.imwrite(inputs / "img_3.TIF", noise((18, 24)))
    with pytest.raises(InputError, match=r"img_3.TIF: its slices are 24 × 18"):
        inspect_volume(str(inputs))
    (inputs / "img_2.TIF").write_bytes((inputs / "img_2.TIF").read_bytes()[:-20])
    with pytest.raises(InputError, match=r"img_2.TIF: the file is cut off"):
        inspect_volume(str(inputs))


def test_a_gap_in_the_numbers_of_slices_is_refused(inputs):
    write_slices(inputs, noise((12, 8, 8)))
    (inputs / "img_7.TIF").unlink()
    with pytest.raises(InputError, match=r"between img_6.TIF and img_8.TIF"):
        inspect_volume(str(inputs))


@pytest.mark.parametrize("encoding", ["raw", "gzip"])
def test_a_header_that_claims_an_absurd_size_is_refused_at_once(inputs, encoding):
    path = write_nrrd(inputs, noise((4, 4, 4)), encoding=encoding)
    path.write_bytes(path.read_bytes().replace(b"sizes: 4 4 4", b"sizes: 900000 900000 900000"))
    with pytest.raises(InputError, match="cut off or damaged"):
        inspect_volume(str(path))


def test_what_is_missing_or_no_volume_is_refused_with_the_cure(tmp_path, inputs):
    with pytest.raises(InputError, match="no such file"):
        inspect_volume(str(inputs / "brain.nrrd"))
    with pytest.raises(InputError, match="no TIFF slices"):
        inspect_volume(str(inputs))
    with pytest.raises(InputError, match="colours"):
        inspect_volume(str(write_pages(inputs, noise((8, 8, 3), "uint8"), photometric="rgb")))
    with pytest.raises(InputError, match="not one volume"):
        inspect_volume(str(write_nifti(inputs, noise((2, 5, 5, 5)))))
    with pytest.raises(InputError, match=r"volume\.voxel_size_um"):
        imported(tmp_path, write_pages(inputs, noise((5, 8, 8))))


def test_an_absent_chunk_is_reported_and_an_empty_or_cut_off_one_refused(tmp_path, inputs):
    source = write_zarr(inputs, noise((10, 10, 10)))
    (source / "1.0.1").unlink()
    assert "lacks 1 of its" in imported(tmp_path, source, voxel_size_um=1)[2].warnings[0]
    (source / "0.0.1").write_bytes((source / "0.0.1").read_bytes()[:30])
    with pytest.raises(InputError, match="cut off"):
        imported(tmp_path, source, voxel_size_um=1)
    (source / "0.0.1").write_bytes(b"")
    with pytest.raises(InputError, match=r"0\.0\.1: the file is cut off"):
        inspect_volume(str(source))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_typed_header_reads_in_any_encoding_and_keeps_its_micrometres(inputs, encoding):
    voxels = noise((2, 3, 4))
    voxels.tofile(inputs / "Größe.raw")
    header = (
        "NRRD0004\r\nType: UINT16\r\ndimension: 3\r\nsizes: 4 3 2\r\nspacings: 2 2 3\r\n"
        'units: "µm" "µm" "µm"\r\nendian: little\r\nencoding: RAW\r\ndata file: Größe.raw\r\n'
    )
    (inputs / "a.nhdr").write_bytes(header.encode(encoding))
    found, file = read_volume(str(inputs / "a.nhdr"))
    assert np.array_equal(found, voxels)
    assert file.voxel_size_um == (2, 2, 3)


def test_gzip_of_several_members_is_whole(inputs):
    voxels = noise((5, 8, 8))
    plain = write_nifti(inputs, voxels).read_bytes()
    (inputs / "b.nii.gz").write_bytes(gzip.compress(plain[:700]) + gzip.compress(plain[700:]))
    np.testing.assert_array_equal(read_volume(str(inputs / "b.nii.gz"))[0], voxels)


def test_scaled_integers_stay_unchanged_and_their_range_says_what_they_mean(tmp_path, inputs):
    voxels = noise((5, 8, 8))
    image = nibabel.Nifti1Image(voxels.T, np.eye(4))
    image.header.set_slope_inter(0.5, -10)
    image.to_filename(inputs / "a.nii")
    planned, _, summary = imported(tmp_path, inputs / "a.nii")
    np.testing.assert_array_equal(open_volume(planned.url).read(), voxels)
    assert summary.result["volume"]["range"] == [-10, 65535 / 2 - 10]
    assert "names no unit" in summary.warnings[0]
    np.testing.assert_array_equal(read_volume(str(inputs / "a.nii"))[0], voxels / 2 - 10)


def test_long_integers_are_narrowed_only_if_no_value_changes(inputs):
    voxels = noise((3, 4, 5), "int32").astype(np.int64)
    np.testing.assert_array_equal(read_volume(str(write_nrrd(inputs, voxels)))[0], voxels)
    with pytest.raises(InputError, match="do not fit"):
        read_volume(str(write_nrrd(inputs, voxels * 1000)))


@pytest.mark.real_data
def test_real_headers_give_their_voxel_size_and_axes(real_data):
    allen = inspect_volume(str(real_data / "atlas/allen_ccfv3/annotation_100.nrrd"))
    assert (allen.shape, allen.voxel_size_um) == ((114, 80, 132), (100, 100, 100))
    mri = inspect_volume(str(real_data / "atlas/mri_fvb_invivo/template/FVB_NCrl_in_vivo_1.nii.gz"))
    assert (mri.voxel_size_um, mri.orientation) == ((150, 150, 150), "RAS")


@pytest.mark.service
@pytest.mark.parametrize("kind", ["nifti gzip", "slices folder", "ome-zarr"])
def test_a_volume_in_a_bucket_reads_as_on_a_disk(inputs, s3_url, kind):
    voxels = noise((6, 10, 10))
    source = str(WRITERS[kind](inputs, voxels))
    for entry in storage.walk(str(inputs)):
        storage.copy(entry.url, entry.url.replace(str(inputs), s3_url))
    np.testing.assert_array_equal(read_volume(source.replace(str(inputs), s3_url))[0], voxels)
