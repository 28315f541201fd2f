"""What a `PrivateTable` can publish for each group.

`limit` is the most that one user is expected to add to one group, in one window or, with `per=`, in one pane.
It sets the noise. A user who adds more is scaled down, and a limit left as None is chosen privately.

`weight` names a column of whole numbers that says how many times a row counts. A negative one deletes.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from sketches._core.params import brief, real

__all__ = ["Count", "Mean", "Sketched", "Total", "Users"]


def _check_column(name: str, value: object, optional: bool = False) -> None:
    if not isinstance(value, str) and not (optional and value is None):
        raise TypeError(f"{name} must be the name of a column, not {brief(value)}.")


def _check_limit(metric: Any) -> None:
    _check_column("weight", metric.weight, optional=True)
    if metric.limit is not None:
        object.__setattr__(metric, "limit", real("limit", metric.limit, at_least=1e-100, at_most=1e100))


@dataclass(frozen=True)
class Users:
    """The number of distinct users. With a `weight`, those whose net weight is above 0."""

    weight: str | None = None

    def __post_init__(self) -> None:
        _check_column("weight", self.weight, optional=True)


@dataclass(frozen=True)
class Count:
    """The number of rows, or their net `weight`."""

    limit: float | None = None
    _: KW_ONLY
    weight: str | None = None

    def __post_init__(self) -> None:
        _check_limit(self)


@dataclass(frozen=True)
class Total:
    """The sum of a column, which may hold negative numbers. `limit` bounds the size of a user's net total."""

    column: str
    limit: float | None = None
    _: KW_ONLY
    weight: str | None = None

    def __post_init__(self) -> None:
        _check_column("column", self.column)
        _check_limit(self)


@dataclass(frozen=True)
class Mean:
    """The mean of a column over rows, each clamped to [`low`, `high`]. `limit` is for a user's rows."""

    column: str
    low: float
    high: float
    limit: float | None = None
    _: KW_ONLY
    weight: str | None = None

    def __post_init__(self) -> None:
        _check_column("column", self.column)
        _check_limit(self)
        for name in "low", "high":
            object.__setattr__(self, name, real(name, getattr(self, name), at_least=-1e100, at_most=1e100))
        if not self.high - self.low >= 1e-100:
            raise ValueError(f"low is {self.low:g} and high is {self.high:g}, but high must be above low.")


@dataclass(frozen=True)
class Sketched:
    """Any sketch, one for each group. Sketches protect events, so the table needs `user=None`.

    `key` names the column of items, or several for a tuple or an edge; `Sum` needs none. The other arguments
    are `PrivateQuery`'s.
    """

    template: Any
    key: Any = None
    weight: str | None = None
    _: KW_ONLY
    alpha: float = 0.1
    mechanism: str = "auto"
    max_weight: int = 1
    max_value: float | None = None
    allow_measured: bool = False

    def __post_init__(self) -> None:
        _check_column("weight", self.weight, optional=True)
        key = (
            () if self.key is None else tuple(self.key) if isinstance(self.key, list | tuple) else (self.key,)
        )
        for column in key:
            _check_column("key", column)
        object.__setattr__(self, "key", key)
