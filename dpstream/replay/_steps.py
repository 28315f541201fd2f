"""The way from sources, through formats and cells, to batches with their positions."""

from collections.abc import Generator
from contextlib import ExitStack
from threading import Event
from typing import NamedTuple

from dpstream.replay._batch import Batch
from dpstream.replay._cells._columns import read_block
from dpstream.replay._errors import LogError
from dpstream.replay._formats import format_for
from dpstream.replay._position import Mark, Position
from dpstream.replay._request import Request
from dpstream.replay._sources import Source
from dpstream.replay._sources._content import Content


class Step(NamedTuple):
    batch: Batch | None
    at: Position
    bytes_done: int
    first_skipped: LogError | None = None


def read_steps(
    sources: list[Source], request: Request, start: Position, stop: Event
) -> Generator[Step, None, None]:
    finished: tuple[Mark, ...] = ()
    at, bytes_before, form = start, 0, request.format
    is_text = form.kind not in (None, "parquet")
    for index, source in enumerate(sources):
        name, whole = source.name, index + 1 < len(start.files)
        resume = start.files[index] if index < len(start.files) else None
        try:
            with ExitStack() as stack:
                content = Content(source, stack, stop, sniff=form.sniff, is_text=is_text)
                for block in format_for(content, request)(content, request, resume, whole):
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
                    yield Step(batch if rows else None, at, bytes_before + content.bytes_done, first_skipped)
                bytes_before += content.size or content.bytes_done
        except LogError as error:
            raise error if error.file else LogError(error.cause, file=name, line=error.line) from None
        except OSError as error:
            raise LogError(f"it cannot be read ({error.strerror or error}).", file=name) from None
        yield Step(None, at, bytes_before)
