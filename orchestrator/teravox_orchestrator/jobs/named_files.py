"""The files, folders and globs that a job or its stored plan names as input."""

from collections.abc import Iterator
from typing import Any

from teravox_orchestrator.jobs.job import Job
from teravox_orchestrator.jobs.plan import Plan

_NOT_INPUT = ("output", "dataset", "datasets", "base_url", "address", "warnings", "extra")
"""Keys whose text may look like a location. A dataset's path is within an HDF5 file."""


def named_by_job(job: Job) -> set[str]:
    return set(_locations(job.model_dump(mode="json")))


def named_by_plan(plan: Plan) -> set[str]:
    """List what planning pinned, and what the stages name, as an older plan pinned nothing."""
    pinned, own = plan.inputs, tuple(f"{plan.output}/{part}/" for part in ("work", "public"))
    found = {*pinned.files, *pinned.others, *pinned.folders, *pinned.globs}
    found.update(_locations([stage.fields for stage in plan.stages]))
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
