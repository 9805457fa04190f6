"""`teravox portal labels` and `terms`: import and export."""

import os
from typing import Annotated

import typer

from teravox import storage, urls
from teravox_orchestrator.commands.options import Overwrite
from teravox_orchestrator.commands.portal import (
    DEFAULT_DATABASE,
    Database,
    DatasetName,
    transaction,
)
from teravox_orchestrator.commands.targets import replacing

OneSlide = Annotated[str | None, typer.Option(metavar="NAME", help="One slide of the dataset.")]

labels = typer.Typer(no_args_is_help=True, help="Labels as CSV or GeoJSON.")
terms = typer.Typer(no_args_is_help=True, help="The hierarchy of terms.")


@labels.command("import")
def import_labels(
    dataset: DatasetName, file: str, slide: OneSlide = None, database: Database = DEFAULT_DATABASE
) -> None:
    """Add the labels of a CSV or GeoJSON file. Those that name no slide go on --slide."""
    from teravox_portal.catalogue.datasets import find_dataset
    from teravox_portal.labels.exchange import labels as files

    with transaction(database) as session:
        row, data = find_dataset(session, dataset), storage.read(urls.absolute(file))
        done = files.import_labels(session, row, data, file, slide)
    print(f"Added {done.added:,} labels; {done.known:,} were there already.")


@labels.command("export")
def export_labels(
    dataset: DatasetName,
    file: Annotated[str, typer.Argument(help="Ends in .csv or .geojson.")],
    slide: OneSlide = None,
    database: Database = DEFAULT_DATABASE,
    overwrite: Overwrite = False,
) -> None:
    """Write a dataset's labels to a file."""
    from teravox_portal.catalogue.datasets import find_dataset
    from teravox_portal.labels.exchange import labels as files

    url = urls.absolute(file)
    with replacing(url, overwrite, inputs=[_path(database)]), transaction(database) as session:
        files.export_file(session, find_dataset(session, dataset), url, slide)


@terms.command("import")
def import_terms(file: str, database: Database = DEFAULT_DATABASE) -> None:
    """Add the terms of a CSV file, of Allen's JSON ontology or of an ITK-SNAP .label file."""
    from teravox_portal.labels.exchange.terms import import_file

    with transaction(database, create=True) as session:
        done = import_file(session, urls.absolute(file))
    print(f"Added {done.added:,} terms; {done.known:,} were there already.")


@terms.command("export")
def export_terms(
    file: str, database: Database = DEFAULT_DATABASE, overwrite: Overwrite = False
) -> None:
    """Write all terms as CSV."""
    from teravox_portal.labels.exchange.terms import as_csv

    url = urls.absolute(file)
    with replacing(url, overwrite, inputs=[_path(database)]), transaction(database) as session:
        storage.write(url, as_csv(session))


def _path(database: str) -> str:
    return os.path.abspath(os.path.expanduser(database.removeprefix("sqlite:///")))
