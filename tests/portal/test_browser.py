import io
import re
from contextlib import contextmanager
from urllib.parse import parse_qsl

import numpy as np
import pytest
import tifffile
from PIL import Image
from playwright.sync_api import expect
from sqlalchemy.orm import Session

from teravox.slides.files import TileFolder
from teravox_portal.app import create_app
from teravox_portal.catalogue.ingest import add_job, adopt_zoomify
from teravox_portal.catalogue.schemas import DatasetFacts
from tests.portal.support import NASTY, PASSWORD, TERMS, USER, add_label, log_in, point
from tests.slides.support import mean_error, ramps, save_ramps, write_job, write_rounded_down
from tests.support.jobs import run_job
from tests.support.viewer import serving_app, value_at, wait_until_drawn

pytestmark = pytest.mark.browser
expect.set_options(timeout=60_000)

BARE = ".floating { display: none }"


@pytest.fixture
def database(tmp_path):
    return str(tmp_path / "portal.db")


@contextmanager
def watched(page, engine):
    """The portal's address. No script may fail, no file be missing, and no other host be asked."""
    faults = []
    with serving_app(create_app(engine)) as address:
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("response", lambda r: (r.status == 404 or r.status >= 500) and faults.append(r.url))
        page.on("request", lambda r: address in r.url or faults.append(r.url))
        yield address
        page.goto("about:blank")
    assert faults == []


@pytest.fixture
def portal(page, stocked):
    with watched(page, stocked) as address:
        yield address


def drawn(page):
    expect(page.locator("#map")).to_have_attribute("aria-busy", "false")
    expect(page.locator("#label-list li").first).to_be_attached()
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")


def place(page):
    return {
        key: float(value) for key, value in parse_qsl(page.url.partition("#")[2]) if key in "xyz"
    }


def on_screen(page, x, y):
    """Where a pixel of the slide is, from the view in the address."""
    box, view = page.locator("#map").bounding_box(), place(page)
    middle = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    return middle[0] + (x - view["x"]) / view["z"], middle[1] + (y - view["y"]) / view["z"]


def screen(page):
    return Image.open(io.BytesIO(page.locator("#map").screenshot(style=BARE))).convert("RGB")


