"""What the other packages may ask of a sketch or a window, beyond the methods that users call.

Each protocol serves one caller. Their members have no underscore because they cross from one class to
another, but they are not for users, and may change. docs/architecture.md shows how they fit together.
"""

import math
import sys
import threading
from abc import abstractmethod
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import Any, ClassVar, NamedTuple, Protocol, Self

from .contract import Contract
from .input.events import Encoding, Events, WeightRule

Number = int | float | Fraction
State = dict[str, Any]


class Reading(Protocol):
    """What one release reads: a whole sketch, a window by count, or one window by time."""

    @abstractmethod
    def raw_estimate(self) -> Number:
        """The estimate, without rounding it to a float."""

    def bounded_estimate(self) -> Number:
        """What a release adds noise to: the estimate, cut at any public bound that its contract assumes."""
        return self.raw_estimate()

    def direct_statistic(self) -> Number:
        """What mechanism "direct" adds noise to. See `Releasable.tuned_direct`."""
        return self.raw_estimate()

    def exact_load(self) -> int:
        """With an `ExactPhase`: the load, or any number above the capacity once the load is. Not private."""
        return sys.maxsize

    def exact_answer(self) -> Number:
        """The exact statistic of the very events that `exact_load` has just found within the capacity.

        It must take in none that another thread has buffered since, or it could be a table's estimate.
        """
        return self.raw_estimate()


class ExactPhase(NamedTuple):
    """A summary knows its exact answer while a load, such as its number of keys, is at most `capacity`.

    The load must not depend on the seed, and one event must move it by at most 1.
    """

    capacity: int
    #: What the load counts, for the plan.
    unit: str
    #: The relative error of floating point in the exact answer.
    rho: float = 0.0


class Described(Protocol):
    """What plans, ledgers and messages say of a summary. All of it comes from public parameters."""

    @abstractmethod
    def statistic_name(self) -> str:
        """The statistic: the repr without the accuracy."""

    def structure_name(self) -> str:
        """The structure and its assumptions, in a few words."""
        return type(self).__name__

    def break_even(self) -> int | None:
        """The number of keys from which the structure is smaller than exact counts, if there is one."""
        return None


class Releasable(Described, Protocol):
    """What `dpstream.privacy` asks of a summary in order to size it and to choose its noise."""

    #: What `query()` promises.
    contract: Contract = Contract()
    #: True when a step of the sizing is measured, not proved. `PrivateQuery` then keeps exact counts.
    measured: bool = False
    #: Whether it is randomised with `exact_start` on, so that exact counts may stand in for its table.
    starts_exact: bool = False

    @abstractmethod
    def sensitivity(self, max_weight: int = 1) -> float:
        """The most that adding, removing or replacing one event moves the exact statistic."""

    @property
    def max_nbytes(self) -> float:
        """The ceiling on `nbytes`; infinite if the state grows with the data."""
        return math.inf

    def nbytes_each(self) -> float:
        """The ceiling of one of the sketches that it holds."""
        return self.max_nbytes

    def tail(self, rho: float, tau: float = 0.0) -> float | None:
        """The most chance, on any stream, that the estimate is not within `rho * f + tau` of the exact f.

        The contract is one point of this curve. It is None if the summary states no more than that point.
        """
        return None

    def exact_phase(self) -> ExactPhase | None:
        """None if it is always exact, or never."""
        return None

    @abstractmethod
    def tuned(self, rho: float, eta: float) -> Self:
        """An empty copy, with a fresh secret seed, whose `contract` is at least as tight as asked.

        `rho=0` asks for exact counts.
        """

    def tuned_direct(self, rho: float, eta: float, noise: float, exact_start: bool = False) -> Self | None:
        """For mechanism "direct": an empty copy with a fresh seed; None if there is no per-seed bound.

        For every seed, one event must move the copy's `direct_statistic()` by at most `sensitivity()`. Its
        contract is for `from_direct(direct_statistic() + e)`, for all `abs(e) <= noise` at once. With
        `exact_start` the copy may hold exact counts, but its `direct_statistic()` is always its table's.
        """
        return None

    def from_direct(self, statistic: float) -> float:
        """The estimate for a `direct_statistic()`, by a map that depends on public parameters alone."""
        return statistic

    @abstractmethod
    def make_private(self, max_weight: int) -> None:
        """From now on, refuse whatever would break `sensitivity(max_weight)`."""


