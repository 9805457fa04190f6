from typing import Annotated, Any

import typer
from pydantic import ValidationError

from teravox.errors import InputError
from teravox.stage import Draft
from teravox_orchestrator.commands.options import JobFile, Memory, Workers
from teravox_orchestrator.commands.progress import print_outcome
from teravox_orchestrator.jobs.job import Job, load_job
from teravox_orchestrator.jobs.plan import Plan
from teravox_orchestrator.jobs.planner import chosen_memory
from teravox_orchestrator.runs.receipts import Receipts
from teravox_orchestrator.workers.local import run_here
from teravox_orchestrator.workers.memory import laptop_share_bytes

_SLICES = 32
_TABLES = ("scan", "flats", "rings", "phase", "reconstruction")


def _sweep(example: str) -> Any:
    return typer.Option(metavar="LIST", help=f"Values to try, as in {example}.")


def command(
    job: JobFile,
    delta_beta: Annotated[str | None, _sweep("50,140,400")] = None,
    centre_px: Annotated[str | None, _sweep("295,296.5 or 290:300:2")] = None,
    rings: Annotated[str | None, _sweep("none,detector,mean-projection")] = None,
    ring_sigma_px: Annotated[str | None, _sweep("4,15,50")] = None,
    stripes: Annotated[str | None, _sweep("none,dead,dead+wide+partial")] = None,
    z_px: Annotated[int | None, typer.Option(min=0, help="The stripe's middle slice.")] = None,
    workers: Workers = None,
    memory: Memory = None,
) -> None:
    """Reconstruct a stripe of 32 slices under several settings, side by side on one page."""
    from teravox.tomography.preview import combinations, parse_numbers

    loaded = load_job(job)
    if loaded.scan is None or loaded.scan.outline:
        raise InputError(f"{job}: a preview needs raw frames. Give [scan] with files = […].")
    sweeps: dict[str, list[Any]] = {}
    if delta_beta is not None:
        sweeps["phase.method"] = ["ctf" if loaded.phase.method == "ctf" else "paganin"]
        sweeps["phase.delta_beta"] = parse_numbers(delta_beta, "--delta-beta")
    if centre_px is not None:
        sweeps["scan.centre_px"] = parse_numbers(centre_px, "--centre-px")
    if rings is not None:
        sweeps["rings.method"] = _words(rings)
    if ring_sigma_px is not None:
        sweeps["rings.sigma_px"] = parse_numbers(ring_sigma_px, "--ring-sigma-px")
    if stripes is not None:
        kinds = _words(stripes)
        sweeps["rings.stripes"] = [() if k == "none" else tuple(k.split("+")) for k in kinds]
    output = f"{loaded.output}/preview"
    draft = Draft(output, chosen_memory(output, memory, laptop_share_bytes()))
    status = run_here(_plan(draft, loaded, combinations(sweeps or _usual(loaded)), z_px), workers)
    print_outcome(status, job)
    if status.exit_status:
        raise typer.Exit(status.exit_status)
    print(f"{output}/index.html")


def _words(text: str) -> list[str]:
    return text.lower().replace(" ", "").split(",")


def _usual(job: Job) -> dict[str, list[Any]]:
    if (given := job.phase.delta_beta) and job.phase.method in ("paganin", "ctf"):
        return {"phase.delta_beta": [given * factor for factor in (0.25, 0.5, 1, 2, 4)]}
    return {"rings.method": ["none", "detector", "mean-projection"]}


def _changed(job: Job, change: dict[str, Any]) -> list[Any]:
    """The tables that say how to reconstruct, with the change made and checked."""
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


def _plan(draft: Draft, job: Job, changes: list[dict[str, Any]], z_px: int | None) -> Plan:
    from teravox.tomography.planning import plan_projections
    from teravox.tomography.preview import job_lines
    from teravox.tomography.stages.preview import PreviewPage, PreviewSlab
    from teravox.tomography.stages.reconstruct.slicing import Slicing

    uncropped = {f"reconstruction.crop_{axis}_px": None for axis in "xyz"}
    trial = Draft(draft.output, 2**60)  # Only to count the slices; the whole need not fit.
    depth = plan_projections(trial, *_changed(job, changes[0] | uncropped)).rows
    if z_px is None:
        top, bottom = job.reconstruction.crop_z_px or (0, depth)
        z_px = (top + min(bottom, depth)) // 2
    elif z_px >= depth:
        raise InputError(f"--z-px {z_px}: the volume has slices 0 to {depth - 1}.")
    first = max(0, min(z_px - _SLICES // 2, depth - _SLICES))
    slices, variants = (first, min(first + _SLICES, depth)), []
    for change in changes:
        tables = _changed(job, change | uncropped | {"reconstruction.crop_z_px": slices})
        _, _, rings, _, reconstruction = tables
        slicing = Slicing.of(plan_projections(draft, *tables), rings, reconstruction)
        stripe = draft.add(PreviewSlab(output=draft.output, slicing=slicing))
        draft.require(stripe.estimate().memory_bytes, "The preview")
        variants.append((job_lines(change), stripe.pictures_url))
    summaries = tuple(Receipts(draft.output, stage.key).summary_url for stage in draft.stages)
    draft.add(
        PreviewPage(
            output=draft.output, variants=tuple(variants), slices=slices, summaries=summaries
        )
    )
    return Plan.of(draft)
