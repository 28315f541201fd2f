"""An independent, plain reading of what a table should hold."""

from collections import defaultdict

from dpstream.metrics import Count, Mean, Total, Users

#: So little noise that a value is exact to a thousandth, and no bound that is chosen cuts anyone.
HUGE = 1e9
DAY = 86_400


def columns(rows):
    return {name: [row[name] for row in rows] for name in rows[0]} if rows else []


def values(result, name, *keys):
    """A column of the result, by the other columns that are named."""
    return {tuple(row[key] for key in keys): row[name] for row in result.to_pylist()}


def exact(rows, metric):
    """One metric of some rows, whose users are in the column "u"."""
    weights = [1 if metric.weight is None else row[metric.weight] for row in rows]
    if isinstance(metric, Users):
        net = defaultdict(int)
        for row, weight in zip(rows, weights, strict=True):
            net[row["u"]] += weight
        return sum(total > 0 for total in net.values())
    if isinstance(metric, Count):
        return sum(weights)
    amounts = [row[metric.column] for row in rows]
    if isinstance(metric, Total):
        return sum(amount * weight for amount, weight in zip(amounts, weights, strict=True))
    assert isinstance(metric, Mean)
    clamped = [min(max(amount, metric.low), metric.high) for amount in amounts]
    return sum(amount * weight for amount, weight in zip(clamped, weights, strict=True)) / sum(weights)
