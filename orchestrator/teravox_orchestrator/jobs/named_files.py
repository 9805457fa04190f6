"""The files, folders and globs that a job or its stored plan names as input."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from teravox.errors import InputError
from teravox_orchestrator.jobs.job import Job
from teravox_orchestrator.jobs.plan import Plan

_NOT_INPUT = ("output", "dataset", "datasets", "base_url", "address", "warnings", "extra")
"""Keys whose text may look like a location. A dataset's path is within an HDF5 file."""


def named_by_job(job: Job) -> set[str]:
    """List every location in the job, and the files that those refer to."""
    named = set(_locations(job.model_dump(mode="json")))
    for url in list(named):
        with suppress(InputError, OSError):
            named.update(_referred_to(url, job))
    return named


def named_by_plan(plan: Plan) -> set[str]:
    """List every location in the stages' fields, but for the plan's own output."""
    own = tuple(f"{plan.output}/{part}/" for part in ("work", "public"))
    found = _locations([stage.fields for stage in plan.stages])
    return {url for url in found if not f"{url}/".startswith(own) and url != plan.output}


def _locations(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        if value.get("numbering"):  # a numbered series of frames
            yield f"{value['file']}[0-9]*{value['numbering'][1]}"
            return
        value = [inner for key, inner in value.items() if key not in _NOT_INPUT]
    if isinstance(value, list):
        for item in value:
            yield from _locations(item)
    elif isinstance(value, str) and value != "/" and value.startswith(("/", "s3://", "gs://")):
        yield value


def _referred_to(url: str, job: Job) -> list[str]:
    if url == job.transform.elastix:
        from teravox.warping.files import elastix_files

        return elastix_files(url)
    if job.sections and url == job.sections.series:
        from teravox.sections.files.series import images_beside, read_series

        return images_beside(url, read_series(url))
    if url.lower().endswith(".nhdr"):
        from teravox.volumes.files import inspect_volume

        return list(inspect_volume(url).files)
    return []
