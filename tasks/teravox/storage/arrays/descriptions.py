"""The JSON that describes stored arrays, in this version of their format or an earlier one."""

from collections.abc import Callable
from typing import Any

from teravox.errors import DamagedError, InputError
from teravox.storage.records import read_json

Description = dict[str, Any]


def require_known(url: str, version: int, newest: int) -> None:
    if version > newest:
        raise InputError(
            f"{url}: its format_version is {version}, and this Teravox reads up to {newest}. "
            "Upgrade Teravox."
        )


def _version(description: Description) -> int:
    return int(description["format_version"])


def read_versioned(
    url: str, newest: int, version_of: Callable[[Description], int] = _version
) -> Description:
    try:
        description: Description = read_json(url)
        if (version := version_of(description)) < 1:
            raise ValueError(version)
    except InputError:
        raise
    except FileNotFoundError:
        raise DamagedError(url, "is missing") from None
    except (ValueError, LookupError, TypeError, AttributeError):
        raise DamagedError(url, "is cut off or altered") from None
    require_known(url, version, newest)
    return description


def version_to_write(
    url: str, newest: int, version_of: Callable[[Description], int] = _version
) -> int:
    """Keep the version in which an array was begun, so that a resumed stage mixes none."""
    try:
        return version_of(read_versioned(url, newest, version_of))
    except DamagedError:
        return newest
