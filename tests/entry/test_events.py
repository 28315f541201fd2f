"""One event at a time gives what a batch gives, in whichever form of the entry this process has."""

import gc
import inspect
import pickle
import pydoc
import tracemalloc
from collections import OrderedDict
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from dpstream import PrivateQuery, PrivateSeries, PrivateTable, SlidingWindow
from dpstream._time.units import instant
from dpstream.metrics import Count, Sketched, Total, Users
from dpstream.window import _scheduled_windows
from sketches import AMS, KNWL0, LIS, DistinctCount, Present, Sum
from sketches._core.entry import source
from sketches._core.input.keys import fingerprints
from tests.sketches.discovery import CASES

NUMBERS = st.one_of(
    st.integers(-(2**65), 2**65),
    st.builds(int.__add__, st.sampled_from([0, 2**63, -(2**63), 2**64, 10**19]), st.integers(-2, 2)),
)
PARTS = st.one_of(
    NUMBERS,
    NUMBERS.map(str),
    st.text(st.characters(), max_size=40),
    st.text("-+0129 /:\0a", max_size=22),
    st.binary(max_size=40),
    st.sampled_from([True, 1.0, 0.5, np.int64(7), np.str_("7"), Decimal(3), date(2024, 1, 1), "\ud800"]),
)
KEYS = PARTS | st.lists(PARTS, max_size=10).map(tuple)
EDGES = ["", "-", "0", "-0", "00", "-01", str(2**63), str(-(2**63)), str(-(2**63) - 1), "9" * 19, ((1, 2), 3)]
ZONES = st.sampled_from([None, UTC, timezone(timedelta(hours=-3))])
TIMES = st.one_of(
    st.integers(-(10**10), 25 * 10**10),
    st.floats(-1e10, 2.5e11),
    st.integers(0, 10**7).map(lambda halves: halves / 2e6),
    st.datetimes(datetime(1, 1, 2), datetime(9999, 12, 30), timezones=ZONES),
)


def series(sketch=Sum, **more):
    return PrivateSeries(sketch(), span=10, start=0, epsilon=1, **{"end": 100} | more)


def table(**more):
    metrics = {"users": Users(), "rows": Count(weight="w"), "total": Total("x", limit=10)}
    return PrivateTable(metrics, user="u", by="g", epsilon=1, **more)


def held(tally):
    tally.settle()
    return [block.tolist() for rows in (tally._totals, tally._labels.rows) for block in rows.blocks()]


@given(st.lists(KEYS, max_size=30))
@example(EDGES)
@example(["abcdefghijklmnopqrstuvwxyz0123456789"[:length] for length in range(37)])
def test_keys_get_the_fingerprints_of_a_batch(keys):
    for make in Present, lambda: SlidingWindow(Present(), events=50):
        single, batch = make(), make()
        for weight, key in enumerate(keys, -2):
            single.update(key, weight)
        batch.update_many(keys, range(-2, len(keys) - 2))
        assert single.to_bytes() == batch.to_bytes()
    single = Present()
    for key in keys:
        single.update(key)
    assert single.saved_state()["codes"].tolist() == sorted(set(fingerprints(keys).tolist()))


@given(st.lists(TIMES, min_size=1, max_size=30))
@example([datetime(year, month, 1) for year in (1, 1900, 2000, 2024, 9999) for month in range(1, 13)])
def test_times_are_read_to_the_microsecond(times):
    window = SlidingWindow(Sum(), span="1d")
    for time in [0, *times]:  # the first event opens the shortcut
        window.update("a", time=time)
    assert window._take_rows()[2].tolist()[1:] == [instant("time", time) for time in times]


RECORDS = st.fixed_dictionaries(
    {
        "u": PARTS,
        "g": PARTS,
        "w": st.integers(-(2**62), 2**62) | st.just(2.0),
        "x": st.floats(allow_nan=False, allow_infinity=False) | NUMBERS,
        "t": st.integers(0, 99) | st.floats(0, 99) | st.just("1970-01-01T00:00:15"),
    }
)


@given(st.lists(RECORDS, min_size=1, max_size=20))
def test_records_get_the_keyed_codes_of_a_batch(records):
    single = table(time="t", span=10, start=0, end=100)._engine.summary
    batch = single.empty_like()
    for number, record in enumerate(records):
        single.update(record if number % 3 else OrderedDict(record))
        batch.update_many({name: [value] for name, value in record.items()})
    assert held(single) == held(batch)


