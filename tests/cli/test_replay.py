import os
import pty
import random
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

from dpstream import Ledger
from sketches._core.entry import form

L0 = "replay log.csv --stat l0 --key user --weight change"
DAYS = "--time day --span 2d --step 1d --start 2024-01-01 --end 2024-01-08"
COMMAND = [sys.executable, "-m", "dpstream"]


@pytest.fixture(autouse=True)
def log(run):
    rows = [f"2024-01-0{1 + i % 3},u{i},1\n" for i in range(900)] + [
        f"2024-01-03,u{i},-1\n" for i in range(300)
    ]
    Path("log.csv").write_text("day,user,change\n" + "".join(rows))


def append(text):
    with open("log.csv", "a") as file:
        file.write(text)


def test_a_private_run_prints_the_release_and_nothing_else(run):
    result = run(f"{L0} --epsilon 1 --json")
    assert list(result.lines[0]) == ["value", "lower", "upper", "confidence", "epsilon", "delta", "mechanism"]
    assert result.err == ""
    assert (
        run(f"{L0} --epsilon 1 --json").out != result.out or run(f"{L0} --epsilon 1 --json").out != result.out
    )
    assert "95% interval" in run(f"{L0} --epsilon 1").out


@pytest.mark.parametrize(
    "terms", ["--mechanism direct", "--delta 0 --max-value 1e6", "--alpha 0 --mechanism cauchy"]
)
def test_pure_releases(run, terms):
    assert run(f"{L0} --epsilon 1 --json {terms}").lines[0]["delta"] == 0


@pytest.mark.parametrize(
    ("command", "code", "words"),
    [
        (L0, 2, "--epsilon E"),
        (f"{L0} --epsilon 1 --no-privacy", 2, "conflict"),
        *((f"{L0} --epsilon {epsilon}", 2, "epsilon must be") for epsilon in ("0", "-1", "inf", "nan")),
        (f"{L0} --epsilon 1 --delta 0", 2, "--max-value"),
        (f"{L0} --epsilon 1 --mechanism gauss", 2, "smooth"),
        (f"{L0} --epsilon 1 --budget 3", 2, "--ledger"),
        (f"{L0} --epsilon 1 --p 1", 2, "--p does not apply"),
        (f"{L0} --epsilon 1 --value day", 2, "--value does not apply"),
        (f"{L0} --epsilon 1 --time day", 2, "--span"),
        (f"{L0} --epsilon 1 --time day --span 1d", 2, "needs --start."),
        (f"{L0} --epsilon 1 {DAYS} --last 5", 2, "two kinds"),
        (f"{L0} --epsilon 1 {DAYS} --step 1ms --span 1ms", 2, "100,000"),
        (f"{L0} --epsilon 1 {DAYS} --plot no/where.png", 2, "folder"),
        (f"{L0} --epsilon 1 --plot a.png", 2, "series"),
        (f"{L0} --epsilon 1 --checkpoint ./log.csv", 2, "already uses"),
        (f"{L0} --epsilon 1 --on-invalid ignore", 2, "--on-invalid"),
        (f"{L0} --epsilon 1 --checkpoint no/where", 1, "No such file"),
        (f"{L0} --epsilon 1 --ledger absent", 1, "no such ledger"),
        (f"{L0} --epsilon 1 ./log.csv", 2, "named twice"),
        (f"{L0} --epsilon 1 {DAYS} --until 2024-01-04", 2, "--checkpoint"),
        (f"{L0} --epsilon 1 s3://bucket/log.csv", 1, "no address of this kind can be read"),
        (f"{L0} --epsilon 1 absent.csv", 1, "absent.csv: No such file"),
        ("replay log.csv --stat l0 --epsilon 1", 2, "needs --key"),
        ("replay log.csv --stat lp --key user --epsilon 1", 2, "needs --p"),
        ("replay log.csv --stat lp --p -1 --key user --epsilon 1", 2, "--p must"),
        ("replay log.csv --stat l0 --key name --epsilon 1", 1, "'day', 'user', 'change'"),
        ("replay log.csv --stat distinct --key user --weight change --epsilon 1", 1, "log.csv line 902"),
        ("replay log.csv --stat sum --weight change --epsilon 1", 1, "log.csv line 902"),
        ("ledger log.csv", 1, "ledger cannot be used"),
        ("plan --stat l0 --epsilon 0", 2, "epsilon must be"),
        ("plan --stat l0 --epsilon 1 --mechanism cauchy", 2, "deterministic"),
    ],
)
def test_mistakes_are_named(run, command, code, words):
    result = run(command)
    assert (result.code, result.out) == (code, "")
    assert words in result.err
    assert os.listdir() == ["log.csv"]


