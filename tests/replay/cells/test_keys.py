"""Keys in a legacy encoding, typed numbers, rounded ids, and messages that name the cause."""

import warnings
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpstream.replay import LogError
from sketches._core.input.keys import spelling
from tests.replay.helpers import open_log, read, write


@given(st.lists(st.lists(st.sampled_from([b"e", b"\xe9", b"\xe8", "é".encode()]), min_size=1).map(b"".join)))
def test_cells_are_one_key_exactly_if_their_bytes_are_equal(folder, cells):
    together = [key for (key,) in read(folder, b"k\n" + b"\n".join(cells), key="k")]
    assert together == [read(folder, b"k\n" + cell, key="k")[0][0] for cell in cells]
    assert len(set(together)) == len(set(cells)) == len(set(zip(together, cells, strict=True)))


def test_a_group_needs_its_encoding_and_a_user_does_not(folder):
    path = write(folder, b"k\nK\xf6ln\nBonn\n")
    (batch,) = open_log(path, user="k")
    batch.users.validate(full=True)
    with pytest.raises(LogError, match="--encoding"):
        list(open_log(path, by="k"))


def test_a_cell_with_escapes_and_legacy_bytes_depends_on_the_encoding(folder):
    assert len(read(folder, b'{"k":"\xe9"}', "log", key="k")) == 1
    with pytest.raises(LogError, match="--encoding"):
        read(folder, b'{"k":"\xe9\\u00e9"}', "log", key="k")


@pytest.mark.parametrize("texts", [["1.5", "1.50", "15e-1"], ["1e23", "1" + "0" * 23], ["1e-7", "0.0000001"]])
@pytest.mark.filterwarnings("ignore:column .k. has keys written like")
def test_equal_json_numbers_are_the_librarys_one_key(folder, texts):
    got = read(folder, "".join(f'{{"k":{text}}}\n' for text in texts), "log", key="k")
    assert set(got) == {(spelling(Decimal(texts[0])).decode(),)}


def test_a_huge_exponent_costs_only_its_row(folder):
    content = '{"k":1e999999999}\n{"k":1e99999999999999999999}\n{"k":1}\n'
    assert read(folder, content, "log", key="k", on_invalid="skip") == [("1",)]


@pytest.mark.parametrize(
    ("content", "warned"),
    [
        ("k\n1.15292E+18\n", True),
        ("k\nx\n1.152921504606847e+18\n", True),
        ('{"k":1.152921504606847e18}', True),
        ("k\n+4912\nne+12\n1152921504606846976\n", False),
        ('{"k":1152921504606846976}\n{"k":0.5}\n{"k":1e3}', False),
    ],
)
def test_ids_that_were_printed_as_floats_draw_a_warning(folder, content, warned):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        read(folder, content, "log", key="k")
    assert ["rounded" in str(warning.message) for warning in caught] == [True] * warned


@pytest.mark.parametrize(
    ("content", "name", "key", "words"),
    [
        ('{"région":1}'.encode("cp1252"), "log.jsonl", "région", "--encoding"),
        ('{"k":"表"}'.encode("shift_jis"), "log.jsonl", "k", "--encoding"),
        ('{"k":1}\n'.encode("utf-16-le"), "log.jsonl", "k", "--encoding"),
        ('k,n\n"a \\"b\\" c",1\n', "log.csv", "k", "backslash"),
        ('k,n\n"a\\",b",1\n', "log.csv", "k", "backslash"),
        ('{"a":{' + "".join(f'"f{n}":1,' for n in range(50)) + '"name":1}}', "log", "a.nme", "'a.name'"),
    ],
    ids=range(6),
)
def test_a_message_names_the_cause(folder, content, name, key, words):
    with pytest.raises(LogError, match=words):
        read(folder, content, name, key=key)
