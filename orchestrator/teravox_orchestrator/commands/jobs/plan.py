import json
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.table import Column, Table

from teravox_orchestrator import api
from teravox_orchestrator.commands.options import AsJson, JobFile, Memory
from teravox_orchestrator.commands.progress import format_seconds
from teravox_orchestrator.resources import format_bytes


def command(
    job: JobFile,
    as_json: AsJson = False,
    memory: Memory = None,
    workers: Annotated[
        int | None,
        typer.Option(min=1, help=f"By default the cores here, or {api.FLEET_WORKERS} for a fleet."),
    ] = None,
    prices: Annotated[str | None, typer.Option(help="A TOML file of your own prices.")] = None,
) -> None:
    """Check a job and its input, and estimate its tasks, memory, time and cost. Writes nothing."""
    figures = api.estimate(job, memory, workers, prices)
    if as_json:
        print(json.dumps(figures, indent=1))
    else:
        _print(figures)
    for warning in figures["warnings"]:
        typer.echo(f"Warning: {warning}", err=True)


def _print(figures: dict[str, Any]) -> None:
    titles = ("Tasks", "Memory", "Read", "Written", "Core-hours", "Time")
    table = Table("Stage", *(Column(title, justify="right") for title in titles), box=None)
    for stage in figures["stages"]:
        sizes = (stage[name] for name in ("peak_memory_bytes", "read_bytes", "written_bytes"))
        table.add_row(
            stage["name"],
            f"{stage['tasks']:,}",
            *map(format_bytes, sizes),
            f"{stage['core_hours']:.3f}",
            format_seconds(stage["wall_seconds"]),
        )
    Console(markup=False).print(table)
    size = {name: format_bytes(value) for name, value in figures.items() if name.endswith("_bytes")}
    parts = ", ".join(f"{name} ${cost:,.2f}" for name, cost in figures["cost_parts_usd"].items())
    print(
        f"\nTasks     {figures['tasks']:,}, in workers of {size['memory_bytes']}"
        f"\nBytes     {size['stored_bytes']} stored ({size['published_bytes']} public), "
        f"{size['moved_bytes']} moved in {figures['requests']:,} requests"
        f"\nTime      {figures['core_hours']:.3g} core-hours; "
        f"{format_seconds(figures['wall_seconds'])} on {figures['workers']} workers "
        f"({figures['busy_share']:.0%} busy); "
        f"longest chain {format_seconds(figures['longest_chain_seconds'])}"
        f"\nIn cloud  ${figures['cost_usd']:,.2f} ({parts}), "
        f"then ${figures['hosting_usd_per_month']:,.2f} a month"
        "\nThese are estimates."
    )
    if "changes" in figures:
        # The warning is among the plan's own.
        changes = api.Changes.model_validate(figures["changes"] | {"room_warning": ""})
        if len(changes.stages) < len(figures["stages"]) or changes.lines():
            print(
                f"\nLeft      {len(changes.stages)} of {len(figures['stages'])} stages, "
                f"{changes.core_hours:.3g} core-hours",
                *changes.lines(),
                sep="\n",
            )
