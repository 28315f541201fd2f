"""`--follow` and series without an end. The clock is the tests' own, and moves only when the run sleeps."""

import json
import shlex
import signal
from pathlib import Path
from types import SimpleNamespace

import pytest

from dpstream._time.units import SECOND, instant, iso
from dpstream.cli._running import live, stages
from dpstream.cli._running.checkpoint import Checkpoint
from tests.replay.topics import MockCluster

START = instant("start", "2024-01-01")
WINDOWS = "--time at --span 10s --start 2024-01-01"
SERIES, TABLE = (
    "replay {} --stat distinct --key user --alpha 0",
    "table {} --user user --per 10s --metric users",
)
KINDS = {
    "series": (f"{SERIES} --epsilon 1e6", "value"),
    "plain series": (f"{SERIES} --no-privacy", "value"),
    "table": (f"{TABLE} --epsilon 1e6", "users"),
    "plain table": (f"{TABLE} --no-privacy", "users"),
    "series by group": (f"{SERIES} --by shop --groups north --epsilon 1e6", "value"),
}
every_kind = pytest.mark.parametrize("kind", KINDS)


class Killed(BaseException):
    """Nothing is saved on its way out, as under kill -9."""


def row(user, second, shop="north"):
    return json.dumps({"user": user, "at": iso(START + second * SECOND), "shop": shop})


def arrive(*rows):
    with open("log.jsonl", "a") as file:
        file.writelines(f"{each}\n" for each in rows)


def terminate():
    signal.raise_signal(signal.SIGTERM)


@pytest.fixture
def follow(run, monkeypatch):
    """Runs from a second, and does what the script says once each of its seconds has come."""
    Path("log.jsonl").touch()

    def follow(command, second, script, more="--checkpoint state --json", source="log.jsonl"):
        clock, left = SimpleNamespace(now=START + round(second * SECOND)), dict(script)

        def sleep(seconds):
            clock.now += round(seconds * SECOND)
            assert clock.now < START + 300 * SECOND, "the run does not end"
            for moment in [moment for moment in left if START + moment * SECOND <= clock.now]:
                left.pop(moment)()

        monkeypatch.setattr(live, "now", lambda: clock.now)
        monkeypatch.setattr(live, "time", SimpleNamespace(sleep=sleep, monotonic=lambda: clock.now / SECOND))
        return run(f"{command.format(source)} {WINDOWS} --follow --lateness 3s {more}")

    return follow


def counts(lines, field):
    return [(line["end"][17:19], round(line[field])) for line in lines]


@every_kind
def test_windows_close_by_the_clock_and_a_restart_goes_on(follow, kind):
    command, field = KINDS[kind]
    script = {
        1: lambda: arrive(row("ann", 1), row("far ahead", 45)),
        12.9: lambda: arrive(row("just in time", 9)),
        13.1: lambda: arrive(row("late", 9), row("bob", 13)),
        22.5: terminate,
    }
    assert counts(follow(command, 0, script).lines, field) == [("10", 2)]
    arrive(row("while it was down", 19))
    later = follow(command, 55, {55.5: lambda: signal.raise_signal(signal.SIGINT)}).lines
    assert counts(later, field) == [("20", 2), ("30", 0), ("40", 0), ("50", 1)]


@every_kind
@pytest.mark.parametrize("printed", [False, True])
def test_a_kill_loses_no_window_and_changes_none(follow, kind, printed, monkeypatch, capsys):
    command = KINDS[kind][0].replace("1e6", "1")
    arrive(row("ann", 1))
    save, before = Checkpoint.save, []

    def save_or_die(*arguments):
        before.extend(capsys.readouterr().out.splitlines())
        if before:
            raise Killed
        save(*arguments)

    def die():
        raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(Checkpoint, "save", save_or_die)
        follow(command, 11, {} if printed else {13.5: die})
    arrive(row("late", 2))
    after = follow(command, 24, {24.5: terminate})
    assert [line["end"][17:19] for line in after.lines] == ["10", "20"]
    assert before == after.out.splitlines()[: int(printed)]


