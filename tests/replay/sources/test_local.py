import gzip
import os
import sys
import threading

import pytest

from tests.replay.helpers import open_log, rows_of
from tests.replay.samples import KW


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_live_pipe_yields_rows_as_they_come_and_closes_while_idle(monkeypatch, pack):
    source, sink = os.pipe()
    with open(source) as stdin, open(sink, "wb", buffering=0) as writer:
        monkeypatch.setattr(sys, "stdin", stdin)
        with open_log("-", **KW) as log:
            watchdog = threading.Timer(60, log.close)
            watchdog.start()
            try:
                writer.write(pack(b"k,w\na,1\nb,"))
                assert rows_of([next(log)]) == [("a", 1)]
                writer.write(pack(b"2\n"))
                assert rows_of([next(log)]) == [("b", 2)]
            finally:
                watchdog.cancel()
        assert not log._thread.is_alive()
