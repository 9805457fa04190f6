"""Export a job's serial sections as QuickNII does, and convert series descriptors."""

from datetime import datetime
from typing import Annotated

import typer

from teravox.errors import InputError
from teravox_orchestrator.commands.targets import require_safe

app = typer.Typer(
    help="Export serial sections, and convert their descriptors.", no_args_is_help=True
)


@app.command()
def export(
    job: Annotated[str, typer.Argument(help="A finished job with a sections table.")],
    to: Annotated[str | None, typer.Option(help="Absent: beside the series or the job.")] = None,
) -> None:
    """Write QuickNII's dated folder, Slices-YYYYMMDDHHmmSS, and print where it is."""
    from teravox import storage, urls
    from teravox.reporting.stages import read_outcome
    from teravox.sections.export import dated_name, quicknii_folder
    from teravox.sections.files.atlases import load_atlas
    from teravox.sections.files.series import read_series
    from teravox.sections.records import FOLDER
    from teravox_orchestrator.jobs.job import load_job

    loaded = load_job(job)
    if loaded.sections is None or FOLDER not in read_outcome(loaded.output).summary.result:
        raise InputError(f"{job} has published no sections. Give it a [sections] table and run it.")
    published = f"{loaded.output}/public/{FOLDER}"
    beside = urls.parent(loaded.sections.series or urls.absolute(job))
    folder = urls.join(urls.absolute(to or beside), dated_name(datetime.now()))
    # QuickNII's own place is beside the series, which may be among the images.
    require_safe(folder, job if to else None)
    if storage.exists(folder):
        raise InputError(f"{folder} exists. Export again in a second.")
    series, atlas = read_series(f"{published}/series.json"), load_atlas(f"{published}/atlas")
    for name, data in quicknii_folder(series, atlas):
        storage.write(urls.join(folder, name), data)
    typer.echo(folder)


@app.command()
def convert(
    source: Annotated[str, typer.Argument(help="QuickNII, VisuAlign, WebAlign or DeepSlice.")],
    target: Annotated[str, typer.Argument(help="A new .json, .xml, .waln or .csv file.")],
    verified: Annotated[bool, typer.Option("--verified", help="Leave out estimates.")] = False,
) -> None:
    """Write a descriptor in another format, keeping the fields that Teravox does not know."""
    from teravox import storage, urls
    from teravox.sections.descriptors import FORMATS, format_series
    from teravox.sections.files.series import read_series

    url = urls.absolute(target)
    format = next((one for one in FORMATS if url.lower().endswith(f".{one}")), None)
    if format is None:
        raise InputError(f"{target}: end the name in one of .{', .'.join(FORMATS)}.")
    if storage.exists(url):
        raise InputError(f"{target} exists, and may hold anchors. Name a new file.")
    require_safe(url)
    series = read_series(urls.absolute(source))
    if format == "csv" and any(section.markers for section in series.sections):
        typer.echo("DeepSlice's table has no place for markers, so they are left out.", err=True)
    storage.write(url, format_series(series, format, estimates=not verified))
