"""Serial sections: how near propagation and automatic anchoring land, and how fast the page draws.

It needs the measured files under TERAVOX_TEST_DATA.
"""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright
from sqlalchemy.orm import Session

from benchmarks.harness import Row
from teravox.sections.atlas import Atlas
from teravox.sections.automatic.search import anchor_series
from teravox.sections.automatic.tissue import WORKING_PX
from teravox.sections.files.images import read_preview, resize_longest
from teravox.sections.files.series import read_series
from teravox.sections.propagation import propagate
from teravox.sections.records import Cutting
from teravox.sections.series import SectionSeries
from teravox_portal.app import create_app
from teravox_portal.catalogue.ingest import add_job
from teravox_portal.catalogue.schemas import DatasetFacts
from teravox_portal.db.database import open_database
from tests.conftest import DATA
from tests.sections import microtome
from tests.sections.support import MOUSE_25, write_job
from tests.support import services
from tests.support.jobs import run_job
from tests.support.viewer import serving_app

_REDRAWS = 40
_REDRAW = """async (count) => {
  const { workspace, stage } = await (await import("/anchoring/static/main.js")).started;
  const { plane } = workspace;
  for (let step = 0; step < count; step++) {
    const { anchoring } = plane.having("down", step / 3).having("across", step / 5);
    workspace.drag({ anchoring });
    stage.draw();
    stage.canvas.getContext("2d").getImageData(0, 0, 1, 1); // waits for the pixels
  }
}"""


def run(full: bool) -> Iterator[Row]:
    if not DATA.is_dir():
        return
    atlas = microtome.allen_atlas(DATA)
    yield _propagation(atlas)
    yield from _virtual(atlas, seeds=range(100, 103 if full else 101))
    yield _against_deepslice(atlas, "allen_ish_series/alignment.json", "images/*.jpg", Cutting())
    if full:
        yield _against_deepslice(atlas, "deepslice_glta/GLTa.json", "*.png", Cutting(flip=True))
    yield _overlay()


def _distances(work: str, errors_mm: np.ndarray, note: str = "") -> Row:
    spread = f"90% within {np.percentile(errors_mm, 90):.2f}, worst {errors_mm.max():.2f}"
    return Row(
        f"{work}, median of {len(errors_mm)}", float(np.median(errors_mm)), "mm", note=spread + note
    )


def _propagation(atlas: Atlas) -> Row:
    series = read_series(f"{DATA}/sections/series_descriptors/brainspace/QNII.json")
    thinned = series.with_sections(
        one.replace(anchor=None) if n % 8 else one for n, one in enumerate(series.sections)
    )
    estimated = propagate(thinned, atlas.target, "coronal")
    dropped = estimated.with_sections(one for one in estimated.sections if not one.anchor)
    return _distances(
        "Propagation from every eighth anchor",
        microtome.errors_mm(dropped, _anchors(series), atlas),
    )


def _anchors(series: SectionSeries) -> dict:
    return {one.number: one.anchor for one in series.sections}


def _virtual(atlas: Atlas, seeds: range) -> Iterator[Row]:
    brain, depths = microtome.real_brain(DATA), {3 * n: 0.12 + 0.076 * n for n in range(11)}
    for plane in microtome.EDGES:
        errors = []
        for seed in seeds:
            images, truth = microtome.cut_series(brain, atlas.target.size, plane, depths, seed)
            found = anchor_series(microtome.unanchored(images), images, atlas, Cutting(plane=plane))
            errors.append(microtome.errors_mm(found, truth, atlas))
        yield _distances(
            f"Automatic, virtual {plane} sections of a real brain", np.concatenate(errors)
        )


def _against_deepslice(atlas: Atlas, descriptor: str, pattern: str, cutting: Cutting) -> Row:
    path = DATA / "sections" / descriptor
    theirs, files = read_series(str(path)), {file.name: file for file in path.parent.glob(pattern)}
    pictures = {
        one.number: read_preview(str(files[one.filename]))
        for one in theirs.sections
        if one.filename in files
    }
    series = microtome.unanchored({n: np.asarray(picture) for n, picture in pictures.items()})
    images = {number: resize_longest(picture, WORKING_PX) for number, picture in pictures.items()}
    start = time.process_time()
    found = anchor_series(series, images, atlas, cutting)
    note = f"; {time.process_time() - start:.0f} s"
    errors = microtome.errors_mm(found, _anchors(theirs), atlas)
    return _distances(f"Automatic, {path.parent.name}, from DeepSlice", errors, note)


def _overlay() -> Row:
    """Cut, bend, colour, outline and draw, with markers, in the CPU time of the whole browser."""
    atlas = {
        "annotation": DATA / MOUSE_25 / "annotation_25_reoriented_2017.nrrd",
        "ontology": DATA / MOUSE_25 / "AllenMouseBrain_Atlas_CCF_2017.label",
    }
    folder = DATA / "sections/visualign_coronal"
    sections = {"series": folder / "alignment.json", "images": [folder / "segmentations/*.png"]}
    with tempfile.TemporaryDirectory() as scratch:
        run_job(write_job(Path(scratch), atlas=atlas, sections=sections))
        engine = open_database(f"{scratch}/portal.db")
        with Session(engine) as session, session.begin():
            add_job(session, f"{scratch}/out", DatasetFacts())
        with serving_app(create_app(engine)) as address:
            milliseconds = _redraw_ms(f"{address}/anchoring/1")
    return Row(
        "Overlay from the 25 µm atlas, redrawn", milliseconds, "ms", "promised", peer=50, goal=1
    )


def _redraw_ms(address: str) -> float:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=services.need("chromium"), args=["--disable-gpu"]
        )
        page = browser.new_page(viewport={"width": 1600, "height": 1000})
        page.goto(address)
        page.wait_for_selector("#anchoring[aria-busy=false]", timeout=120_000)
        page.evaluate(_REDRAW, 5)
        system = browser.new_browser_cdp_session()

        def cpu_s() -> float:
            return sum(
                one["cpuTime"] for one in system.send("SystemInfo.getProcessInfo")["processInfo"]
            )

        start = cpu_s()
        page.evaluate(_REDRAW, _REDRAWS)
        return 1000 * (cpu_s() - start) / _REDRAWS
