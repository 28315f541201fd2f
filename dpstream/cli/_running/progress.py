"""What a long run shows on standard error while it works."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dpstream.replay import Log

from .._output import note


def announce_compiling() -> None:
    """Say so if the kernel cache is cold. It tries one fixed kernel: which others run depends on data."""
    import numpy as np
    from numba.core import event

    from sketches._core.input.events import Events

    with event.install_recorder("numba:compile") as compiled:
        Events(np.zeros(1), np.ones(1, np.int64)).mass()
    if compiled.buffer:
        note("Compiling kernels for this machine. They are cached, so later runs start sooner.")


@contextmanager
def progress(log: Log) -> Iterator[Callable[[], None]]:
    """Gives a function to call after each batch. The bar appears on a terminal only, and is then erased."""
    if not sys.stderr.isatty():
        yield lambda: None
        return
    from rich import console
    from rich import progress as bars

    ending = bars.TimeElapsedColumn() if log.bytes_total is None else bars.TimeRemainingColumn()
    columns = "Reading", bars.BarColumn(), bars.TaskProgressColumn(), ending
    with bars.Progress(
        *columns, console=console.Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task("", total=log.bytes_total)
        yield lambda: bar.update(task, completed=log.bytes_done)
