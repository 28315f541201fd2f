import contextlib
import json

from hypothesis import given
from hypothesis import strategies as st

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