def assert_shown_whole(page, address, number, expected):
    """The slide as it opens; then its far corner on every tier, where roundings differ."""
    page.goto(f"{address}/slides/{number}")
    drawn(page)
    slide = page.request.get(f"{address}/api/slides/{number}").json()
    width, height = slide["width_px"], slide["height_px"]
    picture = screen(page)
    scale = min((picture.width - 32) / width, (picture.height - 32) / height)
    left, top = (picture.width - width * scale) / 2, (picture.height - height * scale) / 2
    shown = picture.resize(
        (24, 24), Image.BOX, (left, top, picture.width - left, picture.height - top)
    )
    expected = Image.fromarray(expected).resize((24, 24), Image.BOX)
    assert mean_error(np.asarray(shown), np.asarray(expected)) < 3
    for z in (2**n for n in range((max(width, height) // 256).bit_length())):
        page.evaluate("(hash) => { location.hash = hash }", f"x={width - 1}&y={height - 1}&z={z}")
        page.wait_for_timeout(100)
        drawn(page)


def test_slides_of_awkward_sizes_show_with_no_missing_tile(page, engine, tmp_path):
    pixels = ramps(4100, 3000)
    (tmp_path / "slides").mkdir()
    tifffile.imwrite(tmp_path / "slides/up.tif", pixels)
    run_job(write_job(tmp_path))
    write_rounded_down(tmp_path / "old/down", pixels)
    write_rounded_down(tmp_path / "old/small tiles", ramps(1027, 1025), tile_px=64)
    with Session(engine) as session, session.begin():
        add_job(session, str(tmp_path / "out"), DatasetFacts())
        adopt_zoomify(session, str(tmp_path / "old"), DatasetFacts())
    tiles = set()
    page.on("response", lambda response: tiles.add(response.url.partition("/tiles/")[2]))
    with watched(page, engine) as address:
        for number, expected in enumerate([pixels, pixels, ramps(1027, 1025)], 1):
            assert_shown_whole(page, address, number, expected)
    assert {"1/TileGroup1/5-16-11.jpg", "2/TileGroup1/4-16-11.jpg"} <= tiles


@pytest.mark.real_data
def test_every_real_slide_converts_and_shows(page, engine, tmp_path, real_data):
    result = run_job(write_job(tmp_path, [real_data / "slides/*"]))["slides"]
    published = result["published"]
    assert (len(published), result["failed"]) == (60, [])
    sizes_um = {name[:3]: slide["pixel_size_um"] for name, slide in published.items()}
    assert [sizes_um[name] for name in ("CMU", "tcg", "tes", "SLD", "000")] == pytest.approx(
        [0.499, None, 0.228, 0.346, None], abs=1e-3
    )
    with Session(engine) as session, session.begin():
        slides = add_job(session, str(tmp_path / "out"), DatasetFacts()).dataset.slides
        # The 56 sections are alike, so one stands for them in the viewer.
        folders = {s.id: s.location for s in slides if not s.name.isdigit() or s.name == "0030"}
    with watched(page, engine) as address:
        page.goto(f"{address}/datasets/1")
        widths = """(images) => Promise.all(images.map((one) =>
            Object.assign(one, {loading: "eager"}).decode().then(() => one.naturalWidth)))"""
        assert min(page.eval_on_selector_all("#slides img", widths)) > 300
        for number, folder in folders.items():
            assert_shown_whole(
                page, address, number, np.asarray(TileFolder.open(folder).overview(512))
            )


def test_browsing_from_the_catalogue_to_a_measurement(page, portal):
    page.goto(portal)
    page.get_by_label("Holds").select_option("tracts")
    expect(page.get_by_text("No dataset passes")).to_be_visible()
    page.get_by_text("Show all").click()
    page.get_by_label("Species").select_option("Macaca mulatta")
    page.wait_for_url(re.compile("species=Macaca"))
    page.get_by_role("link", name="Monkey").click()
    expect(page.locator("#slides b")).to_have_text(["s1", "s2", "s10"])
    page.get_by_role("link", name="s2").click()
    drawn(page)
    expect(page.locator("[data-tool=Point]")).to_have_count(0)

    page.goto(f"{portal}/slides/2#x=300&y=200&z=0.5")
    expect(page.locator("#scale")).to_have_text("20 µm")
    assert page.locator("#scale div").bounding_box()["width"] == pytest.approx(80)
    page.keyboard.press("r")
    page.mouse.click(300, 300)
    page.mouse.click(600, 700)
    expect(page.locator("#hint")).to_have_text("Length: 125 µm")
    page.locator("#navigator img").click(position={"x": 95, "y": 38})
    page.wait_for_url(lambda _: abs(place(page)["x"] - 600) < 8 and abs(place(page)["y"] - 240) < 8)
    view = place(page)
    page.get_by_label("Next section").click()
    expect(page.locator("h1")).to_have_text("s10")
    drawn(page)
    assert place(page) == view
    plain = np.asarray(screen(page))
    assert mean_error(plain[374, 492], ramps(1200, 900)[int(view["y"]), int(view["x"])]) < 4
    page.get_by_label("Overlay", exact=True).select_option("density.png")
    expect(page.locator("#legend")).to_contain_text("cells/mm²")
    assert any(mean_error(np.asarray(screen(page)), plain) > 10 for _ in range(100))
    page.locator("#map").press("PageUp")
    expect(page.locator("h1")).to_have_text("s2")


def test_labels_are_added_moved_toggled_and_deleted_in_place(page, portal, writer):
    writer.post("/api/terms.csv", content=TERMS)
    page.goto(f"{portal}/slides/1#x=600&y=450&z=1.25")
    page.get_by_role("link", name="Log in").click()
    page.get_by_label("Name").fill(USER)
    page.get_by_label("Password").fill(PASSWORD)
    page.get_by_role("button", name="Log in").click()
    drawn(page)
    bare = np.asarray(screen(page))

    page.get_by_role("button", name="Point").click()
    page.mouse.click(*on_screen(page, 400, 300))
    page.locator("#editor [name=term]").fill("central")
    page.get_by_role("option", name="Central medial nucleus").click()
    page.get_by_role("button", name="Save").click()
    expect(page.locator("#label-list")).to_contain_text("CM Central medial nucleus")
    assert writer.get("/api/labels/1").json()["geometry"] == point(400, 300)
    drawn(page)
    assert not np.array_equal(screen(page), bare)
    page.get_by_label("Show", exact=True).uncheck()
    drawn(page)
    assert np.array_equal(screen(page), bare)
    page.get_by_label("Show", exact=True).check()
    drawn(page)

    page.mouse.click(*on_screen(page, 400, 300), button="right")
    page.get_by_role("button", name="Edit").click()
    drawn(page)
    page.mouse.move(*on_screen(page, 400, 300))
    page.mouse.down()
    page.mouse.move(*on_screen(page, 300, 500), steps=3)
    page.mouse.up()
    page.get_by_label("Note").fill("mine")
    theirs = {"term": "CM", "geometry": point(400, 300), "note": "theirs", "version": 1}
    writer.put("/api/labels/1", json=theirs)
    page.get_by_role("button", name="Save").click()
    expect(page.get_by_role("alert")).to_contain_text("with the note “theirs”")
    assert writer.get("/api/labels/1").json()["note"] == "theirs"
    page.get_by_role("button", name="Save").click()
    expect(page.locator("#editor")).to_have_count(0)
    saved = writer.get("/api/labels/1").json()
    assert (saved["note"], saved["geometry"]) == ("mine", point(300, 500))

    page.get_by_role("button", name="Area").click()
    corners = [[700, 200], [900, 200], [900, 400], [700, 200]]
    for corner in corners:
        page.mouse.click(*on_screen(page, *corner))
    page.locator("#editor [name=term]").fill("A new field")
    page.keyboard.press("Enter")
    expect(page.locator("#label-list li")).to_have_count(2)
    assert writer.get("/api/labels/2").json()["geometry"]["coordinates"] == [corners]
    page.on("dialog", lambda dialog: dialog.accept())
    page.get_by_role("button", name="A new field").click()
    page.get_by_role("button", name="Delete").click()
    expect(page.locator("#label-list li")).to_have_count(1)


def test_search_leads_to_the_spot_and_its_menu_to_other_slides(page, portal, writer):
    writer.post("/api/terms.csv", content=TERMS)
    add_label(writer, "CM", 2, point(900, 100))
    add_label(writer, "CM", 3, point(250, 700))
    page.goto(portal)
    page.get_by_label("Find a structure").fill("medial")
    page.get_by_role("option", name="Central medial").click()
    menu = page.locator("#menu")
    expect(menu.locator(".crumbs a")).to_have_text(["Brain", "Thalamus", "Central medial nucleus"])
    page.wait_for_url(re.compile(r"/slides/2#x=900&y=100"))
    expect(menu.get_by_text("Atlas page")).to_have_attribute("href", "https://example.org/cm")
    menu.get_by_role("link", name="s10").click()
    page.wait_for_url(re.compile(r"/slides/3#x=250&y=700"))
    menu.get_by_role("link", name="Thalamus").click()
    expect(page.locator("main")).to_contain_text("2 parts")


def test_terms_datasets_and_imports_are_edited_in_the_pages(page, portal, writer, stocked):
    def upload(content):
        file = {"name": "a.csv", "mimeType": "text/csv", "buffer": content.encode()}
        page.locator("[type=file]").set_input_files(file)

    log_in(page, portal, stocked)
    page.goto(f"{portal}/terms")
    upload(TERMS)
    page.locator("#tree").get_by_role("link", name="Hypothalamus").click()
    page.get_by_role("button", name="Edit").click()
    page.get_by_label("Part of").fill("cranial")
    page.get_by_role("option", name="Cranial nerves").click()
    page.get_by_role("button", name="Save").click()
    expect(page.locator(".crumbs a")).to_have_text(["Terms", "Brain", "Cranial nerves"])
    page.goto(f"{portal}/datasets/1")
    upload("slide,term,x,y\ns1,HY,1,2")
    expect(page.locator("#toast")).to_contain_text("Added 1")
    page.get_by_role("button", name="Edit").click()
    page.get_by_label("Credit").fill("A lab")
    page.get_by_role("button", name="Save").click()
    expect(page.locator("main")).to_contain_text("Credit: A lab")


def test_markup_stays_text_on_every_page(page, portal, writer):
    words = " ".join(NASTY)
    label = add_label(writer, words, note=words)
    facts = dict.fromkeys(("name", "species", "credit", "description"), words)
    version = writer.get("/api/datasets/1").json()["version"]
    writer.patch("/api/datasets/1", json=facts | {"version": version}).raise_for_status()
    for path in ("/", "/datasets/1", "/terms", "/terms/1", f"/slides/1#label={label['id']}"):
        page.goto(portal + path)
        expect(page.locator("#menu h2" if "#" in path else "main")).to_contain_text(words)
        expect(page.locator("body script, img[src=x]")).to_have_count(0)
    page.get_by_label("Find a structure").fill("<script>")
    expect(page.locator(".suggestions")).to_contain_text(words)
    expect(page.locator("body script, img[src=x]")).to_have_count(0)


def test_a_published_volume_opens_in_neuroglancer(page, engine, tmp_path):
    tifffile.imwrite(tmp_path / "brain.tif", np.full((20, 24, 28), 77, np.uint8))
    save_ramps(tmp_path / "slides/a.png", 64, 64)
    run_job(write_job(tmp_path, more='[volume]\nsource = "brain.tif"\nvoxel_size_um = [9, 9, 9]'))
    with Session(engine) as session, session.begin():
        add_job(session, str(tmp_path / "out"), DatasetFacts())
    with serving_app(create_app(engine)) as address:
        page.goto(f"{address}/datasets/1")
        page.get_by_role("link", name="Volume").click()
        wait_until_drawn(page)
        assert value_at(page, "volume") == 77
        page.goto("about:blank")
