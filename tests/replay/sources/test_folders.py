"""A folder as a log: which files, in what order, with which partitions, and resuming as it fills."""

import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dpstream.replay import LogError
from tests.replay.helpers import open_log, rows_of


def fill(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(content)
    return folder


def test_only_logs_are_read_and_each_once_in_name_order(tmp_path):
    junk = ["_SUCCESS", ".a.csv.crc", "README.md", "_temporary/0/a.csv", "c.csv.tmp", ".git/x", "~$a.csv"]
    logs = {"b.csv": "k\nb\n", "a/z.jsonl": '{"k":"a"}\n', "_p=1/part": "k\n_\n", "empty.csv": ""}
    fill(tmp_path, logs | dict.fromkeys(junk, "k\njunk\n"))
    (tmp_path / "0-latest.csv").symlink_to("b.csv")
    (tmp_path / "a/loop").symlink_to(tmp_path)
    assert rows_of(open_log(tmp_path, key="k")) == [("_",), ("a",), ("b",)]


def test_partitions_are_columns_as_arrow_wrote_them(tmp_path):
    cities = ["a/b", "x=y %", "Köln", None, "a/b"]
    pq.write_to_dataset(
        pa.table({"city": cities, "n": [1, 2, 3, 4, 5], "k": list("vwxyz")}), tmp_path, ["city", "n"]
    )
    got = rows_of(open_log(tmp_path, key=["k", "City"], weight="n", allow_empty_keys=True))
    assert sorted(got) == [
        (k, city or "", n) for n, (k, city) in enumerate(zip("vwxyz", cities, strict=True), 1)
    ]
    assert rows_of(open_log(tmp_path, weight="n", where="city=a/b")) == [(1,), (5,)]
    assert rows_of(open_log(tmp_path, key="city|k", where="n=4")) == [("y",)]


@pytest.mark.parametrize(("name", "content"), [("a.csv", "k,j\n1,1\n2,2\n"), ("a", '{"k":1}\n{"k":2}\n')])
def test_partitions_alone_still_count_every_row(tmp_path, name, content):
    assert rows_of(open_log(fill(tmp_path, {f"p=x/{name}": content}), key="p")) == [("x",)] * 2


@pytest.mark.parametrize(
    ("files", "words"),
    [({"_SUCCESS": ""}, "holds no logs"), ({"a.csv": "k\n1\n", "_delta_log/0.json": "{}"}, "deleted rows")],
)
def test_folders_that_are_refused(tmp_path, files, words):
    with pytest.raises(LogError, match=words):
        open_log(fill(tmp_path, files), key="k")


def test_files_may_be_added_anywhere_and_may_grow(tmp_path):
    def resumed(position):
        batches = list(open_log(tmp_path, key="k", resume=json.loads(json.dumps(position))))
        return [key for (key,) in rows_of(batches)], [batch.position for batch in batches]

    fill(tmp_path, {"m.csv": "k\n1\n", "t.csv": "k\n2\n"})
    _, (_, position) = resumed(None)
    fill(tmp_path, {"a.csv": "k\n4\n", "m.csv": "k\n1\n3\n", "z.csv": "k\n5\n"})
    keys, positions = resumed(position)
    assert keys == ["3", "4", "5"]
    assert [resumed(later)[0] for later in positions] == [["4", "5"], ["5"], []]

    (tmp_path / "t.csv").rename(tmp_path / "u.csv")
    with pytest.raises(LogError, match=r"t\.csv was read earlier"):
        resumed(position)
