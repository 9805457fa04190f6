"""The `teravox` command. Each module of `commands/` is one subcommand, loaded when it is named."""

import importlib
import importlib.metadata
import os
import pkgutil
import sys
from typing import Annotated

import typer

from teravox.errors import InputError
from teravox_orchestrator import commands

_INTERRUPTED = 130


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

    Exit status: 0 done, 1 a task failed, 2 the input was refused.
    """


def build_app(first_word: str = "") -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_teravox)
    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    for name in [first_word] if first_word in names else names:
        module = importlib.import_module(f"{commands.__name__}.{name}")
        if hasattr(module, "app"):
            app.add_typer(module.app, name=name)
        else:
            app.command(name)(module.command)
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
