"""The names and metadata are those that the facilities' public readers expect."""

import h5py
import numpy as np
import pytest
import tifffile

from teravox.errors import InputError
from teravox.scans.files import describe_scan
from teravox_orchestrator.commands.jobs import init
from teravox_orchestrator.jobs.job import load_job
from tests.scans import writers
from tests.scans.specimen import line_integrals, scanned
from tests.scans.writers import Raw, angles_deg, assert_holds, describe, frames

HALF_TURN = scanned(np.arange(36) * 5)


def named(template, images, first=0):
    return {template.format(number): image for number, image in enumerate(images, first)}


def tiffs(folder, images):
    for name, image in images.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(folder / name, image)
    return folder


def hdf5(folder, datasets):
    folder.mkdir(exist_ok=True)
    with h5py.File(folder / "scan.h5", "w") as file:
        file.update(datasets)
    return folder


def als_images(raw, scan="ref_dark 7"):
    last = len(raw.projections) - 1
    return (
        named(scan + "_0000_{:04}.tif", raw.projections)
        | named(scan + "bak_{:04}_0000.tif", raw.before)
        | named(scan + f"bak_{{:04}}_{last:04}.tif", raw.after)
        | named(scan + f"drk_{{:04}}_{last:04}.tif", raw.darks)
    )


def als_tiff(folder, raw):
    return tiffs(folder, als_images(raw))


def als_hdf5(folder, raw):
    return hdf5(folder, {f"2019/rat/{k}": v[None] for k, v in als_images(raw, "rat").items()})


def imbl(folder, raw):
    images = named("SAMPLE_Y2_T{:04}.TIF", raw.projections, 1)
    images |= named("BG_Y2_BEFORE_{:02}.tif", raw.before) | named("BG_Y2_AFTER_{}.tif", raw.after)
    images |= named("BG_Y3_BEFORE_{:02}.tif", raw.darks) | named("DF__AFTER_{}.tif", raw.darks)
    return tiffs(folder, images)


def imat(folder, raw):
    images = named("Flat_Before/f_{}.tif", raw.before) | named("Flat_After/f_{}.tif", raw.after)
    for number, (angle, image) in enumerate(zip(raw.angles, raw.projections, strict=True)):
        images[f"Tomo/IMAT5_GR_{angle:.4f}_{number}.tif"] = image
    return tiffs(folder, images | named("dark/d_{}.tif", raw.darks))


def tomcat(folder, raw):
    tiffs(folder, named("lung_B1_{:04}.tif", raw.keyed()[0], 1))
    (folder / "lung_B1_.log").write_text(
        f"Number of projections        : {len(raw.angles)}\nNumber of darks              : 2\n"
        "Number of flats              : 3\nNumber of inter-flats        : 0\n"
        f"Rot Y min position  [deg]    : 0.000\nRot Y max position  [deg]    : {raw.angles[-1]}\n"
    )
    return folder


@pytest.mark.parametrize("write", [als_tiff, als_hdf5, imbl, imat, tomcat])
def test_a_beamline_is_read_from_the_job_that_init_writes(tmp_path, write):
    init.command([str(write(tmp_path / "scan", HALF_TURN))], str(tmp_path / "job.toml"))
    scan = describe_scan(load_job(tmp_path / "job.toml").scan)
    assert_holds(scan.tiles[0], HALF_TURN)
    assert any("assumed" in warning for warning in scan.warnings)


def test_flats_between_projections_keep_their_place_and_attributes_give_the_rest(tmp_path):
    raw = Raw()
    images = als_images(raw, "rat") | named("ratbak_{:04}_0005.tif", frames(3, 7))
    with h5py.File(
        hdf5(tmp_path, {f"rat/{k}": v[None] for k, v in images.items()}) / "scan.h5", "r+"
    ) as file:
        file["rat"].attrs.update(
            {"arange": "330.0", "nangles": "12", "pxsize": b"0.00065", "senergy": "24000"}
        )
    scan = describe(tmp_path)
    assert (scan.format, scan.pixel_size_um, scan.energy_kev) == ("ALS 8.3.2", 0.65, 24)
    assert [each.at_frame for each in scan.tiles[0].flats] == [0, 5, 12]
    assert len(scan.tiles[0].projections.runs) == 1
    np.testing.assert_allclose(angles_deg(scan), np.arange(12) * 30)


@pytest.mark.parametrize("write", [als_tiff, als_hdf5])
def test_a_frame_that_is_missing_from_a_layout_is_refused(tmp_path, write):
    write(tmp_path, Raw())
    if write is als_tiff:
        (tmp_path / "ref_dark 7_0000_0004.tif").unlink()
    else:
        with h5py.File(tmp_path / "scan.h5", "r+") as file:
            del file["2019/rat/rat_0000_0004.tif"]
    with pytest.raises(InputError, match=r"Frame 4, after .*_0003\.tif: missing"):
        describe(tmp_path, angle_range_deg=[0, 165])


