"""`--dry-run`, and the other flags that change which rows count."""

import os
from pathlib import Path

import pytest

DAYS = "--time at --span 1d --start 2024-01-01 --end 2024-01-04"
LOG = "replay log.jsonl --stat distinct"


@pytest.fixture(autouse=True)
def log(run):
    rows = [("a", "2023-12-31", "x"), ("b", "2024-01-02", "x"), ("c", "soon", "x"), ("d", "2024-01-02", "y")]
    lines = (f'{{"user":{{"id":"{u}\\u001b"}},"at":"{at}","app":"{app}"}}\n' for u, at, app in rows)
    Path("log.jsonl").write_text("".join(lines))


def test_a_dry_run_accounts_for_every_row_and_writes_nothing(run):
    command = f"{LOG} --key user.name|user.id {DAYS} --where app=x --on-invalid skip --dry-run"
    (facts,) = run(f"{command} --epsilon 1 --checkpoint state --ledger book --budget 1 --json").lines
    assert os.listdir() == ["log.jsonl"]
    expected = {"rows": 2, "skipped": 1, "excluded": 1, "outside": 1, "windows": 3, "empty_windows": 2}
    assert {name: facts[name] for name in expected} == expected
    assert (facts["read_as"], facts["unused_alternatives"]) == ({"JSON Lines": 1}, ["user.name"])
    assert facts["sample"][1] == {"--key user.name|user.id": "b\x1b", "--time at": "2024-01-02T00:00:00Z"}
    shown = run(command).out
    assert "not private" in shown and "line 3" in shown and "\x1b" not in shown
    assert "No row would count" not in shown


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--key user.idd", "'user.id'"),
        ("--key user.id --time at --span 1d --start 2025-01-01 --end 2025-01-03", "3 rows are outside"),
        ("--key user.id --where app=X", "4 left out"),
    ],
)
def test_a_dry_run_tells_of_a_budget_that_would_go_on_zeros(run, flags, words):
    result = run(f"{LOG} {flags} --on-invalid skip --epsilon 1 --dry-run")
    assert words in result.out and "No row would count" in result.out


def test_a_dry_run_stops_where_a_real_run_would(run):
    command = f"{LOG} --key user.id {DAYS} --epsilon 1"
    dry, real = run(f"{command} --dry-run"), run(command)
    assert (dry.code, dry.err) == (real.code, real.err) and real.code == 1


def test_no_row_draws_a_warning_from_a_private_run(run):
    Path("ids.csv").write_text("id\n1.15292E+18\n")
    command = "replay ids.csv --stat distinct --key id"
    assert run(f"{command} --epsilon 1").err == ""
    for flags in "--no-privacy", "--epsilon 1 --dry-run", "--epsilon 1 --counts":
        assert "rounded" in run(f"{command} {flags}").err


def test_conditions_belong_to_a_checkpoint_and_a_ledger(run):
    command = f"{LOG} --key user.id --epsilon 1 --checkpoint state --ledger book --budget 1"
    assert run(f"{command} --where app=x").code == 0
    assert "--where ['app=x'], and now it is ['app=y']" in run(f"{command} --where app=y").err
    assert "--where app=x" in run("ledger book").out


def test_a_folder_goes_on_from_a_checkpoint(run):
    command = "replay logs --stat sum --key user --no-privacy --json --checkpoint"
    for rows, day in enumerate([5, 9, 1], 1):
        Path(f"logs/day={day}").mkdir(parents=True)
        Path(f"logs/day={day}/a.csv").write_text("user\nann" + "\n" * (day != 9))
        assert run(f"{command} state").lines[0]["value"] == rows
    assert "folder of logs" in run(f"{command} logs/state").err
    assert "named twice" in run("replay logs logs/day=1 --stat sum --key user --epsilon 1").err


def test_present_leaves_out_the_negative_keys_that_l0_counts(run):
    Path("a.csv").write_text("id,change\n1,-1\n2,1\n3,1\n3,-1\n")
    command = "replay a.csv --key id --weight change --no-privacy --stat"
    assert run(f"{command} l0").out == "nonzero keys: 2 (not private)\n"
    assert run(f"{command} present").out == "keys present: 1 (not private)\n"


def test_a_calendar_sets_the_windows_and_a_timezone_reads_the_log(run):
    Path("a.csv").write_text("at\n2024-03-01 02:00\n")
    command = "replay a.csv --stat sum --key at --time at --calendar America/New_York --span 1mo --json"
    command += " --start 2024-02-01 --end 2024-04-01 --no-privacy"
    in_utc, local = run(command), run(f"{command} --timezone America/New_York")
    assert [[window["value"] for window in result.lines] for result in (in_utc, local)] == [[1, 0], [0, 1]]
    assert "--timezone" in in_utc.err and local.err == ""
