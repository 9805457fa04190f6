"""The `teravox` command. A subcommand's module in `commands/` is loaded when it is named."""

import importlib
import importlib.metadata
import os
import sys
from typing import Annotated

import typer

from teravox.errors import InputError

_INTERRUPTED = 130
_GROUPS = {
    "jobs": "demo init plan preview run enqueue status retry cancel clean verify",
    "results": "view cutout points poses sections",
    "fleet": "worker scale upload",
    "portal": "serve portal",
}
COMMANDS = {name: group for group, names in _GROUPS.items() for name in names.split()}


def _version(asked: bool) -> None:
    if asked:
        print(f"teravox {importlib.metadata.version('teravox')}")
        raise typer.Exit


def _teravox(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Print the version.")
    ] = False,
) -> None:
    """From raw X-ray microtomography to a Neuroglancer link in atlas space.

    Exit status: 0 done, 1 a task failed, 2 the input was refused, 3 a strict job failed a check.
    """


def build_app(first_word: str = "") -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_teravox)
    for name in [first_word] if first_word in COMMANDS else COMMANDS:
        module = importlib.import_module(f"teravox_orchestrator.commands.{COMMANDS[name]}.{name}")
        if hasattr(module, "app"):
            app.add_typer(module.app, name=name, rich_help_panel=COMMANDS[name].title())
        else:
            app.command(name, rich_help_panel=COMMANDS[name].title())(module.command)
    return app


def main() -> None:
    try:
        build_app(sys.argv[1] if len(sys.argv) > 1 else "")(prog_name="teravox")
    except InputError as error:
        _leave(str(error), 2)
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        _leave(f"{error.filename}: {error.strerror}. Check the path and your access to it.", 2)
    except OSError as error:
        _leave(str(error), 1)
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)


def _leave(message: str, status: int) -> None:
    if os.environ.get("TERAVOX_TRACEBACK"):
        raise
    print(message, file=sys.stderr)
    sys.exit(status)
