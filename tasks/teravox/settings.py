"""The base of the job file's sections. Each field defines its own in its `settings.py`."""

from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import AfterValidator, BeforeValidator, ConfigDict, ValidationInfo, model_validator

from teravox.frozen import Frozen
from teravox.urls import absolute


def _from_job_folder(path: str, info: ValidationInfo) -> str:
    return absolute(path, base=(info.context or {}).get("folder"))


Url = Annotated[str, AfterValidator(_from_job_folder)]
"""A path or URL that the user typed, made absolute from the folder of the job file."""
Urls = Annotated[tuple[Url, ...], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]
"""A list of them, or one by itself."""


class Settings(Frozen):
    """A table of the job file. Keys, and words chosen from a list, may be in any letter case."""

    model_config = ConfigDict(allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _ignore_case(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        folded: dict[str, Any] = {}
        for typed, value in table.items():
            key = str(typed).lower()
            if key in folded:
                raise ValueError(f"{key} is given twice, in different letter case. Keep one")
            if key in cls.model_fields:
                value = _as_listed(value, _words(cls.model_fields[key].annotation))
            folded[key] = value
        return folded


def _words(annotation: Any) -> dict[str, str]:
    """The literal strings anywhere in a type, by their lower case."""
    if get_origin(annotation) is Literal:
        return {word.lower(): word for word in get_args(annotation) if isinstance(word, str)}
    return {k: v for part in get_args(annotation) for k, v in _words(part).items()}


def _as_listed(value: Any, words: dict[str, str]) -> Any:
    if isinstance(value, list):
        return [_as_listed(item, words) for item in value]
    return words.get(value.strip().lower(), value) if isinstance(value, str) else value
