"""The way from sources, through formats and cells, to batches with their positions."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from threading import Event
from typing import TYPE_CHECKING, Any, NamedTuple

from dpstream.replay._batch import Batch
from dpstream.replay._cells._block import Remarks
from dpstream.replay._cells._columns import parse
from dpstream.replay._errors import LogError
from dpstream.replay._formats import format_for
from dpstream.replay._kafka.address import Address, Settings
from dpstream.replay._kafka.rows import topic_rows
from dpstream.replay._position import Mark, Position, Tracker
from dpstream.replay._request import Request
from dpstream.replay._sources._content import Content
from dpstream.replay._sources._folders import Entry

if TYPE_CHECKING:
    from dpstream.replay._kafka.topic import Topic


class Step(NamedTuple):
    batch: Batch | None
    counts: tuple[int, int, int]  # rows yielded, skipped and clipped so far
    file: int
    bytes_done: int
    excluded: int = 0
    first_skipped: LogError | None = None
    remarks: Remarks | None = None
    position: dict[str, Any] | None = None  # after messages, which need not have been rows


def read_steps(
    entries: list[Entry],
    addresses: list[Address],
    settings: Settings,
    request: Request,
    start: Position,
    stop: Event,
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
                    parsed = parse(block, asked, name)
                    at.reach(index, block.mark)
                    at.count(parsed.rows, parsed.skipped, parsed.clipped)
                    batch = Batch(
                        **parsed.fields, position=at.save(), provisional=bool(block.mark.unfinished)
                    )
                    done = bytes_before + content.bytes_done
                    notes = parsed.excluded, parsed.first_skipped, parsed.remarks
                    yield Step(batch if parsed.rows else None, at.counts, index, done, *notes)
                bytes_before += content.size or content.bytes_done
        except LogError as error:
            raise error if error.file else LogError(error.cause, file=name, line=error.line) from None
        except OSError as error:
            raise LogError(f"it cannot be read ({error.strerror or error}).", file=name) from None
        yield Step(None, at.counts, index, bytes_before)
    if addresses:
        with ExitStack() as stack:
            topics = open_topics(addresses, settings, start, stack, stop)
            yield from _topic_steps(topics, request, at, len(entries), bytes_before)


def open_topics(
    addresses: Sequence[Address],
    settings: Settings,
    start: Position,
    stack: ExitStack,
    stop: Event,
    waiting: Callable[[str], None] | None = None,
) -> "list[Topic]":
    if not addresses:
        return []
    from dpstream.replay._kafka.topic import Topic

    marks = dict(enumerate(start.topics))
    return [
        stack.enter_context(closing(Topic(address, settings, marks.get(number), stop, waiting)))
        for number, address in enumerate(addresses)
    ]


def _topic_steps(
    topics: "list[Topic]", request: Request, at: Tracker, first: int, done: int
) -> Iterator[Step]:
    from dpstream.replay._kafka.topic import observe_all

    def position() -> dict[str, Any]:
        at.topics = [topic.mark for topic in topics if topic.mark is not None]
        return at.save()

    observe_all(topics)
    for index, topic in enumerate(topics, first):
        with closing(topic_rows(topic, request)) as blocks:
            for parsed in filter(None, blocks):
                at.count(parsed.rows, parsed.skipped, parsed.clipped)
                batch = Batch(**parsed.fields, position=position())
                notes = parsed.excluded, parsed.first_skipped, parsed.remarks, batch.position
                yield Step(batch if parsed.rows else None, at.counts, index, done, *notes)
        yield Step(None, at.counts, index, done, position=position())
