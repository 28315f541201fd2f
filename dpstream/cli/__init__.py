"""The `dpstream` command. Its flags are public; this package's names are not."""

import atexit
import gc
import os
import sys
import warnings
from typing import Annotated

import typer

from dpstream import BudgetExceeded

from ._demo import demo
from ._graph import graph
from ._ledger import ledger
from ._options import Command, Group, UsageError
from ._output import note
from ._plan import plan
from ._replay import replay
from ._tables.command import table

_EXAMPLES = """Examples:

dpstream demo

dpstream table flights.csv --user tailnum --by dest --metric users --metric count --epsilon 1

dpstream plan --stat l0 --epsilon 1

dpstream replay docks.csv.gz --stat l0 --key bike,station --weight change --epsilon 1
"""

app = typer.Typer(
    cls=Group,
    help="Differentially private statistics of event streams, in bounded memory.",
    epilog=_EXAMPLES,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,  # they would print local variables, seeds among them
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in table, replay, plan, graph, ledger, demo:
    app.command(cls=Command)(_command)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        from sketches._core.entry import form

        print(f"dpstream {version('dpstream')} ({form()})")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def main() -> None:
    """Exit with 0; 1 for bad data or files; 2 for bad flags; 3 for a spent budget; 130 for an interrupt."""
    # Most objects here are numba's modules. Searching them for garbage would take a fifth of a short run.
    gc.set_threshold(10_000)
    atexit.register(gc.freeze)
    warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
    try:
        try:
            app()
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
    except (ValueError, OverflowError, OSError, ImportError, MemoryError, RuntimeError) as error:
        note(f"error: {_cause(error)}")
        sys.exit(2 if isinstance(error, UsageError) else 3 if isinstance(error, BudgetExceeded) else 1)


def _cause(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "out of memory. `dpstream plan` shows the ceiling of each mechanism."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return str(error)
