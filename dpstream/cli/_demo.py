"""`dpstream demo`: private and exact answers side by side, on a generated log."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from dpstream import PrivateQuery
from dpstream.privacy._plan import size
from dpstream.privacy._release import figure
from dpstream.replay import read_log
from sketches import AMS, KNWL0, DistinctCount, Sum

from ._output import print_table
from ._running.progress import announce_compiling

_ADDED, _REMOVED, _USERS = 700_000, 300_000, 2_000_000


def demo() -> None:
    """Replay a generated log of a million events, and show private and exact answers side by side."""
    announce_compiling()
    random = np.random.default_rng()
    added = (_USERS * random.random(_ADDED) ** 3).astype(np.int64)
    users = np.concatenate([added, random.permutation(added)[:_REMOVED]])
    changes = np.repeat([1, -1], [_ADDED, _REMOVED])
    net = np.bincount(users, changes)
    # Each statistic: its query, whether it takes the weights, and its exact answer.
    statistics: dict[str, tuple[PrivateQuery, bool, Any]] = {
        "users with items": (PrivateQuery(KNWL0(), epsilon=1), True, np.count_nonzero(net)),
        "L2 norm of items": (PrivateQuery(AMS(), epsilon=1), True, np.linalg.norm(net)),
        "users seen": (PrivateQuery(DistinctCount(), epsilon=1), False, len(np.unique(users))),
        "events": (PrivateQuery(Sum(), epsilon=1), False, len(users)),
    }
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "carts.csv"
        log.write_text("user,change\n" + "".join(map("user{},{}\n".format, users.tolist(), changes.tolist())))
        for batch in read_log(log, key="user", weight="change"):
            for query, weighted, _ in statistics.values():
                query.update_many(batch.keys, batch.weights if weighted else None)
    rows = []
    for name, (query, _, exact) in statistics.items():
        release = query.query()
        interval = f"{figure(release.lower)} to {figure(release.upper)}"
        keys = query.plan.exact_keys
        limits = ["always" if keys is None else f"to {keys:,} keys", size(query.plan.max_nbytes)]
        rows.append([name, figure(float(exact)), figure(release.value), interval, *limits])
    print(
        f"A generated log: {_ADDED:,} items put in carts, {_REMOVED:,} taken out. Epsilon is 1 a release.\n"
    )
    print_table(["statistic", "exact", "private", "95% interval", "counted exactly", "memory ceiling"], rows)
    print(
        "\nWhile the keys fit, a release has only the noise of exact counts. Beyond that, the memory stays "
        "under its\nceiling and the interval widens. --memory moves both."
    )
    print("\nFor a log of your own: dpstream replay LOG --stat l0 --key user --weight change --epsilon 1")
