"""The command line: argument parsing and printing only.

Each command imports its heavy modules when it runs, so that ``--help`` answers at once.
"""

import atexit
import gc
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

from aoi_gym import __version__
from aoi_gym.cli import bench, demos, evaluate, fit, solve, teach, train
from aoi_gym.cli.printing import say
from aoi_gym.cli.spelling import as_printed, spell_in_output
from aoi_gym.errors import ConvergenceError, InputError, MissingExtraError
from aoi_gym.progress import announce_compiling

__all__ = ["main"]


# Typer takes an ASCII output for a mistake and writes UTF-8 to it, so help is spelled beforehand.
class _Command(TyperCommand):
    def get_help(self, context: Any) -> str:
        return as_printed(super().get_help(context))


class _Group(TyperGroup):
    def get_help(self, context: Any) -> str:
        return as_printed(super().get_help(context))


app = typer.Typer(
    cls=_Group, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)
for _command in (
    solve.solve,
    train.train,
    evaluate.evaluate,
    bench.bench,
    fit.fit,
    demos.paper,
    teach.lab,
    teach.lessons,
    teach.mark,
    demos.animate,
    demos.speed,
):
    app.command(cls=_Command)(_command)


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: bool = typer.Option(False, "--version", help="Print the version."),
) -> None:
    """When should a controller ask for a fresh sample? Solve it, learn it, and compare the two."""
    if version or context.invoked_subcommand is None:
        typer.echo(f"aoi-gym {__version__}" if version else context.get_help())
        raise typer.Exit


def main(arguments: list[str] | None = None) -> int:
    """Run ``aoi-gym``, and return its exit code. Bad input gives one line and exit code 2.

    Args:
        arguments: The words after ``aoi-gym``. By default they are the process's own.
    """
    if arguments is None:
        # Numba makes many long-lived objects. Scanning them took a third of the time of `solve`.
        gc.set_threshold(500_000)
        atexit.register(gc.freeze)
        announce_compiling()
    spell_in_output()

    try:
        with _warnings_as_lines():
            return app(arguments, prog_name="aoi-gym", standalone_mode=False) or 0
    except (InputError, MissingExtraError, ConvergenceError) as error:
        message = str(error)
    except OSError as error:
        message = f"{error.filename or 'A file'} cannot be used ({error.strerror}): check it."
    except Exception as error:
        # Typer's usage errors, whose class has moved between its releases.
        if not hasattr(error, "format_message"):
            raise
        message = _usage_message(error, sys.argv[1:] if arguments is None else arguments)
    one_line = " ".join(message.split())
    say(f"error: {one_line}")
    return 2


@contextmanager
def _warnings_as_lines() -> Iterator[None]:
    """Print each warning once, without the file and the line that raised it."""
    shown: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            # Gymnasium colours its warnings.
            say("warning: " + re.sub(r"\x1b\[\d+m", "", str(message)))

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def _usage_message(error: Any, arguments: list[str]) -> str:
    """Typer's message, with the value that it does not always quote."""
    message = str(error.format_message())
    parameter = getattr(error, "param", None)
    if parameter is None:
        return message
    words = [word for argument in arguments for word in argument.split("=", 1)]
    values = [value for flag, value in pairwise(words) if flag in parameter.opts]
    return f"{message} (got {values[-1]!r})" if values else message
