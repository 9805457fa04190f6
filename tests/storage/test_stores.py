"""One suite that every store passes."""

import gc
import io

import h5py
import numpy as np
import pytest

from teravox import storage
from teravox.boxes import Box, Grid
from teravox.errors import DamagedError
from teravox.storage import backoff, remote
from teravox.storage.arrays import create_array, open_array
from teravox.storage.store import traffic
from teravox.storage.uploads import Upload
from tests.support.jobs import digests, teravox
from tests.support.viewer import serving

BUCKETS = [pytest.param(name, marks=pytest.mark.service) for name in ("real_s3_url", "gs_url")]


@pytest.fixture(params=["tmp_path", *BUCKETS])
def root(request):
    return f"{request.getfixturevalue(request.param)}/a job"


@pytest.fixture(params=BUCKETS)
def bucket(request, monkeypatch):
    monkeypatch.setattr(remote, "PART_BYTES", 5 * 2**20)  # the least that S3 takes
    return request.getfixturevalue(request.param)


def noise(count, seed=0):
    return np.random.default_rng(seed).bytes(count)


@pytest.mark.parametrize("name", ["plain", "deep/er/name.json", "Schädel 1+1 [a].tif"])
def test_what_is_written_is_read_back_whole_and_by_range(root, name):
    storage.write(f"{root}/{name}", b"old")
    storage.write(f"{root}/{name}", b"0123456789")
    assert storage.read(f"{root}/{name}") == b"0123456789"
    assert storage.read(f"{root}/{name}", 2, 5) == b"234"
    assert storage.read(f"{root}/{name}", 7, 50) == b"789"
    assert storage.read(f"{root}/{name}", 4, 4) == b""
    assert storage.size(f"{root}/{name}") == 10
    assert storage.glob(f"{root}/{name}") == [f"{root}/{name}"]


PAST_THE_END = [(b"", 0, 16), (b"012", 3, 9), (b"012", 50, 60), (b"012", 5, None)]


@pytest.mark.parametrize(("content", "start", "stop"), PAST_THE_END)
def test_a_range_past_the_end_is_empty_at_once(root, monkeypatch, content, start, stop):
    storage.write(f"{root}/cut", content)
    monkeypatch.setattr(backoff, "time", None)  # so that any wait fails
    assert storage.read(f"{root}/cut", start, stop) == b""


@pytest.mark.parametrize(
    "content", [b"ends in\r", b"\r", b"\r\n", b"\n", b"\nbegins", b"a\n--==0==\nb\n--==0==--\nc"]
)
def test_bytes_that_look_like_the_framing_of_an_upload_are_kept(root, content):
    storage.write(f"{root}/object", content)
    assert storage.read(f"{root}/object") == content


def test_an_absent_object_is_an_error_and_an_absent_folder_is_empty(root):
    storage.write(f"{root}/nothing-like-it", b"")
    with pytest.raises(FileNotFoundError, match="nothing"):
        storage.read(f"{root}/nothing")
    assert not storage.exists(f"{root}/nothing")
    assert storage.list_folder(f"{root}/nothing") == storage.walk(f"{root}/nothing") == []
    storage.remove(f"{root}/nothing")
    assert storage.read(f"{root}/nothing-like-it") == b""


def test_a_write_that_fails_leaves_the_old_object_and_nothing_else(root):
    def fail_midway():
        with storage.writing(f"{root}/shard") as file:
            file.write(b"half")
            assert [entry.size for entry in storage.list_folder(root)] == [3]
            raise KeyError

    storage.write(f"{root}/shard", b"old")
    with pytest.raises(KeyError):
        fail_midway()
    assert list(digests(root)) == ["shard"]
    assert storage.read(f"{root}/shard") == b"old"


def test_listings_are_fresh_natural_and_pass_over_hidden_files(root):
    for name in (
        "t/img_10.tif",
        "t/IMG_2.TIF",
        "t/._img_1.tif",
        "t/deep/img_3.tif",
        "t2/img_4.tif",
    ):
        storage.write(f"{root}/{name}", b"x")
    assert storage.glob(f"{root}/t/*.tif") == [f"{root}/t/IMG_2.TIF", f"{root}/t/img_10.tif"]
    assert storage.glob(f"{root}/t*") == [f"{root}/t", f"{root}/t2"]
    assert len(storage.glob(f"{root}/**/img_?.tif")) == 3
    assert storage.is_folder(f"{root}/t/deep")
    storage.remove(f"{root}/t")
    assert [entry.url for entry in storage.walk(root)] == [f"{root}/t2/img_4.tif"]


def test_a_fingerprint_changes_with_the_content_of_a_folder(root):
    storage.write(f"{root}/scan/a", b"one")
    before = storage.fingerprint(f"{root}/scan")
    assert storage.fingerprint(f"{root}/scan") == before
    storage.write(f"{root}/scan/b", b"two")
    assert storage.fingerprint(f"{root}/scan") != before


