"""The user's columns: checked and selected on the driver, and turned into events on the executors.

What becomes of a row depends on that row alone, so no rule here changes a sensitivity.
"""

import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpstream._time.units import FIRST, LAST, SECOND, Times, instants
from sketches import AGMMST, Sum
from sketches._core.input.events import Events, WeightRule
from sketches._core.input.numerals import RoundedKeysWarning, warn_of_floats
from sketches._core.input.tabular import as_list, rows
from sketches._core.params import brief
from sketches._core.sketch import Sketch

Mask = NDArray[np.bool_]

_MODES = ("clip", "skip", "stop")
_DAY = 86_400 * SECOND
_WHOLE = ("byte", "short", "integer", "long")
_NUMBERS = (*_WHOLE, "float", "double")
_FLOAT_BITS = {"float": 24, "double": 53}
_TEXT = ("string", "varchar", "char")
_KEYS = (
    (*_NUMBERS, *_TEXT, "binary", "boolean", "decimal", "date"),
    "text, binary, a boolean, a date or a number",
)
#: For each role, the names of the Spark types that it takes, and the same in words.
_TYPES = {
    **dict.fromkeys(("key", "user", "group"), _KEYS),
    "amount": ((*_NUMBERS, "decimal", "boolean"), "a number"),
    "edge": (_NUMBERS, "an integer or a float"),
    "time": ((*_NUMBERS, "timestamp", "timestamp_ntz", "date"), "a timestamp, a date or seconds since 1970"),
    "weight": (_NUMBERS, "an integer or a float"),
    "text group": (_TEXT, "text, as the listed groups are"),
    "integer group": (_WHOLE, "an integer, as the listed groups are"),
}


@dataclass(frozen=True)
class Columns:
    """Names of columns, the public groups in sorted order, and the rule for invalid rows."""

    key: tuple[str, ...]
    time: str
    weight: str | None
    group: str | None
    groups: tuple[Any, ...]
    on_invalid: str

    @classmethod
    def checked(
        cls, sketch: Sketch, key: Any, time: Any, weight: Any, group: Any, groups: Any, on_invalid: Any
    ) -> "Columns":
        keys = () if key is None else tuple(key) if isinstance(key, list | tuple) else (key,)
        optional = [pair for pair in (("weight", weight), ("group", group)) if pair[1] is not None]
        for role, name in [*(("key", name) for name in keys), ("time", time), *optional]:
            if not isinstance(name, str):
                raise TypeError(f"{role} must be a column's name, not {brief(name)}. Use withColumn first.")
        if isinstance(sketch, AGMMST) and len(keys) != 3:
            raise ValueError(f"AGMMST needs three columns as its key, (u, v, cost), not {brief(key)}.")
        if not keys and not isinstance(sketch, Sum):
            raise TypeError(f"{sketch.statistic_name()} needs key=: a column's name, or a list of them.")
        check_mode(on_invalid)
        if (group is None) != (groups is None):
            raise TypeError(
                "group= names a column, and groups= lists the values to release. Give both: the data's own "
                "groups would reveal events."
            )
        return cls(keys, time, weight, group, (None,) if group is None else _listed(groups), on_invalid)

    def select(self, frame: Any, sketch: Sketch) -> Any:
        """Just these columns, as "time", "weight", "group" and "key0" onwards, with their types checked."""
        key = "edge" if isinstance(sketch, AGMMST) else "key"
        group = "text group" if isinstance(self.groups[0], str) else "integer group"
        wanted = [
            ("time", "time", self.time),
            ("weight", "weight", self.weight),
            ("group", group, self.group),
        ]
        wanted += [(f"key{j}", key, name) for j, name in enumerate(self.key)]
        return selection(frame, [(alias, role, name) for alias, role, name in wanted if name is not None])

    @property
    def fields(self) -> dict[str, str]:
        """The columns of the releases, and their types."""
        group = (
            {} if self.group is None else {"group": "string" if isinstance(self.groups[0], str) else "long"}
        )
        numbers = dict.fromkeys(("value", "lower", "upper", "confidence", "epsilon", "delta"), "double")
        return {"start": "timestamp", "end": "timestamp", **group, **numbers, "mechanism": "string"}

    def events(self, table: Any, sketch: Sketch) -> tuple[Events, Times, NDArray[np.int64]]:
        """The valid events of listed groups in a table from `select`, their times and groups' numbers."""
        table = self._keep(table, present(table["time"]), "time", "is null or NaN")
        groups = self._group_numbers(table)
        table = table.append_column("number", [groups])
        if groups.min(initial=0) < 0:
            table = table.filter(groups >= 0)
        names = [f"key{j}" for j in range(len(self.key))]
        for name in names:
            table = self._keep(table, present(table[name]), "key", "is null or NaN")
        if self.weight is not None:
            table = self._keep(table, present(table["weight"]), "weight", "is null or NaN")
            whole, counted, fault = weighed(table["weight"], sketch.weight_rule, self.on_invalid)
            table = table.drop_columns("weight").append_column("weight", [whole])
            table = self._keep(table, counted, "weight", fault)
        if names and len(table):
            codes, valid = _encoded(sketch, table.select(names) if len(names) > 1 else table[names[0]])
            table = self._keep(table, valid, "key", f"is not one that {sketch.statistic_name()} takes")
        else:
            codes = np.zeros(len(table), sketch.encoding.dtype)
        weights = None if self.weight is None else table["weight"].to_numpy()
        return Events(codes, weights), micros_of(table["time"]), table["number"].to_numpy()

    def _group_numbers(self, table: Any) -> NDArray[np.int64]:
        """Each row's place in `groups`, or -1."""
        import pyarrow as pa
        import pyarrow.compute as pc

        if self.group is None:
            return np.zeros(len(table), np.int64)
        places = pc.index_in(table["group"], value_set=pa.array(self.groups))
        return np.asarray(places.fill_null(-1).to_numpy(), np.int64)

    def _keep(self, table: Any, valid: Mask | None, role: str, fault: str) -> Any:
        if valid is None or valid.all():
            return table
        if self.on_invalid == "stop":
            raise invalid_row(role, fault)
        return table.filter(valid)


