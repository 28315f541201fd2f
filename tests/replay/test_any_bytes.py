"""Any bytes give rows or a LogError, and no row changes how another is read."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dpstream.replay import LogError
from tests.replay.helpers import PACKERS, chunks_of, open_log, parquet, read, rows_of, write

PIECES = [
    *(bytes([byte]) for byte in b',,,;\t "\\{}[]:+-./eTZ0159\r\n\n\x00\x1a\xff\xc3\xe2'),
    *(
        b"k",
        b"\xef\xbb\xbf",
        b"\xff\xfe",
        b"\\u",
        b"d83d",
        b"2024-02-29",
        b"10:00",
        b"9" * 19,
        b"Feb",
        b"null",
    ),
]
ROLES = {"key": "k", "weight": "w", "value": "v", "time": "t"}
SAMPLES = {
    "csv": b'k,w,v,t\na,1,1.5,2024-02-29T10:00:00.5+01:00\n"b""",-1,2e3,1706799840\n',
    "jsonl": b'{"k":"a\\u00e9","w":1,"v":1.5,"t":"1/2/24 1:00 PM","x":[{},null]}\n'
    b'{"k":1.0,"w":-1,"v":2e3,"t":1.7e9}\n',
}
SETTLED = {"on_invalid": "skip", "quoting": "line", "decimal": ".", "date_order": "dmy"}


def mutated(content, rng):
    content = bytearray(content)
    for _ in range(rng.randint(0, 3)):
        at = rng.randrange(len(content) + 1)
        content[at : at + rng.choice([0, 0, 1, 3])] = rng.choice([b"", *PIECES])
    return bytes(content)


def outcome(path, **options):
    try:
        return rows_of(open_log(path, **options))
    except LogError as error:
        assert error.file == str(path)
        return None


@given(
    st.binary() | st.lists(st.sampled_from(PIECES)).map(b"".join),
    st.sampled_from(["log", "log.csv", "log.jsonl"]),
    st.sampled_from([{"key": "k"}, {"key": 1, "header": True}, {"key": 2, "weight": 1}, {"time": (1, 2)}]),
    st.sampled_from([None, "cp1252", "utf-16-be", "gbk"]),
    st.sampled_from(["stop", "skip", "clip"]),
)
def test_any_bytes_read_alike_in_any_chunks(folder, content, name, columns, encoding, on_invalid):
    path, options = write(folder, content, name), {**columns, "encoding": encoding, "on_invalid": on_invalid}
    with chunks_of(3):
        in_pieces = outcome(path, **options)
    assert in_pieces == outcome(path, **options)


@pytest.mark.parametrize("kind", SAMPLES)
def test_damaged_text_reads_alike_in_any_chunks(folder, kind):
    rng, read_some = random.Random(1), 0
    for _ in range(200):
        path = write(folder, mutated(SAMPLES[kind], rng), f"log.{kind}")
        options = {**ROLES, "on_invalid": rng.choice(["stop", "skip"]), "date_order": "mdy"}
        with chunks_of(rng.randint(1, 30)):
            in_pieces = outcome(path, **options)
        assert in_pieces == outcome(path, **options)
        read_some += bool(in_pieces)
    assert 50 < read_some < 200


@pytest.mark.parametrize("packing", [*PACKERS, "parquet"])
def test_damaged_containers(folder, packing):
    rng = random.Random(2)
    whole = parquet({"k": ["a", 'b"']}) if packing == "parquet" else PACKERS[packing](SAMPLES["csv"])
    outcomes = []
    for _ in range(100):
        damaged = bytearray(whole)
        damaged[rng.randrange(len(whole))] ^= 1 << rng.randrange(8)
        outcomes.append(outcome(write(folder, bytes(damaged), "log"), key="k"))
    assert None in outcomes


@pytest.mark.parametrize("kind", SAMPLES)
def test_with_every_flag_settled_a_log_is_the_sum_of_its_lines(folder, kind):
    rng, lines = random.Random(3), SAMPLES[kind].splitlines(keepends=True)
    header = lines.pop(0) if kind == "csv" else b"\n"
    lines = [mutated(rng.choice(lines), rng) + b"\n" for _ in range(400)]
    alone = [row for line in lines for row in read(folder, header + line, f"log.{kind}", **ROLES, **SETTLED)]
    assert 100 < len(alone) < 400
    assert read(folder, header + b"".join(lines), f"log.{kind}", **ROLES, **SETTLED) == alone
