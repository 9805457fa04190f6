"""Units as files and tables spell them."""

from typing import Literal

_MILLIMETRES = {
    spelling: size
    for size, spellings in {
        1e3: "m meter metre",
        10.0: "cm centimeter centimetre",
        1.0: "mm millimeter millimetre",
        1e-3: "um μm micron micrometer micrometre",
        1e-6: "nm nanometer nanometre",
    }.items()
    for spelling in spellings.split()
}
_KILOELECTRONVOLTS = {"ev": 1e-3, "kev": 1.0}


def _plain(unit: str) -> str:
    """Case folding also turns the micro sign into the Greek letter."""
    return unit.strip().casefold().removesuffix("s")


def millimetres(unit: str) -> float | None:
    """The size of a unit of length; None for any other word."""
    return _MILLIMETRES.get(_plain(unit))


def kiloelectronvolts(unit: str) -> float | None:
    return _KILOELECTRONVOLTS.get(_plain(unit))


def angle_unit(unit: str) -> Literal["degrees", "radians"] | None:
    if _plain(unit).startswith(("deg", "°")):
        return "degrees"
    return "radians" if _plain(unit).startswith("rad") else None
