import json

import numpy as np
import pytest

from teravox.sections.files.atlases import load_atlas
from teravox.sections.geometry import tilts_deg, to_atlas
from teravox.sections.maps import oblique_slice, warp_to_image
from teravox_portal.app import create_app
from tests.portal.support import log_in
from tests.sections.support import ramp, series_of
from tests.support.viewer import serving_app, value_at, wait_until_drawn

pytestmark = pytest.mark.browser


class Anchoring:
    """The page, as a user works it."""

    def __init__(self, page, address):
        self.page, self.address = page, address

    def open(self):
        self.page.goto(f"{self.address}/anchoring/1")
        self.ready()

    def ready(self):
        self.page.wait_for_selector("#anchoring[aria-busy=false]")

    def peek(self, expression, argument=None):
        started = "await (await import('/anchoring/static/main.js')).started"
        body = f"const {{ workspace, stage, atlas }} = {started}; return {expression};"
        return self.page.evaluate(f"async (given) => {{ {body} }}", argument)

    @property
    def anchoring(self):
        return self.peek("workspace.pose.anchoring")

    def pixel(self, fractions):
        left, top, width, height = self.peek("stage.frame")
        box = self.page.locator("#section").bounding_box()
        return box["x"] + left + fractions[0] * width, box["y"] + top + fractions[1] * height

    def drag_pixels(self, start, end):
        self.page.mouse.move(*start)
        self.page.mouse.down()
        self.page.mouse.move(*end, steps=2)
        self.page.mouse.up()

    def drag(self, tool, start, end):
        self.page.click(f"[data-tool={tool}]")
        self.drag_pixels(self.pixel(start), self.pixel(end))

    def show(self, index):
        self.page.locator("#strip button").nth(index).click()

    def press(self, button, state):
        self.page.click(button)
        self.page.wait_for_selector(f"#state.{state}")

    @property
    def strip(self):
        return self.page.locator("#strip button").evaluate_all("all => all.map(b => b.className)")


@pytest.fixture
def user(page, catalogue):
    errors = []
    page.on("pageerror", lambda error: errors.append(error))
    with serving_app(create_app(catalogue)) as address:
        log_in(page, address, catalogue)
        anchoring = Anchoring(page, address)
        anchoring.open()
        yield anchoring
        page.goto("about:blank")
    assert errors == []


def test_two_sections_are_anchored_by_dragging_and_a_click_leads_into_the_volume(user, page):
    user.show(0)
    user.drag("move", (0.5, 0.5), (0.6, 0.5))
    user.press("#store", "verified")
    first = user.anchoring
    assert first[0] == pytest.approx(-4, abs=0.1)

    user.show(4)
    user.drag("move", (0.5, 0.5), (0.3, 0.6))
    box = page.locator("canvas[data-plane=sagittal]").bounding_box()
    middle = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    user.drag_pixels(middle, (middle[0] - 30, middle[1]))
    user.press("#store", "verified")
    last = user.anchoring
    assert last[1] == pytest.approx(60 * 30 / (box["width"] - 6), abs=0.3)

    user.show(2)
    assert user.anchoring == pytest.approx(np.mean([first, last], axis=0))
    user.show(1)
    user.drag("move", (0.5, 0.5), (0.5, 0.4))
    unstored = user.anchoring
    page.reload()
    user.ready()
    assert user.strip == ["verified", "changed", "propagated", "propagated", "verified"]
    assert user.anchoring == unstored

    page.click("#export summary")
    with page.expect_download() as download:
        page.click("text=QuickNII and VisuAlign JSON")
    slices = json.loads(download.value.path().read_text())["slices"]
    expected = np.linspace(first, last, 5)
    assert np.array([one["anchoring"] for one in slices]) == pytest.approx(expected)

    user.show(3)
    page.click("[data-tool=inspect]")
    page.select_option("#beside", "1")
    page.wait_for_selector("text=<b>Blocks</b>, in the same plane")
    fractions = (np.array([12.5, 10.5]) - expected[3, [0, 2]]) / [40, -30]
    page.mouse.click(*user.pixel(fractions))
    page.wait_for_selector("#nearest li")
    assert page.inner_text("#region") == "Left (L)"
    assert page.locator("#nearest a").first.inner_text() == "b_s040"
    with page.expect_popup() as popup:
        page.click("#spot-volumes a")
    viewer = popup.value
    viewer.set_viewport_size({"width": 400, "height": 300})
    wait_until_drawn(viewer)
    assert value_at(viewer, "registered") == ramp(12, int(expected[3, 1]), 10)
    viewer.close()


