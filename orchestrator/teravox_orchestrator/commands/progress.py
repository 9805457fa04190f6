"""A run's status on a terminal, or as plain lines in a log."""

import itertools
import shlex
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

import typer
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from teravox import urls
from teravox.checks import failed_names, tally
from teravox.errors import InputError
from teravox_orchestrator.runs.changes import Changes
from teravox_orchestrator.runs.control import Announce
from teravox_orchestrator.runs.status import Progress, StageStatus, Status

_LOG_SECONDS = 30
_MAX_ROWS = 24


def format_seconds(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:,.1f} h"


def _left(seconds: float | None) -> str:
    return "" if seconds is None else f"about {format_seconds(seconds)} left"


def _line(stage: StageStatus) -> str:
    after = "done" if stage.state == "done" else _left(stage.seconds_left)
    return f"{stage.name}: {stage.done:,}/{stage.tasks:,} {after}".rstrip()


def render(status: Status) -> RenderableType:
    table = Table.grid(padding=(0, 2))
    finished = sum(stage.state == "done" for stage in status.stages)
    first = max(0, min(finished - _MAX_ROWS // 2, len(status.stages) - _MAX_ROWS))
    for stage in itertools.islice(status.stages, first, first + _MAX_ROWS):
        style = {"waiting": "dim", "running": "bold", "done": ""}[stage.state]
        table.add_row(
            Text(stage.name, style),
            ProgressBar(max(1, stage.tasks), stage.done if stage.tasks else 1, width=24),
            Text(f"{stage.done:,}/{stage.tasks:,}", style, justify="right"),
            "done" if stage.state == "done" else _left(stage.seconds_left),
        )
    whole = f"{status.state}: {finished} of {len(status.stages)} stages"
    times = (whole, f"{format_seconds(status.seconds)} so far", _left(status.seconds_left))
    if status.state != "running":
        times = (whole, f"after {format_seconds(status.seconds)}", "")
    doubts = [Text(_doubt(status), "red")] * (status.state == "running" and bool(_doubt(status)))
    return Group(table, Text(", ".join(filter(None, times))), *doubts)


def _doubt(status: Status) -> str:
    failed = failed_names(status.checks)
    return failed and f"Failed checks so far: {failed}. teravox status gives the evidence."


@contextmanager
def shown_progress() -> Iterator[Progress]:
    """Give a callback that shows a status on standard error: live bars, or lines for a log."""
    console, reported, last_line_at = Console(stderr=True), 0, time.monotonic()
    doubt = ""

    def log(status: Status) -> None:
        nonlocal reported, last_line_at, doubt
        for stage in status.stages[reported:]:
            if stage.state == "done":
                reported += 1
            elif stage.state == "waiting" or time.monotonic() - last_line_at < _LOG_SECONDS:
                break
            console.out(_line(stage), highlight=False)
            last_line_at = time.monotonic()
        if status.state == "running" and _doubt(status) != doubt:
            console.out(doubt := _doubt(status), highlight=False)

    if console.is_terminal:
        live = Live(console=console, auto_refresh=False)

        def show(status: Status) -> None:
            live.start()  # only now, after any question
            live.update(render(status), refresh=True)

        try:
            yield show
        finally:
            live.stop()
    else:
        yield log


def announcer(yes: bool = False) -> Announce:
    """Give a callback that lists what a run will change, and asks at a terminal if in doubt."""

    def announce(changes: Changes) -> None:
        for line in changes.lines():
            print(line, file=sys.stderr)
        if changes.from_other_input and not yes and sys.stdin and sys.stdin.isatty():
            print("Replace it? [y/N] ", end="", file=sys.stderr, flush=True)
            if sys.stdin.readline().strip().lower() not in ("y", "yes"):
                raise InputError("Nothing was changed. To keep both, give the job another output.")

    return announce


def exit_with_outcome(status: Status, job: str) -> None:
    """Print the outcome, and exit with its status unless that is 0."""
    print_outcome(status, job)
    if status.exit_status:
        raise typer.Exit(status.exit_status)


def print_outcome(status: Status, job: str) -> None:
    """Print links and then the verdict to standard output, and errors to standard error."""
    errors = Console(stderr=True)
    for warning in status.warnings:
        errors.out(f"Warning: {warning}", style="yellow", highlight=False)
    if status.state in ("failed", "cancelled"):
        errors.out(status.cause or "The run was cancelled.", style="red", highlight=False)
    print_links(status.links)
    if status.links and urls.is_local(status.output):
        command = f"teravox view {shlex.quote(job)}"
        print(f"\nThe result is in {status.output}. To open these links: {command}")
    print_verdict(status)


def print_verdict(status: Status) -> None:
    console = Console(highlight=False)
    for check in (one for one in status.checks if one.failed):
        console.out(f"\nFailed check: {check.name}", style="bold red")
        for line in (check.finding, check.advice, check.picture and f"Evidence: {check.picture}"):
            if line:
                console.out(f"  {line}")
    if status.verdict:
        style = "bold green" if status.verdict == "passed" else "bold red"
        console.out(f"\nVerdict: {status.verdict} ({tally(status.checks)}).", style=style)
    elif status.links:
        console.out(
            "\nNo verdict: work of an earlier Teravox was not checked. A new output would be."
        )
    elif status.checks:
        console.out(f"\nNo verdict yet ({tally(status.checks)}).")


def print_links(links: dict[str, str], whole: bool = False) -> None:
    """Print links. A state with an atlas's colours fills a screen, so a terminal gets it short."""
    for name, link in links.items():
        if "#!" in link and sys.stdout.isatty() and not whole:
            link = f"{links['report']}?open={name}"
        print(f"{name}: {link}", flush=True)
