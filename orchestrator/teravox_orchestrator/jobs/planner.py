"""From a job to its plan. Each field adds its stages, and checks its input while doing so."""

from teravox.errors import InputError
from teravox.reporting.stages import Finish, Part, public_address
from teravox.stage import WORKER_BYTES, Draft
from teravox_orchestrator.jobs.job import Job
from teravox_orchestrator.jobs.plan import Plan
from teravox_orchestrator.resources import format_bytes

_MIN_BYTES = WORKER_BYTES + 100 * 10**6


def make_plan(job: Job, draft: Draft) -> Plan:
    if draft.memory_bytes < _MIN_BYTES:
        raise InputError(f"--memory must be at least {format_bytes(_MIN_BYTES)}.")
    # Imported by need, since some fields take seconds to load.
    if job.scan or job.volume:
        _plan_volume_job(draft, job)
    if job.darkfield:
        from teravox.darkfield.planning import plan_darkfield

        plan_darkfield(draft, job.darkfield)
    if job.slides:
        from teravox.slides.planning import plan_slides

        plan_slides(draft, job.slides, job.strict)
    if job.sections:
        from teravox.sections.planning import plan_sections

        plan_sections(draft, job.sections, job.atlas)
    return Plan.of(with_report(draft, job.publish.base_url, job.strict), job.strict)


def with_report(draft: Draft, base_url: str | None = None, strict: bool = False) -> Draft:
    parts = tuple(
        Part(folder=one.folder, summary=one.summary_url, has_checks=one.has_checks)
        for one in draft.stages
    )
    if strict:  # All that can be checked before anything is written to `public/` goes first.
        late: set[str] = set()
        for stage in draft.stages:
            if stage.in_place or stage.items or not late.isdisjoint(stage.reads):
                late.add(stage.key)
        draft.stages.sort(key=lambda one: one.key in late)
    # An export is taken down when its stage begins, so those stages come last.
    draft.stages.sort(key=lambda one: bool(one.in_place) and "{tag}" not in one.in_place)
    address = public_address(draft.output, base_url)
    draft.add(
        Finish(
            output=draft.output,
            parts=parts,
            address=address,
            warnings=draft.warnings,
            is_checked=True,
        )
    )
    return draft


def _plan_volume_job(draft: Draft, job: Job) -> None:
    from teravox.publishing.planning import plan_publication

    if job.scan:
        from teravox.tomography.planning import plan_scan

        volume = plan_scan(draft, job.scan, job.flats, job.rings, job.phase, job.reconstruction)
    elif job.volume:
        from teravox.volumes.planning import plan_volume

        volume = plan_volume(draft, job.volume)
    plan_publication(draft, volume, job.publish)
    if job.atlas or job.transform.elastix:
        from teravox.registration.planning import plan_atlas_space

        plan_atlas_space(draft, volume, job.atlas, job.transform, job.registration, job.publish)
    elif job.transform.model_fields_set or job.publish.volumes == ("registered",):
        raise InputError("Nothing says how to warp the volume. Add [atlas] or [transform] elastix.")
