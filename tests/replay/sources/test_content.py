import io
import sys
import tracemalloc

import pytest

from dpstream.replay import LogError
from tests.replay.helpers import PACKERS, chunks_of, open_log, read, rows_of, write, zipped
from tests.replay.samples import KW, LOGS, ROWS


@pytest.mark.parametrize("packing", [None, *PACKERS])
@pytest.mark.parametrize("kind", LOGS)
@pytest.mark.parametrize("piped", [False, True])
def test_every_format_and_packing_gives_the_same_rows(folder, monkeypatch, kind, packing, piped):
    content = zipped(LOGS[kind], ["log"]) if packing == "zip" else PACKERS.get(packing, bytes)(LOGS[kind])
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    with chunks_of(999):
        log = open_log("-" if piped else write(folder, content, "log"), **KW)
        assert rows_of(log) == ROWS
    assert (log.bytes_done, log.bytes_total) == (len(content), None if piped else len(content))


@pytest.mark.parametrize("packing", PACKERS)
def test_members_are_joined_and_truncation_is_refused(folder, packing):
    pack, text = PACKERS[packing], LOGS["csv"]
    assert read(folder, pack(text) if packing == "zip" else pack(text[:777]) + pack(text[777:]), **KW) == ROWS
    with pytest.raises(LogError, match=f"{packing} data is damaged or cut short"):
        read(folder, pack(text)[:-5], on_invalid="skip", **KW)


@pytest.mark.parametrize("packing", ["gzip", "bz2", "xz", "zstd"])
@pytest.mark.parametrize("start", [b"", b"k,w\na,1\n", b'{"k": "'])
def test_an_endless_line_is_refused_in_bounded_memory(folder, packing, start):
    read(folder, LOGS["csv"], **KW)  # load the kernels first
    path = write(folder, PACKERS[packing](start + b"x") + PACKERS[packing](b"x" * 2**20) * 2000, "log")
    tracemalloc.start()
    try:
        with pytest.raises(LogError, match="longer than the limit of 8 MiB"):
            list(open_log(path, on_invalid="skip", **KW))
        assert tracemalloc.get_traced_memory()[1] < 64 << 20
    finally:
        tracemalloc.stop()
