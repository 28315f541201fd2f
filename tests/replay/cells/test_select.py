"""Alternatives, `where` and change logs, against the same rules in plain Python."""

import csv
import io
import json

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpstream.replay import LogError
from tests.replay.helpers import open_log, parquet, read, write

cells = st.sampled_from([None, " ", "x", "y ", "é", "x,y"])
tables = st.lists(st.fixed_dictionaries({"a": cells, "b": cells, "c": cells}), min_size=1, max_size=6)


def saved(rows, kind):
    rows = [{"n": str(n), **row} for n, row in enumerate(rows)]
    if kind == "parquet":
        return parquet({name: pa.array([row[name] for row in rows], pa.string()) for name in rows[0]})
    if kind == "jsonl":
        return "".join(json.dumps(row) + "\n" for row in rows)
    out = io.StringIO()
    csv.writer(out).writerows([list(rows[0]), *([row[name] for name in rows[0]] for row in rows)])
    return out.getvalue()


def first(row, names):
    return next(filter(None, ((row[name] or "").strip() for name in names)), "")


@pytest.mark.parametrize("kind", ["csv", "jsonl", "parquet"])
@given(tables)
def test_alternatives_and_conditions(folder, kind, rows):
    path = write(folder, saved(rows, kind), f"log.{kind}")
    log = open_log(path, user="a|z|b", by="n", where=['c|a=x,"x,y",é,', "b!=y"], on_invalid="skip")
    kept = [
        (n, r) for n, r in enumerate(rows) if first(r, "ca") in ("x", "x,y", "é", "") and first(r, "b") != "y"
    ]
    got = [
        pair
        for batch in log
        for pair in zip(batch.groups[0].to_pylist(), batch.users[0].to_pylist(), strict=True)
    ]
    assert got == [(str(n), first(row, "ab")) for n, row in kept if first(row, "ab")]
    assert (log.excluded, log.skipped) == (len(rows) - len(kept), len(kept) - len(got))


@pytest.mark.parametrize("kind", ["csv", "jsonl", "parquet"])
def test_a_column_of_that_very_name_wins(folder, kind):
    content = saved([{"a": "1", "a|b": "2"}, {"a": "3", "a|b": None}], kind)
    assert read(folder, content, f"log.{kind}", key="a|b", allow_empty_keys=True) == [("2",), ("",)]
    with pytest.raises(LogError, match=r"no (column|field) 'y\|z' for --key"):
        read(folder, content, f"log.{kind}", key="y|z")


def test_every_role_takes_alternatives(folder):
    (batch,) = open_log(
        write(folder, ",2,,2024-01-02\n3,4,2024-01-01,\n"), metric="1|2", weight="1|2", time="3|4"
    )
    assert (batch.amounts.tolist(), batch.weights.tolist()) == ([[2], [3]], [2, 3])
    assert [time.day for time in batch.times.tolist()] == [2, 1]


def test_a_row_that_is_left_out_need_not_be_valid(folder):
    content = '{"type":"view"}\n{"type":"ad","n":"1,000","u":{}}\n{"type":"sale","n":2,"u":"a"}\n'
    assert read(folder, content, "log", key="u", weight="n", where="type=sale") == [("a", 2)]
    with pytest.raises(LogError, match="no field 'typo' for --where"):
        read(folder, content, "log", key="type", where="typo!=sale")


def test_conditions_compare_typed_numbers_as_numbers_and_text_as_text(folder):
    content = "".join(
        f'{{"n":{n},"v":{v}}}\n' for n, v in enumerate(["200", "2e2", '"200"', '"200.0"', "20"])
    )
    assert read(folder, content, "log", weight="n", where="v=200") == [(0,), (1,), (2,)]
    assert read(folder, content, "log", weight="n", where="v=200.0") == [(0,), (1,), (3,)]


def test_a_condition_that_depends_on_the_encoding_asks_for_it(folder):
    content = "n,city\n1,Köln\n2,Bonn\n".encode("cp1252")
    assert read(folder, content, weight="n", where="city!=Bonn") == [(1,)]
    assert read(folder, content, weight="n", where="city=Köln", encoding="cp1252") == [(1,)]
    with pytest.raises(LogError, match=r"line 2: .*--encoding"):
        read(folder, content, weight="n", where="city=Köln", on_invalid="skip")


OPEN, CLOSED = {"id": 1, "state": "open"}, {"id": 1, "state": "closed"}
CHANGES = [(None, OPEN, "c"), (OPEN, CLOSED, "u"), (CLOSED, None, "d")]
DEBEZIUM = {"weight": "op", "weight_map": {"c": 1, "u": 0, "d": -1}}


@pytest.fixture(params=["jsonl", "parquet"])
def changes(request):
    rows = [dict(zip(("before", "after", "op"), change, strict=True)) for change in CHANGES]
    if request.param == "parquet":
        return parquet(pa.Table.from_pylist(rows))
    return "".join(json.dumps(row) + "\n" for row in rows) + "null\n"


def test_a_change_log(folder, changes):
    assert read(folder, changes, "log", key="after.id|before.id", **DEBEZIUM) == [
        ("1", 1),
        ("1", 0),
        ("1", -1),
    ]
    assert read(folder, changes, "log", key="after.id", allow_empty_keys=True) == [("1",), ("1",), ("",)]
    for typo in "after.idd", "after.idd|before.idd":
        with pytest.raises(LogError, match=r"'after\.id', 'after\.state'"):
            read(folder, changes, "log", key=typo, allow_empty_keys=True)


@pytest.mark.parametrize(
    "options",
    [
        {"key": "after.state|before.state"},
        {"user": "after.id|before.id", "by": "after.state|before.state"},
        {"key": "after.id|before.id", "where": "after.state|before.state=open"},
        {"key": "after.id|before.id", "where": "after.state|before.state=closed"},
    ],
    ids=str,
)
def test_an_update_that_moves_a_row_is_not_given_no_weight(folder, changes, options):
    with pytest.raises(LogError, match=r"(line|row) 2: this update changes 'after\.state\|before\.state'"):
        read(folder, changes, "log", **options, **DEBEZIUM)


def test_an_update_within_the_kept_rows_is_no_move(folder, changes):
    where = "after.state|before.state=open,closed"
    assert len(read(folder, changes, "log", key="after.id|before.id", where=where, **DEBEZIUM)) == 3