def test_arrays_round_trip_and_a_missing_shard_is_an_error_not_zeros(root):
    values = np.random.default_rng(1).integers(0, 65535, (10, 20, 30), dtype="uint16")
    values[:4] = 0
    array = create_array(f"{root}/a", values.shape, "uint16", (4, 20, 32), (2, 10, 16), True)
    for box in list(Grid(values.shape, array.shard))[:2]:
        array.write(box, values[box.slices])
    box = Box((1, 3, 5), (8, 17, 29))
    assert np.array_equal(open_array(f"{root}/a").read(box), values[box.slices])
    chunk = Box((4, 0, 0), (6, 10, 16))  # fetched by range, where a whole shard would not be
    assert np.array_equal(array.read(chunk), values[chunk.slices])
    with pytest.raises(DamagedError, match="c/2/0/0 is missing"):
        array.read()
    with pytest.raises(ValueError, match="whole shards"):
        array.write(box, values[box.slices])


def test_hdf5_is_read_in_place(bucket):
    frames = np.frombuffer(noise(40 * 256 * 512), "uint16").reshape(40, 256, 256)
    with h5py.File(whole := io.BytesIO(), "w") as file:
        file.create_dataset("frames", data=frames, chunks=(1, 256, 256))
    storage.write(f"{bucket}/scan.h5", whole.getvalue())
    before = traffic.totals()["read_bytes"]
    with storage.open_file(f"{bucket}/scan.h5") as ranged, h5py.File(ranged) as file:
        assert np.array_equal(file["frames"][17], frames[17])
    assert traffic.totals()["read_bytes"] - before < frames.nbytes / 10


@pytest.mark.timeout(120)
def test_garbage_of_h5py_does_not_deadlock_a_read(bucket):
    with h5py.File(whole := io.BytesIO(), "w") as file:
        file.create_dataset("frames", data=np.ones((40, 256, 256), "uint16"), chunks=(1, 256, 256))
    storage.write(f"{bucket}/scan.h5", whole.getvalue())
    with storage.open_file(f"{bucket}/scan.h5") as ranged, h5py.File(ranged) as file:
        for frame in range(40):
            cycle = [file["frames"]]
            cycle.append(cycle)
            del cycle
            assert file["frames"][frame].all()
    gc.collect()
    assert gc.isenabled()


def test_a_large_object_goes_up_in_parts(bucket):
    data = noise(12 * 2**20)
    with storage.writing(f"{bucket}/large") as file:
        file.write(data)
    assert storage.read(f"{bucket}/large") == data
    if bucket.startswith("s3"):
        assert storage.stat(f"{bucket}/large").version.strip('"').endswith("-3")


def test_an_interrupted_upload_goes_on_where_it_stopped(bucket, tmp_path, monkeypatch):
    monkeypatch.setattr("teravox.storage.uploads._STREAMS", 1)
    monkeypatch.setattr("teravox.storage.uploads._MOST_COMPOSED", 2)
    (path := tmp_path / "tile.nxs").write_bytes(data := noise(12 * 2**20))

    def lose_power(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Upload(str(path), f"{bucket}/tile.nxs", lose_power).run()
    assert not storage.exists(f"{bucket}/tile.nxs")
    upload = Upload(str(path), f"{bucket}/tile.nxs")
    assert upload.run() == 7 * 2**20
    assert storage.read(upload.url) == data
    assert list(digests(bucket)) == ["tile.nxs"]
    assert upload.run() == 0
    path.write_bytes(data := noise(len(data), seed=1))
    assert upload.run() == len(data)
    assert storage.read(upload.url) == data


def test_the_upload_command_copies_a_folder_but_not_into_public(bucket, tmp_path):
    for name in ("z0/z0.par", "z0/z0.nxs", "z1/z1.nxs"):
        storage.write(f"{tmp_path}/scan/{name}", name.encode())
    assert teravox("upload", tmp_path / "scan", f"{bucket}/raw").returncode == 0
    assert digests(f"{bucket}/raw") == digests(tmp_path / "scan")
    refused = teravox("upload", tmp_path / "scan", f"{bucket}/public/raw")
    assert (refused.returncode, "Anyone could read" in refused.stderr) == (2, True)


def test_the_upload_command_replaces_only_what_it_uploaded(bucket, tmp_path):
    storage.write(f"{bucket}/raw/a.nxs", b"another scan")
    for content, options, status in ((b"1", (), 2), (b"1", ("--overwrite",), 0), (b"22", (), 0)):
        (tmp_path / "a.nxs").write_bytes(content)
        assert teravox("upload", tmp_path / "a.nxs", f"{bucket}/raw", *options).returncode == status
        assert storage.read(f"{bucket}/raw/a.nxs") == (b"another scan" if status else content)


def test_a_web_server_is_read_by_range(tmp_path):
    storage.write(f"{tmp_path}/a b/0.shard", b"0123456789")
    with serving(tmp_path) as address:
        assert storage.read(f"{address}/a b/0.shard", 3, 6) == b"345"
        assert storage.size(f"{address}/a%20b/0.shard") == 10
        assert not storage.exists(f"{address}/info")
        for content, start, stop in PAST_THE_END:
            storage.write(f"{tmp_path}/cut", content)
            assert storage.read(f"{address}/cut", start, stop) == b""
