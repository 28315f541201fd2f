# cython: language_level=3, auto_pickle=False, binding=False
# cython: embedsignature=True, embedsignature.format=clinic
# mypy: disable-error-code="attr-defined, import-untyped, untyped-decorator, type-arg"
"""The `update` of one event, as base classes that check it and put it in a buffer for their owner to flush.

This file runs interpreted, and Cython compiles it. Either way an event may take the general path, which asks
the owner's own checks and holds its `state_lock`. The compiled form first tries a shortcut for usual values.
That needs no lock, since no other thread and no signal handler can run between its test and its append.

A flush closes the shortcut, and only the general path opens it again. So whoever holds the lock and has
flushed sees no further event. The exception is a sketch's events of weight 1 or -1, which never wait for the
lock until the buffer is full.
"""

from struct import Struct
from typing import Any

import numpy as np

try:
    import cython
except ImportError:
    from sketches._core.entry import no_cython as cython

if cython.compiled:
    from cython.cimports.sketches._core.entry import words

    words.prepare()

_ONE = cython.declare(object, 1)
_MINUS_ONE = cython.declare(object, -1)
_CLOSED = cython.declare(cython.longlong, -1)
_COUNTDOWN = 64  # events between looks at a list's length, which cost more than counting down
_PACK = {2: Struct("=Qq").pack, 3: Struct("=Qqq").pack}
_SHORT_LABEL = cython.declare(cython.Py_ssize_t, 1 << 20)  # characters, far below the limit on a label


@cython.cclass
class Buffer:
    """Events in their order. Its owner has `encoding`, `weight_rule`, `state_lock`, `_flush` and `_room`."""

    #: A bytearray of rows of `_width` words, if codes are fingerprints. Else a list of tuples.
    _rows: Any
    #: The rows in use, where the compiled form keeps a bytearray's room from one flush to the next.
    _count: cython.Py_ssize_t
    _width: cython.Py_ssize_t
    _full: cython.Py_ssize_t
    _keyed: cython.bint
    #: The absolute weight in the rows, and how high that may go before the owner is asked again.
    _mass: cython.longlong
    _most_mass: cython.longlong
    #: The weight rule as it was last seen, and its ends.
    _rule: Any
    _low: cython.longlong
    _high: cython.longlong

    def _start_rows(self, keyed: bool, timed: bool, length: int) -> None:
        self._rows, self._keyed, self._width = bytearray() if keyed else [], keyed, 3 if timed else 2
        self._count, self._full, self._mass, self._most_mass = 0, length, 0, _CLOSED

    @cython.cfunc
    @cython.inline
    @cython.exceptval(-1, check=False)
    def _allows(self, weight: cython.longlong) -> cython.bint:
        """Compiled only. Every rule allows 1. The owner's rule may be replaced at any time."""
        if weight == 1:
            return True
        rule = self.weight_rule
        if rule is not self._rule:
            low, high = max(rule.low, -(2**62)), min(rule.high, 2**62)
            self._low, self._high, self._rule = low, high, rule
        return self._low <= weight <= self._high

    @cython.cfunc
    @cython.inline
    @cython.exceptval(-1, check=False)
    def _took(
        self, code: cython.longlong, weight: cython.longlong, time: cython.longlong, size: cython.longlong
    ) -> cython.bint:
        """Compiled only: the shortcut's append. A `size` below 0 stands for a weight that is not counted."""
        if size >= 0:
            if size > self._most_mass - self._mass:
                return False
            self._mass += size
        words.write_row(self._rows, self._count, self._width, code, weight, time)
        self._count += 1
        if self._count >= self._full:
            self._flush()
        return True

    @cython.cfunc
    def _reserve(self, size: cython.longlong) -> cython.bint:
        """With the lock held. It raises if the owner cannot take so much more weight."""
        while size > self._most_mass - self._mass:
            held: Any = self._mass  # a Python int, so that the sum cannot wrap
            self._most_mass = self._room(held + size)
        return True

    @cython.cfunc
    def _put(self, event: Any, size: cython.longlong) -> cython.bint:
        """With the lock held, after `_reserve`: the general path's append."""
        if cython.compiled and self._keyed:
            code: cython.ulonglong = event[0]
            return self._took(code, event[1], event[2] if self._width > 2 else 0, size)
        self._mass += size
        if self._keyed:
            self._rows += _PACK[self._width](*event)
        else:
            self._rows.append(event)
        self._count += 1
        if self._count >= self._full:
            self._flush()
        return True

    def _has_rows(self) -> bool:
        return self._count > 0 if cython.compiled else bool(self._rows)

    def _close(self) -> None:
        """With the lock held, at every flush, since the owner's mass may be about to change."""
        self._most_mass = _CLOSED

    def _take_rows(self) -> Any:
        """With the lock held: the codes, the weights as in `Events`, and any times. They leave the buffer."""
        columns: list = []
        rows, self._most_mass = self._rows, _CLOSED
        if cython.compiled and self._keyed:
            place: cython.Py_ssize_t
            for place in range(self._width):
                columns.append(words.column(rows, self._count, self._width, place))
            self._count = self._mass = 0
            codes, *others = [cells and np.frombuffer(cells, np.int64) for cells in columns]
            return codes.view(np.uint64), *others
        self._rows, self._count, self._mass = rows[:0], 0, 0
        if self._keyed:
            codes, *others = np.frombuffer(rows, np.int64).reshape(-1, self._width).T.copy()
            return codes.view(np.uint64), *others
        items, *rest = zip(*rows, strict=True)
        return np.fromiter(items, self.encoding.dtype, len(rows)), *[np.array(c, np.int64) for c in rest]


