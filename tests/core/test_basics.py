import threading
import xml.etree.ElementTree as ET

import numpy as np
import pytest

from teravox import urls
from teravox.boxes import Grid
from teravox.errors import InputError
from teravox.figures import plot_svg
from teravox.parallel import in_threads
from teravox.stage import Draft
from teravox_orchestrator.resources import parse_bytes


def test_a_grid_covers_every_index_once():
    covered = np.zeros((5, 7, 9), int)
    for box in Grid(covered.shape, (2, 7, 4)):
        covered[box.slices] += 1
    assert (covered == 1).all()


def test_a_grid_of_teravoxels_costs_nothing():
    grid = Grid((14784, 14982, 14982), (1, 1, 64))
    assert grid[len(grid) - 1].start == (14783, 14981, 14976)


@pytest.mark.parametrize(
    ("path", "base", "expected"),
    [
        ("out/", "/jobs", "/jobs/out"),
        ("../scan/*", "s3://lab/jobs", "s3://lab/scan/*"),
        ("S3://lab//a/./b/", "/jobs", "s3://lab/a/b"),
        ("file:///data/a%20b", "gs://lab", "/data/a b"),
    ],
)
def test_a_location_has_one_spelling(path, base, expected):
    assert urls.absolute(path, base) == expected


def test_a_folder_does_not_contain_its_namesakes():
    assert urls.is_within("s3://lab/a/b", "s3://lab")
    assert not urls.is_within("s3://lab2/a", "s3://lab")


def test_threads_keep_the_order_and_do_not_run_far_ahead():
    begun, lock = [], threading.Lock()

    def work(item):
        with lock:
            begun.append(item)
        return item * 2

    for taken, result in enumerate(in_threads(work, range(50), threads=3)):
        assert (result, len(begun) <= taken + 3) == (taken * 2, True)


def test_a_task_that_cannot_fit_says_what_memory_it_needs():
    with pytest.raises(InputError, match=r"--memory 2\.4GB"):
        Draft("/out", 10**9).require(2 * 10**9, "One slice")


@pytest.mark.parametrize(("text", "count"), [("4GB", 4e9), ("1,5 g", 1.5e9), ("512MiB", 2**29)])
def test_memory_is_read_with_its_unit(text, count):
    assert parse_bytes(text) == count


def test_a_plot_keeps_its_labels_as_text():
    svg = ET.fromstring(
        plot_svg({"a": ([0, 1], [2, np.nan]), "<b>": ([0, 1], [2, 2])}, "x & y", "z")
    )
    assert {"<b>", "x & y"} <= {node.text for node in svg.iter()}
