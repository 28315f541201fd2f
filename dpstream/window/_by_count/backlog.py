"""A queue of encoded events, which the back ends by count keep their latest ones in."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from sketches._core.container import checked_array
from sketches._core.input.events import MAX_MASS, Events, WeightRule
from sketches._core.params import whole
from sketches._core.protocols import State
from sketches._core.sketch import Sketch

_CHUNK = 1 << 14
_SMALL_CHUNK = 1 << 10
_CHUNK_OVERHEAD = 400  # bytes, for a tuple and the headers of two arrays


class Backlog:
    """The events at positions `start` up to `stop` of the stream. Weights of 1 take no room."""

    def __init__(self, sketch: Sketch) -> None:
        self._sketch = sketch
        self._chunks: deque[Events] = deque()
        self.start = self.stop = self.mass = 0

    def __len__(self) -> int:
        return self.stop - self.start

    def __iter__(self) -> Iterator[Events]:
        return iter(self._chunks)

    def append(self, events: Events) -> None:
        self.stop += len(events.codes)
        self.mass += events.mass()
        for at in range(0, len(events.codes), _CHUNK):
            pieces = [events.take(slice(at, at + _CHUNK))]
            if self._chunks and len(self._chunks[-1].codes) < _SMALL_CHUNK:
                pieces.insert(0, self._chunks.pop())
            self._chunks.append(self._joined(pieces))

    def append_keeping(self, events: Events, length: int) -> None:
        """Append, and keep only the last `length` events."""
        skipped = len(events.codes) - length
        if skipped > 0:
            self.drop_before(self.stop)
            self.start = self.stop = self.stop + skipped
            events = events.take(slice(skipped, None))
        self.append(events)
        self.drop_before(self.stop - length)

    def drop_before(self, position: int) -> None:
        while self.start < position:
            chunk = self._chunks.popleft()
            count = min(position - self.start, len(chunk.codes))
            self.start += count
            self.mass -= chunk.take(slice(count)).mass()
            if count < len(chunk.codes):
                self._chunks.appendleft(chunk.take(slice(count, None)))

    def all(self) -> Events:
        return self._joined(list(self._chunks))

    def feed(self, sketch: Sketch) -> Sketch:
        for chunk in self._chunks:
            sketch.absorb(chunk)
        return sketch

    def _joined(self, pieces: list[Events]) -> Events:
        """A copy, so that the caller may reuse its arrays."""
        codes = np.concatenate(
            [piece.codes for piece in pieces] or [np.empty(0, self._sketch.encoding.dtype)]
        )
        if all(weights is None or (weights == 1).all() for _, weights in pieces):
            return Events(codes)
        return Events(
            codes, np.concatenate([np.ones(len(c), np.int64) if w is None else w for c, w in pieces])
        )

    def nbytes(self) -> int:
        return sum(codes.nbytes + (0 if w is None else w.nbytes) for codes, w in self._chunks)

    def max_nbytes(self, length: int) -> int:
        rule, code = self._sketch.weight_rule, int(np.dtype(self._sketch.encoding.dtype).itemsize)
        return length * (code if rule.low == rule.high == 1 else code + 8)

    def spare_nbytes(self, length: int) -> int:
        """The chunks' overhead, and the dropped part of the oldest, which is freed with the rest of it."""
        dropped = self.max_nbytes(min(length, _CHUNK) + _SMALL_CHUNK)
        return dropped + (length // _SMALL_CHUNK + 2) * _CHUNK_OVERHEAD

    def save(self) -> State:
        return {"start": self.start, **self.all()._asdict()}

    def load(self, state: State, most: int) -> None:
        kind: Any = np.dtype(self._sketch.encoding.dtype)
        codes, weights = checked_array(state["codes"], kind.base, (None, *kind.shape)), state["weights"]
        if not self._sketch.encoding.admits(codes):
            raise ValueError("an event is malformed")
        if weights is not None:
            for rule in WeightRule(), self._sketch.weight_rule:  # the latter came with the same bytes
                weights = rule.many(checked_array(weights, np.int64, (len(codes),)), len(codes))
        self.start = self.stop = whole("start", state["start"], at_least=0)
        self.append(Events(codes, weights))
        if len(self) > most or self.mass > MAX_MASS:
            raise ValueError("the window holds too many events")