@cython.cclass
class SketchEntry(Buffer):
    """Interpreted, it puts plain keys of weight 1 or -1 aside as they are, to be fingerprinted together.

    That changes the order of events, on which no sketch of keys depends.
    """

    _defers: cython.bint
    _inserted: Any
    _deleted: Any
    _most_deferred: cython.Py_ssize_t

    def _start_buffer(self, keyed: bool, length: int) -> None:
        """The buffers take at most 128 bytes times `length`, with the copy that a flush makes."""
        self._defers, self._most_deferred = keyed and not cython.compiled, length
        self._inserted, self._deleted = ([], []) if self._defers else ((), ())
        self._start_rows(keyed, False, 4 * length if keyed and cython.compiled else length)

    def update(self, item: Any, weight: Any = 1) -> None:
        """Add one event. A negative weight deletes."""
        if self._defers and (type(item) is int or type(item) is str):
            if weight is _ONE:
                self._inserted.append(item)
                if len(self._inserted) >= self._most_deferred:
                    self._flush()
                return
            if weight is _MINUS_ONE and self.weight_rule.low < 0:
                self._deleted.append(item)
                if len(self._deleted) + self._count >= self._most_deferred:
                    self._flush()
                return
        if cython.compiled:
            code: cython.longlong = 0
            number: cython.longlong = 1
            if (
                self._keyed
                and words.read_key(item, cython.address(code))
                and (weight is _ONE or words.read_integer(weight, cython.address(number)))
                and self._allows(number)
                and self._took(code, number, 0, -1 if number == 1 or number == -1 else abs(number))
            ):
                return
        event = self.encoding.one(item), self.weight_rule.one(weight)
        size: cython.longlong = abs(event[1])
        with self.state_lock:
            self._reserve(size)
            self._put(event, size)

    def updater(self) -> Any:
        """Interpreted, a closure reaches the usual case in fewer steps than a method can."""
        if not self._defers or type(self).update is not SketchEntry.update:
            return self.update
        inserted, countdown = self._inserted, _COUNTDOWN

        def update(item: Any, weight: Any = 1) -> None:
            """Add one event. A negative weight deletes."""
            nonlocal countdown
            if weight is not _ONE:
                self.update(item, weight)
            elif countdown > 0 and (type(item) is int or type(item) is str):
                inserted.append(item)
                countdown -= 1
            else:
                self.update(item)
                countdown = _COUNTDOWN if len(inserted) + _COUNTDOWN < self._most_deferred else 0

        return update

    def _has_events(self) -> bool:
        return bool(self._has_rows() or self._inserted or self._deleted)

    def _take_keys(self, weight: int) -> Any:
        """With the lock held: the keys of this weight that were put aside, which leave the buffer."""
        buffer = self._inserted if weight == 1 else self._deleted
        keys = buffer[:]
        if keys:
            del buffer[: len(keys)]
        return keys


