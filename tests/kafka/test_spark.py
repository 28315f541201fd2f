"""The manual's Kafka job, through spark-submit and a real broker, with a driver that is killed."""

import json
import os
import random
import subprocess
import sys
import threading
import time
from collections import defaultdict
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

import psutil
import pytest
from confluent_kafka import Producer

from examples.live.maven import fetch
from tests.test_docs import ROOT, blocks

pyspark = pytest.importorskip("pyspark")

HOME = Path(pyspark.__file__).parent
SPAN, GRACE = 3, 2  # seconds
SHORTENED = {
    '"1h"': f'"{SPAN}s"',
    "interval 9 minutes": f"interval {GRACE} seconds",
    'lateness="10m"': f'lateness="{GRACE + 1}s"',
    "epsilon=1.0": "epsilon=1e9",
}


def manuals_job():
    [job] = [block for block in blocks(ROOT / "docs" / "spark.md", "py") if 'format("kafka")' in block]
    for old, new in SHORTENED.items():
        assert old in job
        job = job.replace(old, new)
    return job


def connector():
    """The jars that `--packages` would add."""
    folder = fetch(f"org.apache.spark:spark-sql-kafka-0-10_2.13:{pyspark.__version__}")
    return ",".join(
        str(jar) for jar in folder.iterdir() if "kafka" in jar.name or "commons-pool2" in jar.name
    )


@contextmanager
def producing(address):
    """Gives the visits that the broker has taken in time, as (milliseconds, country, user)."""
    producer, done, punctual = Producer({"bootstrap.servers": address}), threading.Event(), []

    def delivered(error, message):
        assert error is None
        visit = json.loads(message.value())
        at = round(datetime.fromisoformat(visit["time"]).timestamp() * 1000)
        if message.timestamp()[1] - 1000 * GRACE <= at:
            punctual.append((at, visit["country"], visit["user"]))

    def produce():
        draw = random.Random(0)
        while not done.wait(0.02):
            user, late = draw.randrange(60), draw.choice([0, 0, 0, 1, GRACE + 1])
            at = datetime.fromtimestamp(time.time() - late, UTC).isoformat(timespec="milliseconds")
            visit = {"time": at, "country": ["de", "fr", "unlisted"][user % 3], "user": f"user {user}"}
            producer.produce("visits", json.dumps(visit), partition=draw.randrange(2), on_delivery=delivered)
            producer.poll(0)

    thread = threading.Thread(target=produce)
    thread.start()
    try:
        yield punctual
    finally:
        done.set()
        thread.join()
        assert not producer.flush(60)


@contextmanager
def submitted(folder, *arguments):
    """A driver that is killed at the end, with no chance to tidy up."""
    settings = ["driver.bindAddress=127.0.0.1", "driver.host=127.0.0.1", "ui.enabled=false"]
    settings += ["sql.shuffle.partitions=1", f"local.dir={folder}"]
    command = [HOME / "bin" / "spark-submit", "--master=local[2]", f"--jars={connector()}"]
    command += [f"--driver-java-options=-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -Djava.io.tmpdir={folder}"]
    command += [*(f"--conf=spark.{each}" for each in settings), "job.py", *arguments]
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = {"SPARK_HOME": HOME, "SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    with open(folder / "driver.log", "ab") as log:
        jvm = psutil.Popen(
            command,
            cwd=folder,
            env={**os.environ, **environment, "PYTHONPATH": path},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )

    def wait_until(condition):
        deadline = time.monotonic() + 400
        while not condition():
            assert jvm.poll() is None and time.monotonic() < deadline, (folder / "driver.log").read_text()[
                -6000:
            ]
            time.sleep(0.05)

    try:
        yield wait_until
    finally:
        with suppress(psutil.NoSuchProcess):
            for process in [*jvm.children(recursive=True), jvm]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        jvm.wait()


def test_each_window_has_one_exact_value_through_a_killed_driver(broker, tmp_path):
    broker.create_topic("visits", 2, {"message.timestamp.type": "LogAppendTime"})
    (tmp_path / "job.py").write_text(manuals_job())
    connector()  # before the clock starts
    start = int(time.time())
    arguments = (
        broker.address,
        datetime.fromtimestamp(start, UTC).isoformat(),
        "checkpoint",
        "store",
        "output",
    )

    def published():
        files = sorted(tmp_path.glob("output/*.json"))
        return [json.loads(line) for path in files for line in path.read_text().splitlines()]

    def segments():
        return set(tmp_path.glob("store/*/*"))

    with producing(broker.address) as punctual:
        with submitted(tmp_path, *arguments) as wait_until:
            wait_until(published)
            old = segments()
            wait_until(lambda: segments() - old)  # so that the kill falls in a micro-batch
        before, killed = published(), time.time()
        with submitted(tmp_path, *arguments) as wait_until:
            wait_until(lambda: len(published()) // 3 * SPAN > killed - start)
    lines, users = published(), defaultdict(list)
    for at, country, user in punctual:
        users[(at // 1000 - start) // SPAN, country].append(user)
    cells = [(window, country) for window in range(len(lines) // 3) for country in ("de", "fr", "is")]
    assert lines[: len(before)] == before and sum(len(users[cell]) for cell in cells) > 100
    assert [
        (datetime.fromisoformat(line["start"]).timestamp(), line["country"], line["visitors"], line["visits"])
        for line in lines
    ] == [
        (start + SPAN * k, c, *(pytest.approx(len(x), abs=0.01) for x in (set(users[k, c]), users[k, c])))
        for k, c in cells
    ]
