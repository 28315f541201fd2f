"""From --stat and the window flags to a sketch, a window or a private query."""

from dataclasses import dataclass
from typing import Any

import sketches
from dpstream import Budget, SlidingWindow
from dpstream.privacy._design import Design
from dpstream.privacy._terms import Terms
from dpstream.query._engine import Engine
from dpstream.query._private_query import QueryEngine
from dpstream.query._private_series import SeriesEngine, design_series
from dpstream.window._scheduled_windows import ScheduledWindows
from sketches._core.params import real, whole
from sketches._core.sketch import Sketch
from sketches._core.summary import Summary
from sketches._norms.knpw import MIN_P

from ._options import Stat, UsageError, flag_name, given

_PLAIN_ALPHA = 0.01
_PLAIN_DELTA = 1e-6
_APPLIES_TO = {
    "p": {Stat.LP},
    "max_keys": {Stat.L0, Stat.DISTINCT, Stat.L2, Stat.LP},
    "vertices": {Stat.MST},
    "max_cost": {Stat.MST},
    "non_strict": {Stat.LIS},
}
_LABELS = {
    Stat.PRESENT: "keys present",
    Stat.L0: "nonzero keys",
    Stat.DISTINCT: "distinct keys",
    Stat.L2: "L2 norm",
    Stat.SUM: "sum",
    Stat.LIS: "longest increasing subsequence",
    Stat.MST: "spanning forest weight",
}


def plain_alpha(alpha: float | None) -> float:
    return real("--alpha", _PLAIN_ALPHA if alpha is None else alpha, at_least=0, below=1)


@dataclass(frozen=True)
class Statistic:
    """Each field is the flag of that name."""

    stat: Stat
    p: float | None = None
    max_keys: int | None = None
    vertices: int | None = None
    max_cost: int | None = None
    non_strict: bool = False
    last: int | None = None
    span: str | None = None
    step: str | None = None
    start: str | None = None
    end: str | None = None
    calendar: str | None = None

    def __post_init__(self) -> None:
        for name in given(**vars(self)):
            if self.stat not in _APPLIES_TO.get(name, {self.stat}):
                raise UsageError(f"{flag_name(name)} does not apply to --stat {self.stat}. Drop it.")
            if name in ("step", "start", "end", "calendar") and self.span is None:
                raise UsageError(f"{flag_name(name)} is for windows by time. Pass --span too.")
        if self.last is not None:
            whole("--last", self.last, at_least=1)
        if self.last is not None and self.span is not None:
            raise UsageError("--last and --span are two kinds of window. Drop one of them.")
        if self.stat is Stat.LP and self.p is None:
            raise UsageError("--stat lp needs --p, such as --p 1.")
        if self.p is not None and 0 < self.p < MIN_P:
            raise UsageError(f"--p is {self.p}, and must be 0 or at least {MIN_P}. Near 0, use --stat l0.")

    @property
    def label(self) -> str:
        if self.p is None:
            return _LABELS[self.stat]
        return f"L{self.p:g} norm" if self.p >= 1 else f"F{self.p:g} moment" if self.p else _LABELS[Stat.L0]

    def sketch(self) -> Sketch:
        bound = given(max_keys=self.max_keys)
        match self.stat:
            case Stat.DISTINCT:
                return sketches.DistinctCount(**bound)
            case Stat.PRESENT:
                return sketches.Present()
            case Stat.SUM:
                return sketches.Sum()
            case Stat.LIS:
                return sketches.LIS(strict=not self.non_strict)
            case Stat.MST:
                self._require("vertices", "max_cost")
                return sketches.AGMMST(**given(vertices=self.vertices, max_cost=self.max_cost))
        p = real("--p", {Stat.L0: 0, Stat.L2: 2}.get(self.stat, self.p), at_least=0)
        if p == 0:
            return sketches.KNWL0(**bound)
        if p == 2:
            return sketches.AMS()
        return sketches.KNPWLp(p) if p < 2 else sketches.GangulyWoodruffLp(p, **bound)

    def design(self, unplanned: bool = False, **terms: Any) -> Design[Any]:
        """The summary and the mechanism of a private run. With a checkpoint, releases can be `unplanned`."""
        if self.span is not None:
            self._require("start")
            return design_series(self.sketch(), self.schedule() | terms)
        return Design.of(Terms.checked(**terms), self._windowed(), unplanned=unplanned)

    def engine(self, design: Design[Any], budget: Budget | None, description: str) -> Engine[Any]:
        return (QueryEngine if self.span is None else SeriesEngine)(design, budget, description)

    def plain(self, alpha: float | None, *, follow: bool = False) -> Summary:
        return self._windowed(endless=follow and self.end is None).tuned(plain_alpha(alpha), _PLAIN_DELTA)

    def _windowed(self, *, endless: bool = False) -> Summary:
        if self.span is not None:
            return ScheduledWindows(self.sketch(), **self.schedule(), endless=endless)
        return self.by_count()

    def by_count(self) -> Summary:
        return self.sketch() if self.last is None else SlidingWindow(self.sketch(), events=self.last)

    def schedule(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("span", "step", "start", "end", "calendar")}

    def _require(self, *names: str) -> None:
        if any(getattr(self, name) is None for name in names):
            flags = " and ".join(map(flag_name, names))
            raise UsageError(
                f"this needs {flags}. Such values must be public: taken from a log, they would reveal events."
            )
