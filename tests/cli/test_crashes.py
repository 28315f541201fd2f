import json
import resource
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from dpstream import Ledger
from dpstream.cli._running.checkpoint import Checkpoint

FILES = [f"log{number}.csv" for number in range(5)]
REPLAY = f"replay {' '.join(FILES)} --stat l0 --key user --weight change --epsilon 1 --alpha 0.5 --json"
KEEPING = "--checkpoint state --checkpoint-every 0"
SERIES = "--time day --span 2d --step 1d --start 2024-01-01 --end 2024-01-06 --mechanism direct"
LEDGER = "--ledger book --budget 1"


@pytest.fixture(autouse=True)
def logs(run):
    for number, file in enumerate(FILES):
        rows = (
            f"2024-01-0{1 + i % 5},u{i},{-1 if i % 7 == number else 1}\n" for i in range(1000 * (number + 1))
        )
        Path(file).write_text("day,user,change\n" + "".join(rows))


@pytest.mark.parametrize(("flags", "windows"), [("", 1), (LEDGER, 1), (f"{SERIES} {LEDGER}", 4)])
def test_sigkill_anywhere_loses_nothing_and_releases_once(run, flags, windows):
    """Forty runs are killed, killed again while resuming, and resumed."""
    first = Path(FILES[0]).read_text()
    Path(FILES[0]).write_text("no such columns\n")
    assert run(f"{REPLAY} {KEEPING} {flags.replace(LEDGER, '')}").code == 1  # leaves an empty checkpoint
    Path("state").rename("start")
    Path(FILES[0]).write_text(first)
    crasher = Path(__file__).with_name("crasher.py")
    done = subprocess.run(
        [sys.executable, crasher, *shlex.split(f"{REPLAY} {KEEPING} {flags}")], capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    assert b"error" not in done.stderr
    verdict = json.loads(done.stdout)
    assert verdict["unbroken"]["distinct lines"] == windows
    assert verdict["unbroken"]["position"]["log"]["rows"] == 15_000
    assert sum(trial["codes"][0] == -signal.SIGKILL for trial in verdict["trials"]) == 40
    for trial in verdict["trials"]:
        assert trial["outcome"] == verdict["unbroken"]


@pytest.mark.parametrize("room", [0, 8_000, 30_000])
def test_a_full_disk_shows_nothing_and_the_run_resumes(run, room):
    """A limit on the size of files fails writes part-way, as a full disk does."""
    command = f"{REPLAY} {KEEPING} {LEDGER}"
    expected = run(f"{REPLAY} --epsilon 1000 --alpha 0").lines[0]["value"]
    Ledger("book", 1)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    full = subprocess.run(
        [sys.executable, "-m", "dpstream", *shlex.split(command), "--alpha", "0"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1])),
    )
    assert (full.returncode, full.stdout, Ledger("book").spent) == (1, "", 0)
    assert "could not be written" in full.stderr
    assert abs(run(f"{command} --alpha 0").lines[0]["value"] - expected) < 40  # false alarms: e^-20
    assert Ledger("book").spent == 1


def test_a_ledger_that_cannot_be_written_shows_nothing(run):
    run(f"{REPLAY} --epsilon 0.5 {LEDGER}")
    full = subprocess.run(
        [sys.executable, "-m", "dpstream", *shlex.split(f"{REPLAY} --epsilon 0.5 {LEDGER}")],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)),
    )
    assert (full.returncode, full.stdout, Ledger("book").spent) == (1, "", 0.5)
    assert "ledger cannot be used" in full.stderr


def together(*commands):
    """Lets the runs go at once, when all are waiting for the checkpoint. Returns each code and output."""
    with Checkpoint("state", {}).turn(pytest.fail):
        runs = [
            subprocess.Popen(
                [sys.executable, "-m", "dpstream", *shlex.split(f"{command} {KEEPING}")],
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
            )
            for command in commands
        ]
        for process in runs:
            assert any("Waiting for another run" in line for line in process.stderr)
    outputs = [process.communicate() for process in runs]
    assert not Path("state.running").exists()
    return sorted((process.returncode, *output) for process, output in zip(runs, outputs, strict=True))


def test_runs_that_create_one_checkpoint_together_pay_once():
    results = together(*[f"{REPLAY} --ledger book --budget 3"] * 3)
    ((code, shown),) = {result[:2] for result in results}
    assert (code, json.loads(shown)["epsilon"], Ledger("book").spent) == (0, 1, 1)


def test_runs_on_different_logs_do_not_share_an_answer():
    Path("other.csv").write_text("day,user,change\n2024-01-01,ann,1\n")
    won, lost = together(REPLAY, REPLAY.replace(FILES[0], "other.csv"))
    assert (won[0], lost[0], lost[1]) == (0, 1, "")
    assert "cannot resume" in lost[2]


def test_a_file_with_the_name_of_the_lock_is_kept(run):
    Path("state.running").write_text("mine")
    assert len(run(f"{REPLAY} {KEEPING}").lines) == 1
    assert Path("state.running").read_text() == "mine"
