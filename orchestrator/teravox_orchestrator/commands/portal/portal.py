"""`teravox portal`: what the portal holds, and who may write to it."""

import secrets
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from teravox import storage, urls
from teravox.errors import InputError
from teravox_orchestrator.commands.options import JobOrOutput

if TYPE_CHECKING:
    from sqlalchemy.orm import Session

    from teravox_portal.intake import Added
    from teravox_portal.schemas import DatasetFacts

DEFAULT_DATABASE = "portal.db"

Database = Annotated[
    str,
    typer.Option(envvar="TERAVOX_DATABASE", help="A SQLite file, or postgresql://user@host/name."),
]
Fact = Annotated[str | None, typer.Option(metavar="TEXT")]
Relay = Annotated[
    bool, typer.Option("--relay", help="Serve a private bucket's files through the portal.")
]
DatasetName = Annotated[str, typer.Argument(metavar="DATASET", help="Its name or number.")]
OneSlide = Annotated[str | None, typer.Option(metavar="NAME", help="One slide of the dataset.")]

app = typer.Typer(no_args_is_help=True, help="Manage the portal's datasets, labels and users.")


def _group(name: str, purpose: str) -> typer.Typer:
    app.add_typer(group := typer.Typer(no_args_is_help=True, help=purpose), name=name)
    return group


labels = _group("labels", "Labels as CSV or GeoJSON.")
terms = _group("terms", "The hierarchy of terms.")
users = _group("users", "Those who may write.")
tokens = _group("tokens", "Keys with which scripts write.")


@contextmanager
def _catalogue(database: str, create: bool = False) -> Iterator["Session"]:
    """One transaction. A mistyped path must not quietly become an empty catalogue."""
    from sqlalchemy.orm import Session

    from teravox_portal.database import open_database

    if not create and "://" not in database and not Path(database).expanduser().exists():
        raise InputError(f"{database}: there is no catalogue here. Name it with --database.")
    engine = open_database(database)
    try:
        with Session(engine) as session, session.begin():
            yield session
    finally:
        engine.dispose()


def _facts(**given: Any) -> "DatasetFacts":
    from teravox_portal.exchange.reading import blaming
    from teravox_portal.schemas import DatasetFacts

    with blaming("The dataset's options"):
        return DatasetFacts(**given)


def _report(added: "Added") -> None:
    dataset = added.dataset
    print(
        f"{dataset.name}: {len(dataset.slides)} slides, {len(dataset.volumes)} volumes or tracts."
    )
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
    from teravox_portal.intake import add_job

    facts = _facts(name=name, species=species, stain=stain, plane=plane, credit=credit)
    output = output_of(job)
    with _catalogue(database, create=True) as session:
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
    from teravox_portal.intake import adopt_zoomify

    facts = _facts(name=name, species=species, stain=stain, plane=plane, credit=credit)
    with _catalogue(database, create=True) as session:
        _report(adopt_zoomify(session, urls.absolute(folder), facts, pixel_size_um, relay))


@app.command("list")
def list_datasets(database: Database = DEFAULT_DATABASE) -> None:
    """Print each dataset's number, name and count of slides."""
    from teravox_portal import catalogue

    with _catalogue(database) as session:
        for dataset in catalogue.list_datasets(session):
            print(f"{dataset.id}\t{dataset.name}\t{dataset.slide_count}")


@app.command()
def remove(
    dataset: DatasetName,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask.")] = False,
    database: Database = DEFAULT_DATABASE,
) -> None:
    """Take a dataset out of the catalogue, with its labels and anchors. Its files stay."""
    from teravox_portal.catalogue import find_dataset, label_counts

    with _catalogue(database) as session:
        row = find_dataset(session, dataset)
        if not yes:
            count = sum(label_counts(session, row).values())
            typer.confirm(f"Remove {row.name} and its {count:,} labels?", abort=True)
        session.delete(row)


@labels.command("import")
def import_labels(
    dataset: DatasetName, file: str, slide: OneSlide = None, database: Database = DEFAULT_DATABASE
) -> None:
    """Add the labels of a CSV or GeoJSON file. Those that name no slide go on --slide."""
    from teravox_portal.catalogue import find_dataset
    from teravox_portal.exchange import labels as files

    with _catalogue(database) as session:
        row, data = find_dataset(session, dataset), storage.read(urls.absolute(file))
        on = files.find_slide(row, slide) if slide else None
        done = files.import_labels(session, row, data, file, on)
    print(f"Added {done.added:,} labels; {done.known:,} were there already.")


