"""QuickNII's XML, as its older versions and DeepSlice really write it."""

import json
import re
from typing import Any
from xml.etree import ElementTree

from teravox.errors import InputError
from teravox.formats.documents import parse_json, parse_xml
from teravox.sections.descriptors.records import COMPONENTS, Record

_BARE_AMPERSAND = re.compile(r"&(?!(?:amp|lt|gt|apos|quot|#\d+|#x[0-9a-fA-F]+);)")
_NAME = re.compile(r"(?!xml)[A-Za-z_][A-Za-z0-9_.-]*")
_ILLEGAL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")

_CHILDREN = "xml-elements"
"""Elements that QuickNII does not know, each as XML text."""
_OTHERS = "json-fields"
"""An attribute for the fields that are no text, or whose names no attribute may have."""
_PLAIN = ("nr", "width", "height", "confidence", "format_version")


def read(content: str, name: str) -> Record:
    root = _parse(content, name)
    slices = [_fields(element, name) for element in root if element.tag.lower() == "slice"]
    for fields in slices:
        if fields.get("anchoring"):
            pairs = (pair.partition("=") for pair in fields["anchoring"].split("&"))
            given = {key.strip().lower(): value for key, _, value in pairs}
            fields["anchoring"] = [given.get(key, f"no {key}") for key in COMPONENTS]
    return _fields(root, name) | {"slices": slices}


def _parse(content: str, name: str) -> ElementTree.Element:
    content = re.sub(r"^<\?xml[^>]*\?>", "", content.strip())
    # DeepSlice writes the series' attributes as if they were namespaces.
    content = re.sub(r"""\sxmlns\s*=\s*("[^"]*"|'[^']*')""", "", content)
    content = re.sub(r"(\s)xmlns:(first|last|name|aligner)(\s*=)", r"\1\2\3", content)
    return parse_xml(_BARE_AMPERSAND.sub("&amp;", content), name)


def _fields(element: ElementTree.Element, name: str) -> Record:
    own = dict(element.attrib)
    packed = parse_json(own.pop(_OTHERS, "{}"), f"{name}: the attribute {_OTHERS}")
    if not isinstance(packed, dict):
        raise InputError(f"{name}: the attribute {_OTHERS} is damaged. Remove it.")
    fields: Record = packed | own
    others = [child for child in element if child.tag.lower() != "slice"]
    if others:
        fields[_CHILDREN] = [ElementTree.tostring(one, "unicode").strip() for one in others]
    return fields


def write(record: Record) -> str:
    head = {key: value for key, value in record.items() if key != "slices"}
    if "target-resolution" in head:
        head["target-resolution"] = " ".join(map(str, head["target-resolution"]))
    lines = []
    for fields in map(dict, record["slices"]):
        if "anchoring" in fields:
            pairs = zip(COMPONENTS, fields["anchoring"], strict=True)
            fields["anchoring"] = "&".join(f"{key}={value!r}" for key, value in pairs)
        lines.append(_element("slice", fields))
    root = _element("series", head)
    root.extend(lines)
    root.text = "\n  "
    for child in root:
        child.tail = "\n" if child is root[-1] else "\n  "
    return f"<?xml version='1.0' encoding='UTF-8'?>\n{ElementTree.tostring(root, 'unicode')}\n"


def _element(tag: str, fields: Record) -> ElementTree.Element:
    element = ElementTree.Element(tag)
    others = {}
    for key, value in fields.items():
        if key == _CHILDREN and isinstance(value, list):
            element.extend([_parse(str(one), _CHILDREN) for one in value])
        elif _is_attribute(key, value):
            element.set(key, str(value))
        else:
            others[key] = value
    if others:
        element.set(_OTHERS, json.dumps(others))
    return element


def _is_attribute(key: str, value: Any) -> bool:
    is_text = isinstance(value, str) and not _ILLEGAL.search(value)
    return key in _PLAIN or (is_text and key != _OTHERS and bool(_NAME.fullmatch(key)))
