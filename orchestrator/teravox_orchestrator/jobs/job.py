"""The job file: TOML whose tables belong to the fields."""

import difflib
import os
from collections.abc import Mapping
from typing import Any, Self, get_args

from pydantic import BaseModel, ValidationError, model_validator
from pydantic_core import ErrorDetails, to_jsonable_python

from teravox import storage, urls
from teravox.atlas.settings import AtlasSettings
from teravox.darkfield.settings import DarkfieldSettings
from teravox.errors import InputError
from teravox.formats.documents import parse_toml
from teravox.formats.text import decode
from teravox.publishing.settings import PublishSettings
from teravox.registration.settings import RegistrationSettings, TransformSettings
from teravox.scans.settings import ScanSettings
from teravox.sections.settings import SectionsSettings
from teravox.settings import Settings, Url
from teravox.slides.settings import SlidesSettings
from teravox.tomography.settings import (
    FlatsSettings,
    PhaseSettings,
    ReconstructionSettings,
    RingsSettings,
)
from teravox.volumes.settings import VolumeSettings

_LARGEST_BYTES = 16 * 2**20
_SOURCES = ("scan", "volume", "darkfield", "slides", "sections")
_SERVES = {
    **dict.fromkeys(("flats", "rings", "phase", "reconstruction"), ("scan",)),
    "atlas": ("scan", "volume", "sections"),
    "transform": ("scan", "volume"),
    "registration": ("atlas",),
}


class Job(Settings):
    output: Url
    strict: bool = False
    """Stop at the first failed check, before the result is published."""
    scan: ScanSettings | None = None
    volume: VolumeSettings | None = None
    flats: FlatsSettings = FlatsSettings()
    rings: RingsSettings = RingsSettings()
    phase: PhaseSettings = PhaseSettings()
    reconstruction: ReconstructionSettings = ReconstructionSettings()
    atlas: AtlasSettings | None = None
    transform: TransformSettings = TransformSettings()
    registration: RegistrationSettings = RegistrationSettings()
    publish: PublishSettings = PublishSettings()
    darkfield: DarkfieldSettings | None = None
    slides: SlidesSettings | None = None
    sections: SectionsSettings | None = None

    @model_validator(mode="after")
    def _uses_every_table(self) -> Self:
        given = {name for name in self.model_fields_set if getattr(self, name) is not None}
        if given.isdisjoint(_SOURCES):
            raise ValueError(f"there is nothing to do. Add one of [{'], ['.join(_SOURCES)}]")
        if {"scan", "volume"} <= given:
            raise ValueError("a job starts from [scan] or from [volume]. Remove one of them")
        for table, users in _SERVES.items():
            if table in given and given.isdisjoint(users):
                raise ValueError(f"[{table}] has no effect without [{'] or ['.join(users)}]")
        if urls.scheme(self.output).startswith("http"):
            raise ValueError("output cannot be a web address. Give a folder, s3://… or gs://…")
        if urls.is_in_public(self.output):
            raise ValueError("anyone could read work/ under a folder called public. Rename it")
        return self


def load_job(path: str | os.PathLike[str]) -> Job:
    """Read and check a job file, without opening its input.

    Args:
        path: The file or its folder, on a disk or in a bucket.

    Raises:
        InputError: Naming each key that is wrong, and its cure.
    """
    url = job_file(path)
    return _validated(read_toml(url), urls.parent(url), f"{url}: ")


def build_job(tables: Mapping[str, Any], folder: str | os.PathLike[str] = ".") -> Job:
    """Check a job that is given as data, as `load_job` checks a file.

    Args:
        tables: The keys and tables of a job file, as nested dictionaries. A path may be a `Path`.
        folder: Where relative paths start.
    """
    return _validated(to_jsonable_python(tables, fallback=_plain), urls.absolute(folder), "")


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _validated(tables: dict[str, Any], folder: str, prefix: str) -> Job:
    try:
        return Job.model_validate(tables, context={"folder": folder})
    except ValidationError as error:
        lines = dict.fromkeys(prefix + _explain(problem) for problem in error.errors())
        raise InputError("\n".join(lines)) from None


def output_of(job: Job | str | os.PathLike[str]) -> str:
    """Find a job's output from the job, its file, the output, or its `public` or `work`."""
    if isinstance(job, Job):
        return job.output
    url = urls.absolute(job)
    is_part = urls.name(url).casefold() in ("public", "work")
    for folder in (url, urls.parent(url)) if is_part else (url,):
        if storage.exists(f"{folder}/work/run.json"):
            return folder
    url = job_file(url)
    output = {key.lower(): value for key, value in read_toml(url).items()}.get("output")
    if not isinstance(output, str):
        raise InputError(f'{url}: output is missing. Add output = "out" above the first table.')
    return urls.absolute(output, base=urls.parent(url))


def job_file(path: str | os.PathLike[str]) -> str:
    url = urls.absolute(path)
    return f"{url}/job.toml" if storage.is_folder(url) else url


def read_toml(url: str) -> dict[str, Any]:
    try:
        if storage.size(url) > _LARGEST_BYTES:
            raise InputError(f"{url} is over 16 MB, so not a job file. teravox init writes one.")
        return parse_toml(decode(storage.read(url), url), url)
    except FileNotFoundError:
        raise InputError(f"{url}: no such file. Check the path.") from None


def _explain(problem: ErrorDetails) -> str:
    names = [part for part in problem["loc"] if isinstance(part, str) and part.isidentifier()]
    where = ".".join(names)
    if problem["type"] == "extra_forbidden":
        unknown = str(problem["loc"][-1])
        return _unknown_key([str(part) for part in problem["loc"][:-1] if part in names], unknown)
    if problem["type"] == "missing":
        return f"{where} is missing, or has too few values. Add it."
    if problem["type"] == "value_error":
        cause = problem["msg"].removeprefix("Value error, ").rstrip(".")
        return f"{where}: {cause}." if where else f"{cause}."
    wanted = problem["msg"].replace("Input should", "it should").replace("tuple", "list in [ ]")
    return f"{where} is {problem['input']!r:.80}, but {wanted[0].lower()}{wanted[1:]}."


def _unknown_key(tables: list[str], key: str) -> str:
    known = _keys_at(tables)
    where = ".".join([*tables, key])
    homes = [name for name in Job.model_fields if [name] != tables and key in _keys_at([name])]
    if tables and key in Job.model_fields and not _keys_at([key]):
        return f"{where} is not a setting. Move {key} above the first table."
    if homes:
        return f"{where} is not a setting. It belongs under [{'] or ['.join(homes)}]."
    if close := difflib.get_close_matches(key, known, n=1):
        return f"{where} is not a setting. Did you mean {close[0]}?"
    return f"{where} is not a setting. The choices here are {', '.join(known)}."


def _keys_at(tables: list[str]) -> list[str]:
    model: type[BaseModel] | None = Job
    for name in tables:
        field = model.model_fields.get(name) if model else None
        model = _model_in(field.annotation) if field else None
    return list(model.model_fields) if model else []


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)
