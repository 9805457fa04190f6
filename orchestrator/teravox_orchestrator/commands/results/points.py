"""`teravox points`: carry coordinates between the sample and the atlas."""

import sys
from enum import StrEnum
from typing import Annotated

import typer

from teravox import storage, urls
from teravox.errors import InputError
from teravox.formats import text
from teravox_orchestrator.commands.options import JobOrOutput
from teravox_orchestrator.jobs.job import output_of
from teravox_orchestrator.runs.ownership import Inventory
from teravox_orchestrator.runs.state import RunState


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
    try:
        data = sys.stdin.buffer.read() if file == "-" else storage.read(urls.absolute(file))
    except (FileNotFoundError, IsADirectoryError):
        raise InputError(f"{file}: no such file. Give a CSV file with x, y and z.") from None
    table = text.parse_table(text.decode(data, file), file)
    sys.stdout.write(text.csv_text(mapped_points(output_of(job), table, to.value)))


def mapped_points(output: str, table: text.TextTable, to: str) -> list[list[str | int]]:
    """Map a table with the last transform of the published result, whichever release wrote it."""
    from teravox.registration.files.mapping import mapped_table
    from teravox.registration.stages.fit import TransformStage
    from teravox.registration.stages.labels import PublishAnnotation

    plan = Inventory(output).published_plan() or RunState(output).last_plan()
    if not (found := plan.find(TransformStage)):
        raise InputError(
            "This job has no transform. Add [atlas] or [transform] elastix, and run it."
        )
    return mapped_table(
        table,
        to == "atlas",
        f"{output}/work/stages/{found[-1].key}/transform.npz",
        found[-1].fields["fixed"]["voxel_size_um"],
        f"{output}/public" if plan.find(PublishAnnotation) else None,
    )
