"""Lists of angles, and the other text that comes with a scan."""

import re
from dataclasses import replace

import numpy as np

from teravox import storage
from teravox.errors import InputError
from teravox.formats import text, units
from teravox.formats.cells import is_number, is_value
from teravox.formats.hdf5 import Hdf5Files
from teravox.formats.series import split_number
from teravox.scans.files.datasets import angles_of
from teravox.scans.files.found import AngleList

_ANGLE_TITLE = re.compile(r"angle|theta|omega|rot|deg|rad|θ|°", re.IGNORECASE)
_COUNTER_TITLE = re.compile(r"(frame|image|projection)?[ _]?(index|number|nr|no)?(?<=\w)", re.I)


def read_text(url: str, max_mb: int = 32) -> str:
    if not storage.exists(url) or storage.is_folder(url):
        raise InputError(f"{url}: no such file. Put it back, or correct the job's paths.")
    if storage.size(url) > max_mb * 10**6:
        raise InputError(f"{url} is over {max_mb} MB. Is it the right file?")
    return text.decode(storage.read(url), url)


def read_angles(files: Hdf5Files, url: str, dataset: str | None) -> AngleList:
    if dataset is not None:
        return angles_of(files.require(files.root(url), dataset, "scan.datasets.angles"))
    table, column = _angle_table(read_text(url), url)
    title = table.header[column] if column < len(table.header) else ""
    if _COUNTER_TITLE.fullmatch(title.partition(",")[0]):
        raise InputError(f"{url} has the column {title} but no angles. Add a column called angle.")
    if unit := table.unit(column):
        into = "degrees" if units.factor(unit, "degrees") == 1 else "radians"
        return AngleList(url, None, np.array(table.numbers(column, into)), units.angle_unit(into))
    stated = (units.angle_unit(word) for word in re.findall(r"[a-z]+|°", title.lower()))
    return AngleList(url, None, np.array(table.numbers(column)), next(filter(None, stated), None))


def _angle_table(content: str, url: str) -> tuple[text.TextTable, int]:
    """Parse one angle a line, all on one line, or a table with a column of them."""
    listed = text.parse_table(content, url, columns=1)
    cells = [cell for row in listed.rows for cell in row.cells]
    is_plain = len(cells) == len(listed.rows) > 1 and all(map(_is_one_value, cells))
    # Under a header such as "frame,angle", 3,10 is two numbers.
    if is_plain and not any("," in title and "(" not in title for title in listed.header):
        return listed, 0
    table = text.parse_table(content, url)
    if len(table.rows) == 1:
        rows = tuple(text.Row(table.rows[0].line, (cell,)) for cell in table.rows[0].cells)
        return replace(table, rows=rows, header_row=text.Row(0, table.header[:1])), 0
    if not table.rows:
        raise InputError(f"{url} holds no angles. Write one a line, or set scan.angle_range_deg.")
    width = max(len(table.header), *(len(row.cells) for row in table.rows))
    if width == 1:
        return table, 0
    titled = [i for i, title in enumerate(table.header[:width]) if _ANGLE_TITLE.search(title)]
    if titled:
        return table, titled[0]
    if width == 2 and counts_frames(table.texts(0)):
        return table, 1
    if len(cells) == len(listed.rows) and not table.header:
        return listed, 0  # and a line that is no number is named when they are read
    raise InputError(f"{url} has {width} columns. Give it a header that calls one of them angle.")


def _is_one_value(cell: str) -> bool:
    return is_number(cell) or (is_value(cell) and not re.search(r"[, ]\W*\d", cell))


def counts_frames(cells: list[str]) -> bool:
    """Tell whether these are the frames' numbers or the names of their files."""
    digits = [split_number(cell)[1] for cell in cells]
    return all(digits) and bool((np.diff([int(each) for each in digits]) == 1).all())
