import sys
import webbrowser
from typing import Annotated

import typer

from teravox import urls
from teravox.reporting.report import links
from teravox.reporting.stages import LOCAL_PORT, read_outcome
from teravox.reporting.viewer import focused
from teravox.summary import Summary
from teravox_orchestrator.commands.options import JobOrOutput
from teravox_orchestrator.commands.progress import print_links
from teravox_orchestrator.commands.results.file_server import (
    LOOPBACK,
    folder_app,
    listen,
    server_of,
)
from teravox_orchestrator.jobs.job import output_of


def command(
    job: JobOrOutput,
    region: Annotated[str | None, typer.Option(help="Go to this name or acronym.")] = None,
    port: Annotated[
        int | None, typer.Option(min=0, max=65535, help=f"By default {LOCAL_PORT}, if it is free.")
    ] = None,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = LOOPBACK,
    allow_origin: Annotated[
        list[str] | None, typer.Option(help="Let a viewer at this origin read the data.")
    ] = None,
    browser: Annotated[bool, typer.Option(help="Open the link, when run from a terminal.")] = True,
) -> None:
    """Serve a local result with Neuroglancer, or print the public links of one in a bucket."""
    output = output_of(job)
    outcome = read_outcome(output)
    summary = _at_region(outcome.summary, output, region) if region else outcome.summary
    if outcome.verdict == "doubtful":
        print("The verdict on this result is doubtful. Its report says why.", file=sys.stderr)
    if outcome.address and not urls.is_local(output):
        print_links(links(summary, outcome.address), whole=bool(region))
        return
    with listen(host, LOCAL_PORT if port is None else port, or_any=port is None) as listener:
        found = links(summary, f"http://{host}:{listener.getsockname()[1]}")
        print_links(found, whole=bool(region))
        print("Serving until Ctrl-C.", file=sys.stderr)
        if browser and sys.stdout.isatty():
            webbrowser.open(found.get("registered") or list(found.values())[-1])
        server_of(folder_app(f"{output}/public", host, tuple(allow_origin or ()))).run([listener])


def _at_region(summary: Summary, output: str, name: str) -> Summary:
    from teravox.atlas.files import find_region

    found = find_region(f"{output}/public", name)
    return focused(summary, "annotation", found.ids, found.point_um)
