"""Files, one after another, as batches with their positions."""

from collections.abc import Generator, Iterator
from contextlib import ExitStack
from functools import partial
from threading import Event
from typing import NamedTuple

from dpstream.replay._batch import Batch
from dpstream.replay._cells import Block
from dpstream.replay._csv import csv_blocks
from dpstream.replay._doubts import MoreObjects, NoObjects, truly_wide
from dpstream.replay._errors import LogError
from dpstream.replay._header import find_layout
from dpstream.replay._position import Mark, Position
from dpstream.replay._request import Request
from dpstream.replay._rows import read_block
from dpstream.replay._source import Source
from dpstream.replay._text import Text

_KINDS = {
    ".csv": "csv",
    ".tsv": "tsv",
    ".tab": "tsv",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".json": "jsonl",
    ".parquet": "parquet",
}


class Step(NamedTuple):
    batch: Batch | None
    at: Position
    bytes_done: int
    first_skipped: LogError | None = None


def read_files(
    paths: list[str], request: Request, start: Position, stop: Event
) -> Generator[Step, None, None]:
    finished: tuple[Mark, ...] = ()
    at, bytes_before, form = start, 0, request.format
    for index, path in enumerate(paths):
        name = "standard input" if path == "-" else path
        resume = start.files[index] if index < len(start.files) else None
        try:
            with ExitStack() as stack:
                source = Source(
                    path, stack, stop, sniff=form.sniff, is_text=form.kind not in (None, "parquet")
                )
                for block in _blocks(source, request, resume, whole=index + 1 < len(start.files)):
                    if isinstance(block, Mark):
                        finished += (block,)
                        continue
                    fields, clipped = read_block(block, request)
                    first_skipped = block.faults.settle(name)
                    rows = len(next(iter(fields.values())))
                    skipped = len(block.faults.bad) - rows
                    at = Position(
                        (*finished, block.mark), at.rows + rows, at.skipped + skipped, at.clipped + clipped
                    )
                    batch = Batch(**fields, position=at.save(), provisional=bool(block.mark.unfinished))
                    yield Step(batch if rows else None, at, bytes_before + source.bytes_done, first_skipped)
                bytes_before += source.size or source.bytes_done
        except LogError as error:
            raise error if error.file else LogError(error.cause, file=name, line=error.line) from None
        except OSError as error:
            raise LogError(f"it cannot be read ({error.strerror or error}).", file=name) from None
        yield Step(None, at, bytes_before)


def _blocks(source: Source, request: Request, resume: Mark | None, *, whole: bool) -> Iterator[Block | Mark]:
    """One file's blocks, and last the mark of its end."""
    form = request.format
    kind = form.kind or _KINDS.get(source.suffix)
    if source.is_parquet or kind == "parquet":
        from dpstream.replay._parquet import parquet_blocks

        yield from parquet_blocks(source.seekable(), request, resume)
        return

    check_wide = partial(truly_wide, headerless=request.headerless and kind != "jsonl")
    text = Text(source.chunks, form.encoding, sniff=form.sniff, check_wide=check_wide)
    if resume is not None and whole:
        text.skip_to(resume, whole=True)
        yield resume
        return
    text.take_lines(form.skip_rows)
    if kind is None and request.names and not form.delimiter and form.sniff:
        kind = "jsonl" if _opens_object(text) else None
        text.watch(MoreObjects() if kind else NoObjects())
    if text.overruled and not form.skip_rows and (kind == "jsonl" or request.headerless):
        raise LogError(
            f"its first row begins with the byte-order mark of {text.overruled}, but --encoding is "
            f"{form.encoding}. Drop --encoding to follow the mark, or pass --no-sniff to ignore it."
        )
    if kind == "jsonl":
        from dpstream.replay._jsonl import jsonl_blocks

        blocks = jsonl_blocks(text, request)
    else:
        layout = find_layout(text, request, {"csv": ",", "tsv": "\t"}.get(kind or ""))
        blocks = csv_blocks(text, request, layout)
    if resume is not None:
        text.skip_to(resume, whole=False)
    yield from blocks
    yield text.mark()


def _opens_object(text: Text) -> bool:
    """Whether the line where a header would be is JSON."""
    while (line := next(text.peek_lines(), b"")) and not line.strip():
        text.take_lines(1)
    return line.lstrip().startswith(b"{")
