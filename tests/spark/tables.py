"""Logs with users, and a check of what a SparkTable's publisher reads against one process."""

import numpy as np
import pyarrow as pa

from dpstream.metrics import Count
from dpstream.spark import SparkTable
from tests.tables.helpers import HUGE

VISITS = "t long, u long, g string, x double, w long"


def visits(count, seed=0):
    """A few heavy users who are in every partition, some deletions, and a group that only one user has."""
    rng = np.random.default_rng(seed)
    users = np.where(rng.random(count) < 0.3, rng.integers(0, 3, count), rng.integers(0, 400, count))
    groups = np.where((users == 1) & (rng.random(count) < 0.1), "private", rng.choice(list("abc"), count))
    amounts, weights = rng.uniform(-20, 60, count).round(2), rng.choice([1, 1, 2, -1], count)
    return pa.table({"t": rng.integers(-10, 110, count), "u": users, "g": groups, "x": amounts, "w": weights})


def table_of(metrics=None, **changes):
    """By default every user's rows count in full, with next to no noise."""
    defaults = {"user": "u", "by": "g", "groups": ["a", "b"], "max_groups": 2, "epsilon": HUGE}
    return SparkTable(metrics or {"n": Count(limit=10_000)}, **defaults | changes)


def column(releases, name="n"):
    return [round(row[name], 2) for row in releases.collect()]


class Compared:
    """Passes on a reading's answers, each of which must be exactly that of a tally with all the rows."""

    def __init__(self, reading, tally, asked):
        self.reading, self.tally, self.asked = reading, tally, asked

    def votes(self, *arguments):
        def listed(blocks):
            return sorted(row for block in blocks for row in zip(*block, strict=True))

        found = list(self.reading.votes(*arguments))
        assert listed(found) == listed(self.tally.votes(*arguments))
        self.asked.append("votes")
        return found

    def __getattr__(self, name):
        def answer(*arguments):
            found = getattr(self.reading, name)(*arguments)
            np.testing.assert_equal(found, getattr(self.tally, name)(*arguments))
            self.asked.append(name)
            return found

        return answer
