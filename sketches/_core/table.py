"""The base of randomised sketches: accuracy, seed, and exact counts until the table is the smaller."""

import math
import sys
from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from .container import checked_array
from .contract import DEFAULT_ETA, DEFAULT_RHO, Contract
from .exact_counts import ExactCounts, keys_within, union_sizes
from .input.events import BLOCK, Events
from .kernels.prf import SEED_BYTES, make_seed
from .kernels.threads import cores, share_out
from .params import flag, real
from .protocols import ExactPhase, Number, State
from .sketch import BUFFER_LENGTH, Sketch

#: Named sizes: ints, or floats for constants of the estimator. "tau", if there, is the additive error.
#: The shape is saved, so old bytes keep their meaning when a derivation improves.
Shape = dict[str, Any]
Table = dict[str, NDArray[Any]]
Layout = dict[str, tuple[Any, tuple[int, ...]]]

MIN_DELTA = 1e-100
_LARGE_BATCH = 4 * BLOCK


def check_sizes(shape: Shape, **most: int) -> None:
    """Each of these entries of a loaded shape must be an int from 1 to its limit. Kernels take no 3.0."""
    for name, limit in most.items():
        if type(shape[name]) is not int or not 1 <= shape[name] <= limit:
            raise ValueError(f"{name} must be a whole number from 1 to {limit:,}")


