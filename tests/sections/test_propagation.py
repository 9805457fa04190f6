import numpy as np
import pytest

from teravox.sections.geometry import tilts_deg, to_atlas, vectors
from teravox.sections.propagation import propagate
from tests.sections.support import BLOCKS, coronal, series_of


def depths(series):
    return [to_atlas(section.anchoring, (0.5, 0.5))[1] for section in series.sections]


def test_sections_between_anchors_follow_their_numbers_and_not_their_places_in_the_list():
    series = propagate(
        series_of({1: coronal(50), 2: None, 9: None, 11: coronal(10)}), BLOCKS, "coronal"
    )
    assert depths(series) == pytest.approx([50, 46, 18, 10])
    assert [s.status for s in series.sections] == [
        "verified",
        "propagated",
        "propagated",
        "verified",
    ]


def test_the_ends_lie_on_the_least_squares_line_and_the_rest_between_neighbours():
    anchors = {0: None, 1: None, 2: coronal(40), 3: coronal(36), 4: coronal(20), 5: None}
    # The line through the three anchors is 32 - 10 (n - 3).
    assert depths(propagate(series_of(anchors), BLOCKS, "coronal")) == pytest.approx(
        [62, 51, 40, 36, 20, 12]
    )


def test_one_anchor_is_copied_from_the_last_voxel_to_the_first():
    series = propagate(series_of({1: None, 2: coronal(40), 3: None, 4: None}), BLOCKS, "coronal")
    assert depths(series) == pytest.approx([59, 40, 20, 0])
    assert series.sections[-1].anchoring == pytest.approx(coronal(0))


@pytest.mark.parametrize(("plane", "axis"), [("sagittal", 0), ("coronal", 1), ("horizontal", 2)])
def test_with_no_anchor_the_series_is_spread_along_its_cutting_axis(plane, axis):
    series = propagate(series_of({1: None, 2: None}), BLOCKS, plane)
    first, last = (to_atlas(section.anchoring, (0.5, 0.5)) for section in series.sections)
    assert (first[axis], last[axis]) == pytest.approx((BLOCKS.size[axis] - 1, 0))
    assert np.delete(first, axis) == pytest.approx(np.delete(BLOCKS.size, axis) / 2)


def test_a_larger_image_covers_more_and_a_turn_does_not_shrink_it():
    turned = (20 - 15, 10, 15 + 20, 0, 0, -40, 30, 0, 0)
    series = series_of({1: (0, 50, 0, 40, 0, 0, 0, 0, 30), 2: None, 3: turned})
    first, middle, last = series.sections
    series = propagate(
        series.with_sections([first, middle.replace(width=800), last]), BLOCKS, "coronal"
    )
    _, u, v = vectors(series.sections[1].anchoring)
    assert (np.linalg.norm(u), np.linalg.norm(v), u @ v) == pytest.approx((80, 30, 0), abs=1e-9)


def test_a_section_between_a_plain_and_a_mirrored_one_still_gets_a_plane():
    mirrored = (40, 10, 30, -40, 0, 0, 0, 0, -30)
    series = propagate(series_of({1: coronal(50), 2: None, 3: mirrored}), BLOCKS, "coronal")
    assert series.sections[1].anchoring == pytest.approx(coronal(30))


def test_tilts_are_the_slopes_along_the_image():
    anchoring = (0, 0, 0, 10, 10 * np.tan(np.radians(5)), 0, 0, -np.tan(np.radians(3)), -1)
    assert tilts_deg(anchoring, "coronal") == pytest.approx((5, -3))
