"""The seed stays out of plans, logs and the event log, from which the UI's pages are built."""

import base64
import logging

from sketches import AMS

from .logs import drop, generated, kept, series_of, watch
from .tables import table_of


def spellings(seed):
    """The seed, raw and in hex, as bytes, hex, Base64 at each alignment, and lists of numbers."""
    for data in seed, seed.hex().encode():
        yield from (data, data.hex().encode(), data.hex().upper().encode(), repr(data)[2:-1].encode())
        yield from (base64.b64encode(data[skip:])[:16] for skip in range(3))
        for separator in ",", ", ":
            yield separator.join(str(byte - 256 * (byte > 127)) for byte in data).encode()
    yield from (str(int.from_bytes(seed, order)).encode() for order in ("little", "big"))


def test_the_seed_is_in_the_checkpoint_alone(engine, spark, tmp_path, caplog, capfd):
    drop(tmp_path / "in", generated(2000))
    series, events = series_of(AMS(), **kept(tmp_path)), watch(spark, tmp_path / "in")
    table = table_of(user="key", by="shop", groups=["hot"])
    spark.sparkContext.setLogLevel("DEBUG")
    try:
        with caplog.at_level(logging.DEBUG):  # at which Py4J logs all that it sends to the JVM
            series.replay(events, until=50).explain(extended=True)
            series.follow(events, lateness=0, interval=1).explain(extended=True)
            series.wait()
            table.replay(events)
    finally:
        spark.sparkContext.setLogLevel("WARN")
    executions = spark._jsparkSession.sharedState().statusStore().executionsList()
    plans = [executions.apply(j).physicalPlanDescription() for j in range(executions.size())]
    places = {
        "explain": ("".join(capfd.readouterr()).encode(), b"Physical Plan"),
        "Python's log": (caplog.text.encode(), b"mapInArrow"),
        "Spark's log": (engine.log.read_bytes(), b"numInputRows"),
        "the event log": (engine.event_log(), b"MapInArrow"),
        "the UI": ("".join(plans).encode(), b"Physical Plan"),
        "the settings": (repr((spark.conf.getAll, spark.sparkContext.getConf().getAll())).encode(), b"spark"),
        "reprs": (f"{series!r} {series.plan}".encode(), b"AMS"),
        "the output": (b"".join(path.read_bytes() for path in (tmp_path / "output").iterdir()), b"value"),
    }
    secrets = [*spellings(series._releases.sketch._seed), *spellings(table._releases.design.summary._seed)]
    for place, (text, expected) in places.items():
        assert expected in text, place
        assert not any(secret in text for secret in [*secrets, b"DPSTREAM\x01"]), place
    state = tmp_path / "checkpoint" / "state.sqlite"
    assert any(secret in state.read_bytes() for secret in secrets)
    assert (state.stat().st_mode & 0o777, state.parent.stat().st_mode & 0o777) == (0o600, 0o700)
