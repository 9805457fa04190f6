"""Series descriptors as text: QuickNII's and VisuAlign's JSON and XML, WebAlign, and DeepSlice."""

from typing import Literal

from teravox.errors import InputError
from teravox.formats import text
from teravox.sections.descriptors import as_csv, as_json, as_xml
from teravox.sections.descriptors.records import from_record, to_record
from teravox.sections.series import SectionSeries

Format = Literal["json", "xml", "waln", "csv"]

FORMATS: tuple[Format, ...] = ("json", "xml", "waln", "csv")
MAX_BYTES = 64 * 10**6

_WRITERS = {
    "json": as_json.write,
    "waln": as_json.write_webalign,
    "xml": as_xml.write,
    "csv": as_csv.write,
}


def parse_series(data: bytes, name: str) -> SectionSeries:
    """Parse a descriptor of any format, detected from its content. `name` is for messages."""
    if len(data) > MAX_BYTES:
        raise InputError(f"{name} is over {MAX_BYTES // 10**6} MB, so it is no series descriptor.")
    content = text.decode(data, name)
    readers = {"{": as_json.read, "[": as_json.read, "<": as_xml.read}
    reader = readers.get(content.lstrip()[:1], as_csv.read)
    return from_record(reader(content, name), name)


def format_series(series: SectionSeries, format: Format = "json", estimates: bool = True) -> bytes:
    """Encode a series: with `estimates` as QuickNII exports it, without as QuickNII saves it."""
    return _WRITERS[format](to_record(series, estimates)).encode()