def test_a_bad_row_stops_the_run_before_any_spend(run):
    append("2024-01-01,heavy,5\n2024-01-01,[red]\x1b[2J,\x1b[2J\n")
    command = "replay log.csv --stat l2 --key user --weight change --epsilon 1 --ledger book --budget 5"
    assert "log.csv line 1202: weight 5 is above --max-weight 1" in run(command).err
    result = run(f"{command} --max-weight 5")
    assert "line 1203" in result.err
    assert "\x1b" not in result.err
    assert Ledger("book").spent == 0
    assert run(f"{command} --on-invalid clip").err == ""
    assert "1,201 rows read, 1 skipped, 1 clipped" in run(f"{command} --on-invalid clip --counts").err


def test_a_series_has_every_window_and_splits_the_budget(run):
    command = f"replay log.csv --stat distinct --key user {DAYS} --json"
    plain = run(f"{command} --no-privacy").lines
    assert [window["value"] for window in plain] == [600, 700, 500, 0, 0, 0]
    private = run(
        f"{command} --epsilon 1 --confidence 0.99999999 --plot $out.svg --ledger book --budget 1"
    ).lines
    assert (private[0]["start"], private[0]["end"]) == ("2024-01-01T00:00:00Z", "2024-01-03T00:00:00Z")
    for exact, window in zip(plain, private, strict=True):
        assert window["lower"] <= exact["value"] <= window["upper"]
        assert window["epsilon"] == 0.5
    assert Path("$out.svg").read_text().startswith("<?xml")
    assert Ledger("book").remaining == 0

    header, *rows = Path("log.csv").read_text().splitlines(True)
    random.Random(0).shuffle(rows)
    Path("log.csv").write_text(header + "".join(rows) + "9999-01-01,far,1\n0001-01-01,back,1\n")
    assert run(f"{command} --no-privacy").lines == plain


def test_a_ledger_is_shared_by_runs_and_listed(run):
    shown = [
        run(f"{L0} --epsilon {epsilon} --json --ledger book --budget 1").lines[0] for epsilon in (0.1, 0.9)
    ]
    refused = run(f"{L0} --epsilon 0.01 --ledger book")
    assert (refused.code, refused.out) == (3, "")
    assert [spend["releases"]["1"] for spend in run("ledger book --json").lines] == shown
    assert "Spent: epsilon 1 of 1" in run("ledger book").out


@pytest.mark.parametrize("keeping", ["", "--ledger book --budget 200"])
def test_a_checkpoint_repeats_its_release_until_a_new_one_is_named(run, keeping):
    command = f"{L0} --epsilon 100 --alpha 0 --json --checkpoint state {keeping}"
    first = run(command)
    unchanged = run(command)
    append("".join(f"2024-01-05,new{i},1\n" for i in range(400)))
    assert run(command) == unchanged  # nothing shows whether the log has grown
    assert unchanged.out == first.out
    assert "released earlier" in unchanged.err
    second = run(f"{command} --release february")
    assert round(second.lines[0]["value"]) == 1000
    assert run(f"{command} --release february").out == second.out
    if keeping:
        assert run(f"{command} --release march").code == 3


def test_a_pure_claim_from_one_seed_serves_one_release(run):
    command = f"{L0} --epsilon 1 --delta 0 --max-value 1e6 --checkpoint state"
    assert (run(command).code, run(f"{command} --release again").code) == (0, 3)


def test_a_series_goes_on_from_a_checkpoint(run):
    command = f"replay log.csv --stat sum --key user {DAYS} --epsilon 100 --json --checkpoint state"
    command += " --ledger book --budget 100"
    early = run(f"{command} --until 2024-01-04").lines
    append("2024-01-02,late,1\n2024-01-07,new,1\n")
    whole = run(command).lines
    assert whole[:2] == early
    assert [round(window["value"]) for window in whole] == [600, 900, 600, 0, 0, 1]


