"""`teravox portal`: what the portal holds, and who may write to it."""

import secrets
import shlex
from pathlib import Path

import typer

from teravox_orchestrator.commands.portal import (
    DEFAULT_DATABASE,
    accounts,
    datasets,
    labels,
    transaction,
)

app = typer.Typer(no_args_is_help=True, help="Manage the portal's datasets, labels and users.")
app.add_typer(datasets.app)
app.add_typer(labels.labels, name="labels")
app.add_typer(labels.terms, name="terms")
app.add_typer(accounts.users, name="users")
app.add_typer(accounts.tokens, name="tokens")


def open_demo(folder: Path) -> None:
    """Make `folder/portal.db` for a demo that has run, and say how to look at it."""
    from teravox_portal.auth.accounts import set_password

    database, job = str(folder / DEFAULT_DATABASE), str(folder / "job.toml")
    if Path(database).exists():
        datasets.add(job, database=database)
    else:
        name, credit = "Simulated brain", "Simulated by teravox demo."
        datasets.add(job, name, "Simulated", "Nissl", "Coronal", credit, database=database)
        if (folder / "labels.csv").exists():
            labels.import_terms(str(folder / "terms.csv"), database)
            labels.import_labels(name, str(folder / "labels.csv"), database=database)
        with transaction(database) as session:
            set_password(session, "demo", password := secrets.token_urlsafe(9))
        print(f"To edit, log in as demo with the password {password}")
    print(f"Look at it with: teravox serve --database {shlex.quote(database)}")
