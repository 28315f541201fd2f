"""Live runs against the real broker: under kills, and as the manual gives them."""

import json
import os
import random
import shlex
import subprocess
import sys
import time
from contextlib import contextmanager
from threading import Event, Thread

from confluent_kafka import Producer

from dpstream._time.units import SECOND, instant, iso
from examples.live.demo import send_visits
from tests.test_docs import ROOT, blocks

KILLS, SPAN, LATENESS = 20, 2, 2


@contextmanager
def running(arguments, folder):
    with open(folder / "out", "ab") as out, open(folder / "err", "ab") as err:
        paths = os.environ | {"PYTHONPATH": str(ROOT)}
        process = subprocess.Popen(
            [sys.executable, "-m", *arguments], cwd=folder, stdout=out, stderr=err, env=paths
        )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def wait_for(holds, process, folder):
    deadline = time.monotonic() + 180
    while not holds():
        assert process.poll() is None and time.monotonic() < deadline, (folder / "err").read_text()
        time.sleep(0.05)


def printed(folder):
    return (folder / "out").read_text().split("\n")[:-1]


def produce(broker, stop, acknowledged):
    """Each visit is a new user's, and is noted with the time by which the broker had it."""
    producer = Producer({"bootstrap.servers": broker.address, "enable.idempotence": True, "log_level": 0})
    number = 0
    while not stop.wait(0.02):
        number, at = number + 1, time.time()
        visit = {"user": number, "country": "ab"[number % 2], "at": iso(int(at * SECOND))}

        def note(error, _, visit=visit):
            acknowledged.append((instant("at", visit["at"]) / SECOND, visit["country"], error, time.time()))

        producer.produce("killed", json.dumps(visit), partition=number % 3, on_delivery=note)
        while producer.flush(0.1) and not stop.is_set():
            pass
    producer.flush(60)


def test_kills_and_a_restart_of_the_broker_give_each_window_one_exact_value(broker, tmp_path):
    """At this epsilon the noise is far below 0.5, so false alarms are below 1e-6."""
    address, start = broker.create_topic("killed", 3), int(time.time())
    command = shlex.split(
        f"dpstream table {address} --follow --user user --per 1s --by country --groups a,b --max-groups 1 "
        f"--metric users --time at --span {SPAN}s --step 1s --start {iso(start * SECOND)} --json "
        f"--lateness {LATENESS}s --epsilon 1e6 --checkpoint state --checkpoint-every 0.3 "
        "--ledger db --budget 1e6"
    )
    stop, acknowledged, chance = Event(), [], random.Random(0)
    (producer := Thread(target=produce, args=(broker, stop, acknowledged))).start()

    def reaches(moment):
        return lambda: any(
            instant("end", json.loads(line)["end"]) > moment * SECOND for line in printed(tmp_path)[-1:]
        )

    def saved():
        return (tmp_path / "state").exists() and (tmp_path / "state").stat().st_mtime_ns

    try:
        for kill in range(KILLS):
            before = saved()
            with running(command, tmp_path) as process:
                wait_for(lambda before=before: saved() != before, process, tmp_path)
                if kill == KILLS // 2:
                    broker.restart()
                    wait_for(reaches(time.time()), process, tmp_path)
                time.sleep(chance.uniform(0, 1.5))
                assert process.poll() is None, (tmp_path / "err").read_text()
    finally:
        stop.set()
        producer.join()
    with running(command, tmp_path) as process:
        wait_for(reaches(time.time() + SPAN), process, tmp_path)
        process.terminate()
        assert process.wait(60) == 0

    rows = [json.loads(line) for line in set(printed(tmp_path))]
    values = {(instant("start", row["start"]) // SECOND, row["country"]): row["users"] for row in rows}
    assert len(values) == len(rows), "a window has two values"
    assert set(values) == {(first, c) for first in range(start, max(values)[0] + 1) for c in "ab"}
    assert not any(error for _, _, error, _ in acknowledged)
    exact = 0
    for (first, country), value in values.items():
        arrivals = [by for at, c, _, by in acknowledged if c == country and first <= at < first + SPAN]
        in_time = sum(by <= first + SPAN + LATENESS for by in arrivals)
        assert (
            in_time <= round(value) <= len(arrivals)
        )  # they differ only where the broker kept a visit waiting
        exact += in_time == len(arrivals) > 0
    assert exact >= KILLS


def test_the_manuals_examples_run(broker, tmp_path, monkeypatch):
    broker.create_topic("visits", 3)
    producer = Producer({"bootstrap.servers": broker.address})
    send_visits(producer, 300)
    assert producer.flush(60) == 0
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "live.md"
    (tmp_path / "client.properties").write_text(*blocks(page, "properties"))
    (code,) = blocks(page, "py")
    exec(code.replace("127.0.0.1:9092", broker.address), names := {})
    assert names["visits"] == 300
    start = iso((int(time.time()) - 600) * SECOND)
    live, once = (
        shlex.split(
            text[2:].replace("\\\n", "").replace("127.0.0.1:9092", broker.address).replace("$START", start)
        )
        for text in blocks(page, "console")
    )
    with running(once, tmp_path) as process:
        assert process.wait(180) == 0, (tmp_path / "err").read_text()
    with running(live, tmp_path) as process:
        wait_for(lambda: len(printed(tmp_path)) > 6, process, tmp_path)
        process.terminate()
        assert process.wait(60) == 0
