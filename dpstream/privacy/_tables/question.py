"""What a table is asked: its metrics, groups and windows, and who is protected. All of it is public."""

from collections import Counter
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

from dpstream import metrics as kinds
from dpstream._time.lengths import length_text
from dpstream._time.periods import Periods
from dpstream._time.schedule import Schedule
from dpstream._time.units import iso, reading
from dpstream._time.zones import zone_name
from dpstream.metrics import Count, Mean, Sketched, Total, Users
from sketches import Sum
from sketches._core.custom import as_summary
from sketches._core.input.keys import spelling
from sketches._core.params import brief, whole

Metric = Users | Count | Total | Mean | Sketched
#: A group's text in each column of `by`. Bytes that are not UTF-8 are kept as surrogate escapes.
Label = tuple[str, ...]
#: The suffixes of a metric's three columns in the result.
SUFFIXES = ("", "_lower", "_upper")
_MOST_COLUMNS = 100
#: In one window.
MOST_PERIODS = 2**21


@dataclass(frozen=True)
class Question:
    metrics: dict[str, Metric]
    #: No columns if each row is protected by itself.
    user: tuple[str, ...]
    by: tuple[str, ...]
    #: None if the data nominates them. Without `by` there is one, of no columns.
    groups: tuple[Label, ...] | None
    max_groups: int | None
    time: str | None
    #: The arguments of `Schedule.of`, as text; empty for one table of the whole stream.
    windows: dict[str, str]
    per: str | None
    calendar: str | None

    @classmethod
    def among(cls, given: Mapping[str, Any]) -> "Question":
        """From a constructor's arguments, by name."""
        user, by, calendar = (
            _columns("user", given["user"]),
            _columns("by", given["by"]),
            zone_name(given.get("calendar")),
        )
        groups, most = _groups(given["groups"], by), given["max_groups"]
        if most is not None:
            most = whole("max_groups", most, at_least=1, at_most=2**32)
        if not user or (groups is not None and len(groups) == 1):
            most = 1
        elif most is not None and groups is not None:
            most = min(most, len(groups))
        set_ = {name: given[name] for name in ("span", "step", "start", "end") if given[name] is not None}
        windows = {
            name: length_text(name, at, calendar)
            if name in ("span", "step")
            else _time_text(name, at, calendar)
            for name, at in set_.items()
        }
        per = None if given["per"] is None else length_text("per", given["per"], calendar)
        time = next(iter(_columns("time", given["time"], most=1)), None)
        question = cls(_metrics(given["metrics"], user), user, by, groups, most, time, windows, per, calendar)
        question._check()
        return question

    def _check(self) -> None:
        if self.windows and "span" not in self.windows:
            raise TypeError(f"{min(self.windows)}= is for a series of windows. Pass span= too.")
        if (self.time is None) == bool(self.windows or self.per):
            raise TypeError(
                "span= and per= need time=, the column of times."
                if self.time is None
                else "time= is for windows or periods. Pass span= or per= too, or leave it out."
            )
        if self.calendar and self.time is None:
            raise TypeError("calendar= is for windows or periods. Pass time= and span= too.")
        if self.per and not self.user:
            raise TypeError("per= protects a user's period, so it needs user=.")
        if self.windows and "start" not in self.windows:
            raise TypeError("a private series needs a public start: the data's own would reveal a row.")
        if self.endless and self.user and not self.per:
            raise TypeError(
                "a whole user can be in every window, so the series needs a public end. "
                'Pass end=, or protect one period of a user with per=, such as per="1d".'
            )
        if twice := [name for name, count in Counter(self.headings).items() if count > 1]:
            raise ValueError(f"the result would have two columns named {brief(twice[0])}. Rename one.")
        if self.periods is not None and self.schedule is not None:
            (start, end), (first, second) = self.schedule.bounds(0), self.periods.tiling.bounds(0)
            if end - start > MOST_PERIODS * max(second - first, 1):
                raise ValueError(
                    f"a window has over {MOST_PERIODS:,} periods of {self.per}. Use a longer per."
                )

    @property
    def headings(self) -> list[str]:
        """The columns of the result."""
        values = [name + suffix for name in self.metrics for suffix in SUFFIXES]
        return [*(("start", "end") if self.windows else ()), *self.by, *values]

    @cached_property
    def schedule(self) -> Schedule | None:
        return Schedule.of(**self.windows, calendar=self.calendar) if self.windows else None

    @cached_property
    def periods(self) -> Periods | None:
        return None if self.per is None else Periods.of(self.per, self.windows.get("start"), self.calendar)

    @property
    def endless(self) -> bool:
        return self.schedule is not None and self.schedule.open_ends[1]

    @property
    def sketched(self) -> dict[str, Sketched]:
        return {name: metric for name, metric in self.metrics.items() if isinstance(metric, Sketched)}

    @property
    def vote_weight(self) -> str | None:
        """The column whose net total says that a user is in a group; None if any row does."""
        counted = sorted(self.metrics.values(), key=lambda metric: not isinstance(metric, Users))
        return next((metric.weight for metric in counted if metric.weight is not None), None)

    def saved(self) -> dict[str, Any]:
        metrics = [[name, type(metric).__name__, vars(metric)] for name, metric in self.metrics.items()]
        return {field.name: getattr(self, field.name) for field in fields(self)} | {"metrics": metrics}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Question":
        known = {name: getattr(kinds, name) for name in kinds.__all__}
        metrics = {str(name): known[kind](**arguments) for name, kind, arguments in saved["metrics"]}
        groups = None if saved["groups"] is None else tuple(map(tuple, saved["groups"]))
        lists: dict[str, Any] = {
            "user": tuple(saved["user"]),
            "by": tuple(saved["by"]),
            "groups": groups,
            "metrics": metrics,
        }
        question = cls(**saved | lists)
        question._check()
        return question


