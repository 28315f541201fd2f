import hashlib
import json
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sketches import KNWL0, from_bytes
from tests.sketches.discovery import CASES


def saved(case):
    sketch = case.make()
    sketch.update_many(*case.stream(20, 10))
    return sketch.to_bytes()


def sealed(body):
    return body + hashlib.sha256(body).digest()


SMALL = KNWL0(seed=1).to_bytes()


def test_every_flipped_bit_and_every_truncation_is_noticed():
    for at in range(len(SMALL)):
        for damaged in SMALL[:at], SMALL[:at] + bytes([SMALL[at] ^ 1]) + SMALL[at + 1 :]:
            with pytest.raises(ValueError, match=r"damaged|not saved by dpstream"):
                from_bytes(damaged)


def test_a_later_version_is_named():
    with pytest.raises(ValueError, match="format version 9"):
        from_bytes(sealed(SMALL[:8] + b"\x09\x00" + SMALL[10:-32]))


def test_text_is_not_bytes():
    with pytest.raises(TypeError, match="bytes"):
        from_bytes("DPSTREAM")


@given(st.binary(max_size=60) | st.text('[]{}":,01$aeyr', max_size=30).map(str.encode))
def test_any_header_gives_a_clear_error(header):
    for data in header, sealed(b"DPSTREAM" + struct.pack("<HI", 1, len(header)) + header):
        with pytest.raises(ValueError):
            from_bytes(data)


def places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


@pytest.mark.parametrize("case", CASES, ids=repr)
@settings(max_examples=40)
@given(data=st.data())
def test_an_edited_header_with_a_good_checksum_loads_safely_or_is_refused(case, data):
    original = saved(case)
    (length,) = struct.unpack_from("<I", original, 10)
    header = json.loads(original[14 : 14 + length])
    spots = list(places(header))
    node, key = spots[data.draw(st.integers(0, len(spots) - 1))]
    node[key] = data.draw(st.sampled_from([None, -1, 0, 1, 3, 3.0, 0.5, 10**30, "", "x", [], {}, True]))
    text = json.dumps(header).encode()
    try:
        sketch = from_bytes(
            sealed(original[:10] + struct.pack("<I", len(text)) + text + original[14 + length : -32])
        )
    except ValueError:
        return
    assert isinstance(sketch.query(), float)
