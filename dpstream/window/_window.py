"""The base of every window: checked and buffered input, the overflow guard, saving, and the privacy hooks."""

import threading
from collections.abc import Callable
from typing import Any, Self, cast

import numpy as np

from dpstream._time.schedule import Schedule
from dpstream._time.units import LAST, Times, instant, instants, iso
from sketches._core.entry import entry
from sketches._core.input.events import KEYS, MAX_MASS, Events, WeightRule
from sketches._core.params import flag, whole
from sketches._core.protocols import ExactPhase, Number, Reading, State
from sketches._core.signals import uninterrupted
from sketches._core.sketch import Sketch
from sketches._core.summary import Summary

from ._by_time.open_windows import OpenWindows
from ._by_time.panes import Panes
from ._by_time.time_store import TimeStore
from ._store import STORES, CountStore, Store

MOST_EVENTS = 2**48
# Buffered events: rows of 24 bytes, which a flush copies, or tuples of Python objects.
_BUFFER_ROWS, _BUFFER_LENGTH = 4096, 1024
_BUFFER_NBYTES = _BUFFER_LENGTH * 256
# Where the sensitivity does not cap weights, a private window does. Otherwise one huge weight could make
# other events overflow, and by count it would then never leave. With this cap that takes 2^31 such events.
_PRIVATE_WEIGHT = 2**31


