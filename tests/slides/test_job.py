import json
import shutil

import pytest
import pyvips

from teravox import storage
from teravox.errors import InputError
from teravox.slides.files import sources
from teravox.slides.files.finding import companions, find_slides
from teravox_orchestrator import api
from tests.slides.support import (
    mean_error,
    names_in,
    ramps,
    save_ramps,
    tier_pixels,
    write_job,
    write_rounded_down,
)
from tests.support.jobs import digests, run_job, teravox


@pytest.fixture
def opened(monkeypatch):
    """The names of the slides that were read."""
    names, open_slide = [], sources.open_slide

    def noting(url):
        names.append(url.rpartition("/")[2])
        return open_slide(url)

    monkeypatch.setattr(sources, "open_slide", noting)
    return names


def series(folder):
    return [
        s["name"] for s in json.loads((folder / "out/public/slides.json").read_text())["slides"]
    ]


def test_a_cut_off_slide_fails_alone_with_its_name_and_status_1(tmp_path):
    for name in ("s2.png", "s9.png", "s10.png"):
        save_ramps(tmp_path / "slides" / name)
    bad = tmp_path / "slides/s9.png"
    bad.write_bytes(bad.read_bytes()[:-9000])
    (tmp_path / "slides/notes.txt").write_text("not a slide")
    done = teravox("run", write_job(tmp_path), "--workers", "1")
    assert done.returncode == 1
    assert "s9.png is cut off" in done.stderr
    assert "Verdict: doubtful" in done.stdout
    assert series(tmp_path) == ["s2", "s10"]
    assert names_in(tmp_path / "out/public/slides", "*") == {"s2", "s10"}
    assert mean_error(tier_pixels(tmp_path / "out/public/slides/s10"), ramps(600, 400)) < 2
    for path in (tmp_path / "out/public").rglob("*.*"):
        assert str(tmp_path).encode() not in path.read_bytes()

    save_ramps(bad)
    assert run_job(tmp_path / "job.toml")["slides"]["failed"] == []
    assert series(tmp_path) == ["s2", "s9", "s10"]


def test_only_new_and_changed_slides_are_converted(tmp_path, opened):
    for name in ("a.png", "b.png", "c.png"):
        save_ramps(tmp_path / "slides" / name)
    run_job(write_job(tmp_path))
    save_ramps(tmp_path / "slides/d.png")
    save_ramps(tmp_path / "slides/b.png", 200, 100)
    (tmp_path / "slides/c.png").unlink()
    opened.clear()
    result = run_job(write_job(tmp_path, more="pixel_size_um = 0.5"))
    assert sorted(opened) == ["b.png", "d.png"]
    assert result["slides"]["published"]["a"]["pixel_size_um"] == 0.5
    run_job(write_job(tmp_path, output="fresh", more="pixel_size_um = 0.5"))
    assert digests(tmp_path / "out/public/slides") == digests(tmp_path / "fresh/public/slides")


def test_a_slide_that_was_cut_off_since_keeps_its_earlier_version(tmp_path):
    slide = save_ramps(tmp_path / "slides/a.png")
    job = write_job(tmp_path, more="pixel_size_um = 1\n[slides.cells]")
    run_job(job)
    before = [digests(tmp_path / "out/public" / part) for part in ("slides", "cells")]
    slide.write_bytes(slide.read_bytes()[:-9000])
    result = run_job(job)
    assert result["slides"]["failed"] == ["a"]
    assert "its earlier version stays" in result["warnings"][0]
    assert [digests(tmp_path / "out/public" / part) for part in ("slides", "cells")] == before
    assert series(tmp_path) == ["a"]


def test_a_slide_that_left_the_glob_is_named_before_it_goes(tmp_path):
    for name in ("a.png", "b.png"):
        save_ramps(tmp_path / "slides" / name)
    run_job(job := write_job(tmp_path))
    (tmp_path / "out/public/slides/b/drawing.svg").write_text("mine")
    (tmp_path / "slides/b.png").unlink()
    changes = api.changes(job)
    assert (changes.taken_down, changes.from_other_input) == (("public/slides/b",), True)
    run_job(job)
    assert [*digests(tmp_path / "out/public/slides/b")] == ["drawing.svg"]


def test_a_linked_folder_of_slides_is_refused_and_untouched(tmp_path):
    save_ramps(tmp_path / "slides/a.png")
    save_ramps(tmp_path / "archive/old/thumbnail.jpeg")
    (tmp_path / "out/public").mkdir(parents=True)
    (tmp_path / "out/public/slides").symlink_to(tmp_path / "archive")
    with pytest.raises(InputError, match="public/slides is a link"):
        run_job(write_job(tmp_path))
    assert [*digests(tmp_path / "archive")] == ["old/thumbnail.jpeg"]


def test_a_damaged_tile_is_remade_before_cells_are_counted_on_it(tmp_path, opened):
    for name in ("a.png", "b.png"):
        save_ramps(tmp_path / "slides" / name)
    run_job(write_job(tmp_path, more="pixel_size_um = 1"))
    before = digests(tmp_path / "out/public/slides")
    for tile in tmp_path.glob("out/public/slides/b/TileGroup0/2-*"):
        data = tile.read_bytes()
        tile.write_bytes(data[:-60] + bytes(50) + data[-10:])
    opened.clear()
    result = run_job(write_job(tmp_path, more="pixel_size_um = 1\n[slides.cells]"))
    assert {*opened} == {"b.png"}
    assert result["cells"]["a"] == result["cells"]["b"]
    assert digests(tmp_path / "out/public/slides") == before


