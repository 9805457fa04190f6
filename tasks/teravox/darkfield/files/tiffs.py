"""A scan as two series of TIFF files and a table of poses."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from teravox import storage, urls
from teravox.darkfield.description import SteppingScan, TiffSeries
from teravox.darkfield.poses import COLUMNS
from teravox.darkfield.sphere import Vectors
from teravox.errors import InputError
from teravox.formats import text
from teravox.scans.files.lists import read_text
from teravox.scans.files.tiff import TiffFile


def describe(steps: Sequence[str], reference: Sequence[str], poses_url: str) -> SteppingScan:
    views = len(read_table(poses_url))
    step_files, reference_files = _files(steps), _files(reference)
    if shared := set(step_files) & set(reference_files):
        raise InputError(f"{min(shared)} is among both steps and reference. Narrow the patterns.")
    with closing(TiffFile(step_files[0])) as first, closing(TiffFile(reference_files[0])) as other:
        pages, reference_pages = first.count, other.count
    frames, reference_frames = len(step_files) * pages, len(reference_files) * reference_pages
    if frames % views:
        raise InputError(
            f"{steps[0]}: the counts disagree: {frames} frames cannot be shared evenly among the "
            f"{views} poses of {poses_url}. Give each view the same number of steps."
        )
    if reference_frames not in (frames, frames // views):
        raise InputError(
            f"{reference[0]}: the counts disagree: {reference_frames} reference frames, for "
            f"{views} views of {frames // views} steps. Give {frames // views}, or {frames}."
        )
    source = SteppingScan(
        views=views,
        steps=frames // views,
        rows=first.rows,
        columns=first.columns,
        pixel_bytes=first.dtype.itemsize,
        has_reference_per_view=reference_frames == frames,
        poses_url=poses_url,
        series={
            "steps": TiffSeries(patterns=tuple(steps), pages=pages),
            "reference": TiffSeries(patterns=tuple(reference), pages=reference_pages),
        },
        fingerprint=storage.fingerprint([poses_url, *step_files, *reference_files]),
    )
    for url, count in (step_files[-1], pages), (reference_files[-1], reference_pages):
        with closing(TiffFile(url)) as file:
            _check_shape(file, url, source, count)
            file.check_complete()
    return source


def read_table(url: str) -> Vectors:
    """Read the poses' vectors from columns found by name, or in the order of `COLUMNS`."""
    table = text.parse_table(read_text(url, max_mb=50), url)
    if not table.rows:
        raise InputError(f"{url} holds no poses. Give one row for each view.")
    if not table.header and (width := len(table.rows[0].cells)) != len(COLUMNS):
        raise InputError(f"{url} has {width} columns and no header. Name {', '.join(COLUMNS)}.")
    columns = [table.column(name) for name in COLUMNS] if table.header else range(len(COLUMNS))
    vectors = np.array([table.numbers(column) for column in columns]).T.reshape(-1, 4, 3)
    if (view := table.find("view")) is None:
        return vectors
    return vectors[np.argsort(table.numbers(view), kind="stable")]  # a spreadsheet may have sorted


def read_views(source: SteppingScan, name: str, views: range) -> Iterator[NDArray[Any]]:
    numbers = range(views.start * source.steps, views.stop * source.steps)
    frames = _frames(source, source.series[name], numbers)
    for _ in views:
        yield np.stack([next(frames) for _ in range(source.steps)])


def _frames(source: SteppingScan, series: TiffSeries, frames: range) -> Iterator[NDArray[Any]]:
    files = _files(series.patterns)
    for index, numbers in groupby(frames, key=lambda frame: frame // series.pages):
        with closing(TiffFile(files[index])) as file:
            _check_shape(file, files[index], source, series.pages)
            for frame in numbers:
                yield file.read(frame % series.pages, 0, source.rows)


def _check_shape(file: TiffFile, url: str, source: SteppingScan, pages: int) -> None:
    if (file.count, file.rows, file.columns) != (pages, source.rows, source.columns):
        raise InputError(
            f"{url}: the counts disagree: {file.count} pages of {file.columns} × {file.rows}, "
            f"where {pages} of {source.columns} × {source.rows} are expected. Replace the file."
        )


def _files(patterns: Sequence[str]) -> list[str]:
    files = []
    for pattern in patterns:
        files_pattern = urls.join(pattern, "*.tif*") if storage.is_folder(pattern) else pattern
        if not (found := storage.glob(files_pattern)):
            raise InputError(f"{pattern}: no TIFF file matches. Correct the path.")
        files += found
    return files
