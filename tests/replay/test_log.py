import gzip
import subprocess
import sys

import pytest

from dpstream.replay import LogError
from tests.replay.helpers import chunks_of, open_log, parquet, read, rows_of, write, zipped
from tests.replay.samples import KW, LOGS


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (zipped(b"k,w\n", ["a.csv", "b.csv"]), "log.zip", "holds 'a.csv', 'b.csv'"),
        (zipped(b"", ["[Content_Types].xml"]), "log.xlsx", "Export it as CSV"),
        (gzip.compress(gzip.compress(b"k,w\n")), "log", "gzip data inside gzip"),
        (b"k,w\n", "log.parquet", "cannot be read as Parquet"),
        (parquet({"k": [[1]], "w": [1]}), "log", "column 'k' has type list"),
        (parquet({"a": [1], "w": [1]}), "log", "The columns are 'a', 'w'"),
        (parquet({"k": [1.0, float("nan")], "w": [1, 1]}), "log", "row 2: the key .* is empty"),
        (parquet({"k": ["a", "b"], "w": [1, None]}), "log", "row 2: the weight is empty"),
        (parquet({"k": ["a", "\0"], "w": [1, 1]}), "log", "row 2: key"),
        ('[{"k": 1, "w": 1}]', "log.json", "one object a line"),
        (
            '\n{"key": 1, "w": 1}',
            "log",
            "line 2: the row has no field 'k' for --key. Its fields are 'key', 'w'",
        ),
        ('{"k": 1, "w": 1, "w": 2}', "log", "'w' for --weight appears twice"),
        ('{"k": {}, "w": 1}', "log", "is an object or an array"),
        ('{"k": null, "w": 1}', "log", "is empty"),
        ('{"k": "\\ud800", "w": 1}', "log", "is not UTF-8 text"),
        ('{"k": 1, "w": 1} {"k": 1, "w": 1}', "log", "not a whole JSON object"),
        ('{"k": 1, "w": 1, "x": ' + "[" * 100_000, "log", "deeper than the limit of 128"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
@pytest.mark.filterwarnings("ignore:column .k. holds floats")
def test_refusals(folder, content, name, message):
    with pytest.raises(LogError, match=message):
        read(folder, content, name, **KW)


def test_files_may_differ_in_format_and_column_order(folder):
    paths = [write(folder, "w;k\n1;a", "1.csv"), write(folder, '{"k":"b","w":2}', "2.jsonl")]
    assert rows_of(open_log(paths, **KW)) == [("a", 1), ("b", 2)]


def test_an_abandoned_log_stops_its_thread(folder):
    with chunks_of(10):
        log = open_log(write(folder, LOGS["csv"]), **KW)
        next(log)
        thread = log._thread
        del log
    assert not thread.is_alive()


def test_imports_stay_light(folder):
    paths = [str(write(folder, content, f"log.{kind}")) for kind, content in LOGS.items()]
    script = f"""
import sys, dpstream.cli._format_options
from dpstream.replay import read_log
assert not {{"numba", "pyarrow"}} & set(sys.modules)
assert sum(map(len, read_log({paths!r}, key="k", weight="w", min_weight=0, on_invalid="skip"))) == 6000
assert "pandas" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
