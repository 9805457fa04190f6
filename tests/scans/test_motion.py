import h5py
import numpy as np
import pytest

from teravox.errors import InputError
from teravox.scans.files import TileReader
from tests.scans import writers
from tests.scans.writers import Raw, describe, frames

TURNS = Raw(projections=frames(40, 1000), angles=np.arange(40) * 27.0)
SHIFTS = np.random.default_rng(0).normal(0, 2, (12, 2)).round(2)


def motion(scan, tile=0):
    with TileReader(scan.tiles[tile]) as reader:
        return np.degrees(reader.angles_rad), reader.heights_mm, reader.shifts_px


def with_motor(tmp_path, positions, unit="um"):
    """The stage parks far away for the flats and darks."""
    path = writers.nxtomo(tmp_path / "scan", TURNS)
    logged = np.pad(positions, (5, 3), constant_values=9e3)
    with h5py.File(path, "r+") as file:
        writers.measured(file, "entry1/tomo_entry/sample/z_translation", logged, unit)
    return path


def test_a_helix_has_a_height_and_an_unwrapped_angle_for_each_kept_projection(tmp_path):
    scan = describe(with_motor(tmp_path, 500 - 3.0 * np.arange(40)), exclude_frames=[0, [9, 20]])
    kept = np.r_[1:9, 21:40]
    angles, heights, shifts = motion(scan)
    np.testing.assert_allclose(angles, TURNS.angles[kept])
    np.testing.assert_allclose(heights, -0.003 * (kept - 1))
    assert shifts is None


@pytest.mark.parametrize(
    "positions",
    [np.random.default_rng(1).normal(0, 2, 40), np.linspace(0, 0.1, 40), np.eye(40)[7] * 50],
    ids=["noise", "creep under a pixel", "glitch"],
)
def test_a_still_stage_has_no_heights(tmp_path, positions):
    assert motion(describe(with_motor(tmp_path, 500 + positions)))[1] is None


def test_a_rise_with_no_unit_is_settled_by_the_job(tmp_path):
    path = with_motor(tmp_path, np.arange(40.0), unit="")
    with pytest.raises(InputError, match=r"z_translation.*scan\.rise_mm_per_turn"):
        describe(path)
    scan = describe(path, rise_mm_per_turn=0.2, rotation_sense="reversed")
    np.testing.assert_allclose(motion(scan)[1], 0.2 * TURNS.angles / 360)
    assert motion(describe(path, rise_mm_per_turn=0))[1] is None


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{x} {y}"),
        ("", "{n},{x},{y}"),
        ("Frame;Shift Y [px];Shift X [px]\n", "{n};{y};{x}"),
        ("dx\tdy\n", "{x}\t{y}"),
    ],
)
def test_shifts_follow_the_kept_projections(tmp_path, header, row):
    rows = (row.format(n=n, x=x, y=y) for n, (x, y) in enumerate(SHIFTS))
    (table := tmp_path / "moved.csv").write_text(header + "\n".join(rows))
    scan = describe(writers.dxchange(tmp_path / "scan", Raw()), shifts=table, exclude_frames=[3])
    np.testing.assert_array_equal(motion(scan)[2], np.delete(SHIFTS, 3, axis=0))


def test_each_tile_takes_the_shifts_named_after_it_into_its_fingerprint(tmp_path):
    for number, name in enumerate("ba"):
        writers.dxchange(tmp_path / name, Raw(z_mm=number))
        np.savetxt(tmp_path / f"shifts_{name}.txt", SHIFTS + number)
    before = describe(tmp_path / "*.h5", shifts=tmp_path / "shifts_*.txt")
    np.testing.assert_allclose(motion(before, 0)[2], SHIFTS + 1)
    np.savetxt(tmp_path / "shifts_b.txt", SHIFTS, "%.2f")
    after = describe(tmp_path / "*.h5", shifts=tmp_path / "shifts_*.txt")
    same = [a.fingerprint == b.fingerprint for a, b in zip(before.tiles, after.tiles, strict=True)]
    assert same == [True, False]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 2\n" * 11, "11 shifts, but .* 12 projections"),
        ("x_mm,y_mm\n" + "1,2\n" * 12, "x_px and y_px"),
        ("x,up\n" + "1,2\n" * 12, "x_px and y_px"),
        ("Frame,x,y\n" + "".join(f"{n},1,2\n" for n in sorted(range(12), key=str)), "out of order"),
        ("1 200\n" * 12, "in pixels"),
    ],
)
def test_unclear_shifts_are_refused(tmp_path, content, message):
    (table := tmp_path / "moved.txt").write_text(content)
    with pytest.raises(InputError, match=f"moved.txt.*{message}"):
        describe(writers.dxchange(tmp_path / "scan", Raw()), shifts=table)


@pytest.mark.parametrize(("kind", "rise_mm"), [("Helical", 0.065), ("Single", None)])
def test_the_planned_rise_of_a_dxchange_scan_counts_if_it_is_helical(tmp_path, kind, rise_mm):
    with h5py.File(path := writers.dxchange(tmp_path / "scan", TURNS), "r+") as file:
        file["process/acquisition/scan_type"] = [kind.encode()]
        file["process/acquisition/pixels_y_per_360_deg"] = [100.0]
    assert describe(path).tiles[0].rise == pytest.approx(rise_mm)
