"""Arguments that several commands share."""

from typing import Annotated

import typer

JobFile = Annotated[str, typer.Argument(metavar="JOB", help="The job file.")]
JobOrOutput = Annotated[str, typer.Argument(metavar="JOB", help="The job file, or its output.")]
Memory = Annotated[
    str | None,
    typer.Option(
        metavar="SIZE",
        help="What one worker may hold, such as 4GB. By default the same as in the last run.",
    ),
]
Workers = Annotated[int | None, typer.Option(min=1, help="By default, one for each core.")]
QueueUrl = Annotated[
    str, typer.Option("--queue", envvar="TERAVOX_QUEUE", help="sqs://name or fq://folder.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Yes = Annotated[
    bool, typer.Option("--yes", "-y", help="Replace a result of other input without asking.")
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace a file that is not as Teravox left it.")
]
