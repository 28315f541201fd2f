"""Where a row could pass for the file's own marks, or two stray quotes for one cell."""

import codecs
import gzip
import io
import tarfile

import pytest

from dpstream.replay import LogError
from tests.replay.helpers import chunks_of, open_log, read, rows_of, write, zipped

OBJECTS = b'{"k":"a"}\n{"k":"b"}\n'
AB = [("a",), ("b",)]
NUMBERED = {"key": 1, "header": False, "delimiter": ","}


@pytest.mark.parametrize("size", [1, 1000])
@pytest.mark.parametrize(
    ("content", "name", "options", "way_out"),
    [
        (b"failed, k, again\n" + OBJECTS, "log", {}, "--kind"),
        (b"sep=:\nk:x\n" + OBJECTS, "log", {}, "--kind"),
        (b'title\n{"k":"a,k,b"}', "log", {}, "--kind"),
        (b'{"k":"a"}\nk,x\nb,1\n', "log", {}, "--kind"),
        (codecs.BOM_UTF16_LE + b"\n" + OBJECTS, "log.jsonl", {}, "--no-sniff"),
        (codecs.BOM_UTF16_BE + b"\0x\0\na,1", "log.csv", NUMBERED, "--no-sniff"),
        ("\0x\na\nb\n".encode("utf-16"), "log.csv", NUMBERED, "--no-sniff"),
        (codecs.BOM_UTF8 + b"x\n\xe9\n", "log.csv", {**NUMBERED, "encoding": "cp1252"}, "--no-sniff"),
        (zipped(b"", ["x"]) + b"\n" + OBJECTS, "log.jsonl", {}, "--no-sniff"),
    ],
    ids=range(9),
)
def test_a_first_row_that_would_decide_for_the_rest_stops_the_run(
    folder, content, name, options, way_out, size
):
    with chunks_of(size), pytest.raises(LogError, match=way_out):
        read(folder, content, name, **{"key": "k", **options}, on_invalid="skip")


@pytest.mark.parametrize("first", [b"\x1f\x8b", b"PAR1\x15", codecs.BOM_UTF16_LE, b"x" * 257 + b"ustar  \0"])
@pytest.mark.parametrize(("name", "pack"), [("log.jsonl", bytes), ("log.jsonl.gz", gzip.compress)])
def test_without_sniffing_a_first_row_is_only_a_row(folder, first, name, pack):
    assert read(folder, pack(first + b"\n" + OBJECTS), name, key="k", sniff=False, on_invalid="skip") == AB


def test_what_is_in_no_doubt_is_read(folder):
    assert read(folder, b'{"k":"a"}\nfailed, k\nx\n{"k":"b"}', "log", key="k", on_invalid="skip") == AB
    assert read(folder, b'x\tk\ty\n{"a":1}\ta\t{"b":2}\n{}\tb\t{}\n', "log", key="k") == AB
    assert read(folder, OBJECTS.decode().encode("utf-16"), "log", key="k") == AB
    assert read(folder, "a,1\r\nb,2".encode("utf-16"), **NUMBERED) == AB
    assert read(folder, "\ufeffa,1\n\ufeffb,2", **NUMBERED) == AB


def test_a_tar_archive_is_known_by_its_first_line_alone(folder):
    assert read(folder, b"k,x\na,".ljust(257, b"x") + b"ustar  \0\nb,1\n", key="k") == AB
    with tarfile.open(fileobj=(out := io.BytesIO()), mode="w") as archive:
        archive.addfile(tarfile.TarInfo("log.csv"))
    with pytest.raises(LogError, match="a tar archive"):
        read(folder, out.getvalue(), key="k")


@pytest.mark.parametrize(
    "text",
    [
        'k,x\na,"mug\nb,pen\nc,27"\n',
        'k,x\na,"mug\nc,27"\n',
        'k,x,y\na,"mug,1\nc,27",1\n',
        'k,x,y\n"a\n"",pen,1,\nc",27,1\n',
        'k,x,y\n"\nu,v,",1,2\n',
        'k\n"a\nb"\n',
        'k,"x\nb,pen\nc,27"\n',
    ],
)
def test_guarded_quotes_may_not_hold_rows(folder, text):
    read(folder, text, key="k", allow_empty_keys=True)
    with pytest.raises(LogError, match="--quoting multiline"):
        read(folder, text, key="k", quoting="guarded", on_invalid="skip")


@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.parametrize(
    "text",
    [
        'k,x\na,"two\n\nlines\n"\nb,1',
        'x,k\n"two\nlines",a\n1,b',
        'k,x,y\na,"1 Main St\nSpringfield, IL",5\nb,1,1',
        'k,w,x,y,z\nb,1,1,1,"Dear Ann,\none, two, ""three""\nBest,"\na,1,"p, q\nr, s\nt",1,1',
        'k,"wrapped\nname"\na,1\nb,1',
    ],
)
def test_guarded_quotes_still_span_lines(folder, text, end):
    assert sorted(read(folder, text.replace("\n", end), key="k", quoting="guarded")) == AB


@pytest.mark.parametrize("last", ["b,1", 'b,1\nc,"x'])
def test_rows_after_a_guarded_open_quote_are_not_provisional(folder, last):
    log = open_log(write(folder, f'k,x\nz,"mug\na,1\n{last}'), key="k", quoting="guarded", on_invalid="skip")
    batches = list(log)
    assert rows_of(batches) == AB
    assert rows_of(batch for batch in batches if batch.provisional) == ([("b",)] if last == "b,1" else [])


def test_a_guarded_cell_over_the_limit_is_not_read_as_rows(folder):
    top = 'k,x\nz,"mug\n' + ("a" * 997 + ',""\n') * 9000
    options = {"key": "k", "quoting": "guarded", "on_invalid": "skip"}
    assert len(read(folder, top + 'b,"1"\nc,27"\n', **options)) == 9002
    with pytest.raises(LogError, match="--quoting multiline"):
        read(folder, top + 'end"\n', **options)
