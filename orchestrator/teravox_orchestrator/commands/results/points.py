"""`teravox points`: carry coordinates between the sample and the atlas."""

import sys
from enum import StrEnum
from typing import Annotated

import typer

from teravox_orchestrator.commands.options import JobOrOutput


class Space(StrEnum):
    atlas = "atlas"
    sample = "sample"


def command(
    job: JobOrOutput,
    file: Annotated[
        str, typer.Argument(help="CSV with x, y and z in millimetres, or - for standard input.")
    ],
    to: Annotated[Space, typer.Option(case_sensitive=False, help="The space to carry them to.")],
) -> None:
    """Print points in the other space, with the region that each lies in."""
    from teravox import storage, urls
    from teravox.errors import InputError
    from teravox.formats import text
    from teravox.registration.files.mapping import mapped_table
    from teravox_orchestrator.jobs.job import output_of
    from teravox_orchestrator.runs.state import stored_plan

    try:
        data = sys.stdin.buffer.read() if file == "-" else storage.read(urls.absolute(file))
    except (FileNotFoundError, IsADirectoryError):
        raise InputError(f"{file}: no such file. Give a CSV file with x, y and z.") from None
    table = text.parse_table(text.decode(data, file), file)
    rows = mapped_table(
        stored_plan(output_of(job)), table, "atlas" if to is Space.atlas else "sample"
    )
    sys.stdout.write(text.csv_text(rows))
