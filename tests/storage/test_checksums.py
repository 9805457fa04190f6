"""Every intermediate that is read by range gives the right values, or names its damaged object."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tensorstore as ts
import zarr

from teravox import storage
from teravox.boxes import Box
from teravox.errors import DamagedError, InputError
from teravox.storage.arrays import create_array, open_array
from teravox.storage.arrays.codecs import BYTES, CRC32C, blosc
from teravox.storage.store import traffic
from teravox.tomography.files import planes
from teravox.volumes.files import WorkVolume, open_volume
from tests.storage import intermediates
from tests.storage.intermediates import FORMATS, VALUES
from tests.support.jobs import digests
from tests.support.release import released_command

every_format = pytest.mark.parametrize("kind", FORMATS)


def assert_named(url, read):
    with pytest.raises(DamagedError) as raised:
        read()
    assert raised.value.url == str(url)


def written(kind, folder):
    """Return the two objects of a new intermediate, and a function that reads all of it."""
    stored, folder = FORMATS[kind], f"{folder}/work/stages/a-1"
    stored.begin(folder)
    stored.write(folder, 0)
    stored.write(folder, 1)
    np.testing.assert_allclose(stored.read(folder), VALUES, atol=1)
    return [f"{folder}/{name}" for name in stored.objects], lambda: stored.read(folder)


@every_format
def test_any_flipped_or_zeroed_byte_and_any_cut_names_the_object(tmp_path, kind):
    (_, url), read = written(kind, tmp_path)
    file, rng = Path(url), np.random.default_rng(0)
    good = file.read_bytes()
    for at in [*range(40), *rng.integers(len(good), size=60), *range(len(good) - 12, len(good))]:
        flipped = good[:at] + bytes([good[at] ^ 1 << at % 8]) + good[at + 1 :]
        for bad in {flipped, good[:at], good[:at].ljust(len(good), b"\0")} - {good}:
            file.write_bytes(bad)
            assert_named(url, read)
    file.unlink()
    assert_named(url, read)


@every_format
def test_an_intact_object_of_another_place_or_stage_is_refused(tmp_path, kind):
    (first, second), read = written(kind, tmp_path)
    storage.copy(first, second)
    assert_named(second, read)
    FORMATS[kind].begin(other := f"{tmp_path}/work/stages/b-2")
    FORMATS[kind].write(other, 1)
    storage.copy(second.replace("a-1", "b-2"), second)
    assert_named(second, read)


@pytest.mark.parametrize(
    ("kind", "length", "gap"),
    [
        ("volume", 4 * 128 * 6 * 2 + 4, 4),  # a chunk as the index lists it
        ("volume", 4 * 128 * 6 * 2 + 8, 0),  # and with its seal
        ("vectors", 256 * 6 * 4 + 8, 0),
        ("projections", 256 * (8 + 6 * 2) + 4, 0),
        ("planes", 256 * 6 * 4 + 4, 0),
    ],
)
def test_two_chunks_that_changed_places_are_refused(tmp_path, kind, length, gap):
    (url, _), read = written(kind, tmp_path)
    data = np.fromfile(url, np.uint8)
    last = data[-2 * (length + gap) :].reshape(2, -1)[:, :length]
    last[...] = last[::-1].copy()
    data.tofile(url)
    assert_named(url, read)


@pytest.mark.service
@pytest.mark.parametrize("bucket", ["s3_url", "gs_url"])
@pytest.mark.parametrize("kind", ["volume", "projections"])
def test_damage_in_a_bucket_is_named_too(request, monkeypatch, bucket, kind):
    monkeypatch.setattr("teravox.storage.backoff.ATTEMPTS", 1)
    (_, url), read = written(kind, request.getfixturevalue(bucket))
    good = storage.read(url)
    for bad in (good[:-1], good[:50], b"", bytes(len(good))):
        storage.write(url, bad)
        assert_named(url, read)
    storage.remove_file(url)
    assert_named(url, read)


@pytest.mark.parametrize("compress", [False, True])
def test_tensorstore_and_zarr_python_read_our_arrays_and_check_them(tmp_path, compress):
    array = create_array(str(tmp_path), VALUES.shape, "u2", (6, 200, 8), (3, 100, 4), compress)
    array.write(Box.of(VALUES.shape), VALUES)
    peer = ts.open({"driver": "zarr3", "kvstore": f"file://{tmp_path}/"}).result()
    assert np.array_equal(peer.read().result(), VALUES)
    assert np.array_equal(zarr.open_array(tmp_path)[:], VALUES)
    assert np.array_equal(zarr.open_array(tmp_path)[1:3, 5:9], VALUES[1:3, 5:9])
    good = (tmp_path / "c/0/0/0").read_bytes()
    (tmp_path / "c/0/0/0").write_bytes(good[:500] + bytes(8) + good[508:])
    with pytest.raises(ValueError, match="Digest mismatch"):
        peer.read().result()


def test_a_work_volume_is_compressed_by_naming_a_codec_in_its_layout(tmp_path):
    FORMATS["volume"].begin(url := str(tmp_path))
    codecs = {"codecs": (BYTES, blosc(2), CRC32C)}
    WorkVolume(url, open_volume(url).layout.model_copy(update=codecs)).write_layout()
    open_volume(url).write(Box.of(VALUES.shape), VALUES % 4)
    box = Box((1, 130, 2), (7, 200, 5))
    assert np.array_equal(open_volume(url).read(box), (VALUES % 4)[box.slices])
    assert np.array_equal(zarr.open_array(tmp_path / "binned_1_1_1")[:], VALUES % 4)
    assert storage.size(f"{url}/binned_1_1_1/c/0/0/0") < VALUES.nbytes / 6


def test_an_index_is_fetched_once_and_neighbouring_chunks_together(tmp_path):
    array = create_array(str(tmp_path), VALUES.shape, "u2", VALUES.shape, (1, 64, 6))
    array.write(Box.of(VALUES.shape), VALUES)

    def requests(box):
        before = traffic.totals()["requests"]
        assert np.array_equal(array.read(box), VALUES[box.slices])
        return traffic.totals()["requests"] - before

    rows = [Box.of((2, 256, 6), (z, 0, 0)) for z in (0, 5)]
    assert [*map(requests, [Box.of(VALUES.shape), *rows])] == [1, 2, 1]


@pytest.mark.parametrize("bad", [b"", b'{"format_version":0}', b"[]"])
def test_a_damaged_description_is_named_and_begun_anew(tmp_path, bad):
    (shard, _), read = written("volume", tmp_path)
    folder = shard.partition("/binned")[0]
    storage.write(f"{folder}/layout.json", bad)
    assert_named(f"{folder}/layout.json", read)
    FORMATS["volume"].begin(folder)
    assert np.array_equal(read(), VALUES)


def test_a_later_version_is_refused_and_not_taken_for_damage(tmp_path, monkeypatch):
    monkeypatch.setattr(planes, "_FORMAT_VERSION", 3)
    monkeypatch.setattr("teravox.storage.arrays.metadata.FORMAT_VERSION", 3)
    planes.write_planes(f"{tmp_path}/0.planes", [VALUES[0]])
    create_array(str(tmp_path), (4,), "u1", (4,))
    monkeypatch.undo()
    for use in (
        lambda: planes.read_planes(f"{tmp_path}/0.planes", range(1)),
        lambda: open_array(str(tmp_path)),
        lambda: create_array(str(tmp_path), (4,), "u1", (4,)),
    ):
        with pytest.raises(InputError, match=r"format_version is 3.*Upgrade"):
            use()


@pytest.fixture(scope="module")
def by_release(tmp_path_factory):
    """A folder for each format, which the first release wrote."""
    released_command(code := tmp_path_factory.mktemp("release"))
    folder, path = tmp_path_factory.mktemp("stored"), {"PYTHONPATH": str(code / "tasks")}
    command = [sys.executable, intermediates.__file__, folder]
    subprocess.run(command, env=os.environ | path, cwd=code, check=True)
    return folder


@every_format
def test_what_the_first_release_half_wrote_is_completed_in_its_version(by_release, kind):
    stored, folder = FORMATS[kind], str(by_release / kind)
    first, second = (by_release / kind / name for name in stored.objects)
    before = digests(by_release / kind)
    second.unlink()
    assert_named(second, lambda: stored.read(folder))
    stored.begin(folder)
    stored.write(folder, 1)
    np.testing.assert_allclose(stored.read(folder), VALUES, atol=1)
    changed = {name for name, one in digests(by_release / kind).items() if one != before[name]}
    # Planes state their own version, and two builds of blosc need not give the same bytes.
    assert changed <= ({stored.objects[1]} if kind in ("planes", "compressed") else set())
    first.write_bytes(first.read_bytes()[:-2])
    assert_named(first, lambda: stored.read(folder))