def test_flexray_is_a_cone_beam_if_its_settings_say_so(tmp_path):
    raw = Raw(before=frames(1, 30_000), after=frames(1, 40_000), angles=10 + np.arange(12) * 30.0)
    images = named("scan_{:06}.tif", raw.projections) | named("di{:06}.tif", raw.darks)
    tiffs(tmp_path, images | named("io{:06}.tif", [*raw.before, *raw.after]))
    (tmp_path / "Scan Settings.txt").write_text(
        "Binned pixel size : 0,1496 mm\nSOD : 66.0\nSDD : 199.5\nStart angle : 10\nLast angle: 340"
    )
    scan = describe(tmp_path / "scan_*")
    assert_holds(scan.tiles[0], raw)
    assert (scan.pixel_size_um, scan.distances_mm, scan.source_distances_mm) == (
        149.6,
        (133.5,),
        (66,),
    )


def test_fxi_uses_its_frames_and_not_their_means(tmp_path):
    raw = Raw()
    datasets = {
        "img_tomo": raw.projections,
        "angle": raw.angles,
        "X_eng": 8.4,
        "Pixel Size": "20.5nm",
    }
    datasets |= {
        "img_bkg": raw.before,
        "img_bkg_avg": raw.before[:1],
        "img_dark_avg": raw.darks[:1],
    }
    scan = describe(hdf5(tmp_path, datasets))
    (tile,) = scan.tiles
    assert (tile.flats[0].frames.count, tile.darks.count) == (3, 1)
    assert (scan.pixel_size_um, scan.energy_kev, scan.distances_mm) == (0.0205, 8.4, ())
    np.testing.assert_allclose(angles_deg(scan), raw.angles)


def test_golden_angles_follow_the_numbers_and_a_list_that_contradicts_them_is_noted(tmp_path):
    raw = Raw(angles=np.arange(12) * 111.2461 % 180 - 90)
    imat(tmp_path / "scan", raw)
    np.savetxt(table := tmp_path / "list.txt", raw.angles)
    for scan in describe(tmp_path / "scan"), describe(tmp_path / "scan", angles=table):
        assert_holds(scan.tiles[0], raw)
    assert not scan.warnings
    np.savetxt(table, np.sort(raw.angles))
    assert "differ from those in the names" in describe(tmp_path / "scan", angles=table).warnings[0]


def test_a_list_is_refused_if_the_frames_side_with_their_names(tmp_path):
    raw = scanned(np.arange(55) * 111.2461 % 180)
    np.savetxt(table := tmp_path / "list.txt", np.sort(raw.angles))
    with pytest.raises(InputError, match=r"list\.txt.*fit the frames far better"):
        describe(imat(tmp_path / "scan", raw), angles=table)


def test_a_decimal_in_a_name_is_no_angle_unless_it_varies(tmp_path):
    tiffs(tmp_path, named("rat_0.65_{:03}.tif", frames(12)))
    with pytest.raises(InputError, match="no angles"):
        describe(tmp_path, flats="none")


def test_a_list_beside_the_frames_outranks_a_time_in_their_names(tmp_path):
    raw = Raw()
    tiffs(tmp_path, {f"a_{i}_{7.3 * i:.1f}.tif": image for i, image in enumerate(raw.projections)})
    np.savetxt(tmp_path / "angles.txt", raw.angles)
    np.testing.assert_allclose(angles_deg(describe(tmp_path, flats="none")), raw.angles)


def without_theta(tmp_path, raw, **rotation):
    with h5py.File(path := writers.dxchange(tmp_path / "scan", raw), "r+") as file:
        del file["exchange/theta"]
        file.update({f"process/acquisition/rotation/{k}": [v] for k, v in rotation.items()})
    return path


@pytest.mark.parametrize("prefix", ["rotation_", ""])
def test_dxchange_without_theta_takes_the_planned_steps(tmp_path, prefix):
    planned = {f"{prefix}start": 90.0, f"{prefix}step": -15.0, "num_angles": 14}
    scan = describe(without_theta(tmp_path, Raw(), **planned))
    np.testing.assert_allclose(angles_deg(scan), 90 - 15 * np.arange(12))
    assert "Of 14 projections" in scan.warnings[0]


