"""The plan of a preview: a few slices under each of several settings."""

from typing import Any

from pydantic import ValidationError

from teravox.errors import InputError
from teravox.stage import Draft
from teravox_orchestrator.jobs.job import Job
from teravox_orchestrator.jobs.plan import Plan

_SLICES = 32
_TABLES = ("scan", "flats", "rings", "phase", "reconstruction")


def _usual(job: Job) -> dict[str, list[Any]]:
    if (given := job.phase.delta_beta) and job.phase.method in ("paganin", "ctf"):
        return {"phase.delta_beta": [given * factor for factor in (0.25, 0.5, 1, 2, 4)]}
    return {"rings.method": ["none", "detector", "mean-projection"]}


def _changed(job: Job, change: dict[str, Any]) -> list[Any]:
    """Return the tables that say how to reconstruct, with the change made and checked."""
    tables = []
    for name in _TABLES:
        table = getattr(job, name)
        own = {key.split(".")[1]: v for key, v in change.items() if key.startswith(f"{name}.")}
        try:
            tables.append(table.model_validate(table.model_dump(exclude_unset=True) | own))
        except ValidationError as error:
            problem = error.errors()[0]
            where = ".".join([name, *map(str, problem["loc"][:1])])
            raise InputError(f"{where} cannot be {problem['input']!r}: {problem['msg']}.") from None
    return tables


def plan_preview(job: Job, sweeps: dict[str, list[Any]], z_px: int | None, draft: Draft) -> Plan:
    from teravox.tomography.planning import plan_projections
    from teravox.tomography.preview import combinations, job_lines
    from teravox.tomography.stages.preview import PreviewPage, PreviewSlab
    from teravox.tomography.stages.reconstruct.slicing import Slicing

    changes = combinations(sweeps or _usual(job))
    uncropped = {f"reconstruction.crop_{axis}_px": None for axis in "xyz"}
    unsized = Draft(draft.output, 2**60)  # Only to count the slices; the whole need not fit.
    depth = plan_projections(unsized, *_changed(job, changes[0] | uncropped)).rows
    if z_px is None:
        top, bottom = job.reconstruction.crop_z_px or (0, depth)
        z_px = (top + min(bottom, depth)) // 2
    elif z_px >= depth:
        raise InputError(f"--z-px {z_px}: the volume has slices 0 to {depth - 1}.")
    first = max(0, min(z_px - _SLICES // 2, depth - _SLICES))
    slices, variants = (first, min(first + _SLICES, depth)), []
    checked_by = []
    for change in changes:
        tables = _changed(job, change | uncropped | {"reconstruction.crop_z_px": slices})
        _, _, rings, _, reconstruction = tables
        own = Draft(draft.output, draft.memory_bytes)
        slicing = Slicing.of(plan_projections(own, *tables), rings, reconstruction)
        slab = own.add(PreviewSlab(output=draft.output, slicing=slicing), "The preview")
        checked_by.append(tuple(draft.add(stage).summary_url for stage in own.stages))
        variants.append((job_lines(change), slab.pictures_url))
    # A setting that is only there for comparison casts no doubt on the job's own.
    as_given = [table.model_dump() for table in _changed(job, {})]
    judged = [
        urls
        for urls, change in zip(checked_by, changes, strict=True)
        if [table.model_dump() for table in _changed(job, change)] == as_given
    ]
    page = PreviewPage(
        output=draft.output,
        variants=tuple(variants),
        slices=slices,
        summaries=tuple(stage.summary_url for stage in draft.stages),
        checked_by=tuple(checked_by),
        judged=judged[0] if judged else (),
        warnings=draft.warnings,
    )
    draft.add(page)
    plan = Plan.of(draft)
    stages = (
        planned.model_copy(update={"is_judged": not judged or stage.summary_url in page.judged})
        for planned, stage in zip(plan.stages, draft.stages, strict=True)
    )
    return plan.model_copy(update={"stages": tuple(stages)})