def test_each_tool_does_what_it_says_and_can_be_undone(user, page):
    start = user.anchoring
    landmark = to_atlas(start, (0.8, 0.5))
    user.drag("scale", (0.8, 0.5), (0.9, 0.5))
    assert to_atlas(user.anchoring, (0.9, 0.5)) == pytest.approx(landmark, abs=0.1)
    user.drag("rotate", (0.75, 0.5), (0.5, 0.9))
    assert to_atlas(user.anchoring, (0.5, 0.5 + 0.4 * 4 / 3))[2] == pytest.approx(
        landmark[2], abs=0.2
    )
    assert to_atlas(user.anchoring, (0.5, 0.9))[0] > 25
    turn = page.input_value("#turn")
    for reading, degrees in (("#across", "13"), ("#down", "-4")):
        page.fill(reading, degrees)
        page.press(reading, "Tab")
    assert tilts_deg(user.anchoring, "coronal") == pytest.approx((13, -4))
    assert page.input_value("#turn") == turn
    user.drag("bend", (0.25, 0.5), (0.3, 0.6))
    assert user.peek("workspace.pose.markers")[0] == pytest.approx([100, 150, 120, 180], abs=1)

    placed = user.peek("workspace.pose")
    user.press("#store", "verified")
    user.press("#clear", "propagated")
    page.reload()
    user.ready()
    user.press("#undo", "changed")
    assert user.peek("workspace.pose") == placed
    for _ in range(5):
        page.keyboard.press("Control+z")
    assert user.anchoring == start
    assert page.is_disabled("#undo")


def test_someone_elses_anchor_is_not_replaced_without_a_word(user, page):
    user.drag("move", (0.5, 0.5), (0.6, 0.5))
    mine, theirs = user.anchoring, [1, 30, 30, 40, 0, 0, 0, 0, -30]
    edit = {"version": 1, "number": 30, "anchor": theirs}
    page.request.put(f"{user.address}/api/sections/3", data=edit, headers={"X-Requested-With": "t"})
    page.click("#store")
    page.wait_for_selector("text=Someone else")
    assert (user.anchoring, user.peek("workspace.section.anchoring")) == (mine, theirs)
    user.press("#store", "verified")
    assert user.peek("workspace.section.anchoring") == mine


def test_the_overlay_is_the_exported_map(user, one_space):
    atlas, random = load_atlas(f"{one_space}/public/sections/atlas"), np.random.default_rng(1)
    places = random.uniform(20, 280, (12, 2))
    markers = np.hstack([places + random.normal(0, 12, places.shape), places]).tolist()
    anchoring = (-3.2, 18.1, 33.3, 45.1, 17.2, -4.3, 1.9, 9.4, -33.7)
    section = series_of({1: anchoring}).sections[0].replace(markers=markers)
    user.peek("workspace.change(given)", {"anchoring": anchoring, "markers": markers})
    shown = user.peek("[...workspace.warp.bend(atlas.cut(atlas.labels, given)).pixels]", anchoring)
    exported = warp_to_image(oblique_slice(atlas.labels, atlas.target, anchoring), section)
    assert len(np.unique(exported)) == 4
    assert shown == exported.ravel().tolist()


def test_the_slide_viewers_menu_leads_to_the_volume(user, page):
    page.goto(f"{user.address}/slides/3")
    page.wait_for_selector("main canvas")
    page.wait_for_load_state("networkidle")
    page.mouse.click(500, 400, button="right")
    assert "/v/viewer/" in page.get_attribute("text=Open this spot in the volume", "href")
