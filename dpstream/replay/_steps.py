"""The way from sources, through formats and cells, to batches with their positions."""

from collections.abc import Generator
from contextlib import ExitStack
from dataclasses import replace
from threading import Event
from typing import NamedTuple

from dpstream.replay._batch import Batch
from dpstream.replay._cells._block import Remarks
from dpstream.replay._cells._columns import read_block
from dpstream.replay._errors import LogError
from dpstream.replay._formats import format_for
from dpstream.replay._position import Mark, Position, Tracker
from dpstream.replay._request import Request
from dpstream.replay._sources._content import Content
from dpstream.replay._sources._folders import Entry


class Step(NamedTuple):
    batch: Batch | None
    counts: tuple[int, int, int]  # rows yielded, skipped and clipped so far
    file: int
    bytes_done: int
    excluded: int = 0
    first_skipped: LogError | None = None
    remarks: Remarks | None = None


def read_steps(
    entries: list[Entry], request: Request, start: Position, stop: Event
) -> Generator[Step, None, None]:
    # A folder's files are known by name, so any of them may grow. Others are known by their order alone.
    by_name = any(entry.in_folder for entry in entries)
    at = Tracker(start, [entry.label for entry in entries] if by_name else [])
    bytes_before, form = 0, request.format
    is_text = form.kind not in (None, "parquet")
    for index, entry in enumerate(entries):
        name, whole = entry.source.name, index + 1 < len(start.files) and not by_name
        resume = start.files[index] if index < len(start.files) else None
        asked = replace(request, partitions=entry.partitions) if entry.partitions else request
        try:
            with ExitStack() as stack:
                content = Content(entry.source, stack, stop, sniff=form.sniff, is_text=is_text)
                for block in format_for(content, asked)(content, asked, resume, whole):
                    if isinstance(block, Mark):
                        at.reach(index, block)
                        continue
                    if isinstance(block, Remarks):
                        yield Step(None, at.counts, index, bytes_before, remarks=block)
                        continue
                    fields, clipped = read_block(block, asked)
                    faults = block.faults
                    first_skipped = faults.settle(name)
                    rows = len(next(iter(fields.values())))
                    at.reach(index, block.mark)
                    at.count(rows, len(faults.bad) - rows - faults.excluded, clipped)
                    batch = Batch(**fields, position=at.save(), provisional=bool(block.mark.unfinished))
                    done = bytes_before + content.bytes_done
                    notes = faults.excluded, first_skipped, block.remarks
                    yield Step(batch if rows else None, at.counts, index, done, *notes)
                bytes_before += content.size or content.bytes_done
        except LogError as error:
            raise error if error.file else LogError(error.cause, file=name, line=error.line) from None
        except OSError as error:
            raise LogError(f"it cannot be read ({error.strerror or error}).", file=name) from None
        yield Step(None, at.counts, index, bytes_before)