def check_mode(on_invalid: Any) -> None:
    if on_invalid not in _MODES:
        raise ValueError(f"on_invalid must be one of {', '.join(_MODES)}, not {brief(on_invalid)}.")


def selection(frame: Any, wanted: list[tuple[str, str, str]]) -> Any:
    """For each alias, role and name: that column under its alias, if the role takes its type."""
    selected = frame.select([frame[name].alias(alias) for alias, _, name in wanted])
    for (_, role, name), field in zip(wanted, selected.schema, strict=True):
        types, words = _TYPES[role]
        if field.dataType.typeName() not in types:
            raise TypeError(
                f"the {role.split()[-1]} column {brief(name)} is {field.dataType.simpleString()}, "
                f"and must be {words}. Convert it with try_cast, which no bad value can stop."
            )
        if role in ("key", "user") and (bits := _FLOAT_BITS.get(field.dataType.typeName())):
            warn_of_floats(f"the {role} column {brief(name)} is of floats, and may hold some of", bits)
    return selected


def invalid_row(role: str, fault: str) -> ValueError:
    return ValueError(
        f"a row's {role} {fault}. Its value is withheld, since logs get shared. Filter such rows "
        'out before they reach the series, or start one with on_invalid="clip" or "skip".'
    )


def weighed(column: Any, rule: WeightRule, on_invalid: str) -> tuple[NDArray[np.int64], Mask, str]:
    """For a column without nulls: weights that pass the rule, which of them count, and the others' fault."""
    weights = column.to_numpy()
    valid = np.ones(len(weights), np.bool_)
    if weights.dtype.kind == "f":
        valid = np.isfinite(weights) & (weights == np.floor(weights))
        weights = np.where(valid, weights, 0).astype(np.float64).clip(-1.5 * 2.0**62, 1.5 * 2.0**62)
    weights = weights.astype(np.int64, copy=False)
    clipped = weights.clip(rule.low, rule.high)
    if on_invalid != "clip":
        valid &= clipped == weights
    return clipped, valid, f"is not a whole number from {rule.low} to {rule.high}"


def _listed(groups: Any) -> tuple[Any, ...]:
    if isinstance(groups, str | bytes | Mapping) or not isinstance(groups, Iterable):
        raise TypeError(f"groups must be a list of texts or of integers, not {brief(groups)}.")
    values = as_list(groups)
    if all(isinstance(value, str) for value in values):
        values = [str(value) for value in values]
    elif all(
        isinstance(v, Integral) and not isinstance(v, bool) and -(2**63) <= int(v) < 2**63 for v in values
    ):
        values = [int(value) for value in values]
    else:
        raise TypeError(f"groups must be all text or all 64-bit integers, not {brief(groups)}.")
    if not values:
        raise ValueError("groups is empty, so nothing would be released. List them, or leave out group=.")
    value, count = Counter(values).most_common(1)[0]
    if count > 1:
        raise ValueError(f"groups lists {brief(value)} {count} times. List each group once.")
    return tuple(sorted(values))


def present(column: Any) -> Mask | None:
    """Which cells are neither null nor NaN; None if that is plainly all of them."""
    import pyarrow as pa

    if not column.null_count and not pa.types.is_floating(column.type):
        return None
    return ~np.asarray(column.is_null(nan_is_null=True).to_numpy(), np.bool_)


def _encoded(sketch: Sketch, items: Any) -> tuple[NDArray[Any], Mask | None]:
    """The codes of the items that the sketch takes, and which those are; None for all.

    Executors' logs get shared, so no row may cause a warning there. `select` warns from the type instead.
    """
    with warnings.catch_warnings(action="ignore", category=RoundedKeysWarning):
        with suppress(TypeError, ValueError):
            return sketch.encoding.many(items), None
        codes, valid = [], np.zeros(len(items), np.bool_)
        for row, item in enumerate(rows(items)):
            with suppress(TypeError, ValueError):
                codes.append(sketch.encoding.one(item))
                valid[row] = True
    return np.fromiter(codes, sketch.encoding.dtype, len(codes)), valid


def micros_of(column: Any) -> Times:
    """Times as the library reads them. Those beyond the years 1 to 9999 stay outside every schedule."""
    import pyarrow as pa

    if pa.types.is_timestamp(column.type):
        micros = column.cast(pa.timestamp("us", column.type.tz)).cast("int64").to_numpy()
    elif pa.types.is_date(column.type):
        days = column.cast("int32").to_numpy().astype(np.int64)
        micros = days.clip(FIRST // _DAY - 1, LAST // _DAY + 1) * _DAY
    else:
        seconds = column.to_numpy().astype(np.float64)
        inside = (seconds >= FIRST // SECOND) & (seconds < (LAST + 1) // SECOND)
        micros = np.where(inside, instants(np.where(inside, seconds, 0), len(seconds)), FIRST - 1)
    return np.asarray(micros.clip(FIRST - 1, LAST + 1))