@pytest.mark.parametrize("span", [180, 360])
@pytest.mark.parametrize("count", [60, 61])
@pytest.mark.parametrize("has_end", [False, True])
def test_unrecorded_angles_are_told_from_the_first_and_last_frames(tmp_path, span, count, has_end):
    raw = scanned(np.linspace(0, span, count, endpoint=has_end), centre_px=30 + span / 50)
    scan = describe(without_theta(tmp_path, raw))
    np.testing.assert_allclose(angles_deg(scan), raw.angles)
    assert "scan.angle_range_deg" in scan.warnings[0]


@pytest.mark.parametrize("span", [120, 175, 185, 220, 350, 540, 720])
@pytest.mark.parametrize("in_tube", [False, True])
def test_no_range_is_assumed_that_the_frames_do_not_show(tmp_path, span, in_tube):
    raw = scanned(np.linspace(0, span, 400))
    if in_tube:  # which is off the axis, and far stronger than the specimen
        x = np.arange(72) - 37.3 - 8 * np.cos(np.radians(raw.angles))[:, None, None]
        wall = np.sqrt(np.maximum(24**2 - x**2, 0)) - np.sqrt(np.maximum(20**2 - x**2, 0))
        counts = raw.before[0] * np.exp(-0.08 * wall - 0.1 * line_integrals(raw.angles))
        raw.projections[:] = np.random.default_rng(0).poisson(counts)
    with pytest.raises(InputError, match=r"no angles.*angle_range_deg"):
        describe(without_theta(tmp_path, raw))


def test_a_range_for_fewer_frames_than_were_planned_is_noted(tmp_path):
    scan = describe(without_theta(tmp_path, Raw(), num_angles=14), angle_range_deg=[0, 180])
    assert "14 projections were planned" in scan.warnings[0]


OWN_LAYOUT = """["My beamline"]
Projections = "radios/p{number}"
flats = "beam/w{frame}-{number}"
darks = "off/*"
parameters = "setup.ini"
["My beamline".metadata]
pixel_size_um = "pitch [nm]"
angle_step_deg = "step [deg]"
"""


def own_images(raw):
    flats = named("beam/w0-{}.tif", raw.before) | named("beam/w12-{}.tif", raw.after)
    return named("radios/p{}.tif", raw.projections) | flats | named("off/x{}.tif", raw.darks)


def test_a_user_adds_a_beamline_with_a_layout_file(tmp_path):
    folder = tiffs(tmp_path / "scan", own_images(Raw()))
    (folder / "setup.ini").write_text("[stage]\nstep = 15\npitch = 650\n")
    (layout := tmp_path / "mine.toml").write_text(OWN_LAYOUT)
    init.command([str(folder)], str(tmp_path / "job.toml"), str(layout))
    scan = describe_scan(load_job(tmp_path / "job.toml").scan)
    assert (scan.format, scan.pixel_size_um) == ("My beamline", 0.65)
    assert_holds(scan.tiles[0], Raw())


def test_a_layout_file_can_name_datasets(tmp_path):
    raw = Raw()
    hdf5(
        tmp_path,
        {
            "a/x": raw.projections,
            "a/w1": raw.before,
            "a/w2": raw.after,
            "b/z": raw.darks,
            "m": raw.angles,
        },
    )
    (layout := tmp_path / "mine.toml").write_text(
        'projections = "/a/x"\nflats = "/a/w*"\ndarks = "b/z"\nangles = "m"'
    )
    assert_holds(describe(tmp_path / "scan.h5", layout=layout).tiles[0], raw)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("flats =", "whites =", "whites.*The keys are projections, flats"),
        ("p{number}", "p{index}", r"projections.*\{number\}"),
        ("[nm]", "[furlong]", "furlong is no unit"),
        ("radios/p", "radios/q", "match nothing"),
    ],
)
def test_a_faulty_layout_file_is_refused(tmp_path, old, new, message):
    folder = tiffs(tmp_path / "scan", own_images(Raw()))
    (layout := tmp_path / "mine.toml").write_text(OWN_LAYOUT.replace(old, new))
    with pytest.raises(InputError, match=f"mine.toml.*{message}"):
        describe(folder, layout=layout)


def test_an_unknown_layout_is_answered_with_what_was_found_and_the_keys(tmp_path):
    folder = tiffs(tmp_path / "scan", own_images(Raw()))
    found = r"(?s)beam/w0-0\.tif and 5 like it.*radios/p0\.tif and 11 like it.*scan\.flats.*layout"
    with pytest.raises(InputError, match=found):
        describe(folder)
    hdf5(tmp_path / "other", {"a/x": frames(12), "a/w": frames(3), "m": np.arange(12)})
    found = r"(?s)/a/x of shape \(12, 10, 14\).*/m of shape \(12,\).*scan\.datasets\.frames"
    with pytest.raises(InputError, match=found):
        describe(tmp_path / "other")
