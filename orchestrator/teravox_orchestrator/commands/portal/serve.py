from typing import Annotated

import typer

from teravox_orchestrator.commands.portal import DEFAULT_DATABASE, Database, datasets


def command(
    jobs: Annotated[
        list[str] | None, typer.Argument(metavar="[JOB]...", help="Finished jobs to add first.")
    ] = None,
    database: Database = DEFAULT_DATABASE,
    host: Annotated[str, typer.Option(help="0.0.0.0 lets other machines in.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any that is free.")] = 8000,
    private: Annotated[bool, typer.Option("--private", help="Reading needs a login too.")] = False,
    site: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A host name under which a proxy shows the portal."),
    ] = None,
) -> None:
    """Start the portal: the catalogue, the slide viewer, labels and anchoring."""
    from starlette.middleware.trustedhost import TrustedHostMiddleware

    from teravox_orchestrator.commands.results.file_server import LOOPBACK, listen, server_of
    from teravox_portal.app import create_app
    from teravox_portal.db.database import open_database

    for job in jobs or ():
        datasets.add(job, database=database)
    app = create_app(open_database(database), private)
    if site or host in (LOOPBACK, "localhost"):
        # Or any website could point a name of its own at this machine, and read the portal.
        hosts = [LOOPBACK, "localhost", *(site or ())]
        app.add_middleware(TrustedHostMiddleware, allowed_hosts=hosts)
    with listen(host, port) as listener:
        print(f"The portal is at http://{host}:{listener.getsockname()[1]}/", flush=True)
        server_of(app).run([listener])