@every_kind
def test_a_series_with_an_end_catches_up_in_stages_and_exits(follow, kind, monkeypatch):
    command, field = KINDS[kind]
    monkeypatch.setattr(stages, "STAGE", 2)
    arrive(*(row(f"u{n}", 10 * window) for window in range(5) for n in range(window)))
    result = follow(f"{command} --end 2024-01-01T00:00:50", 44, {}, "--json")
    assert counts(result.lines, field) == [("10", 0), ("20", 1), ("30", 2), ("40", 3), ("50", 4)]


def test_a_growing_table_has_one_heading_and_says_things_once(follow):
    arrive(*(row(f"u{n}", second) for second in (1, 21, 31) for n in range(30)))
    result = follow(f"{TABLE} --by shop --max-groups 1 --epsilon 1000", 0, {45: terminate}, "")
    heading, _, *lines = result.out.splitlines()
    assert ["north" in line for line in lines] == [True, False, True, True]
    assert {line.index("north") for line in lines if "north" in line} == {heading.index("shop")}
    assert result.err.count("Protected") == result.err.count("Bounds") == 1


def test_a_run_that_a_row_stopped_may_go_on_past_it(follow):
    command, topic = KINDS["series"][0], MockCluster()
    address = topic.topic([row("ann", 1), "{", row("bob", 2)])
    assert "partition 0 offset 1" in follow(command, 14, {}, source=address).err
    result = follow(f"{command} --on-invalid skip", 14, {14.5: terminate}, source=address)
    assert counts(result.lines, "value") == [("10", 2)]


def test_no_secret_is_kept_or_shown(run):
    cluster = MockCluster()
    topic = cluster.topic([row("ann", 1)])
    Path("client").write_text("sasl.password=hunter2\ndebug=all\nauto.offset.reset=latest\n")
    flags = "--stat distinct --key user --alpha 0 --epsilon 1e6 --json --kafka-config client"
    result = run(f"replay {topic} {flags} --checkpoint state --ledger spends --budget 1e6")
    assert (round(result.lines[0]["value"]), result.err) == (1, "")
    assert b"hunter2" not in Path("state").read_bytes() + Path("spends").read_bytes()
    twice = run(f"replay {topic} {topic}/ {flags}")
    assert (twice.code, "named twice" in twice.err) == (2, True)


@pytest.mark.parametrize("kind", ["series", "table"])
def test_runs_from_cron_need_no_end_and_repeat_only_the_last_runs_windows(run, kind, monkeypatch):
    monkeypatch.setattr(stages, "STAGE", 2)
    arrive(row("ann", 1))
    command = f"{KINDS[kind][0].format('log.jsonl')} {WINDOWS} --checkpoint state --json --until"
    runs = [run(command, iso(START + second * SECOND)).lines for second in (50, 60, 70, 80, 80)]
    assert [len(lines) for lines in runs] == [5, 2, 2, 2, 1]
    assert len({json.dumps(line) for lines in runs for line in lines}) == 8


def test_a_plan_needs_no_end(run):
    assert run("plan --stat distinct --epsilon 1 --span 5m --step 1m --start 2024-01-01").code == 0


@pytest.mark.parametrize("kind", ["series", "table"])
@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (WINDOWS, "needs a public --end"),
        (f"{WINDOWS} --lateness 1s", "Pass --follow too"),
        (f"{WINDOWS} --follow --lateness soon", "--lateness"),
        (f"{WINDOWS} --follow --until 2024-02-01 --checkpoint state", "Drop one of them"),
        (f"{WINDOWS} --follow --plot a.png", "no --plot"),
        (f"{WINDOWS} --follow --by shop --groups north --output a.csv", "no --output"),
        (f"{WINDOWS} --follow --quoting multiline", "open quote"),
        (f"{WINDOWS} --follow -", "standard input"),
        ("--follow", "--span and --start"),
    ],
)
def test_flags_that_do_not_go_together(run, kind, flags, said):
    arrive()
    result = run(KINDS[kind][0].format("log.jsonl"), *shlex.split(flags))
    assert (result.code, said in result.err) == (2, True), result.err


def test_a_whole_user_cannot_be_protected_without_an_end(run):
    arrive()
    result = run(f"table log.jsonl --user user --metric users --epsilon 1 {WINDOWS} --follow")
    assert (result.code, "--per" in result.err) == (2, True), result.err