@pytest.mark.parametrize("kind", [int, str, "user {}".format, "ü{}".format, "\ud800\0{}".format])
def test_many_records_of_one_kind_get_them_too(kind):
    single = table(memory="1MB")._engine.summary
    batch = single.empty_like()
    records = [{"u": kind(i % 700 - 9), "g": kind(i % 7), "w": 1, "x": i} for i in range(2000)]
    for record in records:
        single.update(record)
    batch.update_many(records)
    assert held(single) == held(batch)


def test_a_table_that_reads_no_column_counts_its_rows():
    rows = PrivateTable({"rows": Count()}, user=None, epsilon=1e9)
    for _ in range(9000):
        rows.update({})
    assert rows.query()["rows"].to_pylist() == [pytest.approx(9000, abs=0.1)]


BAD_EVENTS = [(None, 1), ([1], 1), (("a", None), 1), ("a", -1), ("a", 2), ("a", 0.5), ("a", "1"), (1, 2**64)]


@pytest.mark.parametrize("timed", [False, True])
def test_a_bad_event_is_refused_at_once_and_changes_nothing(timed):
    query, when = (series(), {"time": 5}) if timed else (PrivateQuery(Sum(), epsilon=1), {})
    times = [None, float("nan"), float("inf"), 1e12, 10**12, True, "soon"] if timed else [5]
    calls = [(event, when) for event in BAD_EVENTS] + [(("a",), {"time": time}) for time in times]
    part, expected = query.part(), query._engine.summary.empty_like()
    for event, options in calls:
        for fed in query, part:
            fed.update("good", **when)
            with pytest.raises((TypeError, ValueError)):
                fed.update(*event, **options)
    query.merge(part)
    expected.update_many(["good"] * 2 * len(calls), **({"times": 5} if timed else {}))
    assert query._engine.summary.to_bytes() == expected.to_bytes()


@pytest.mark.parametrize(
    "bad", [{"u": None}, {"g": [1]}, {"w": 0.5}, {"w": 2**62 + 1}, {"w": "1"}, {"x": np.inf}, {"x": "1"}]
)
def test_a_bad_record_is_refused_at_once_and_changes_nothing(bad):
    fed, good = table(), {"u": 1, "g": "a", "w": 1, "x": 1.0}
    expected = fed._engine.summary.empty_like()
    fed.update(good)
    with pytest.raises((TypeError, ValueError, OverflowError), match=f"column '{next(iter(bad))}'"):
        fed.update(good | bad)
    fed.update(good)
    expected.update_many([good, good])
    assert held(fed._engine.summary) == held(expected)


def test_a_new_weight_rule_holds_from_the_next_event():
    sketch = Sum()
    for _ in range(3):
        sketch.update("a", 5)
    sketch.make_private(4)
    with pytest.raises(ValueError, match="max_weight=4"):
        sketch.update("a", 5)
    with pytest.raises(ValueError, match="insertions only"):
        DistinctCount().update("a", -1)


@pytest.mark.parametrize("make", [Sum, lambda: SlidingWindow(Sum(), events=10)])
@pytest.mark.parametrize("batch", [False, True])
def test_the_overflow_guard_counts_buffered_events_and_batches(make, batch):
    summary = make()
    summary.update("a", 2)
    summary.update_many(["a"], [2**62 - 8]) if batch else summary.update("a", 2**62 - 8)
    summary.update("a", 3)
    with pytest.raises(OverflowError):
        summary.update("a", 4)
    summary.update("a", 3)
    assert summary.raw_estimate() == 2**62


def test_order_is_kept_across_kinds_of_event_and_flushes():
    window, rising = SlidingWindow(Sum(), events=5), LIS()
    kinds = [int, str, float, np.int64, lambda i: (i, "a")]
    for i in range(9001):
        window.update(kinds[i % 5](i), i if i % 3 else np.int64(i))
        rising.update(i if i % 2 else float(i))
    assert (window.query(), rising.query()) == (sum(range(8996, 9001)), 9001)


