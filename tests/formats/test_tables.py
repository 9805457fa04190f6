"""Every data row comes out, or the file is refused with the line's number."""

import math
import random
import re

import numpy as np
import pytest

from teravox.atlas.files.ontologies import read_ontology_file
from teravox.errors import InputError
from teravox.formats.text import parse_table
from teravox.registration.files.point_files import read_points, table_points
from teravox.scans.files.lists import read_angles
from teravox.scans.positions import positions_of
from teravox_portal.labels.exchange.parsing import named_rows

NAMES = ["left", "#12", "#a b", "# 3", "#N/A", "#", "NaN", "mm", "5 inch", "", "a'b"]
STRAY_QUOTES = ['"big', 'big"', '"', '5" wide']
NO_NUMBERS = [
    "NaN",
    "#N/A",
    "#DIV/0!",
    "inf",
    "1e999",
    "-",
    "n/a",
    "12°",
    "1.2.3",
    "#4",
    "O.0",
    "tbd",
]
WORDS = ["ask", "x", "see notes", "l.5O", "left", "?x"]
LIKE_COMMENTS = ["# left eye", "## b", "#\u00a0c"]
TITLES = ["Landmarks", "# exported", "Brain 7|by eye|left side|second try", "Lab|Mouse|Day|Scan"]
COMMENTS = ["# a note", '# so, "unclosed', "#note", "#####", "# 3 points, by eye", ""]


def random_table(chance):
    """Return a table's text, its values, and the lines at which it may be refused."""
    separator, place = chance.choice(",;\t|"), chance.choice([0, 3])

    def line(name, cells):
        return separator.join([*cells[:place], name, *cells[place:]])

    lines = [title.replace("|", separator) for title in chance.sample(TITLES, chance.randrange(3))]
    lines.append(line(chance.choice(["name", "point"]), [*"xyz"]))
    lines += chance.choice([[], [line("", ["mm"] * 3)], [line("-", ["[mm]"] * 3)]])
    values, faulty, last_of_head = [], set(), len(lines)
    for _ in range(chance.randint(1, 6)):
        if chance.random() < 0.2:
            lines.append(chance.choice(COMMENTS))
        values.append([chance.randrange(-999, 999) / 4 for _ in "xyz"])
        name, cells, fault = chance.choice(NAMES), [*map(str, values[-1])], chance.randrange(20)
        if fault < 2:
            name = chance.choice(STRAY_QUOTES)
        elif fault == 2:
            cells[chance.randrange(3)] = chance.choice(NO_NUMBERS)
        elif fault == 3:
            name, cells = "lost", [chance.choice(NO_NUMBERS)] * 3
        elif fault == 4:
            name, cells = "short", cells[:2]
        elif fault == 5:
            name, cells = "long", [*cells[0].split("."), *cells[1:]]
        elif fault == 6:
            name, cells = "bregma", chance.choices(WORDS, k=3)
        elif fault == 7:
            name = chance.choice(LIKE_COMMENTS)
        lines.append(line(name, cells))
        faulty |= {len(lines)} if fault < 8 else set()
    if sum("bregma" in one for one in lines) == len(values):
        faulty.add(last_of_head)  # Units are known as such only above numbers.
    return "\n".join(lines) + chance.choice(["", "\n", "\n\n"]), values, faulty


def test_every_row_comes_out_or_the_file_is_refused_with_a_faulty_line():
    wrong, refused = [], 0
    for seed in range(4000):
        text, values, faulty = random_table(random.Random(seed))
        try:
            is_right = table_points(parse_table(text, "t.csv")).values.tolist() == values
        except InputError as error:
            line, refused = re.match(r"t\.csv, line (\d+)", str(error)), refused + 1
            is_right = line and int(line[1]) in faulty
        wrong += [] if is_right else [text]
    assert not wrong, (len(wrong), sorted(wrong, key=len)[:12])
    assert 1000 < refused < 3000


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "t.csv").write_text(text)
        return str(tmp_path / "t.csv")

    return save


@pytest.mark.parametrize("first", [*NO_NUMBERS, "-nan(ind)", "0 deg", '"0'])
@pytest.mark.parametrize("header", ["", "angle\n", "Scan of a brain\nangle\ndeg\n"])
@pytest.mark.parametrize("rest", ["1.5\n3\n", "1,5\n3,0\n"])
def test_a_bad_first_angle_is_not_taken_for_a_header(saved, header, first, rest):
    line = header.count("\n") + 1
    with pytest.raises(InputError, match=f"line {line}:"):
        read_angles(None, saved(f"{header}{first}\n{rest}"), None)


