import gzip
import io

import pytest

from dpstream.replay import LogError
from dpstream.replay._following.listing import Listing
from dpstream.replay._sources import SCHEMES
from tests.replay.helpers import open_log, rows_of


def test_a_new_source_gets_decompression_formats_and_resuming(monkeypatch):
    class Counting:
        def __init__(self, name):
            self.name = name

        def size(self):
            return None

        def open(self, stop):
            rows = range(int(self.name.removeprefix("count://")))
            return io.BytesIO(gzip.compress("".join(f'{{"n":{n}}}\n' for n in rows).encode()))

    monkeypatch.setitem(SCHEMES, "count", Counting)
    batches = list(open_log("count://2", key="n"))
    assert rows_of(batches) == [("0",), ("1",)]
    assert rows_of(open_log("count://3", key="n", resume=batches[-1].position)) == [("2",)]
    with pytest.raises(LogError, match="only a file, a folder or a topic can be followed"):
        Listing(["count://2"])
