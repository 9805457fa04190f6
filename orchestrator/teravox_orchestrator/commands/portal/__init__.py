"""The portal's commands, and what they share. Each imports the portal only when it runs."""

from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from sqlalchemy.orm import Session

DEFAULT_DATABASE = "portal.db"
Database = Annotated[
    str,
    typer.Option(envvar="TERAVOX_DATABASE", help="A SQLite file, or postgresql://user@host/name."),
]
DatasetName = Annotated[str, typer.Argument(metavar="DATASET", help="Its name or number.")]


def transaction(database: str, create: bool = False) -> AbstractContextManager["Session"]:
    from teravox_portal.db.database import transaction

    return transaction(database, create)
