"""`teravox portal users` and `tokens`: who may write."""

import sys
from typing import Annotated

import typer

from teravox_orchestrator.commands.portal import DEFAULT_DATABASE, Database, transaction

users = typer.Typer(no_args_is_help=True, help="Those who may write.")
tokens = typer.Typer(no_args_is_help=True, help="Keys with which scripts write.")


@users.command("add")
def add_user(name: str, database: Database = DEFAULT_DATABASE) -> None:
    """Add a user, or set a new password. It is asked for, or read from standard input."""
    from teravox_portal.auth.accounts import set_password

    if sys.stdin.isatty():
        password = typer.prompt("Password", hide_input=True, confirmation_prompt=True)
    else:
        password = sys.stdin.readline().rstrip("\r\n")
    with transaction(database, create=True) as session:
        set_password(session, name, password)


@users.command("list")
def list_users(database: Database = DEFAULT_DATABASE) -> None:
    """Print the users' names."""
    from teravox_portal.auth.accounts import user_names

    with transaction(database) as session:
        print(*user_names(session), sep="\n")


@users.command("remove")
def remove_user(name: str, database: Database = DEFAULT_DATABASE) -> None:
    """Remove a user and their tokens. Their labels stay."""
    from teravox_portal.auth.accounts import find_user

    with transaction(database) as session:
        session.delete(find_user(session, name))


@tokens.command("add")
def add_token(
    user: str,
    purpose: Annotated[str, typer.Option(help="To tell tokens apart.")] = "script",
    days: Annotated[int | None, typer.Option(min=1, max=36_500, help="By default, no end.")] = None,
    database: Database = DEFAULT_DATABASE,
) -> None:
    """Print a new token, which cannot be shown again."""
    from teravox_portal.auth.accounts import find_user, issue_token

    with transaction(database) as session:
        secret = issue_token(session, find_user(session, user), purpose, days and days * 86_400)
    print(secret)


@tokens.command("list")
def list_tokens(database: Database = DEFAULT_DATABASE) -> None:
    """Print each token's number, user and purpose."""
    from teravox_portal.auth.accounts import all_tokens

    with transaction(database) as session:
        for token in all_tokens(session):
            print(f"{token.id}\t{token.user.name}\t{token.purpose}")


@tokens.command("remove")
def remove_token(number: int, database: Database = DEFAULT_DATABASE) -> None:
    """Revoke a token at once."""
    from teravox_portal.auth.accounts import find_token

    with transaction(database) as session:
        session.delete(find_token(session, number))