class Fed(Protocol):
    """What `dpstream.query` asks of the summary that it feeds."""

    state_lock: threading.RLock
    encoding: Encoding
    mergeable: bool = False

    @abstractmethod
    def add_checked(self, events: Events, moments: Any) -> None:
        """As `update_many`, for events that have passed `encoding` and `weight_rule`, and times in us."""

    @abstractmethod
    def is_empty(self) -> bool:
        """Whether no event has been added."""

    @abstractmethod
    def check_mergeable(self) -> None:
        """Raise a TypeError that says why, unless it is `mergeable`."""

    @abstractmethod
    def chosen_alpha(self) -> float | None:
        """The tightest `alpha` that the user gave it, other than the default."""

    @abstractmethod
    def updater(self) -> Callable[..., None]:
        """`update`, or a function that does the same in fewer steps."""

    @abstractmethod
    def reader(self, at: Any) -> tuple[str, Callable[[], Reading]]:
        """Check the time of a query, changing nothing. Gives a public name for it, and a way to read it."""


class Footprint(NamedTuple):
    """Allowances, in bytes, from which a window adds up its ceiling."""

    #: What Python spends on one instance, beside its state.
    overhead: int = 2560
    #: What an exact answer takes for each event. Slots that have just grown take 43 bytes a key, and
    #: reading them takes several arrays at once.
    exact_event: float = 128


class Windowable(Protocol):
    """What `dpstream.window` asks of a sketch, of which it keeps many instances."""

    encoding: Encoding
    weight_rule: WeightRule
    #: The sum of the absolute weights that it has taken.
    mass_held: int
    footprint: ClassVar[Footprint] = Footprint()
    #: True for a user's own class, which checks items only as it takes them, and may have any range.
    foreign: ClassVar[bool] = False

    @abstractmethod
    def absorb(self, events: Events) -> None:
        """Add events that have passed `encoding` and `weight_rule`."""

    @abstractmethod
    def fresh(self) -> Self:
        """An empty instance. It has the same seed, unless it is a user's class without `empty_like`."""

    @abstractmethod
    def retuned(self, rho: float, eta: float) -> Self:
        """As `tuned`, but a table keeps its seed, so that a seeded window is repeatable."""

    def exact_union(self, others: Callable[[], Iterable[Self]]) -> Number:
        """The exact statistic of instances like this one together, each of them in its exact phase."""
        raise TypeError(f"{type(self).__name__} has no exact phase.")

    @abstractmethod
    def fresh_ones_merge(self) -> bool:
        """Whether instances from `fresh` can be merged."""

    @abstractmethod
    def identity(self) -> State:
        """Everything that two sketches must share to be merged, by name."""

    @abstractmethod
    def present_contract(self) -> Contract:
        """What this instance meets now, which is more than `contract` while its counts are exact."""

    @abstractmethod
    def instance_ceiling(self) -> float:
        """The most that one instance takes, if it is fed in batches so that its buffers stay empty."""

    @abstractmethod
    def shifted_sensitivity(self, max_weight: int) -> float:
        """As `sensitivity`, where an added event also pushes the oldest out, and the reverse."""

    @abstractmethod
    def private_rule(self, max_weight: int) -> WeightRule:
        """The weights under which `sensitivity(max_weight)` and the contract hold."""


class Saved(Protocol):
    """What `saving` asks of whatever goes into a container."""

    #: The name in saved bytes. A class that sets it can be loaded, and must never change it.
    saved_as: ClassVar[str]
    weight_rule: WeightRule

    @abstractmethod
    def saved_state(self) -> State:
        """JSON values, numeric arrays and other summaries, for `restored`."""

    @classmethod
    @abstractmethod
    def restored(cls, state: State) -> Self:
        """The inverse of `saved_state`. It must check whatever a kernel will rely on."""


class CountsKeys(Protocol):
    """What the back ends for distinct counts ask of such a counter."""

    @abstractmethod
    def bounded(self, max_keys: int) -> Self:
        """An empty copy that will be sized for this many keys when it is next tuned."""

    @abstractmethod
    def cell_matrix(self) -> tuple[int, int, Any] | None:
        """The levels, the buckets and the hash key of its table, if it has one."""
