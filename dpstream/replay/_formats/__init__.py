"""Content to cells: each format cuts its rows into the same blocks, and reads no cell itself."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Protocol

from dpstream.replay._cells._block import Block, Remarks
from dpstream.replay._errors import LogError
from dpstream.replay._formats._clf import clf_blocks
from dpstream.replay._formats._csv import csv_blocks
from dpstream.replay._formats._guess import guess_kind, truly_wide
from dpstream.replay._formats._jsonl import jsonl_blocks
from dpstream.replay._formats._parquet import parquet_blocks
from dpstream.replay._position import Mark
from dpstream.replay._request import Request
from dpstream.replay._sources._content import Content
from dpstream.replay._sources._lines import Lines


class Format(Protocol):
    def __call__(
        self, content: Content, request: Request, resume: Mark | None, whole: bool
    ) -> Iterator[Block | Mark | Remarks]:
        """The blocks after `resume`, and last the mark of the end. With `whole`, nothing may follow `resume`.

        Remarks that hold for the whole file may come first.
        How one row is cut must not depend on another row.
        """


#: The formats that are lines of text. Each consumes its header when called, and its rows as it is iterated.
_OF_LINES: dict[str | None, Callable[[Lines, Request], Iterator[Block]]] = {
    None: partial(csv_blocks, usual=None),
    "csv": partial(csv_blocks, usual=","),
    "tsv": partial(csv_blocks, usual="\t"),
    "jsonl": jsonl_blocks,
    "clf": clf_blocks,
}
_KINDS = {".csv": "csv", ".tsv": "tsv", ".tab": "tsv", ".parquet": "parquet"}
_KINDS |= dict.fromkeys([".jsonl", ".ndjson", ".json"], "jsonl")


def format_for(content: Content, request: Request) -> Format:
    kind = request.format.kind or _KINDS.get(content.suffix)
    return parquet_blocks if content.is_parquet or kind == "parquet" else partial(_text_blocks, kind)


def _text_blocks(
    kind: str | None, content: Content, request: Request, resume: Mark | None, whole: bool
) -> Iterator[Block | Mark]:
    form = request.format
    check = partial(truly_wide, headerless=request.headerless and kind != "jsonl")
    lines = Lines(
        content.chunks, form.encoding, sniff=form.sniff, check_wide=check, shortcut=content.shortcut
    )
    if resume is not None and whole:
        lines.skip_to(resume, whole=True)
        yield resume
        return
    lines.skip(form.skip_rows)
    if kind is None and request.by_name and not form.delimiter and form.sniff:
        kind = guess_kind(lines)
    if lines.overruled and not form.skip_rows and (kind == "jsonl" or request.headerless):
        raise LogError(
            f"its first row begins with the byte-order mark of {lines.overruled}, but --encoding is "
            f"{form.encoding}. Drop --encoding to follow the mark, or pass --no-sniff to ignore it."
        )
    blocks = _OF_LINES[kind](lines, request)
    if resume is not None:
        lines.skip_to(resume, whole=False)
    # The mark of UTF-8 does not count: it may be the first row's, which must not decide about other rows.
    decoded = form.encoding is not None or lines.encoding != "utf-8"
    for block in blocks:
        block.remarks.reading += f", in {lines.encoding}" * decoded
        yield replace(block, decoded=decoded)
    yield lines.mark()
