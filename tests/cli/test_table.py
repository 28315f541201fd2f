"""`dpstream table`, and `dpstream replay --by`."""

import csv
import json
import re
from pathlib import Path

import duckdb
import pyarrow.parquet as pq
import pytest

WHO = "table log.csv --user user --by country"
EXACT = "--epsilon 1e9"
WEEKS = "--time at --span 3d --step 2d --start 2024-01-01 --end 2024-01-10"


def write(rows, header=("user", "country", "spent", "change", "at")):
    with open("log.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])


@pytest.fixture
def log(run):
    rows = [
        (f"u{n * n % 97}", "ABC"[n % 7 % 3], n % 50 / 4, 1 - n % 5 // 4 * 2, f"2024-01-0{1 + n % 9}")
        for n in range(900)
    ]
    write(rows)
    return rows


def rounded(lines, *names):
    return [
        tuple(line[name] if isinstance(line[name], str) else round(line[name], 2) for name in names)
        for line in lines
    ]


@pytest.mark.parametrize("privacy", [EXACT, "--no-privacy"])
def test_it_is_the_group_by_of_duckdb(run, log, privacy):
    lines = run(
        f"{WHO} --metric users --metric count --metric total:spent --metric mean:spent:0:10 --json {privacy}"
    ).lines
    sql = """SELECT country, count(DISTINCT user), count(*), sum(spent), round(avg(least(spent, 10)), 2)
        FROM 'log.csv' GROUP BY 1 ORDER BY 1"""
    assert (
        rounded(lines, "country", "users", "count", "total_spent", "mean_spent") == duckdb.sql(sql).fetchall()
    )
    assert ("users_lower" in lines[0], lines[0].get("private")) == (
        (True, None) if privacy == EXACT else (False, False)
    )


@pytest.mark.parametrize("privacy", [EXACT, "--no-privacy"])
@pytest.mark.parametrize("who", ["--user user", "--user user --per 1d", "--per-event"])
def test_a_series_with_deletions(run, log, who, privacy):
    lines = run(
        f"table log.csv {who} --by country --metric count --weight change {WEEKS} --json {privacy}"
    ).lines
    expected = [
        (
            f"2024-01-0{day}T00:00:00Z",
            country,
            sum(r[3] for r in log if r[1] == country and day <= int(r[4][-1]) < day + 3),
        )
        for day in (1, 3, 5, 7)
        for country in "ABC"
    ]
    assert rounded(lines, "start", "country", "count") == expected


def test_listed_groups_of_two_columns(run, log):
    lines = run(f"{WHO},change --groups 'C, \"x,y\"' --groups 1,-1 --metric count --json {EXACT}").lines
    counts = [sum(row[1] == "C" and row[3] == change for row in log) for change in (1, -1)]
    assert rounded(lines, "country", "change", "count") == [
        ("C", "1", counts[0]), ("C", "-1", counts[1]), ("x,y", "1", 0), ("x,y", "-1", 0),
    ]  # fmt: skip


LABELS = ["=1+1", " @cmd", "-5", "\x1b[31mred\u202e", "two\nlines", "$\\frac{1}{0$", "_hidden", "日本"]


def test_labels_stay_text(run):
    write([(user, label, 1, 1, f"2024-01-0{1 + user % 9}") for label in LABELS for user in range(90)])
    command = f"{WHO} --metric users {EXACT} --keep-spaces --quoting multiline"
    shown = run(f"{command} --plot bars.svg").out
    assert len(shown.splitlines()) == 2 + len(LABELS) and not re.search("[\x1b\u202e]", shown)
    assert [line["country"] for line in run(f"{command} --json").lines] == [
        "-5",
        *sorted(set(LABELS) - {"-5"}),
    ]
    assert run(f"{command} --output out.parquet").out == run(f"{command} --output out.csv").out == ""
    assert set(pq.read_table("out.parquet")["country"].to_pylist()) == set(LABELS)
    assert "users" in json.loads(pq.read_schema("out.parquet").metadata[b"dpstream"])["bounds"]
    with open("out.csv", newline="", encoding="utf-8") as file:
        assert {row["country"] for row in csv.DictReader(file)} == {"'=1+1", "' @cmd", *LABELS[2:]}
    assert run(f"{command} {WEEKS} --plot lines.svg").code == 0
    for picture in "bars.svg", "lines.svg":
        assert all(f"<!-- {label} -->" in Path(picture).read_text() for label in ("$\\frac{1}{0$", "_hidden"))


def test_a_label_in_a_legacy_encoding_is_never_taken_for_another_group(run):
    Path("log.csv").write_bytes("user,country\nJörg,Köln\n".encode("cp1252"))
    command = f"{WHO} --groups Köln --metric users --json {EXACT}"
    assert "--encoding" in run(command).err
    assert rounded(run(f"{command} --encoding cp1252").lines, "country", "users") == [("Köln", 1)]


def test_a_hostile_user_cannot_stop_a_run_show_a_group_or_move_a_value_far(run, log):
    amounts, weights = ["1e300", "NaN", "-1e999", "", "inf", "7"], [1, -3, 2**62, -(2**63), 10**30]
    hostile = [
        ("eve", "A" if n % 11 == 0 else f"mine {n}", amounts[n % 6], weights[n % 5], "")
        for n in range(30_000)
    ]
    command = f"{WHO} --max-groups 3 --metric users --metric total:spent:500 --weight change --json {EXACT}"
    before = run(command).lines
    write(log + hostile)
    assert run(command).code == 1
    after = run(f"{command} --on-invalid skip --memory 1MB")
    assert [line["country"] for line in after.lines] == ["A", "B", "C"] and after.err == ""
    for name, bound in ("users", 3), ("total_spent", 1500):
        assert sum(abs(a[name] - b[name]) for a, b in zip(after.lines, before, strict=True)) <= bound + 0.01


def test_a_checkpoint_and_a_ledger_release_each_window_once(run, log):
    command = f"{WHO} --per 1d --metric users --metric count {WEEKS} --epsilon 50 --json"
    command += " --checkpoint state --ledger book --budget 50"
    early = run(f"{command} --until 2024-01-06").lines
    with open("log.csv", "a") as file:
        file.write("".join(f"late{n},A,1,1,2024-01-01\n" for n in range(500)))
    everything = run(command)
    assert (len(early), everything.lines[:6], len(everything.lines)) == (6, early, 12)
    assert "2 windows were released earlier" in everything.err
    assert (
        "--metric users --metric count" in run("ledger book").out
        and "Left: epsilon 0." in run("ledger book").out
    )
    assert run("ledger book --json").lines[0]["releases"]["groups 0"] == {
        "contents": {"groups": [["A"], ["B"], ["C"]]}
    }
    assert "--metric" in run(f"{command} --metric total:spent").err
    assert run(command.replace("state", "other")).code == 3


def test_a_plain_checkpoint_goes_on(run, log):
    command = f"{WHO} --metric count --no-privacy --json --checkpoint state"
    before = run(command).lines
    with open("log.csv", "a") as file:
        file.write("ann,D,1,1,2024-01-01\n")
    assert run(command).lines == [*before, {"country": "D", "count": 1, "private": False}]


def test_the_plan_and_a_dry_run_spend_nothing(run, log):
    command = f"{WHO} --metric users --epsilon 1 --ledger book --budget 1"
    assert "Protected: all the rows of one user (user)" in run(f"{command} --plan").out
    assert run(f"{command} --plan --json").lines[0]["metrics"]["users"]["bound"] is None
    assert run(f"{command} --dry-run --json").lines[0]["sample"][1] == {
        "--user user": "u1",
        "--by country": "B",
    }
    assert not Path("book").exists()


@pytest.mark.parametrize("privacy", [f"{EXACT} --groups A,B,C", EXACT, "--no-privacy"])
@pytest.mark.parametrize(
    "statistic",
    [
        "--stat l0 --key user --weight change",
        "--stat present --key user,spent --weight change",
        "--stat lis --value spent --last 100",
        f"--stat distinct --key user {WEEKS}",
        "--stat sum --key user",
    ],
)
def test_replay_by_is_a_replay_of_each_group(run, log, statistic, privacy):
    lines = run(f"replay log.csv {statistic} --by country --alpha 0 --json {privacy}").lines
    for country in "ABC":
        alone = run(
            f"replay log.csv {statistic} --where country={country} --alpha 0 --no-privacy --json"
        ).lines
        assert rounded([line for line in lines if line["country"] == country], "value") == rounded(
            alone, "value"
        )
    assert privacy == "--no-privacy" or lines[0]["lower"] <= lines[0]["value"] <= lines[0]["upper"]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("table log.csv --metric users --epsilon 1", "Say who is protected"),
        ("table log.csv --user user --per-event --metric users --epsilon 1", "conflict"),
        (f"{WHO} --epsilon 1", "at least one --metric"),
        (f"{WHO} --metric users", "--no-privacy"),
        (f"{WHO} --metric mean:spent --epsilon 1", "mean:COL:LOW:HIGH"),
        (f"{WHO} --metric count:0 --epsilon 1", "limit"),
        (f"{WHO} --metric count --metric count:3 --epsilon 1", "both be named count"),
        (f"{WHO} --metric users --per 1d --epsilon 1", "need --time"),
        (f"{WHO} --metric users --time at --span 1d --start 2024-01-01 --epsilon 1", "Pass --end, or"),
        (f"{WHO} --metric users --delta 0 --epsilon 1", "Pass --groups"),
        (f"{WHO},change --groups A,B --metric users --epsilon 1", "once for each"),
        (f"{WHO} --metric users --epsilon 1 --output out.xlsx", "must end in"),
        (f"{WHO} --metric users --epsilon 1 --output nowhere/out.csv", "cannot be written"),
        (f"{WHO} --metric users --epsilon 1 --output log.csv", "already uses"),
        ("table log.csv log.csv --user user --metric users --epsilon 1", "named twice"),
        ("table log.csv --per-event --by country --metric users --epsilon 1", "needs --user"),
        ("replay log.csv --stat sum --key user --groups A --epsilon 1", "Pass --by"),
        ("replay log.csv --stat sum --key user --output out.csv --epsilon 1", "needs --by"),
    ],
)
def test_a_mistake_in_the_flags_is_named_and_costs_nothing(run, log, command, cause):
    result = run(f"{command} --ledger book --budget 1" if "--epsilon" in command else command)
    assert (result.code, result.out, Path("book").exists()) == (2, "", False)
    assert cause in result.err
