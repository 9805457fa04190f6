import csv
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from teravox.errors import InputError
from teravox.formats.text import csv_text, decode, parse_table, unguarded


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_text_reads_the_same_however_it_was_saved(encoding, newline):
    text = "pixel = 0.65 µm\nSchädel\n"
    assert decode(text.replace("\n", newline).encode(encoding), "a.par") == text


def test_a_binary_file_is_named():
    with pytest.raises(InputError, match=r"scan\.h5 is not a text file"):
        decode(b"\x89HDF\r\n\x1a\n\0\0\0\0\x08", "scan.h5")


@pytest.mark.parametrize(
    "data", ["кора".encode("cp1251"), "皮质".encode("gbk"), "µm".encode() + b" \xb5"]
)
def test_an_encoding_that_cannot_be_told_is_not_guessed(data):
    with pytest.raises(InputError, match=r"a\.csv, line 2: .* Save it as UTF-8"):
        decode(b"name\n" + data, "a.csv")


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n1.5,-2\n3,4.25\n",
        "X ; Y\n1,5;-2\n3;4,25\n",
        "x\ty\n\n1,5\t−2\n3\t4,25\n\t\n",
        "x   y\n  1.5  -2\n  3    4.25\n",
        'x,y\n"1,5","-2"\n3,"4,25"\n',
        "sep=;\nx;y\n1.5;-2\n3;4.25\n",
        "Points of brain 7\nx,y\n1.5,-2\n3,4.25\n",
        "Points, as exported\n\nx,y\n1.5,-2\n3,4.25\n",
        "Points;;\n# a note\nx;y;\n1,5;-2;\n3;4,25;\n;;\n",
        "y,name,x\n-2,left hemisphere,1.5\n4.25,right,3\n",
    ],
)
def test_a_table_reads_the_same_however_it_was_typed(text):
    table = parse_table(text, "points.csv")
    assert table.numbers(table.column("x")) == [1.5, 3]
    assert table.numbers(table.column("y")) == [-2, 4.25]


def test_a_list_may_have_decimal_commas():
    assert parse_table("angle\n0\n0,5\n1,0\n", "angles.txt", columns=1).numbers(0) == [0, 0.5, 1]


def test_a_cell_that_is_no_number_is_named_with_its_line():
    table = parse_table("x;y\n1;2\n\n1.234,5;4\n", "points.csv")
    with pytest.raises(InputError, match=r"points\.csv, line 4: '1.234,5'"):
        table.numbers(0)
    with pytest.raises(InputError, match="no column is called z"):
        table.column("z")


@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(st.text("'=+-@ \t\r\n\",;a1", min_size=1))
def test_any_text_survives_csv_and_is_never_a_formula(text):
    ((cell, number),) = csv.reader(io.StringIO(csv_text([(text, -1.5)]), newline=""))
    assert (unguarded(cell), number) == (text, "-1.5")
    assert not cell.lstrip().startswith(("=", "@", "+a", "-a"))