def test_an_endless_series_asks_the_clock_for_each_event_that_is_far_ahead(monkeypatch):
    endless, far = series(end=None), 10**8
    for now in far, 0, far, 0:
        monkeypatch.setattr(_scheduled_windows, "now", lambda now=now: now * 10**6)
        endless.update("a", time=5)
        endless.update("a", time=far)
    assert [endless._engine.summary.reading(k).raw_estimate() for k in (0, far // 10)] == [4, 2]


def test_a_subclass_keeps_its_own_update():
    seen = []

    class Lower(Present):
        def update(self, item, weight=1):
            super().update(item.lower(), weight)

    class Logged(PrivateQuery):
        def update(self, item, weight=1):
            seen.append(item)
            super().update(item, weight)

    query = Logged(Lower(), epsilon=1)
    part = query.part()
    query.update("A"), query.update("a"), part.update("B"), part.update("b")
    query.merge(part)
    assert (seen, query._engine.summary.query()) == (["A", "a"], 2)


def test_no_owner_reuses_a_name_of_its_entry():
    """The compiled form would hide the clash, and the interpreted one would break on it."""
    owners = [(case.make(), source.SketchEntry) for case in CASES]
    owners += [(series()._engine.summary, source.WindowEntry), (table()._engine.summary, source.TableEntry)]
    for owner, base in owners:
        bases = base.__mro__[:-1]
        names = {name for cls in bases for name in (*vars(cls), *cls.__annotations__) if name[:2] != "__"}
        own = [cls for cls in type(owner).__mro__ if not cls.__module__.startswith("sketches._core.entry")]
        taken = {name for cls in own for name in vars(cls)}
        if not isinstance(owner, base):  # compiled, so the entry's fields are not among these
            taken |= set(vars(owner))
        assert names & taken <= {"update", "updater"}, owner


def test_a_merged_part_refuses_even_through_an_update_that_was_kept():
    query = PrivateQuery(Sum(), epsilon=1)
    update = (part := query.part()).update
    update("a")
    query.merge(part)
    with pytest.raises(ValueError, match="has been merged"):
        update("a")


def test_a_private_update_cannot_be_pickled():
    for private in PrivateQuery(Sum(), epsilon=1), series(), table():
        with pytest.raises((TypeError, AttributeError, pickle.PicklingError), match=r"part\(\)|local"):
            pickle.dumps(private.update)


def test_signatures_and_help():
    for fed, names, words in [
        (Sum(), ["item", "weight"], "Add one event"),
        (PrivateQuery(Sum(), epsilon=1), ["item", "weight"], "Add one event"),
        (series(), ["item", "weight", "time"], "Add one event"),
        (series().part(), ["item", "weight", "time"], "query's"),
        (table(), ["record", "weight"], "Add one row"),
    ]:
        parameters = inspect.signature(fed.update).parameters
        assert (list(parameters), parameters["weight"].default) == (names, 1)
        assert words in pydoc.render_doc(fed.update)


@pytest.mark.parametrize("make", [Sum, lambda: KNWL0(alpha=0.1), lambda: SlidingWindow(Sum(), events=1)])
def test_buffers_stay_within_their_allowance(make):
    def feed(summary):
        for i in range(40_000):
            summary.update(10**9 + i % 3, (1, 1, -1, 2)[i % 4])

    feed(make())  # which loads the kernels
    summary = make()
    tracemalloc.start()
    try:
        feed(summary)
        gc.collect()
        kept = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert kept <= summary.max_nbytes


@pytest.mark.parametrize("kind", ["query", "series", "table"])
def test_an_event_between_the_size_test_and_the_answer_is_left_out(kind, monkeypatch):
    """With it the counts could become a table, whose estimate would get the exact branch's noise."""
    terms, when = {"epsilon": 1e4, "memory": "600KB"}, {"time": 5} if kind == "series" else {}
    if kind == "table":
        fed = PrivateTable({"f2": Sketched(AMS(), key="k")}, user=None, epsilon=1e4, memory="600KB")
    elif kind == "series":
        fed = PrivateSeries(AMS(), span=10, start=0, end=10, mechanism="auto", **terms)
    else:
        fed = PrivateQuery(AMS(), mechanism="auto", **terms)
    update = (lambda key: fed.update({"k": key})) if kind == "table" else lambda key: fed.update(key, **when)
    for key in range(100):
        update(key)
    load, arrived = AMS.exact_load, []

    def load_then_update(sketch):
        found = load(sketch)
        if not arrived:
            arrived.append(update(0))
        return found

    monkeypatch.setattr(AMS, "exact_load", load_then_update)
    answer = fed.query()
    value = answer["f2"][0].as_py() if kind == "table" else (answer[0].release if when else answer).value
    # With the event it would be 10.15. The noise has a scale below 0.003, so false alarms are under 1e-9.
    assert arrived and value == pytest.approx(10, abs=0.07)


def test_a_full_exact_phase_stays_exact_for_its_answer():
    summary = PrivateQuery(AMS(), epsilon=1, memory="600KB")._engine.summary
    capacity = summary.exact_phase().capacity
    summary.update_many(range(capacity))
    assert summary.exact_load() == capacity
    summary.update("one key too many")
    assert summary.exact_answer() == pytest.approx(capacity**0.5, rel=1e-9)
    assert summary.exact_load() > capacity
