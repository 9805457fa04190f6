"""The base models and constrained types of the API's schemas."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, StringConstraints


def text_limits(max_length: int, min_length: int = 0) -> StringConstraints:
    # PostgreSQL cannot store a NUL.
    return StringConstraints(
        strip_whitespace=True, min_length=min_length, max_length=max_length, pattern=r"^[^\x00]*$"
    )


Name = Annotated[str, text_limits(300, min_length=1)]
ShortText = Annotated[str, text_limits(300)]
LongText = Annotated[str, text_limits(10_000)]
Id = Annotated[int, Field(gt=0, lt=2**31)]


class Input(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Output(BaseModel):
    model_config = ConfigDict(from_attributes=True)


class Versioned(Input):
    version: int = Field(description="Of the copy that was edited. An outdated one gets 409.")
