import sys
import webbrowser
from typing import Annotated

import typer

from teravox import urls
from teravox.reporting.report import links
from teravox.reporting.stages import LOCAL_PORT, read_outcome
from teravox_orchestrator.file_server import LOOPBACK, folder_app, listen, server_of
from teravox_orchestrator.job import output_of
from teravox_orchestrator.options import JobOrOutput
from teravox_orchestrator.progress import print_links


def command(
    job: JobOrOutput,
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
    summary = outcome.summary
    if outcome.address and not urls.is_local(output):
        print_links(links(summary, outcome.address))
        return
    with listen(host, LOCAL_PORT if port is None else port, or_any=port is None) as listener:
        found = links(summary, f"http://{host}:{listener.getsockname()[1]}")
        print_links(found)
        print("Serving until Ctrl-C.", file=sys.stderr)
        if browser and sys.stdout.isatty():
            webbrowser.open(found.get("registered") or list(found.values())[-1])
        server_of(folder_app(f"{output}/public", host, tuple(allow_origin or ()))).run([listener])
