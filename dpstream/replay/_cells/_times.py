"""Cells as instants in UTC."""

import re
from datetime import datetime, timedelta, tzinfo
from decimal import Decimal

import numpy as np

from dpstream._time import text as stamps
from dpstream._time.text import DAY, MICROSECOND, SECOND
from dpstream._time.units import FIRST, LAST
from dpstream.replay._cells._block import Array, Block, Cells, Faults, read_only
from dpstream.replay._cells._time_kernels import ORDERS, join, parse_times
from dpstream.replay._errors import BadCell, shown
from dpstream.replay._log_format import LogFormat, zone_named

_EPOCH = datetime(1970, 1, 1)


def read_times(columns: list[Cells], block: Block, form: LogFormat) -> Array:
    cells, faults = columns[0], block.faults
    if len(columns) == 2:
        data, offsets = join(*cells[:3], *columns[1][:3])
        cells = Cells(read_only(data), offsets[:-1], offsets[1:], np.zeros(len(offsets) - 1, np.uint8))
    faults.add(
        cells.starts == cells.ends, lambda _: "the time is empty. Mend the row, or pass --on-invalid skip."
    )
    if form.time_format:
        micros, states = _by_format(cells, faults, form.time_format)
    else:
        micros, states = _parse(cells, faults, form, joined=len(columns) == 2)
        if states.max() > stamps.LOCAL:
            _explain(cells, states, block, form)
    if form.timezone:
        _localise(micros, (states == stamps.LOCAL) & ~faults.bad, cells, faults, form)
    faults.add(
        (micros < FIRST) | (micros > LAST),
        lambda row: (
            f"time {shown(cells.text(row))} is outside the years 1 to 9999. Check --epoch-unit, "
            "or pass --on-invalid skip."
        ),
    )
    return micros.view("datetime64[us]")


def _parse(cells: Cells, faults: Faults, form: LogFormat, joined: bool) -> tuple[Array, Array]:
    def read(text: str, kind: int) -> tuple[int, int]:
        if kind and re.fullmatch(r"-?\d(\.\d+)?[eE]\+?\d\d?", text, re.ASCII):
            text = f"{Decimal(text):f}"  # typed numbers only: in text, this is a spreadsheet's rounding
        if joined and re.search(r" (?!\d{6}$)\d+$", text):  # in a column of its own, 15 may be 15:00 or 00:15
            return 0, stamps.UNREAD
        return stamps.parse(text, form.date_order, form.epoch_unit)

    micros, states = np.empty(len(cells.starts), np.int64), np.empty(len(cells.starts), np.uint8)
    order, unit = ORDERS[form.date_order], stamps.DIGITS_BELOW_SECOND[form.epoch_unit]
    parse_times(cells.data, cells.starts, cells.ends, order, unit, micros, states)
    for row, parsed in faults.each(states > stamps.LOCAL, cells, read):
        micros[row], states[row] = parsed
    return micros, states


def _explain(cells: Cells, states: Array, block: Block, form: LogFormat) -> None:
    header = " If this line is a header, pass --header." * block.headerless
    order = f" with --date-order {form.date_order}" if form.date_order else ""
    causes = {
        stamps.UNREAD: f"is in no known form.{header} Pass --time-format, or --on-invalid skip.",
        stamps.NO_SUCH_TIME: f"is not a possible time{order}. Mend the row, or pass --on-invalid skip.",
        stamps.NEEDS_ORDER: "is in a form that may put the day or the month first. Pass --date-order dmy "
        "or --date-order mdy.",
        stamps.NEEDS_UNIT: "is a number in an unknown unit. Pass --epoch-unit s, ms, us or ns, or "
        "--date-order ymd for dates such as 20240131.",
    }

    def message(row: int) -> str:
        text, cause = cells.text(row), causes[states[row]]
        if states[row] == stamps.NEEDS_UNIT and (hint := stamps.excel_hint(text)):
            cause = f"is a number in an unknown unit.{hint} If it counts seconds, pass --epoch-unit s."
        return f"time {shown(text)} {cause}"

    # Once a flag has said how times are written, a cell in another form is only a bad row.
    settled = bool(form.date_order or form.epoch_unit)
    for state in causes:
        block.faults.add(
            states == state,
            message,
            fatal=state in (stamps.NEEDS_ORDER, stamps.NEEDS_UNIT) and not settled,
        )


def _by_format(cells: Cells, faults: Faults, pattern: str) -> tuple[Array, Array]:
    def read(text: str, _kind: int) -> tuple[int, int]:
        try:
            moment = datetime.strptime(text, pattern)
        except ValueError:
            raise BadCell(
                f"time {shown(text)} does not match --time-format {shown(pattern)}. Change the format, "
                "or pass --on-invalid skip."
            ) from None
        offset = moment.utcoffset()
        since = moment.replace(tzinfo=None) - _EPOCH - (offset or timedelta())
        return since // MICROSECOND, stamps.LOCAL if offset is None else stamps.ZONED

    micros, states = np.zeros(len(cells.starts), np.int64), np.zeros(len(cells.starts), np.uint8)
    for row, parsed in faults.each(~faults.bad, cells, read):
        micros[row], states[row] = parsed
    return micros, states


def _localise(micros: Array, local: Array, cells: Cells, faults: Faults, form: LogFormat) -> None:
    zone = zone_named(form.timezone or "UTC")
    offsets = np.zeros((len(micros), 2), np.int64)
    offsets[local] = _offsets(micros[local], zone, (DAY, 900 * SECOND, SECOND))
    first, second = offsets.T
    faults.add(
        first < second,
        lambda row: (
            f"time {shown(cells.text(row))} was skipped when clocks in {form.timezone} went forward. "
            "Check --timezone, or pass --on-invalid skip."
        ),
    )
    if form.repeated_hour is None:
        faults.add(
            first > second,
            lambda row: (
                f"time {shown(cells.text(row))} came twice when clocks in {form.timezone} went back. "
                "Pass --repeated-hour first or --repeated-hour second."
            ),
            fatal=True,
        )
    micros -= second if form.repeated_hour == "second" else first


def _offsets(micros: Array, zone: tzinfo, steps: tuple[int, ...]) -> Array:
    """The zone's offset at each clock time, on its first and second passing.

    It is looked up at both ends of each step that holds a time, and in finer steps where those differ.
    """

    def lookup(moment: int) -> list[int]:
        clock = _EPOCH + min(max(moment, FIRST), LAST) * MICROSECOND
        return [(zone.utcoffset(clock.replace(fold=fold)) or timedelta()) // MICROSECOND for fold in (0, 1)]

    step = steps[0]
    spans, which = np.unique(micros // step, return_inverse=True)
    ends = [[lookup(span * step), lookup((span + 1) * step - 1)] for span in spans.tolist()]
    table = np.array(ends, np.int64).reshape(-1, 2, 2)
    offsets: Array = table[which, 0]
    changing = (table[:, 0] != table[:, 1]).any(axis=1)[which]
    if changing.any() and steps[1:]:
        offsets[changing] = _offsets(micros[changing], zone, steps[1:])
    return offsets
