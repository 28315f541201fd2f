"""Start a broker, send it made-up visits, and show private windows as they close: `make demo-live`."""

import json
import random
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from confluent_kafka import Producer

from examples.live.broker import Broker

COUNTRIES = {"Brazil": 5, "India": 8, "Kenya": 2}
FLAGS = (
    "--follow --user user --per 5s --by country --max-groups 1 --metric users --time at --span 5s "
    "--start {} --lateness 1s --epsilon 1 --checkpoint visits.state"
)


def send_visits(producer: Producer, count: int) -> None:
    for country in random.choices(list(COUNTRIES), list(COUNTRIES.values()), k=count):
        user, at = f"{country}-{random.randrange(5000)}", datetime.now(UTC).isoformat()
        producer.produce("visits", json.dumps({"user": user, "country": country, "at": at}))
    producer.poll(0)


def main(seconds: float) -> int:
    print("Starting a Kafka broker on 127.0.0.1. The first run fetches it with Maven.", flush=True)
    with tempfile.TemporaryDirectory() as folder, Broker(Path(folder, "kafka")) as broker:
        start = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        command = ["dpstream", "table", broker.create_topic("visits", 3), *FLAGS.format(start).split()]
        print(f"For {seconds:g} seconds, or until Ctrl-C:\n\n$ {shlex.join(command)}\n", flush=True)
        producer = Producer({"bootstrap.servers": broker.address, "log_level": 0})
        # In a session of its own, so that Ctrl-C reaches this process alone.
        table = subprocess.Popen([sys.executable, "-m", *command], cwd=folder, start_new_session=True)
        try:
            end = time.monotonic() + seconds
            with suppress(KeyboardInterrupt):
                while time.monotonic() < end and table.poll() is None:
                    send_visits(producer, 50)
                    time.sleep(0.1)
        finally:
            table.terminate()
            table.wait()
            producer.purge()
    return table.returncode


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.exit(main(float(sys.argv[1]) if sys.argv[1:] else 45))