def test_slides_come_back_after_public_was_deleted(tmp_path):
    save_ramps(tmp_path / "slides/a.png")
    run_job(write_job(tmp_path))
    before = digests(tmp_path / "out/public/slides")
    shutil.rmtree(tmp_path / "out/public")
    run_job(tmp_path / "job.toml")
    assert digests(tmp_path / "out/public/slides") == before


@pytest.mark.service
def test_a_bucket_gives_the_same_bytes_as_a_disk(tmp_path, s3_url):
    storage.copy(str(save_ramps(tmp_path / "slides/a 1.png")), f"{s3_url}/slides/a 1.png")
    more = "deep_zoom = true\npixel_size_um = 1\n[slides.cells]"
    run_job(write_job(tmp_path, more=more))
    run_job(write_job(tmp_path, [f"{s3_url}/slides/*.png"], f"{s3_url}/out", more))
    for part in ("slides", "cells"):
        assert (
            digests(f"{s3_url}/out/public/{part}") == digests(tmp_path / "out/public" / part) != {}
        )


@pytest.mark.parametrize("rounding", ["up", "down"])
def test_a_zoomify_folder_is_adopted_byte_for_byte(tmp_path, rounding):
    pixels, old = ramps(1025, 515), tmp_path / "slides/RH4.0801"
    if rounding == "down":
        write_rounded_down(old, pixels)
    else:
        old.parent.mkdir()
        pyvips.Image.new_from_array(pixels).dzsave(str(old), layout="zoomify")
    (old / "patient.txt").write_text("private")
    result = run_job(write_job(tmp_path, ["slides"], more="deep_zoom = true"))
    assert result["slides"]["published"]["RH4.0801"]["rounding"] == rounding
    new = tmp_path / "out/public/slides/RH4.0801"
    kept = {k: v for k, v in digests(old).items() if k.startswith(("TileGroup", "Image"))}
    assert kept.items() <= digests(new).items()
    assert names_in(new, "TileGroup*/*") == names_in(old, "TileGroup*/*")
    assert not (new / "patient.txt").exists()
    assert mean_error(tier_pixels(new), pixels) < 3
    assert names_in(new, "slide_files/10/*") == {
        f"slide_files/10/{c}_{r}.jpeg" for c in range(3) for r in range(2)
    }


def test_a_zoomify_folder_that_lacks_a_tile_fails_alone(tmp_path):
    for name in "ab":
        write_rounded_down(tmp_path / "slides" / name, ramps(600, 400))
    (tmp_path / "slides/a/TileGroup0/2-1-0.jpg").unlink()
    assert run_job(write_job(tmp_path))["slides"]["failed"] == ["a"]
    assert names_in(tmp_path / "out/public/slides", "*") == {"b"}


def test_the_parts_of_a_slide_are_not_slides(tmp_path):
    names = ["m.mrxs", "m/Data0000.dat", "m/Slidedat.ini", "h.vms", "h.jpg", "h_macro.jpg", "z.jpg"]
    for name in [*names, "d/0.dcm", "d/1.dcm"]:
        storage.write(str(tmp_path / name), b"")
    found = find_slides([f"{tmp_path}/*"])
    assert found == [str(tmp_path / name) for name in ("d/0.dcm", "h.vms", "m.mrxs", "z.jpg")]
    assert companions(found[2]) == [str(tmp_path / "m")]


@pytest.mark.parametrize(
    ("files", "more", "message"),
    [
        (["slides/*.svs"], "", r"slides/\*.svs: no slide"),
        (["slides/*", "other/*"], "", "would both be published as slides/A"),
        (["out/public/slides/*"], "", "is an input, but lies in"),
        (["slides/*"], "[slides.cells]\ndiameter_um = [30, 4]", "smallest, largest"),
    ],
)
def test_a_job_that_cannot_work_is_refused_before_it_starts(tmp_path, files, more, message):
    for name in ("slides/a.png", "other/A.png", "out/public/slides/b.png"):
        save_ramps(tmp_path / name, 8, 8)
    with pytest.raises(InputError, match=message):
        run_job(write_job(tmp_path, files, more=more))
    assert not (tmp_path / "out/work").exists()


def test_a_strict_job_says_why_a_slide_was_not_converted(tmp_path):
    save_ramps(tmp_path / "slides/a.png")
    (tmp_path / "slides/b.png").write_bytes((tmp_path / "slides/a.png").read_bytes()[:100])
    job = write_job(tmp_path)
    job.write_text(f"strict = true\n{job.read_text()}")
    status = api.run(job, workers=1)
    assert (status.exit_status, "b.png" in status.cause) == (3, True)


def test_a_blank_slide_is_doubted_and_a_strict_job_keeps_its_earlier_version(tmp_path, opened):
    for name in ("a.png", "b.png"):
        save_ramps(tmp_path / "slides" / name)
    job, public = write_job(tmp_path), tmp_path / "out/public"
    lenient = job.read_text()
    job.write_text(f"strict = true\n{lenient}")
    assert run_job(job)["verdict"] == "passed"
    before = digests(public)
    pyvips.Image.black(600, 400).write_to_file(str(tmp_path / "slides/b.png"))
    run_job(job)
    status = api.status(job)
    (check,) = (one for one in status.checks if one.failed)
    assert (status.exit_status, check.finding) == (3, "These slides look blank: b.")
    assert pyvips.Image.new_from_file(check.picture).max() == 0
    assert digests(public) == before
    job.write_text(lenient)
    assert run_job(job)["verdict"] == "doubtful"
    assert tier_pixels(public / "slides/b").max() == 0
    assert opened.count("a.png") == 1