def label_part(text: bytes) -> str:
    return text.decode("utf-8", "surrogateescape")


def label_bytes(part: str) -> bytes:
    return part.encode("utf-8", "surrogateescape")


def _time_text(name: str, value: Any, calendar: str | None) -> str:
    micros, naive = reading(name, value)
    return iso(micros).removesuffix("Z") if naive and calendar else iso(micros)


def _columns(name: str, given: Any, most: int = _MOST_COLUMNS) -> tuple[str, ...]:
    if given is None:
        return ()
    columns = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not columns or len(columns) > most or not all(isinstance(column, str) for column in columns):
        several = f", or a list of up to {most}" * (most > 1)
        raise TypeError(f"{name} must be the name of a column{several}, not {brief(given)}.")
    return columns


def _groups(given: Any, by: tuple[str, ...]) -> tuple[Label, ...] | None:
    if given is None:
        return None if by else ((),)
    if not by:
        raise TypeError("groups= lists the values of a column. Pass by= too.")
    if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable):
        raise TypeError(f"groups must be a list of the groups, not {brief(given)}.")
    labels = []
    for group in given.to_pylist() if hasattr(given, "to_pylist") else given:
        parts = tuple(group) if isinstance(group, list | tuple) else (group,)
        if len(parts) != len(by):
            raise ValueError(f"the group {brief(group)} needs one value for each column of by={list(by)}.")
        try:
            labels.append(tuple(label_part(spelling(part)) for part in parts))
        except (TypeError, ValueError) as error:
            raise type(error)(f"groups: {error}") from None
    if not labels:
        raise ValueError("groups is empty. List at least one, or pass None to let the data nominate them.")
    if len(set(labels)) < len(labels):
        twice = Counter(labels).most_common(1)[0][0]
        raise ValueError(f"groups lists {brief(','.join(twice))} twice. List each group once.")
    return tuple(sorted(labels) if isinstance(given, Set) else labels)


def _metrics(given: Any, user: tuple[str, ...]) -> dict[str, Metric]:
    if not isinstance(given, Mapping) or not given:
        raise TypeError(
            f'metrics must map names to metrics, such as {{"rows": Count()}}, not {brief(given)}.'
        )
    metrics = dict(given)
    for name, metric in given.items():
        if not isinstance(name, str) or not isinstance(metric, Metric):
            raise TypeError(
                f"metrics holds {brief(name)}: {brief(metric)}. It must map text to one of dpstream.metrics' "
                "Users(), Count(), Total(...), Mean(...) or Sketched(...)."
            )
        if isinstance(metric, Users) and not user:
            raise TypeError(
                f"{brief(name)} counts users, so it needs user=. To count keys while protecting single rows, "
                "use Sketched(DistinctCount(), key=...)."
            )
        if isinstance(metric, Sketched):
            if user:
                raise TypeError(
                    f"{brief(name)} is a sketch, which protects rows and not users. Pass user=None."
                )
            if not metric.key and not isinstance(metric.template, Sum):
                raise TypeError(f"{brief(name)} needs key=, the column of the sketch's items.")
            metrics[name] = replace(metric, template=as_summary(metric.template))
    return metrics
