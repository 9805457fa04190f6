"""The base of every value that is stored as JSON."""

from typing import Literal

from pydantic import BaseModel, ConfigDict


class Frozen(BaseModel):
    """An immutable record that refuses fields it does not know.

    A field that is renamed in Python keeps its stored name with `Field(alias=...)`.
    """

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        defer_build=True,
        validate_by_name=True,
        serialize_by_alias=True,
    )


class Versioned(Frozen):
    """A stored format at its first version. One that changes declares `format_version` again."""

    format_version: Literal[1] = 1