def test_a_half_written_last_row_is_read_again(run):
    command = f"{L0} --no-privacy --json --checkpoint state"
    append("2024-01-05,u899,-1")
    assert run(command).lines[0]["value"] == 599
    append("0\n2024-01-05,new,1\n")
    assert run(command).lines[0]["value"] == 601


def test_a_half_written_time_reaches_one_window_only(run):
    command = "replay day.csv --stat sum --key user --time at --span 12h --start 2024-01-01 --end 2024-01-02"
    command += " --epsilon 100 --json --checkpoint state"
    Path("day.csv").write_text("user,at\nann,2024-01-01")
    run(f"{command} --until 2024-01-01T12:00")
    Path("day.csv").write_text("user,at\nann,2024-01-01T13:00")
    assert [round(window["value"]) for window in run(command).lines] == [0, 1]


def test_files_without_a_last_line_end_lose_no_row(run):
    for name in "a", "b", "c":
        Path(name).write_text(
            f"user,change\n{name},1" if name == "b" else f"user,change\n{name},1\n{name}2,1"
        )
    for _ in range(2):
        assert run(f"{L0} a b c --no-privacy --json --checkpoint state").lines[0]["value"] == 605


def test_no_weight_stops_an_unattended_run(run):
    append(f"2024-01-01,whale,{2**62}\n2024-01-01,minnow,1\n")
    assert [run(f"{L0} --epsilon 1 --on-invalid {mode}").code for mode in ("stop", "skip", "clip")] == [
        1,
        0,
        0,
    ]


def test_a_ledger_that_comes_late_is_charged_at_once(run):
    run(f"{L0} --epsilon 1 --checkpoint state")
    command = f"{L0} --epsilon 1 --checkpoint state --ledger book --budget 5 --release next"
    assert (run(command).code, Ledger("book").spent) == (0, 2)
    assert (run(command).code, Ledger("book").spent) == (0, 2)


def test_a_checkpoint_refuses_by_name(run):
    command = f"{L0} --epsilon 1 --checkpoint state --ledger book --budget 9"
    run(command)
    saved = Path("state").read_bytes()
    for changed, words in [
        (f"{command} --epsilon 2", "--epsilon 1.0, and now it is 2.0"),
        (f"{command} --key day", "--key 'user'"),
        (f"{command} --keep-spaces", "--keep-spaces unset"),
        (f"{command} --ledger other", "the ledger that it was saved with"),
        (f"{L0} --no-privacy --checkpoint state", "--epsilon"),
    ]:
        assert words in run(changed).err
    Path("log.csv").write_text(Path("log.csv").read_text().replace("u7,", "u8,"))
    assert "log.csv: the part that was already read has changed" in run(command).err
    assert Path("state").read_bytes() == saved
    Path("state").write_bytes(saved[:-9])
    assert "truncated" in run(command).err
    assert Ledger("book").spent == 1


def test_plan_compares_the_mechanisms(run):
    rows = {row["choice"]: row for row in run("plan --stat l2 --epsilon 1 --max-value 1e9 --json").lines}
    assert rows["direct"]["max_nbytes"] < rows["smooth"]["max_nbytes"] < rows["laplace"]["max_nbytes"]
    assert (rows["auto"]["recommended"], rows["exact counts"]["max_nbytes"]) == (True, None)
    assert rows["auto"]["alpha"] < rows["smooth"]["alpha"] < rows["direct"]["alpha"]
    assert rows["smooth, delta 0"]["delta"] == 0
    assert "deterministic" in rows["cauchy"]["refused"]
    assert f"{rows['smooth']['break_even']:,} keys" in run("plan --stat l2 --epsilon 1").out
    assert "the machine has" in run("plan --stat lp --p 1 --epsilon 0.05").err
    assert "Recommended" in run("plan --stat lis --last 1000 --epsilon 1").out


def test_plan_shows_the_exact_phase_and_keeps_to_a_memory(run):
    command = "plan --stat l0 --epsilon 1 --memory 8MB"
    rows = {row["choice"]: row for row in run(command, "--json").lines}
    assert all(7.5e6 < rows[name]["max_nbytes"] <= 8e6 for name in ("smooth", "direct", "auto"))
    assert "too little" in rows["exact counts"]["refused"]
    smooth = next(line for line in run(command).out.splitlines() if line.startswith("smooth "))
    assert f"{rows['smooth']['exact_additive']:.4g} up to {rows['smooth']['exact_keys']:,} keys" in smooth
    assert "Recommended: --mechanism smooth." in run("plan --stat sum --epsilon 1").out
    assert "Recommended: --mechanism auto." in run("plan --stat sum --epsilon 1 --releases 99").out
    assert "Recommended: --alpha 0." in run("plan --stat lis --epsilon 1").out
    for memory, message in ("300KB", "--alpha 0."), ("much", "not a size"):
        refusal = run("plan --stat l0 --epsilon 1 --mechanism smooth --memory", memory)
        assert refusal.code == 2
        assert message in refusal.err


