"""The estimates of many small groups, worked out on the executors before the driver asks for them.

Loading a sketch takes far longer than drawing its noise. An answer is the same function of the same panes
wherever it is computed, and the driver computes any that is missing, so this changes nothing but the speed.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from dpstream._time.schedule import Schedule
from dpstream.window._by_time.panes import Union
from sketches import from_bytes
from sketches._core.protocols import Number, Reading

from ._tasks import broadcast

#: By the name of a `Reading`'s method.
Answers = dict[str, Any]
#: A group's number, and its sketches by pane.
Group = tuple[int, dict[int, bytes]]

_BYTES_A_JOB = 1 << 26


class Known(Reading):
    """Gives these answers, and learns any other from what `reading` returns."""

    def __init__(self, answers: Answers, reading: Callable[[], Reading]) -> None:
        self.answers, self._reading = answers, reading

    def _answer(self, name: str) -> Number:
        if name not in self.answers:
            self.answers[name] = getattr(self._reading(), name)()
        answer: Number = self.answers[name]
        return answer

    def raw_estimate(self) -> Number:
        return self._answer("raw_estimate")

    def bounded_estimate(self) -> Number:
        return self._answer("bounded_estimate")

    def direct_statistic(self) -> Number:
        return self._answer("direct_statistic")

    def exact_load(self) -> int:
        return int(self._answer("exact_load"))

    def exact_answer(self) -> Number:
        return self._answer("exact_answer")


@dataclass(frozen=True)
class Forecast:
    """What a release is likely to ask of these windows.

    `names` are the methods that it reads. Up to a load of `small`, it reads the exact answer instead.
    """

    schedule: Schedule
    windows: range
    names: tuple[str, ...]
    small: int | None

    def answers(
        self, spark: Any, prototype: bytes, groups: Iterable[Group]
    ) -> dict[tuple[int, int], Answers]:
        """By group and window."""
        found: dict[tuple[int, int], Answers] = {}
        with broadcast(spark, prototype) as sent:
            for job in _jobs(groups):
                rows = spark.sparkContext.parallelize(job)
                found.update(rows.mapPartitions(lambda each: self._of(sent.value, each)).collect())
        return found

    def _of(self, prototype: bytes, groups: Iterable[Group]) -> Iterator[tuple[tuple[int, int], Answers]]:
        empty = from_bytes(prototype)
        for number, saved in groups:
            sketches = {pane: from_bytes(data) for pane, data in saved.items()}
            for window in self.windows:
                panes = self.schedule.panes_of(window)
                if held := [sketch for pane, sketch in sketches.items() if pane in panes]:
                    yield (number, window), self._likely(Union(empty, held.copy))

    def _likely(self, reading: Reading) -> Answers:
        answers: Answers = {}
        with suppress(Exception):  # the driver meets it again, and knows how to keep it from showing data
            names = self.names
            if self.small is not None:
                answers["exact_load"] = reading.exact_load()
                names = ("exact_answer",) if answers["exact_load"] <= self.small else names
            answers |= {name: getattr(reading, name)() for name in names}
        return answers


def _jobs(groups: Iterable[Group]) -> Iterator[list[Group]]:
    job, nbytes = [], 0
    for group in groups:
        job.append(group)
        nbytes += sum(map(len, group[1].values()))
        if nbytes >= _BYTES_A_JOB:
            yield job
            job, nbytes = [], 0
    if job:
        yield job
