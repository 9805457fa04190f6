import json
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.table import Column, Table

from teravox import urls
from teravox_orchestrator.commands.options import AsJson, JobFile, Memory
from teravox_orchestrator.commands.progress import format_seconds
from teravox_orchestrator.jobs.cost import forecast, load_prices
from teravox_orchestrator.jobs.job import load_job
from teravox_orchestrator.jobs.planner import chosen_memory, make_plan
from teravox_orchestrator.workers.memory import (
    CLOUD_BYTES,
    core_count,
    format_bytes,
    laptop_share_bytes,
    parse_bytes,
)

_FLEET = 500


def command(
    job: JobFile,
    as_json: AsJson = False,
    memory: Memory = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help=f"By default the cores here, or {_FLEET} for a fleet.")
    ] = None,
    prices: Annotated[str | None, typer.Option(help="A TOML file of your own prices.")] = None,
) -> None:
    """Check a job and its input, and foresee its tasks, memory, time and cost. Writes nothing."""
    loaded, table = load_job(job), load_prices(prices)
    is_outline = bool(loaded.scan and loaded.scan.outline)
    is_fleet = is_outline or not urls.is_local(loaded.output)
    default_bytes = CLOUD_BYTES if is_fleet else laptop_share_bytes()
    if is_outline:  # its bucket need not exist yet
        memory_bytes = parse_bytes(memory) if memory else default_bytes
    else:
        memory_bytes = chosen_memory(loaded.output, memory, default_bytes)
    plan = make_plan(loaded, memory_bytes)
    figures = forecast(plan, workers or (_FLEET if is_fleet else core_count()), table)
    if as_json:
        print(json.dumps(figures, indent=1))
    else:
        _print(figures)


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
