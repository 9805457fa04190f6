"""Users' JSON, TOML and XML, parsed within limits that every later step can hold."""

import json
import math
import re
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from xml.etree import ElementTree

from defusedxml import ElementTree as SafeTree

from teravox.errors import InputError
from teravox.formats.text import decode

MAX_DEPTH = 64
_MAX_INTEGER = 2**64
_MAX_SETTING = 1e15
"""Of a number in TOML, and of its inverse. Planning multiplies several of them."""
_NO_TEXT = re.compile("[\0\ud800-\udfff]")
_TOO_LARGE = "a number that is too large"


def parse_json(content: str | bytes, name: str, max_depth: int = MAX_DEPTH) -> Any:
    """Parse JSON. `NaN` and `Infinity`, which Python programs write, come out as text."""
    text = decode(content, name) if isinstance(content, bytes) else content
    with _within_limits(name, max_depth):
        try:
            document = json.loads(text, parse_constant=str, parse_float=_finite)
        except json.JSONDecodeError as error:
            raise InputError(
                f"{name} is not whole JSON ({error}). Save or copy it again."
            ) from None
        _check(document, name, max_depth, _fault)
    return document


def parse_toml(content: str, name: str) -> dict[str, Any]:
    with _within_limits(name, MAX_DEPTH):
        # The parser's time and memory grow with the square of a dotted key's depth.
        keys = re.findall(r"^[^#=\n]*[=\]]", re.sub(r"\"[^\"\n]*\"|'[^'\n]*'", "", content), re.M)
        if any(key.count(".") > MAX_DEPTH and "," not in key for key in keys):
            raise RecursionError
        try:
            document = tomllib.loads(content)
        except tomllib.TOMLDecodeError as error:
            hint = "Put text in straight double quotes, and write numbers with a decimal point."
            if "\\" in str(error) or "hex" in str(error):
                hint = "Write paths with / or in single quotes."
            raise InputError(f"{name} is not TOML: {error}. {hint}") from None
        _check(document, name, MAX_DEPTH, _setting_fault)
    return document


def parse_xml(content: str, name: str) -> ElementTree.Element:
    if re.search(r"<!ENTITY", content, re.IGNORECASE):
        raise InputError(
            f"{name} holds XML entity definitions (<!ENTITY …>), which could read other files or "
            "fill the memory. Remove its DOCTYPE."
        )
    try:
        root = SafeTree.fromstring(content)
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{name} is not whole XML ({error}). Save it again.") from None
    with _within_limits(name, MAX_DEPTH):
        _check(root, name, MAX_DEPTH, _fault)
    return root


@contextmanager
def _within_limits(name: str, max_depth: int) -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise InputError(
            f"{name} is nested too deeply, over {max_depth} levels. Is it the right file?"
        ) from None
    except InputError:
        raise
    except ValueError:  # from `_finite`, or from `int` at 4,300 digits
        raise InputError(f"{name} holds {_TOO_LARGE}. Correct it.") from None


def _finite(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


def _check(document: Any, name: str, max_depth: int, fault_of: Callable[[Any], str]) -> None:
    """Visit each level in turn. A value goes with the key above it, for the message."""
    level: list[tuple[str, Any]] = [("the top", document)]
    for _ in range(max_depth + 1):
        below: list[tuple[str, Any]] = []
        for key, value in level:
            if isinstance(value, dict):
                below += [*((key, inner) for inner in value), *value.items()]
            elif isinstance(value, list | ElementTree.Element):
                below += [(key, item) for item in value]
            elif fault := fault_of(value):
                raise InputError(f"{name} holds {fault}, at {key!a:.60}. Correct it.")
        if not (level := below):
            return
    raise RecursionError


def _setting_fault(value: Any) -> str:
    """Leave `inf` and `nan` to the setting, which says what it takes."""
    if isinstance(value, int | float) and _MAX_SETTING < abs(value) < math.inf:
        return _TOO_LARGE
    if isinstance(value, float) and 0 < abs(value) < 1 / _MAX_SETTING:
        return "a number that is too small"
    return _fault(value)


def _fault(value: Any) -> str:
    if isinstance(value, int) and abs(value) > _MAX_INTEGER:
        return _TOO_LARGE
    found = isinstance(value, str) and _NO_TEXT.search(value)
    return f"the code {found[0]!a}, which is no character" if found else ""