@cython.cclass
class WindowEntry(Buffer):
    """Its owner also has `_moment`, which checks a time, `_sure_before`, `_is_dropped` and `_try_one`."""

    _by_time: cython.bint
    _tries: cython.bint
    #: No event before this time is dropped on arrival.
    _sure: cython.longlong

    def _start_buffer(self, keyed: bool, timed: bool, tries: bool, length: int) -> None:
        self._by_time, self._tries, self._sure = timed, tries, -(2**62)
        self._start_rows(keyed, timed, length)

    def update(self, item: Any, weight: Any = 1, *, time: Any = None) -> None:
        """Add one event. A window by time needs its `time`."""
        moment: cython.longlong = 0
        if cython.compiled:
            code: cython.longlong = 0
            number: cython.longlong = 1
            if (
                self._keyed
                and (words.read_time(time, cython.address(moment)) if self._by_time else time is None)
                and words.read_key(item, cython.address(code))
                and (weight is _ONE or words.read_integer(weight, cython.address(number)))
                and self._allows(number)
                and moment < self._sure
                and self._took(code, number, moment, abs(number))
            ):
                return
        if self._by_time == (time is None):
            self._check_clock("time", time)
        event: Any = self.encoding.one(item), self.weight_rule.one(weight)
        size: cython.longlong = abs(event[1])
        if self._by_time:
            moment = self._moment(time)
            event += (moment,)
        with self.state_lock:
            if moment >= self._sure:
                self._sure = self._sure_before()
                if self._is_dropped(moment):
                    return
            self._reserve(size)
            if self._tries:
                self._try_one(event[0], event[1])
            self._put(event, size)


def ascii_texts(keys: Any) -> Any:
    """If compiled, and for a list of text in ASCII: its bytes end to end, and where each ends. Else None."""
    return words.ascii_texts(keys) if cython.compiled and type(keys) is list else None


@cython.cclass
class Column:
    """One value of a table's records. `check` turns it into what is kept, unless it is plainly valid."""

    name: Any
    check: Any
    takes_text: cython.bint
    takes_floats: cython.bint
    is_time: cython.bint

    def __init__(self, name: str, kind: str, check: Any) -> None:
        """`kind` is "key", "time", "weight" or "amount"."""
        self.name, self.check = name, check
        self.takes_text, self.takes_floats, self.is_time = kind == "key", kind == "amount", kind == "time"

    @cython.cfunc
    @cython.inline
    def kept(self, value: Any) -> Any:
        if type(value) is str:
            return value if self.takes_text and len(value) < _SHORT_LABEL else self.check(value)
        if cython.compiled:
            number: cython.longlong = 0
            if self.is_time:
                return number if words.read_time(value, cython.address(number)) else self.check(value)
            if words.read_integer(value, cython.address(number)) and -(1 << 62) <= number <= 1 << 62:
                return value
            if self.takes_floats and type(value) is float and abs(cython.cast(cython.double, value)) < 1e300:
                return value
        return self.check(value)


@cython.cclass
class TableEntry:
    """The values of records, end to end. Its owner has `checker`, `state_lock` and `_flush`."""

    _columns: tuple
    _values: list
    _has_sketches: cython.bint
    _full: cython.Py_ssize_t
    _is_open: cython.bint

    def _start_buffer(self, checks: Any, sketches: int, length: int) -> None:
        self._columns, self._has_sketches = tuple([Column(*check) for check in checks]), sketches > 0
        self._values, self._is_open = [], False
        self._full = length * max(len(checks) + 2 * sketches, 1)

    def update(self, record: Any, weight: Any = 1) -> None:
        """Add one row, which maps the names of columns to values."""
        if weight is not _ONE and weight != 1:
            self._refuse_weights(weight)
        row: list = []
        column: Column
        for column in self._columns:
            try:
                row.append(column.kept(record[column.name]))
            except (LookupError, TypeError, ValueError, OverflowError) as error:
                raise self.checker.refusal(record, column.name, error) from None
        if self._has_sketches:
            row.extend(self.checker.sketched(record))
        if not row:
            row.append(None)  # a count of rows reads no column
        if cython.compiled and self._is_open and len(self._values) < self._full:
            self._values.extend(row)
            return
        with self.state_lock:
            if len(self._values) >= self._full:
                self._flush()  # first, so that a full disk refuses the row
            self._values.extend(row)
            self._is_open = True

    def _waiting(self) -> Any:
        """With the lock held: the buffer itself, to which no other thread adds until the lock is free."""
        self._is_open = False
        return self._values


@cython.cclass
class PartEntry:
    """Passes events on to another `update`. Without one, its owner's `_open` raises the refusal."""

    _update: Any

    def _pass_to(self, update: Any) -> None:
        self._update = update

    def update(self, item: Any, weight: Any = 1, *, time: Any = None) -> None:
        """As the query's `update`."""
        update = self._update
        if update is None:
            update = self._open().update
        if time is None:
            update(item, weight)
        else:
            update(item, weight, time=time)
