"""`teravox portal add`, `adopt`, `list` and `remove`: the catalogue's datasets."""

import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

from teravox import urls
from teravox_orchestrator.commands.options import JobOrOutput
from teravox_orchestrator.commands.portal import (
    DEFAULT_DATABASE,
    Database,
    DatasetName,
    transaction,
)

if TYPE_CHECKING:
    from teravox_portal.catalogue.ingest import IngestResult
    from teravox_portal.catalogue.schemas import DatasetFacts


Fact = Annotated[str | None, typer.Option(metavar="TEXT")]
Relay = Annotated[
    bool, typer.Option("--relay", help="Serve a private bucket's files through the portal.")
]


app = typer.Typer()


def _facts(**given: Any) -> "DatasetFacts":
    from teravox_portal.catalogue.schemas import DatasetFacts
    from teravox_portal.labels.exchange.parsing import error_context

    with error_context("The dataset's options"):
        return DatasetFacts(**given)


def _report(added: "IngestResult") -> None:
    row = added.dataset
    print(f"{row.name}: {len(row.slides)} slides, {len(row.volumes)} volumes or tracts.")
    for warning in added.warnings:
        print(warning, file=sys.stderr)


@app.command()
def add(
    job: JobOrOutput,
    name: Fact = None,
    species: Fact = None,
    stain: Fact = None,
    plane: Fact = None,
    credit: Fact = None,
    relay: Relay = False,
    database: Database = DEFAULT_DATABASE,
) -> None:
    """Add a finished job's slides, volumes and tracts, or bring them up to date."""
    from teravox_orchestrator.jobs.job import output_of
    from teravox_portal.catalogue.ingest import add_job

    facts = _facts(name=name, species=species, stain=stain, plane=plane, credit=credit)
    output = output_of(job)
    with transaction(database, create=True) as session:
        _report(add_job(session, output, facts, relay))


@app.command()
def adopt(
    folder: Annotated[str, typer.Argument(help="A Zoomify folder, or a folder of them.")],
    name: Fact = None,
    species: Fact = None,
    stain: Fact = None,
    plane: Fact = None,
    credit: Fact = None,
    pixel_size_um: Annotated[float | None, typer.Option(min=1e-4, max=1e4)] = None,
    relay: Relay = False,
    database: Database = DEFAULT_DATABASE,
) -> None:
    """Add existing Zoomify folders where they lie, without copying a tile."""
    from teravox_portal.catalogue.ingest import adopt_zoomify

    facts = _facts(name=name, species=species, stain=stain, plane=plane, credit=credit)
    with transaction(database, create=True) as session:
        _report(adopt_zoomify(session, urls.absolute(folder), facts, pixel_size_um, relay))


@app.command("list")
def list_datasets(database: Database = DEFAULT_DATABASE) -> None:
    """Print each dataset's number, name and count of slides."""
    from teravox_portal.catalogue import datasets

    with transaction(database) as session:
        for dataset in datasets.list_datasets(session):
            print(f"{dataset.id}\t{dataset.name}\t{dataset.slide_count}")


@app.command()
def remove(
    dataset: DatasetName,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask.")] = False,
    database: Database = DEFAULT_DATABASE,
) -> None:
    """Take a dataset out of the catalogue, with its labels and anchors. Its files stay."""
    from teravox_portal.catalogue.datasets import find_dataset, label_counts

    with transaction(database) as session:
        row = find_dataset(session, dataset)
        if not yes:
            count = sum(label_counts(session, row).values())
            typer.confirm(f"Remove {row.name} and its {count:,} labels?", abort=True)
        session.delete(row)