class TableSketch(Sketch):
    """A subclass gives `_size`, `_layout`, `_add`, `_read`, `_exact` and `sensitivity`."""

    #: The relative error of `_exact`: `FLOAT_ERROR` if it computes in floating point.
    _exact_error: ClassVar[float] = 0.0

    def __init__(
        self,
        alpha: float = DEFAULT_RHO,
        delta: float = DEFAULT_ETA,
        seed: int | bytes | None = None,
        exact_start: bool = True,
    ) -> None:
        alpha = real("alpha", alpha, at_least=0, below=1)
        delta = real("delta", delta, at_least=MIN_DELTA, below=1)
        shape = self._size(alpha, delta) if alpha else None
        if not flag("exact_start", exact_start) and shape is None:
            raise ValueError(f"no table reaches alpha={alpha}. Raise alpha, or leave exact_start on.")
        self._configure(alpha, delta, make_seed(seed), bool(exact_start), shape)

    def _configure(
        self, alpha: float, delta: float, seed: bytes, exact_start: bool, shape: Shape | None
    ) -> None:
        self._alpha, self._delta, self._seed = alpha, delta, seed
        self.starts_exact = exact_start or shape is None
        self._shape: Shape = shape or {}
        self._table_nbytes = None
        self._buffer_length = BUFFER_LENGTH
        self.contract = Contract(rho=self._exact_error)
        if shape is not None:
            sizes = (np.dtype(dtype).itemsize * math.prod(size) for dtype, size in self._layout().values())
            self._table_nbytes = sum(sizes)
            self._buffer_length = min(max(self._table_nbytes // 256, 256), BUFFER_LENGTH)
            self.contract = self._promise()
            self._derive()
        self._reset()

    def tuned(self, rho: float, eta: float) -> Self:
        """An empty copy, with a fresh secret seed, whose `contract` is at least as tight as asked.

        `rho=0` asks for exact counts.
        """
        if real("rho", rho, at_least=0, below=1) == 0:
            return self._reshaped(0.0, self._delta, None, exact_start=True)
        rho, eta = float(rho), real("eta", eta, at_least=MIN_DELTA, below=1)
        return self._reshaped(rho, eta, self._size(rho, eta), exact_start=True)

    def retuned(self, rho: float, eta: float) -> Self:
        twin: Self = self.tuned(rho, eta)
        twin._configure(twin._alpha, twin._delta, self._seed, twin.starts_exact, twin._shape or None)
        return twin

    def present_contract(self) -> Contract:
        return self.contract if self._counts is None else Contract(rho=self._exact_error)

    def _reshaped(self, alpha: float, delta: float, shape: Shape | None, *, exact_start: bool) -> Self:
        twin: Self = self.empty_like()
        twin._configure(alpha, delta, make_seed(None), exact_start and self.starts_exact, shape)
        return twin

    @property
    def max_nbytes(self) -> float:
        """The ceiling on `nbytes`, with room for buffered updates; infinite for exact counts."""
        return math.inf if self._table_nbytes is None else self._table_nbytes + self._buffer_nbytes()

    def break_even(self) -> int | None:
        return None if self._table_nbytes is None else keys_within(self._table_nbytes) + 1

    def tail(self, rho: float, tau: float = 0.0) -> float | None:
        """The most chance, on any stream, that the estimate is not within `rho * f + tau` of the exact f.

        The contract is one point of this curve. It is None for exact counts, which have no table.
        """
        rho, tau = real("rho", rho, at_least=0, below=1), real("tau", tau, at_least=0)
        if not self._shape or (bound := self._tail(rho, tau)) is None:
            return None
        return min(bound, self.contract.eta if rho >= self.contract.rho and tau >= self.contract.tau else 1.0)

    def exact_phase(self) -> ExactPhase | None:
        """A deleted key keeps its slot, so the load is the number of keys touched, in any order."""
        if self._table_nbytes is None or not self.starts_exact:
            return None
        return ExactPhase(keys_within(self._table_nbytes), "keys", self._exact_error)

    def exact_load(self) -> int:
        with self.state_lock:
            self._flush()
            return sys.maxsize if self._counts is None else len(self._counts)

    def exact_answer(self) -> Number:
        assert self._counts is not None
        return self._exact(*self._counts.sizes())

    def exact_union(self, others: Callable[[], Iterable[Self]]) -> Number:
        keys = mass = 0
        for other in others():
            keys, mass = keys + other.exact_load(), self._mass_with(mass + other.mass_held)
        if not keys:
            return 0
        room = keys_within(self._table_nbytes or 0) // 4
        return self._exact(*union_sizes(lambda: map(self._counts_of, others()), -(-keys // max(room, 1))))

    def _counts_of(self, other: Self) -> tuple[NDArray[np.uint64], NDArray[np.int64]]:
        other._flush()
        if other._counts is None:
            raise ValueError("a sketch that has left its exact phase has no exact counts.")
        return other._counts.items()

    def structure_name(self) -> str:
        if not self._shape:
            return "exact counts"
        sizes = ", ".join(f"{name} {size:,}" for name, size in self._shape.items() if isinstance(size, int))
        return f"{type(self).__name__} table ({sizes})"

    def _parameters(self) -> State:
        accuracy = {"alpha": self._alpha, "delta": self._delta, "exact_start": self.starts_exact}
        return self._options() | accuracy

    def identity(self) -> State:
        accuracy = {"alpha": self._alpha, "delta": self._delta, "shape": self._shape, "seed": self._seed}
        return self._options() | accuracy

    def _clear(self) -> None:
        self._counts = ExactCounts(self._table_nbytes) if self.starts_exact else None
        self._table: Table = {}

    def _allocated(self) -> Table:
        """The table, into which any exact counts have been folded."""
        if not self._table:
            self._table, self._counts = self._folded(), None
        return self._table

    def _as_table(self) -> Table:
        """The table of all the events so far, for reading. Exact counts stay as they are."""
        with self.state_lock:
            self._flush()
            return self._table or self._folded()

    def _folded(self) -> Table:
        table = {name: np.zeros(size, dtype) for name, (dtype, size) in self._layout().items()}
        if self._counts is not None:
            for codes, weights in Events(*self._counts.items()).blocks():
                self._add(table, codes, weights)
        return table

    def _apply_all(self, events: Events) -> None:
        if self._counts is not None and self._counts.cannot_hold(events):
            self._allocated()
        if not (twins := self._twins(events)):
            return self._apply_blocks(events)
        blocks = (events.take(slice(at, at + BLOCK)) for at in range(0, len(events.codes), BLOCK))
        share_out(Sketch._apply_blocks, [self, *twins], blocks)  # noqa: SLF001 - its own base class
        while twins:
            self._merge(twins.pop())

    def _twins(self, events: Events) -> list[Self]:
        """An empty copy for each other thread of a large batch. They take at most half the batch's memory.

        The state depends on the keys touched and their net weights alone, so any split gives the same one.
        """
        if self._table_nbytes is None or len(events.codes) < _LARGE_BATCH:
            return []
        count = min(cores() - 1, events.codes.nbytes // (2 * self._table_nbytes))
        return [self._twin() for _ in range(count)]

    def _twin(self) -> Self:
        twin: Self = self.empty_like()
        if self._counts is None:
            twin._allocated()
        return twin

    def _apply(self, codes: NDArray[Any], weights: NDArray[np.int64]) -> None:
        done = 0 if self._counts is None else self._counts.add(codes, weights)
        if done < len(codes):
            self._add(self._allocated(), codes[done:], weights[done:])

    def _answer(self) -> Number:
        return self._read(self._allocated()) if self._counts is None else self._exact(*self._counts.sizes())

    def _merge(self, other: Self) -> None:
        if other._counts is not None:
            codes, counts = other._counts.items()
            done = 0 if self._counts is None else self._counts.add(codes, counts)
            if done < len(codes):
                self._allocated()
                self._apply_all(Events(codes[done:], counts[done:]))
        elif other._table:
            self._combine(self._allocated(), other._table)

    def _state_nbytes(self) -> int:
        return (self._table_nbytes or 0) if self._counts is None else self._counts.nbytes

    def _save(self) -> State:
        state = {"seed": self._seed.hex(), "shape": self._shape}
        if self._counts is None:
            return state | {"table": self._table}
        codes, counts = self._counts.items()
        order = np.argsort(codes)
        return {**state, "codes": codes[order], "counts": counts[order]}

    @classmethod
    def _blank(cls, state: State) -> Self:
        saved, shape, seed = state["parameters"], state["shape"], bytes.fromhex(state["seed"])
        sketch = cls(**saved | {"alpha": 0, "exact_start": True})  # checks the rest, and sizes nothing
        if len(seed) != SEED_BYTES or not all(real(name, size) >= 0 for name, size in shape.items()):
            raise ValueError("the seed or the shape is malformed")
        if shape:
            sketch._check_shape(shape)
        alpha = real("alpha", saved["alpha"], at_least=0, below=1)
        sketch._configure(
            alpha, sketch._delta, seed, flag("exact_start", saved["exact_start"]), shape or None
        )
        return sketch

    def _load(self, state: State) -> None:
        if "table" not in state:
            codes = checked_array(state["codes"], np.uint64, (None,))
            counts = checked_array(state["counts"], np.int64, codes.shape)
            if (codes[1:] <= codes[:-1]).any() or (counts == -(2**63)).any():
                raise ValueError("the exact counts are malformed")
            if self._counts is None or self._counts.add(codes, counts) < len(codes):
                raise ValueError("the exact counts do not fit the shape")
        elif state["table"]:
            layout = self._layout().items()
            self._table = {name: checked_array(state["table"][name], *kind) for name, kind in layout}
            self._counts = None

    # What a subclass gives.

    def _options(self) -> State:
        """The constructor's arguments other than alpha, delta, seed and exact_start."""
        return {}

    @abstractmethod
    def _size(self, rho: float, eta: float) -> Shape | None:
        """A shape that meets the contract; None if no table can, so that counts stay exact."""

    @abstractmethod
    def _check_shape(self, shape: Shape) -> None:
        """Raise ValueError for a loaded shape on which a kernel could leave its arrays."""

    @abstractmethod
    def _layout(self) -> Layout:
        """The dtype and dimensions of each array of the table, which starts as zeros."""

    def _promise(self) -> Contract:
        return Contract(self._alpha, self._shape.get("tau", 0.0), self._delta)

    def _tail(self, rho: float, tau: float) -> float | None:
        """`tail` for this shape, if the derivation of `_size` gives a failure rate for every error."""
        return None

    def _derive(self) -> None:
        """Compute hash keys and other constants from `_seed` and `_shape`."""

    @abstractmethod
    def _add(self, table: Table, codes: NDArray[np.uint64], weights: NDArray[np.int64]) -> None:
        """Add one block. The result must depend on each key's net weight alone."""

    def _combine(self, table: Table, other: Table) -> None:
        for name, array in table.items():
            array += other[name]

    @abstractmethod
    def _read(self, table: Table) -> Number:
        """The estimate."""

    @abstractmethod
    def _exact(self, sizes: NDArray[np.int64], repeats: NDArray[np.int64]) -> Number:
        """The statistic from the absolute net weights above 0, rising, and how many keys have each."""