class Window(entry.WindowEntry, Summary):
    """A subclass picks the back end, in its constructor and in `_rebuilt`."""

    def _adopt(self, sketch: Sketch, store: Store, options: State) -> Self:
        """`sketch` is the template that `store` was picked for, and is never fed."""
        self._sketch, self._store, self._options = sketch, store, options
        self.contract, self.measured = store.contract, store.sketch.measured
        self.starts_exact, self.encoding = sketch.starts_exact, store.sketch.encoding
        self.mergeable = isinstance(store, Panes)
        self._timed = isinstance(store, TimeStore)
        self._drops_ahead = bool(options.get("endless"))
        self.state_lock = threading.RLock()
        keyed = self.encoding is KEYS
        # Panes have room for one more to merge into, which a flush can borrow for its copy.
        lends = self.mergeable and store.sketch.instance_ceiling() >= 4 * _BUFFER_NBYTES
        rows = _BUFFER_NBYTES // 24 if lends else _BUFFER_ROWS
        self._start_buffer(keyed, self._timed, sketch.foreign, rows if keyed else _BUFFER_LENGTH)
        self._fed = self._half_changed = False
        self._trial: Sketch | None = None
        return self

    @classmethod
    def _of(cls, sketch: Sketch, store: Store, options: State) -> Self:
        window: Self = cls.__new__(cls)
        return window._adopt(sketch, store, options)

    @property
    def weight_rule(self) -> WeightRule:
        return self._store.sketch.weight_rule

    @weight_rule.setter
    def weight_rule(self, rule: WeightRule) -> None:
        self._store.sketch.weight_rule = rule

    def update_many(self, items: Any, weights: Any = None, *, times: Any = None) -> None:
        """Add a batch from lists, numpy, pandas or Arrow. If any event is refused, none is added."""
        self._check_clock("times", times)
        events = self._store.sketch.encoding.events(items, weights, self.weight_rule)
        self.add_checked(events, instants(times, len(events.codes)) if self._timed else None)

    def add_checked(self, events: Events, moments: Times | None) -> None:
        with self.state_lock:
            if self._drops_ahead and moments is not None and not (near := moments < self._horizon()).all():
                events, moments = events.take(near), moments[near]
            if len(events.codes):
                self._flush()
                self._room(events.mass())
                if self._store.sketch.foreign:
                    self._try_out(events)
                self._fed = True
                with self._changing():
                    self._add(events, moments)

    def _horizon(self) -> int:
        """If `_drops_ahead`, the time from which events are dropped.

        It is asked as each one arrives, since the moment of a flush depends on other events.
        """
        raise NotImplementedError

    def _sure_before(self) -> int:
        """A time that `_horizon` will never be before, whatever the machine's clock does."""
        return LAST + 1

    def _is_dropped(self, moment: int) -> bool:
        return self._drops_ahead and moment >= self._horizon()

    def _moment(self, time: Any) -> int:
        return instant("time", time)

    def _try_one(self, item: Any, weight: int) -> None:
        self._try_out(Events(np.fromiter([item], object, 1), np.array([weight], np.int64)))

    def _try_out(self, events: Events) -> None:
        """A user's class checks an item only when it is fed, so a spare instance gets the events first."""
        trial, self._trial = self._trial or self._store.sketch.fresh(), None
        trial.absorb(events)
        if trial.mass_held < _BUFFER_LENGTH:
            self._trial = trial

    def _check_clock(self, name: str, value: Any) -> None:
        if self._timed and value is None:
            raise TypeError(f"a window by time needs {name}=.")
        if not self._timed and value is not None:
            raise TypeError(f"{name}= is for windows by time, and {self!r} counts events. Use span=.")

    def _room(self, needed: int) -> int:
        """The absolute weight that it can still take, which must be at least `needed`."""
        if self._store.mass + needed > MAX_MASS:
            raise OverflowError(
                "the absolute weights that the window holds would add up to more than 2**62, where counters "
                "could overflow. Use a larger unit."
            )
        return MAX_MASS - self._store.mass

    def _add(self, events: Events, times: Times | None) -> None:
        if isinstance(self._store, CountStore):
            self._store.add(events)
        elif times is not None:
            self._clocked().add(events, times)

    def _flush(self) -> None:
        with self.state_lock:
            self._refuse_half_changed()
            self._close()
            if self._has_rows():
                with uninterrupted(), self._changing():
                    self._fed = True
                    codes, weights, *times = self._take_rows()
                    self._add(Events(codes, weights), times[0] if times else None)

    def _counted(self) -> CountStore:
        self._check_clock("at", None)
        assert isinstance(self._store, CountStore)
        return self._store

    def _clocked(self) -> TimeStore:
        assert isinstance(self._store, TimeStore)
        return self._store

    def query(self, *, at: Any = None) -> float:
        """The estimate. It is NOT private. By time, it is for [at - span, at), and expires what is older."""
        with self.state_lock:
            return float(self.reader(at)[1]().raw_estimate())

    def reader(self, at: Any) -> tuple[str, Callable[[], Reading]]:
        self._check_clock("at", at)
        if not self._timed:
            return "", self._reading
        store = self._clocked()
        schedule, end = store.schedule, instant("at", at, store.schedule.calendar)
        window = schedule.ending_by(end)
        if schedule.bounds(window)[1] != end:
            before, after = (iso(schedule.bounds(k)[1]) for k in (window, window + 1))
            raise ValueError(
                f"at is {iso(end)}, but windows end every {schedule.step_text}: the nearest at "
                f"{before} and {after}. Ask for one of those, or set origin= or a shorter step=."
            )
        store.check_live(window)

        def read() -> Reading:
            with self.state_lock:
                store.expire(window)
                return self._reading(window)

        return schedule.label(window), read

    def _reading(self, window: int | None = None) -> Reading:
        """The window by count, or one window by time. It is to be read while the lock is held."""
        with self.state_lock:
            self._flush()
            return self._counted().reading() if window is None else self._clocked().reading(window)

    def raw_estimate(self) -> Number:
        with self.state_lock:
            return self._reading().raw_estimate()

    def direct_statistic(self) -> Number:
        with self.state_lock:
            return self._reading().direct_statistic()

    def from_direct(self, statistic: float) -> float:
        return self._store.sketch.from_direct(statistic)

    def merge(self, other: Self) -> None:
        """Add all of `other`'s events. Both must be by time, with one schedule and one mergeable sketch."""
        self.check_mergeable()
        if type(other) is not type(self) or not other.mergeable:
            raise TypeError(f"cannot merge {other!r} into {self!r}.")
        if other._clocked().schedule != self._clocked().schedule:
            raise ValueError(
                "cannot merge windows that differ in span, step, origin or calendar. "
                "Make one with the other's empty_like()."
            )
        first, second = sorted((self, other), key=id)
        with first.state_lock, second.state_lock:
            self._flush()
            other._flush()
            self._room(other._store.mass)
            self._store.sketch.fresh().merge(other._store.sketch)  # refuses another seed or shape
            with self._changing():
                cast(Panes, self._store).merge(cast(Panes, other._store))
            self._fed |= other._fed

    def empty_like(self) -> Self:
        """An empty copy with the same parameters and seed."""
        return self._of(self._sketch.fresh(), self._store.empty(), self._options)

    def tuned(self, rho: float, eta: float) -> Self:
        """An empty copy, with a fresh secret seed, whose `contract` is at least as tight as asked."""
        sketch = self._sketch.tuned(rho, eta)
        if self._timed:
            return self._of(sketch, time_store(sketch, self._clocked().schedule), self._options)
        return self._rebuilt(sketch, rho, eta)

    def tuned_direct(self, rho: float, eta: float, noise: float, exact_start: bool = False) -> Self | None:
        # For a fixed seed, a window by time is the sketch of its own events, so the sketch's bound holds.
        sketch = self._sketch.tuned_direct(rho, eta, noise, exact_start) if self._timed else None
        if sketch is None:
            return None
        return self._of(sketch, time_store(sketch, self._clocked().schedule), self._options)

    def _rebuilt(self, sketch: Sketch, rho: float, eta: float) -> Self:
        """A window by count like this one, over `sketch`, that meets this accuracy."""
        raise NotImplementedError

    def sensitivity(self, max_weight: int = 1) -> float:
        """The most that adding, removing or replacing one event moves the window's exact statistic.

        By count, an added event also pushes the oldest out, and a removed one pulls an older one in.
        """
        sketch = self._store.sketch
        return sketch.sensitivity(max_weight) if self._timed else sketch.shifted_sensitivity(max_weight)

    def make_private(self, max_weight: int) -> None:
        self.weight_rule = self._store.sketch.private_rule(max_weight).capped(
            max(max_weight, _PRIVATE_WEIGHT)
        )

    @property
    def nbytes(self) -> int:
        """The memory that the state takes now."""
        with self.state_lock:
            self._flush()
            return self._store.nbytes()

    @property
    def max_nbytes(self) -> float:
        """The ceiling on `nbytes`, with room for buffered updates and a query; infinite if there is none."""
        return self._store.max_nbytes() + self._store.working_nbytes() + _BUFFER_NBYTES

    def nbytes_each(self) -> float:
        return self._store.sketch.max_nbytes if self._timed else self.max_nbytes

    def tail(self, rho: float, tau: float = 0.0) -> float | None:
        """The most chance that a window's estimate is not within `rho * f + tau`; None if it is not known."""
        return self._store.tail(rho, tau)

    def exact_phase(self) -> ExactPhase | None:
        return self._store.exact_phase()

    def structure_name(self) -> str:
        return self._store.describe()

    def break_even(self) -> int | None:
        return self._store.sketch.break_even() if self._timed else None

    def _parameters(self) -> State:
        return {"sketch": self._sketch, **self._options}

    def is_empty(self) -> bool:
        return not (self._has_rows() or self._fed) and self._sketch.is_empty()

    def saved_state(self) -> State:
        self._flush()
        store = self._store
        return {
            "sketch": self._sketch,
            "options": self._options,
            "fed": self._fed,
            "store": store.name,
            "prototype": store.sketch,
            "settings": store.settings(),
            "contents": store.save(),
        }

    @classmethod
    def restored(cls, state: State) -> Self:
        if not all(isinstance(state[name], Sketch) for name in ("sketch", "prototype")):
            raise ValueError("the window holds no sketch")
        if "length" in state["settings"]:
            state["settings"]["length"] = checked_length(state["settings"]["length"])
        store = STORES[state["store"]](state["prototype"], **state["settings"])
        store.load(state["contents"])
        window: Self = cls._of(state["sketch"], store, dict(state["options"]))
        window._fed = flag("fed", state["fed"])
        return window


def checked_length(events: Any) -> int:
    return whole("events", events, at_least=1, at_most=MOST_EVENTS)


def time_store(sketch: Sketch, schedule: Schedule) -> TimeStore:
    prototype = sketch.fresh()
    return Panes(prototype, schedule) if prototype.fresh_ones_merge() else OpenWindows(prototype, schedule)
