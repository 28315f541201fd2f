"""`dpstream demo`: private and exact answers side by side, on a generated log."""

from typing import Any

import numpy as np

from dpstream import PrivateQuery, PrivateTable
from dpstream.metrics import Count, Users
from dpstream.privacy._plan import size
from dpstream.privacy._release import figure
from sketches import AMS, KNWL0, DistinctCount, Sum

from ._output import print_table
from ._running.progress import announce_compiling

_ADDED, _REMOVED, _USERS = 700_000, 300_000, 2_000_000
_COUNTRIES, _SHARES = ["DE", "FR", "PL", "PT", "VA"], [500, 800, 950]  # of each thousand users, added up


def demo() -> None:
    """Feed a million generated events, and show private and exact answers side by side."""
    announce_compiling()
    random = np.random.default_rng()
    added = (_USERS * random.random(_ADDED) ** 3).astype(np.int64)
    users = np.concatenate([added, random.permutation(added)[:_REMOVED]])
    changes = np.repeat([1, -1], [_ADDED, _REMOVED])
    print(
        f"A generated stream: {_ADDED:,} items put in carts, {_REMOVED:,} taken out. Epsilon is 1 a release."
    )
    _producer_loop(users, changes)
    _people_by_group(users, changes)
    print("\nFor a log of your own:")
    print("  dpstream replay LOG --stat l0 --key user --weight change --epsilon 1")
    print("  dpstream table LOG --user user --by country --metric users --epsilon 1")


def _producer_loop(users: Any, changes: Any) -> None:
    net = np.bincount(users, changes)
    # Each statistic: its query, whether it takes the weights, and its exact answer.
    statistics: dict[str, tuple[PrivateQuery, bool, Any]] = {
        "users with items": (PrivateQuery(KNWL0(), epsilon=1), True, np.count_nonzero(net)),
        "L2 norm of items": (PrivateQuery(AMS(), epsilon=1), True, np.linalg.norm(net)),
        "users seen": (PrivateQuery(DistinctCount(), epsilon=1), False, len(np.unique(users))),
        "events": (PrivateQuery(Sum(), epsilon=1), False, len(users)),
    }
    for query, weighted, _ in statistics.values():
        for user, change in zip(users.tolist(), changes.tolist(), strict=True):
            query.update(user, change if weighted else 1)
    rows = []
    for name, (query, _, exact) in statistics.items():
        release = query.query()
        interval = f"{figure(release.lower)} to {figure(release.upper)}"
        keys = query.plan.exact_keys
        limits = ["always" if keys is None else f"to {keys:,} keys", size(query.plan.max_nbytes)]
        rows.append([name, figure(float(exact)), figure(release.value), interval, *limits])
    print("\nA producer loop, one update() an event. Each event is protected.\n")
    print_table(["statistic", "exact", "private", "95% interval", "counted exactly", "memory ceiling"], rows)
    print(
        "\nWhile the keys fit, a release has only the noise of exact counts. Beyond that, the memory stays "
        "under its\nceiling and the interval widens. --memory moves both."
    )


def _people_by_group(users: Any, changes: Any) -> None:
    places = np.searchsorted(_SHARES, users % 1000, "right")
    places[users == np.flatnonzero(np.bincount(users, changes))[-1]] = len(_COUNTRIES) - 1
    metrics: dict[str, Any] = {"people": Users(weight="change"), "items": Count(weight="change")}
    table = PrivateTable(metrics, user="user", by="country", max_groups=1, epsilon=1)
    table.update_many({"user": users, "country": np.array(_COUNTRIES)[places], "change": changes})
    shown = {row["country"]: row for row in table.query().to_pylist()}
    rows = []
    for place, country in enumerate(_COUNTRIES):
        net = np.bincount(users[places == place], changes[places == place])
        row = [country]
        for name, exact in ("people", np.count_nonzero(net > 0)), ("items", net.sum()):
            row += [f"{exact:,.0f}", f"{shown[country][name]:,.0f}" if country in shown else "not shown"]
        rows.append(row)
    print("\nA table of people by group. All that one person did is protected.\n")
    print_table(["country", "people with items", "private", "items", "private"], rows)
    print(
        "\nA country of one person is not shown. The few people with thousands of items count for less, "
        "since noise\ncan hide only a bounded share."
    )
