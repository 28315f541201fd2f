"""A checkpoint goes on under the rule that it was sized for, and one that records none under the plain rule.

In tests/fixtures/rules, `no-rule` is what the first release of dpstream saved for REPLAY on 4,000 rows. Never
rewrite a fixture. To add one for a new rule, run `python -m tests.query.test_saved_rules`.
"""

import json
import lzma
import subprocess
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path

import pytest

from dpstream import BudgetExceeded, Ledger, PrivateQuery, PrivateSeries
from sketches import AMS, DistinctCount
from tests.privacy.probes import asked, frozen

FIXTURES = Path(__file__).parents[1] / "fixtures"
INDEX = FIXTURES / "rules" / "rules.json"
REPLAY = (
    "replay log.csv --stat l0 --key 1 --weight 2 --json --checkpoint no-rule --epsilon 1 "
    "--confidence 0.99999999 --ledger no-rule-ledger --budget 2"
)
RULES = {
    "rule-test": lambda: PrivateQuery(DistinctCount(), 2, mechanism="auto", releases=2, memory="100KB"),
    "rule-curve": lambda: PrivateQuery(AMS(exact_start=False), 2, alpha=0.5, releases=2),
    "rule-test-and-curve": lambda: PrivateQuery(AMS(), 2, releases=2),
    "rule-gaussian": lambda: PrivateQuery(DistinctCount(), 2, mechanism="auto", releases=50, memory="1MB"),
}


def unpack(version, *names):
    for name in names:
        Path(name).write_bytes(lzma.decompress((FIXTURES / version / f"{name}.xz").read_bytes()))


def facts(query):
    """The last release, and the noise of the next after a test that passes and after one that fails."""
    reading, far = frozen(query._engine.summary), 2**40 if query.plan.exact_keys else 0
    noise = [asked(query, reading, verdict) for verdict in (-far, far)]
    return {"last": asdict(query.last), "noise": noise, "notes": list(query.plan.notes)}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", RULES)
def test_a_recorded_rule_is_kept(name):
    unpack("rules", name)
    query, then = PrivateQuery.load(name), json.loads(INDEX.read_text())[name]
    now = facts(query)
    for mine, recorded in zip(now.pop("noise"), then.pop("noise"), strict=True):
        assert mine.pop("kind") == recorded.pop("kind")
        assert mine == pytest.approx(recorded, rel=1e-5)
    assert now == then
    for _ in range(query.plan.releases - 1):
        query.query()
    with pytest.raises(BudgetExceeded):
        PrivateQuery.load(name).query()


@pytest.mark.parametrize("name", RULES)
def test_a_rule_survives_saving(name):
    (query := RULES[name]()).query()
    query.save("state")
    loaded = PrivateQuery.load("state")
    assert (loaded.plan, facts(loaded)) == (query.plan, facts(query))


def test_a_query_without_a_rule_keeps_its_spend_and_goes_on():
    unpack("v1", "query", "ledger")
    ledger = Ledger("ledger")
    query = PrivateQuery.load("query", budget=ledger)
    assert (query.plan.exact_keys, query.plan.notes, query.plan.alpha) == (None, (), 0.1)
    query.update_many(range(10_000))
    query.save("query")
    resumed = PrivateQuery.load("query", budget=ledger)
    assert resumed.plan == query.plan
    release = resumed.query()
    assert 5000 < release.value < 20_000  # false alarms: 1e-6 at most
    assert release.upper - release.lower > 0.15 * release.value
    assert ledger.spent == 1004
    with pytest.raises(BudgetExceeded):
        query.query()


def test_a_series_without_a_rule_goes_on_at_no_cost():
    unpack("v1", "series", "ledger")
    series = PrivateSeries.load("series", budget=(ledger := Ledger("ledger")))
    assert (len(series.query()), series.plan.exact_keys, ledger.spent) == (2, None, 1003)


def replay(rows, *more):
    Path("log.csv").write_text("".join(f"u{n},1,2024-01-0{1 + n % 2}\n" for n in range(rows)))
    command = [sys.executable, "-m", "dpstream", *REPLAY.split(), *more]
    return json.loads(subprocess.check_output(command, text=True))


def test_a_replay_without_a_rule_keeps_its_spend_and_goes_on():
    unpack("rules", "no-rule", "no-rule-ledger")
    assert replay(5000)["value"] == 3945.827376749703
    assert Ledger("no-rule-ledger").spent == 1
    later = replay(9000, "--release", "later")
    assert later["lower"] <= 9000 <= later["upper"] > later["lower"] + 1000
    assert Ledger("no-rule-ledger").spent == 2


def test_a_new_replay_is_exact_while_small_in_unplanned_releases_too():
    replay(4000)
    later = replay(9000, "--release", "later")  # false alarms: 1e-7
    assert later["lower"] <= 9000 <= later["upper"] < later["lower"] + 80


if __name__ == "__main__":
    index = json.loads(INDEX.read_text()) if INDEX.exists() else {}
    for name in RULES.keys() - index.keys():
        (query := RULES[name]()).update_many(range(300))
        query.query()
        with tempfile.TemporaryDirectory() as scratch:
            query.save(path := Path(scratch) / name)
            INDEX.with_name(f"{name}.xz").write_bytes(lzma.compress(path.read_bytes()))
        index[name] = facts(query)
    INDEX.write_text(json.dumps(index, indent=1, sort_keys=True) + "\n")
