import numpy as np
import pytest
import tifffile
from pydantic import ValidationError

from teravox.boxes import Box
from teravox.darkfield.files.vectors import read_block
from teravox.darkfield.poses import COLUMNS, NAMES
from teravox.darkfield.settings import DarkfieldSettings
from teravox.errors import InputError
from tests.darkfield.scans import few_poses, rod_scan, stages_of, write_scan
from tests.support.jobs import run_stages


def changed(name, view, vector):
    vectors = rod_scan()[name].copy()
    vectors[view] = vector(rod_scan())[view]
    return {name: vectors}


def first_views(count):
    return {name: rod_scan()[name][:count] for name in ("steps", *NAMES)}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            lambda: changed("beam", 7, lambda s: 1.1 * s["beam"]),
            "beam of view 7.*not a unit vector",
        ),
        (lambda: changed("row_axis", 2, lambda s: np.nan * s["beam"]), "row_axis of view 2.*nan"),
        (lambda: changed("sensitivity", 3, lambda s: s["beam"]), "sensitivity of view 3.*not perp"),
        (lambda: changed("row_axis", 0, lambda s: s["column_axis"]), "column_axis and row_axis"),
        (lambda: {"beam": rod_scan()["beam"][1:]}, "counts disagree.*120 views.*119"),
        (lambda: {"reference": rod_scan()["reference"][1:]}, "counts disagree.*reference"),
        (lambda: {"steps": rod_scan()["steps"][0]}, "view, step, row, column"),
        (lambda: {"beam": np.array([b"x"])}, "integers or floats"),
        (lambda: first_views(5), "too few directions.*only 3 of the 15"),
        (lambda: first_views(20), "too few directions"),
        (
            lambda: {"steps": rod_scan()["steps"][:, :2], "reference": rod_scan()["reference"][:2]},
            "2 phase steps",
        ),
    ],
)
def test_a_faulty_file_is_refused_with_the_cause(tmp_path, change, cause):
    with pytest.raises(InputError, match=f"scan.h5.*{cause}"):
        stages_of(tmp_path / "out", file=write_scan(tmp_path, rod_scan() | change()))


def test_a_missing_dataset_and_a_cut_off_file_are_named(tmp_path):
    file = write_scan(tmp_path, {k: v for k, v in rod_scan().items() if k != "sensitivity"})
    with pytest.raises(InputError, match="no dataset /sensitivity"):
        stages_of(tmp_path / "out", file=file)
    (tmp_path / "scan.h5").write_bytes((tmp_path / "scan.h5").read_bytes()[:9000])
    with pytest.raises(InputError, match="cut off"):
        stages_of(tmp_path / "out", file=file)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"binning": 8}, "Lower darkfield.binning"),
        ({"size": (16, 16, 10**6)}, "4 to 2048"),
        ({"size": (900, 900, 900)}, "needs .* GB"),
        ({"source_to_sample_mm": 0.92, "sample_to_detector_mm": 0}, "cone is too wide"),
    ],
)
def test_impossible_settings_are_refused_before_any_work(tmp_path, settings, cause):
    with pytest.raises(InputError, match=cause):
        stages_of(tmp_path / "out", file=write_scan(tmp_path, rod_scan()), **settings)


@pytest.mark.parametrize(
    "keys",
    [{}, {"steps": "a"}, {"file": "a", "poses": "b"}, {"file": "a", "source_to_sample_mm": 9}],
)
def test_half_a_description_is_refused(keys):
    with pytest.raises(ValidationError):
        DarkfieldSettings(pixel_size_um=1, **keys)


def test_a_scan_without_fringes_is_refused(tmp_path):
    file = write_scan(tmp_path, rod_scan() | {"reference": np.full((8, 16, 16), 2e4)})
    with pytest.raises(InputError, match="100% of the pixels show no fringes"):
        run_stages(stages_of(tmp_path / "out", file=file)[:1])


def write_series(folder, pages, table="plain"):
    (folder / "steps").mkdir()
    for n, frames in enumerate(rod_scan()["steps"].reshape(-1, pages, 16, 16)):
        tifffile.imwrite(folder / f"steps/f{n}.TIF", frames, photometric="minisblack")
    tifffile.imwrite(folder / "open.tiff", rod_scan()["reference"])
    rows = [COLUMNS, *few_poses().vectors.reshape(-1, 12).tolist()]
    if table == "excel":
        rows = [("view", *COLUMNS), *reversed([(n, *row) for n, row in enumerate(rows[1:])])]
        lines = [";".join(map(str, row[::-1])).replace(".", ",").upper() for row in rows]
        (folder / "poses.csv").write_text("\r\n".join(["Scan 3", *lines]), "utf-16")
    else:
        np.savetxt(folder / "poses.csv", rows[1:])
    names = {"steps": "steps", "reference": "open.*", "poses": "poses.csv"}
    return {key: str(folder / name) for key, name in names.items()}


def fitted(output, **settings):
    stage = stages_of(output, iterations=1, tasks=7, **settings)[0]
    run_stages([stage])
    return read_block(stage.folder, "scattering", Box.of((120, 16, 16)))


@pytest.mark.parametrize(("pages", "table"), [(1, "plain"), (12, "excel")])
def test_tiff_series_give_what_the_hdf5_file_gives(tmp_path, pages, table):
    from_tiff = fitted(tmp_path / "a", **write_series(tmp_path, pages, table))
    assert np.array_equal(from_tiff, fitted(tmp_path / "b", file=write_scan(tmp_path, rod_scan())))


def test_a_missing_tiff_file_is_noticed(tmp_path):
    settings = write_series(tmp_path, 8)
    (tmp_path / "steps/f17.TIF").unlink()
    with pytest.raises(InputError, match=r"counts disagree: 952 frames .* 120 poses"):
        stages_of(tmp_path / "out", **settings)


def test_each_view_may_have_its_own_reference(tmp_path):
    scan = rod_scan()
    shared = fitted(tmp_path / "a", file=write_scan(tmp_path, scan))
    drifted = {
        "steps": [np.roll(steps, n, axis=0) for n, steps in enumerate(scan["steps"])],
        "reference": [np.roll(scan["reference"], n, axis=0) for n in range(120)],
    }
    own = fitted(tmp_path / "b", file=write_scan(tmp_path, scan | drifted))
    np.testing.assert_allclose(own, shared, atol=1e-6)
