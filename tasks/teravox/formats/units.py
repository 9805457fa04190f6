"""Units of length, energy and angle, as file headers and tables spell them."""

import math
from typing import Literal

# The power of ten in metres. ImageJ writes the micro sign as an escape.
_LENGTH_EXPONENTS = {
    spelling: exponent
    for exponent, spellings in {
        0: "m meter metre",
        -2: "cm centimeter centimetre",
        -3: "mm millimeter millimetre",
        -6: r"um μm \u00b5m micron micrometer micrometre",
        -9: "nm nanometer nanometre",
    }.items()
    for spelling in spellings.split()
}
_KILOELECTRONVOLTS = {"ev": 1e-3, "kev": 1.0}
_DEGREES = {
    **dict.fromkeys(("°", "º", "deg", "degree"), 1.0),
    **dict.fromkeys(("rad", "radian"), math.degrees(1)),
    "mrad": math.degrees(1e-3),
}
_PIXELS = dict.fromkeys(("px", "pix", "pixel", "vox", "voxel"), 1.0)


def _normalised(unit: str | None) -> str:
    """Drop case, spaces and a plural. Case folding turns the micro sign into the Greek letter."""
    return (unit or "").strip().casefold().removesuffix("s")


def _length(unit: str | None, in_exponent: int) -> float | None:
    exponent = _LENGTH_EXPONENTS.get(_normalised(unit))
    return None if exponent is None else 10.0 ** (exponent - in_exponent)


def millimetres(unit: str | None) -> float | None:
    """Return the size of a unit of length in mm, or None for any other word."""
    return _length(unit, -3)


def micrometres(unit: str | None) -> float | None:
    """Return the size of a unit of length in µm, or None for any other word."""
    return _length(unit, -6)


def kiloelectronvolts(unit: str) -> float | None:
    return _KILOELECTRONVOLTS.get(_normalised(unit))


def quantity(unit: str) -> tuple[str, float] | None:
    """Return what a unit measures and its size, or None for any other word."""
    word = _normalised(unit)
    sizes = {
        "length": millimetres(unit),
        "angle": _DEGREES.get(word),
        "energy": _KILOELECTRONVOLTS.get(word),
        "pixels": _PIXELS.get(word),
    }
    return next(((kind, size) for kind, size in sizes.items() if size), None)


def factor(unit: str, into: str) -> float | None:
    """Return what turns a value in `unit` into one in `into`, if they measure the same."""
    given, wanted = quantity(unit), quantity(into)
    return given[1] / wanted[1] if given and wanted and given[0] == wanted[0] else None


def angle_unit(unit: str) -> Literal["degrees", "radians"] | None:
    if _normalised(unit).startswith(("deg", "°")):
        return "degrees"
    return "radians" if _normalised(unit).startswith("rad") else None