@pytest.mark.parametrize("header", ["angle", "Scan 7\ntilt", "Stellung", "Angle of the stage (°)"])
@pytest.mark.parametrize("first", ["O.0", "zero", "ask Ann"])
def test_a_word_under_the_header_does_not_replace_it(saved, header, first):
    with pytest.raises(InputError, match=f"line {header.count(chr(10)) + 2}:"):
        read_angles(None, saved(f"{header}\n{first}\n1\n2\n"), None)


@pytest.mark.parametrize("title", ["Angles", "Angle list", "Scan 7", "Brain\n", "Scan of a brain"])
def test_a_title_as_wide_as_the_table_is_skipped(saved, title):
    assert read_angles(None, saved(f"{title}\ntheta\n1\n2\n"), None).values.tolist() == [1, 2]


@pytest.mark.parametrize(
    "text",
    [
        "name,x,y,z\n# left eye,1,2,3\n",
        "name x y z\n# 1 2 3\nb 4 5 6\n",
        "x,y,z,note\n# 1,2,3\n4,5,6,b\n",
        "# Markups fiducial file\n# left eye,1,2,3\nb,4,5,6\n",
    ],
)
def test_a_comment_that_could_be_a_row_is_refused(saved, text):
    with pytest.raises(InputError, match="line 2: it begins with #"):
        read_points(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        "x,y,z\num,um,um\n1000,2000,3000\n",
        "Title\nname;x;y;z;area\n;[mm];[µm];[cm];[mm²]\n#1;1;2000;0,3;7\n",
        "x_um,y_um,z_um\nµm,µm,µm\n1000,2000,3000\n",
        "x y z\n(m) (m) (m)\n0.001 0.002 0.003\n",
        "x,y,z\n# um,um,um\n1000,2000,3000\n",
        "# z_um y_um x_um\n3000 2000 1000\n",
        "#,x,y,z\n1,1,2,3\n",
        "# picked by eye\n1 2 3\n# 4 5 6\n",
        'x,y,z,note\n1,2,3,"two\nlines, and 3 commas, 4, 5"\n# left out, by eye\n',
        'note,x,y,z\n"two\nlines" ,1,2,3\n',
        "# Markups fiducial file\n# CoordinateSystem = LPS\n# columns = id,x,y,z\n#1,1,2,3\n",
    ],
)
def test_points_come_out_in_their_unit(saved, text):
    points = read_points(saved(text))
    np.testing.assert_allclose(points.values * (points.unit_um or 1000), [[1000, 2000, 3000]])


@pytest.mark.parametrize(
    "head",
    ["x_mm,y_mm,z_mm\num,um,um", "x,y,z\nmm,mm,px", "x,y,z\num,,", "x,y,z\nin,in,in"],
)
def test_a_units_row_that_cannot_be_followed_is_refused(saved, head):
    with pytest.raises(InputError, match="line 2:"):
        read_points(saved(f"{head}\n1,2,3\n"))


@pytest.mark.parametrize("text", ["angle\nmrad\n0\n500\n", "frame,angle\n-,rad\n0,0\n1,0.5\n"])
def test_angles_follow_their_units_row(saved, text):
    angles = read_angles(None, saved(text), None)
    assert (angles.unit, angles.values[1]) == ("radians", pytest.approx(0.5))


def test_positions_follow_their_units_row():
    table = parse_table("name,x,z\n,um,px\n#1,500,100\n", "t.csv")
    (found,) = positions_of(table, ["scan/#1"], pixel_size_um=2)
    assert math.isclose(found["axis_offset_mm"], 0.5)
    assert math.isclose(found["height_mm"], 0.2)


def test_a_note_may_run_over_but_a_name_may_not(saved):
    assert len(read_points(saved("x,y,z,note\n1,2,3,left, maybe\n4,5,6,\n")).values) == 2
    with pytest.raises(InputError, match="line 4:"):
        read_ontology_file(saved("\nid,name\n1,Root\n2,Visual area, layer one\n3,Pons\n"))


def test_the_portal_reads_rows_by_the_same_rules():
    columns = {"term": ("term",), "x": ("x",), "y": ("y",)}
    rows = named_rows("term,x,y\n,px,px\n#1,3,4\n", "t.csv", columns)
    assert list(rows) == [("t.csv, line 3", {"term": "#1", "x": "3", "y": "4"})]
    for text in ("term,x,y\n,mm,mm\nA,3,4\n", 'term,x,y,note\nA,1,2,"\nB,3,4,"\n'):
        with pytest.raises(InputError, match="line 2:"):
            list(named_rows(text, "t.csv", columns))