def test_plan_says_when_exact_counts_err_less(run):
    assert "--alpha 0 errs less" in run("plan --stat mst --vertices 85 --max-cost 60 --epsilon 1").out
    assert "errs less" not in run("plan --stat sum --epsilon 1").out


def test_a_list_flag_given_twice_goes_on(run):
    Path("two.csv").write_text("a,b,what\n1,1,in\n1,2,in\n2,1,in\n2,2,in\n2,2,out\n")
    flags = "--key a --key b --weight what --weight-map in=1 --weight-map out=-1"
    assert run(f"replay two.csv --stat l0 {flags} --no-privacy --json").lines[0]["value"] == 3


def test_a_duration_without_a_unit_is_pointed_out(run):
    command = "plan --stat l0 --epsilon 1 --start 2024-01-01 --end 2024-01-01T00:01 --span"
    assert "--span 7 has no unit" in run(command, "7").err
    assert "no unit" not in run(command, "7s").err


def test_a_ledger_tells_runs_apart_by_their_flags(run):
    run(f"{L0} --epsilon 1 --ledger spends.db --budget 2")
    run("replay log.csv --stat l0 --key day --last 9 --epsilon 1 --ledger spends.db")
    assert [spend.description for spend in Ledger("spends.db").spends()] == [
        "--stat l0 --key user --weight change",
        "--stat l0 --last 9 --key day",
    ]


def test_the_version(run):
    assert run("--version") == (0, f"dpstream {version('dpstream')} ({form()})\n", "")


def test_the_demo(run):
    lines = run("demo").out.splitlines()
    exact, private = (int(each.replace(",", "")) for each in lines[6].split()[3:5])
    assert abs(private - exact) <= 40  # the default counts these exactly. False alarms: 1e-7
    name, exact, private, *_ = lines[9].split()
    assert (name, exact) == ("events", "1,000,000")
    assert abs(int(private.replace(",", "")) - 10**6) <= 20  # false alarms: e^-20
    people = {line.split()[0]: line.split()[1:3] for line in lines[18:23]}
    exact, private = (int(each.replace(",", "")) for each in people["DE"])
    assert abs(private - exact) <= 40 and people["VA"] == ["1", "not"]  # false alarms: 1e-6


def loaded_by(*arguments):
    script = (
        "import sys, atexit, dpstream.cli as cli; atexit.register(lambda: print(*sys.modules)); cli.main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, text=True, check=True
    )
    return set(done.stdout.splitlines()[-1].split())


@pytest.mark.parametrize(
    "command",
    [
        "--help",
        "replay --help",
        "plan --stat l0 --last 9999999 --epsilon 1",
        "plan --stat lp --p 1 --epsilon 1",
    ],
)
def test_help_and_plan_load_nothing_heavy(command):
    assert not loaded_by(*command.split()) & {"numba", "pyarrow", "opendp", "scipy", "pandas", "matplotlib"}


def test_standard_input_and_a_closed_pipe():
    command = [*COMMAND, *L0.replace("log.csv", "-").split(), "--no-privacy"]
    text = Path("log.csv").read_bytes()
    assert (
        subprocess.run(command, input=text, capture_output=True).stdout
        == b"nonzero keys: 600 (not private)\n"
    )
    read_end, write_end = os.pipe()
    os.close(read_end)
    closed = subprocess.run(command, input=text, stdout=write_end, stderr=subprocess.PIPE)
    os.close(write_end)
    assert (closed.returncode, closed.stderr) == (1, b"")


def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm"}
    done = subprocess.run(
        [*COMMAND, *L0.split(), "--epsilon", "1"], stdout=subprocess.PIPE, stderr=theirs, env=environment
    )
    screen = os.read(ours, 1 << 16)
    os.close(ours), os.close(theirs)
    assert b"Reading" in screen
    assert done.stdout.count(b"\n") == 1
