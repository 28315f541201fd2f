"""A pickle names the module of each class in it, so those names are part of what was released.

tests/fixtures/v1/objects.pickle.xz holds one of everything public that pickles, beside the sketches, windows
and parts that test_saved_files.py covers.
"""

import lzma
import pickle
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import pytest

from dpstream import BudgetExceeded, Ledger, Release, WindowRelease
from dpstream.graph import private_triangles
from dpstream.replay import LogError, LogFormat
from sketches import AMS, Contract

STORED = lzma.decompress((Path(__file__).parent / "fixtures/v1/objects.pickle.xz").read_bytes())
RELEASE = Release(5.0, 1.0, 9.0, 0.95, 1.0, 0.0, "smooth")


class Total:
    """A user's own sketch. The fixture names this class and the next, so they stay here."""

    def __init__(self):
        self.total, self.contract = 0, Contract()

    def update(self, item, weight=1):
        self.total += weight

    def query(self):
        return self.total

    def tuned(self, rho, eta):
        return Total()

    def sensitivity(self, max_weight):
        return max_weight


class Norm(AMS):
    """A user's subclass of a built-in sketch."""


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Ledger("ledger", 3)
    return {name: pickle.loads(data) for name, data in pickle.loads(STORED).items()}


def test_results_and_settings(stored):
    days = [datetime(2024, 1, day, tzinfo=UTC) for day in (1, 2)]
    assert (stored["Release"], stored["WindowRelease"]) == (RELEASE, WindowRelease(*days, RELEASE))
    assert (stored["Contract"], stored["LogFormat"]) == (Contract(0.1, 2), LogFormat(delimiter=";"))
    assert "within 10% + 28.52 of the exact answer" in str(stored["Plan"])
    assert '"max_nbytes": 20' in stored["Plan"].to_json()
    assert stored["Spend"].releases == {"1": RELEASE}
    assert stored["Ledger"].remaining == 3
    assert stored["Measurement"].value == 10
    assert stored["Batch"].weights.tolist() == [1, -1]
    assert isinstance(stored["BudgetExceeded"], BudgetExceeded)
    assert (type(stored["LogError"]), stored["LogError"].line) == (LogError, 7)


def test_what_holds_data_goes_on(stored):
    """False alarms: e^-100."""
    assert round(private_triangles(stored["Graph"], epsilon=1000).value) == 1
    for name, then, after in ("own window", 5, 7), ("subclass", 3, 5):
        assert stored[name].query() == then
        stored[name].update("b", 4)
        assert stored[name].query() == after
    assert type(stored["subclass"]) is Norm


def test_each_loads_as_the_first_thing_that_a_process_does(stored):
    """A fork for each, from a process that has imported nothing of the project."""
    script = """import os, pickle, sys
for name, data in pickle.load(sys.stdin.buffer).items():
    if name not in ("own window", "subclass") and not os.fork():
        pickle.loads(data)
        print(name, flush=True)
        os._exit(0)
    elif name not in ("own window", "subclass"):
        os.wait()"""
    done = subprocess.run([sys.executable, "-c", script], input=STORED, capture_output=True)
    assert set(done.stdout.decode().splitlines()) == set(stored) - {"own window", "subclass"}, done.stderr
