import contextlib
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpstream.replay import read_log
from tests.replay.helpers import read

texts = st.text(st.characters(codec="utf-8", exclude_characters="\0"))


values = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | texts,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["k", "é", ""]), inner),
    max_leaves=6,
)


@given(st.lists(st.tuples(values, texts, texts), max_size=5), st.booleans())
def test_whatever_the_json_module_writes_is_read_back(folder, rows, escape):
    lines = [json.dumps({"x": x, "k": k, "in": {"y": [x], "é": e}}, ensure_ascii=escape) for x, k, e in rows]
    got = read(
        folder, "\n".join(lines), "log.jsonl", key=["k", "in.é"], keep_spaces=True, allow_empty_keys=True
    )
    assert got == [row[1:] for row in rows]


@given(
    st.lists(
        st.lists(st.sampled_from([*'{}[],:" \\-.e01', '"a"', '"a":', "null", "tru", "\\u00"]), max_size=7),
        min_size=30,
    )
)
def test_json_is_accepted_exactly_when_the_json_module_accepts_it(folder, pieces):
    lines = ['{"x":' + "".join(piece) + f',"k":{number}}}' for number, piece in enumerate(pieces)]
    expected = []
    for line in lines:
        with contextlib.suppress(ValueError, KeyError):
            expected.append((str(json.loads(line)["k"]),))
    assert read(folder, "\n".join(lines), "log.jsonl", key="k", on_invalid="skip") == expected


def test_typed_json_keys_do_not_affect_each_other(folder):
    spellings = ["12345678901234567891", "0.5", "42.0", "4.2e1", '"42.0"', '"007"', "-0.0", "true"]
    got = read(folder, "".join(f'{{"k":{text}}}\n' for text in spellings), "log", key="k")
    assert [key for (key,) in got] == ["12345678901234567891", "0.5", "42", "42", "42.0", "007", "0", "true"]


def test_json_arrays_by_number_and_points_in_json_numbers(folder):
    assert read(folder, '["a", [7], 1.125]\n["b", 7, "1,5"]', "log.jsonl", key=1, value=3, decimal=",") == [
        ("a", 1.125),
        ("b", 1.5),
    ]


@pytest.mark.parametrize("end", [b"\n", b"\r\n"])
def test_two_threads_read_what_one_does(tmp_path, monkeypatch, end):
    lines = [b'{"k":"%d\\u00e9","w":%d}' % (n, n) for n in range(40_000)]
    for at, odd in (
        (7, b""),
        (20_001, b"{"),
        (30_000, b'\xef\xbb\xbf{"k":1,"w":2}'),
        (39_000, b'{"k":[1],"w":1}'),
    ):
        lines[at] = odd
    (tmp_path / "log.jsonl").write_bytes(end.join(lines))
    seen = []
    for threads in "1", "2":
        monkeypatch.setenv("DPSTREAM_THREADS", threads)
        log = read_log(tmp_path / "log.jsonl", key="k", weight="w", on_invalid="skip")
        rows = [
            row
            for batch in log
            for row in zip(batch.keys[0].to_pylist(), batch.weights.tolist(), strict=True)
        ]
        seen.append((rows, log.skipped, str(log.first_skipped), log.position))
    assert seen[0] == seen[1] and len(rows) == 39_997 and "line 20002" in seen[1][2].replace(",", "")