@labels.command("export")
def export_labels(
    dataset: DatasetName,
    file: Annotated[str, typer.Argument(help="Ends in .csv or .geojson.")],
    slide: OneSlide = None,
    database: Database = DEFAULT_DATABASE,
) -> None:
    """Write a dataset's labels to a file."""
    from teravox_portal.catalogue import find_dataset
    from teravox_portal.exchange import labels as files

    writers = {".csv": files.as_csv, ".geojson": files.as_geojson, ".json": files.as_geojson}
    if (write := writers.get(Path(file).suffix.lower())) is None:
        raise InputError(
            f"{file}: labels are written as CSV or GeoJSON. End it in .csv or .geojson."
        )
    with _catalogue(database) as session:
        row = find_dataset(session, dataset)
        on = files.find_slide(row, slide) if slide else None
        storage.write(urls.absolute(file), write(files.labels_of(session, row, on)))


@terms.command("import")
def import_terms(file: str, database: Database = DEFAULT_DATABASE) -> None:
    """Add the terms of a CSV file, of Allen's JSON ontology or of an ITK-SNAP .label file."""
    from teravox_portal.exchange.terms import import_file

    with _catalogue(database, create=True) as session:
        done = import_file(session, urls.absolute(file))
    print(f"Added {done.added:,} terms; {done.known:,} were there already.")


@terms.command("export")
def export_terms(file: str, database: Database = DEFAULT_DATABASE) -> None:
    """Write all terms as CSV."""
    from teravox_portal.exchange.terms import as_csv

    with _catalogue(database) as session:
        storage.write(urls.absolute(file), as_csv(session))


@users.command("add")
def add_user(name: str, database: Database = DEFAULT_DATABASE) -> None:
    """Add a user, or set a new password. It is asked for, or read from standard input."""
    from teravox_portal.accounts import set_password

    if sys.stdin.isatty():
        password = typer.prompt("Password", hide_input=True, confirmation_prompt=True)
    else:
        password = sys.stdin.readline().rstrip("\r\n")
    with _catalogue(database, create=True) as session:
        set_password(session, name, password)


@users.command("list")
def list_users(database: Database = DEFAULT_DATABASE) -> None:
    """Print the users' names."""
    from teravox_portal.accounts import user_names

    with _catalogue(database) as session:
        print(*user_names(session), sep="\n")


@users.command("remove")
def remove_user(name: str, database: Database = DEFAULT_DATABASE) -> None:
    """Remove a user and their tokens. Their labels stay."""
    from teravox_portal.accounts import find_user

    with _catalogue(database) as session:
        session.delete(find_user(session, name))


@tokens.command("add")
def add_token(
    user: str,
    purpose: Annotated[str, typer.Option(help="To tell tokens apart.")] = "script",
    days: Annotated[int | None, typer.Option(min=1, max=36_500, help="By default, no end.")] = None,
    database: Database = DEFAULT_DATABASE,
) -> None:
    """Print a new token, which cannot be shown again."""
    from teravox_portal.accounts import find_user, issue_token

    with _catalogue(database) as session:
        secret = issue_token(session, find_user(session, user), purpose, days and days * 86_400)
    print(secret)


@tokens.command("list")
def list_tokens(database: Database = DEFAULT_DATABASE) -> None:
    """Print each token's number, user and purpose."""
    from teravox_portal.accounts import all_tokens

    with _catalogue(database) as session:
        for token in all_tokens(session):
            print(f"{token.id}\t{token.user.name}\t{token.purpose}")


@tokens.command("remove")
def remove_token(number: int, database: Database = DEFAULT_DATABASE) -> None:
    """Revoke a token at once."""
    from teravox_portal.accounts import all_tokens

    with _catalogue(database) as session:
        token = next((token for token in all_tokens(session) if token.id == number), None)
        if token is None:
            raise InputError(f"There is no token {number}. See: teravox portal tokens list")
        session.delete(token)


def open_demo(folder: Path) -> None:
    """Make `folder/portal.db` for a demo that has run, and say how to look at it."""
    from teravox_portal.accounts import set_password

    database, job = str(folder / DEFAULT_DATABASE), str(folder / "job.toml")
    if Path(database).exists():
        add(job, database=database)
    else:
        name, credit = "Simulated brain", "Simulated by teravox demo."
        add(job, name, "Simulated", "Nissl", "Coronal", credit, database=database)
        if (folder / "labels.csv").exists():
            import_terms(str(folder / "terms.csv"), database)
            import_labels(name, str(folder / "labels.csv"), database=database)
        with _catalogue(database) as session:
            set_password(session, "demo", password := secrets.token_urlsafe(9))
        print(f"To edit, log in as demo with the password {password}")
    print(f"Look at it with: teravox serve --database {shlex.quote(database)}")
