"""Runs `dpstream` in forked children, which SIGKILL themselves at chosen points. Prints a JSON verdict.

A point is a call into C from the code that feeds, saves, pays or prints, so the points include each write,
sync, rename and SQL statement. Forking one warm process keeps a run to milliseconds.
"""

import contextlib
import json
import os
import random
import signal
import sys
from pathlib import Path

from dpstream import Ledger, PrivateQuery, PrivateSeries
from dpstream.cli import main

WATCHED = (
    "_durable.py",
    "_engine.py",
    "_spender.py",
    "_checkpoint_file.py",
    "_ledger.py",
    "_publisher.py",
    "feed.py",
    "_output.py",
    "table.py",
)
COMMAND = sys.argv[1:]
KIND = PrivateSeries if "--span" in COMMAND else PrivateQuery


def reset():
    """The same seed and no events, so that final states can be compared."""
    for name in "book", "book-journal", "shown":
        Path(name).unlink(missing_ok=True)
    Path("state").write_bytes(Path("start").read_bytes())


def run(kill_at=None):
    """Returns the files of the points that were passed, in order."""
    points = []

    def watch(frame, event, _):
        if event == "c_call" and frame.f_code.co_filename.endswith(WATCHED):
            if len(points) == kill_at:
                os.kill(os.getpid(), signal.SIGKILL)
            points.append(Path(frame.f_code.co_filename).name)

    with (
        open("shown", "a", buffering=1) as shown,
        contextlib.redirect_stdout(shown),
        contextlib.suppress(SystemExit),
    ):
        sys.setprofile(watch)
        try:
            main()
        finally:
            sys.setprofile(None)
    return points


def forked(kill_at):
    if (child := os.fork()) == 0:
        try:
            run(kill_at)
        finally:
            os._exit(0)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def outcome():
    budget = Ledger("book") if "--ledger" in COMMAND else None
    query = KIND.load("state", budget=budget)
    return {
        "state": hash(query._engine.summary.to_bytes()),
        "position": query.position,
        "spent": budget and budget.spent,
        "distinct lines": len(set(Path("shown").read_text().splitlines())),
        "files": sorted(os.listdir()),
    }


if __name__ == "__main__":
    reset()
    run()  # the first also fills caches, and so passes points that no later run does
    reset()
    points = run()
    unbroken = outcome()
    chooser, paying = (
        random.Random(0),
        points.index("_spender.py", len(points) - points[::-1].index("feed.py")),
    )
    trials = []
    for kill_at in chooser.sample(range(paying), 15) + chooser.sample(range(paying, len(points)), 25):
        reset()
        codes = [forked(kill_at), forked(chooser.randrange(len(points))), forked(None)]
        trials.append({"codes": codes, "outcome": outcome()})
    print(json.dumps({"unbroken": unbroken, "trials": trials}))
