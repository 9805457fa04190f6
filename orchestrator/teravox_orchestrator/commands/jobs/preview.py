from typing import Annotated, Any

import typer

from teravox.errors import InputError
from teravox_orchestrator import api
from teravox_orchestrator.commands.options import JobFile, Memory, Workers
from teravox_orchestrator.commands.progress import exit_with_outcome, shown_progress


def _sweep(example: str) -> Any:
    return typer.Option(metavar="LIST", help=f"Values to try, as in {example}.")


def command(
    job: JobFile,
    delta_beta: Annotated[str | None, _sweep("50,140,400")] = None,
    centre_px: Annotated[str | None, _sweep("295,296.5 or 290:300:2")] = None,
    rings: Annotated[str | None, _sweep("none,detector,mean-projection")] = None,
    ring_sigma_px: Annotated[str | None, _sweep("4,15,50")] = None,
    stripes: Annotated[str | None, _sweep("none,dead,dead+wide+partial")] = None,
    z_px: Annotated[int | None, typer.Option(min=0, help="The slab's middle slice.")] = None,
    workers: Workers = None,
    memory: Memory = None,
) -> None:
    """Reconstruct a slab of 32 slices under several settings, side by side on one page."""
    from teravox.tomography.preview import parse_numbers

    loaded = api.load_job(job)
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
    plan = api.preview_plan(loaded, sweeps, z_px, memory)
    with shown_progress() as progress:
        status = api.run(plan, workers=workers, progress=progress)
    exit_with_outcome(status, job)
    print(f"{plan.output}/index.html")


def _words(text: str) -> list[str]:
    return text.lower().replace(" ", "").split(",")
