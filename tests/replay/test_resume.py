import contextlib
import gzip
import json

import pytest

from dpstream.replay import LogError
from tests.replay.helpers import chunks_of, open_log, parquet, rows_of, write

KW = {"key": "k", "weight": "w"}


def last_position(paths, **options):
    return [batch.position for batch in open_log(paths, **KW, **options)][-1]


@pytest.mark.parametrize("size", [1, 6, 25])
def test_every_position_resumes_with_exactly_the_remaining_rows(folder, size):
    paths = [
        write(folder, 'Title\r\nk,w\r\na,1\r\n\r\n"b\r\n",2\r\nbad\r\nc,3', "1.csv"),
        write(folder, "k,w\n", "2.csv"),
        write(folder, parquet({"k": list("defgh"), "w": [1, 2, None, 4, 5]}, row_group_size=2), "3"),
        write(folder, gzip.compress("k\tw\né\t1\nj\t2\n".encode("utf-16")), "4.gz"),
        write(folder, '{"k":"l","w":1}\n{"k":"m","w":1}\n{', "5.jsonl"),
    ]
    with chunks_of(size):
        batches = list(open_log(paths, on_invalid="skip", **KW))
    assert len(rows_of(batches)) == 11
    for done, batch in enumerate(batches, 1):
        with chunks_of(size + 2):
            log = open_log(paths, on_invalid="skip", resume=json.loads(json.dumps(batch.position)), **KW)
            assert rows_of(log) == rows_of(batches[done:])
        assert (log.rows, log.skipped) == (11, 3)


def test_a_log_cut_at_any_byte_resumes_from_its_last_settled_batch(folder):
    whole = b'k,w\r\na,12\r\n"b\r\nx,5\r\n",34\r\nc,56\r\n'
    for cut in range(11, len(whole)):
        batches = []
        with contextlib.suppress(LogError):  # a cut just after the closing quote
            batches.extend(open_log(write(folder, whole[:cut]), on_invalid="skip", **KW))
        assert batches
        path = write(folder, whole)
        for done, batch in enumerate(batches, 1):
            try:
                rest = rows_of(open_log(path, resume=batch.position, **KW))
            except LogError as error:
                assert batch.provisional and "half written" in str(error)
            else:
                assert rows_of(batches[:done]) + rest == [("a", 12), ("b\r\nx,5\r\n", 34), ("c", 56)]


@pytest.mark.parametrize(("before", "added"), [("\n", ""), ("", "\n"), ("", "\r\n"), ("\r", "\n")])
def test_a_grown_log_resumes_with_the_right_line_numbers(folder, before, added):
    first = gzip.compress(f"k,w\na,1{before}".encode())
    position = last_position(write(folder, first))
    paths = [
        write(folder, first + gzip.compress(f"{added}b,2\nbad\n".encode())),
        write(folder, "k,w\nc,3", "2"),
    ]
    log = open_log(paths, resume=position, on_invalid="skip", **KW)
    assert rows_of(log) == [("b", 2), ("c", 3)]
    assert log.first_skipped.line == 4


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("1.csv", "k,w\na,2\n", "1.csv: .*has changed"),
        ("1.csv", "k,w\na,1\nz,1\n", "1.csv: it has grown"),
        ("2", parquet({"k": ["b"], "w": [2]}), "2: the file has changed"),
        ("3.csv", "k,w\nc,2\nd,1\n", "3.csv: .*has changed"),
        ("3.csv", "w,k\nc,1\n", "3.csv: .*has changed"),
        ("3.csv", "k,w\n", "3.csv: .*has changed"),
    ],
    ids=range(6),
)
def test_a_changed_log_is_refused_by_name(folder, name, content, message):
    files = {"1.csv": "k,w\na,1\n", "2": parquet({"k": ["b"], "w": [1]}), "3.csv": "k,w\nc,1\n"}
    paths = [write(folder, text, file) for file, text in files.items()]
    position = last_position(paths)
    write(folder, content, name)
    with pytest.raises(LogError, match=message):
        next(open_log(paths, resume=position, **KW))


def test_unusable_positions(folder):
    path = write(folder, "k,w\na,1\n")
    position = last_position([path, path])
    for paths, resume, message in [
        ("-", position, "standard input"),
        (path, position, "names only 1"),
        (path, {}, "damaged"),
        (path, position | {"rows": "1"}, "damaged"),
        (path, position | {"version": 3}, "version 3"),
    ]:
        with pytest.raises(LogError, match=message):
            open_log(paths, resume=resume, **KW)


def test_a_saved_position_of_version_1_opens(folder):
    position = {
        "version": 1,
        "files": [[8, "0f5dca4675ed9c9e66ca81a8f5ab7928", 3, ""]],
        "rows": 1,
        "skipped": 0,
        "clipped": 0,
    }
    assert rows_of(open_log(write(folder, "k,w\na,1\nb,2\n"), resume=position, **KW)) == [("b", 2)]
