"""Messages as JSON Lines: each value becomes exactly one line, whatever it holds."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from dpstream.replay._cells._block import Remarks
from dpstream.replay._cells._columns import Parsed, parse
from dpstream.replay._errors import LogError
from dpstream.replay._formats._jsonl import jsonl_blocks
from dpstream.replay._log_format import MAX_LINE_BYTES
from dpstream.replay._request import Request
from dpstream.replay._sources._lines import Lines

if TYPE_CHECKING:
    from dpstream.replay._kafka.topic import Messages, Topic

# Like a line end, a tab is a space between JSON's tokens and is not allowed inside a string.
_NO_LINE_ENDS = bytes.maketrans(b"\r\n", b"\t\t")


def topic_rows(topic: "Topic", request: Request) -> Generator[Parsed | None, None, None]:
    """Up to the observed end. Whenever it yields, `topic.mark` has just moved past what it yields."""
    with closing(topic.read()) as reading:
        for messages in reading:
            parsed = _parsed(messages, request, str(topic.address))
            topic.mark = messages.reached
            yield parsed


def _parsed(messages: "Messages", request: Request, name: str) -> Parsed | None:
    def placed(error: LogError) -> LogError:
        index = (error.line or 0) - 2
        file = f"{name} partition {messages.partitions[index]}"
        return LogError(error.cause, file=file, line=int(messages.offsets[index]), _unit="offset")

    # One chunk of whole lines makes at most one block.
    block = next(jsonl_blocks(Lines(iter([as_lines(messages.values)]), None, sniff=False), request), None)
    if block is None:
        return None
    try:
        parsed = parse(replace(block, decoded=True, remarks=Remarks("JSON messages")), request, name)
    except LogError as error:
        raise (placed(error) if error.line else error) from None
    return parsed._replace(first_skipped=parsed.first_skipped and placed(parsed.first_skipped))


def as_lines(values: list[Any]) -> bytes:
    r"""A blank line, so that no value is first, and then a line for each. A tombstone's is blank too.

    >>> as_lines([b'{\n"a":1}', None, b"{}"])
    b'\n{\t"a":1}\n\n{}\n'
    """
    try:
        data = b"\n".join([b"", *values, b""])
    except TypeError:
        return as_lines([value or b"" for value in values])
    too_long = len(data) > MAX_LINE_BYTES and max(map(len, values)) > MAX_LINE_BYTES
    if too_long or b"\r" in data or b"\n" in b"".join(values):
        return b"\n".join([b"", *map(_one_line, values), b""])
    return data


def _one_line(value: bytes) -> bytes:
    if len(value) > MAX_LINE_BYTES:
        return b"(a message over the limit of %d MiB)" % (MAX_LINE_BYTES >> 20)
    return value.translate(_NO_LINE_ENDS)
