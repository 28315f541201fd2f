"""The files that a run uses, and its way through a checkpoint: take a turn, resume, feed."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated, Any

from dpstream.privacy._budget import Budget
from dpstream.replay import Batch, Log
from dpstream.replay._kafka.address import split_topics
from dpstream.replay._sources._folders import entries_of
from sketches._core.params import real

from .._options import UsageError, flag_name, given, option, usage
from .._output import note
from .checkpoint import Checkpoint, Target, check_affordable
from .feed import add_events, feed
from .progress import announce_compiling, progress


@dataclass(frozen=True, kw_only=True)
class Keeping:
    """The flags of a checkpoint, for `with_groups`."""

    checkpoint: Annotated[
        str | None,
        option(
            "Keeping", "--checkpoint", "FILE", "Save here, and resume from here. As sensitive as the log."
        ),
    ] = None
    checkpoint_every: Annotated[float, option("Keeping", "--checkpoint-every", "SECONDS", "Default: 10.")] = (
        10.0
    )

    def __post_init__(self) -> None:
        real("--checkpoint-every", self.checkpoint_every, at_least=0)

    def check_paths(
        self, files: Sequence[str], *, private: bool, follow: bool = False, **outputs: str | None
    ) -> None:
        """Refuse a log that would be read twice, written over or not resumed. `outputs` are by flag."""
        if self.checkpoint is not None and "-" in files:
            raise UsageError("standard input cannot be read again, so --checkpoint could not resume it.")
        with usage():
            files, topics = split_topics(files)
        used = [os.path.realpath(entry.path) for entry in entries_of(files, may_be_empty=follow)]
        used += map(str, topics)
        if private and len(set(used)) < len(used):
            twice = Counter(used).most_common(1)[0][0]
            raise UsageError(
                f"{twice} is named twice, which would double each event's privacy loss. Name it once."
            )
        folders = tuple(os.path.join(os.path.realpath(file), "") for file in files if os.path.isdir(file))
        for name, path in given(checkpoint=self.checkpoint, **outputs).items():
            if (whole := os.path.realpath(path)).startswith(folders):
                raise UsageError(
                    f"{flag_name(name)} {path} is in a folder of logs, and would be read as one. Move it."
                )
            if whole in used:
                raise UsageError(
                    f"{flag_name(name)} {path} is a file that this run already uses. Name another."
                )
            used.append(whole)

    @contextmanager
    def resumed(
        self, fresh: Target, flags: dict[str, Any], budget: Budget | None
    ) -> Iterator[tuple[Target, Checkpoint | None]]:
        """Gives `fresh` or its saved counterpart, and the checkpoint, which this run has to itself."""
        announce_compiling()
        if self.checkpoint is None:
            check_affordable(fresh)
            yield fresh, None
            return
        checkpoint = Checkpoint(self.checkpoint, flags)
        with checkpoint.turn(lambda: note(f"Waiting for another run to finish with {self.checkpoint}.")):
            yield checkpoint.start(fresh, budget), checkpoint

    @contextmanager
    def fed(
        self,
        fresh: Target,
        open_log: Callable[[dict[str, Any] | None], Log],
        flags: dict[str, Any],
        budget: Budget | None,
        *,
        still_growing: bool = False,
        add: Callable[[Any, Batch], None] = add_events,
    ) -> Iterator[tuple[Target, Log, Checkpoint | None]]:
        """As `resumed`, once the target has had the whole log, which it gives too.

        Release inside the `with`, while this run has the checkpoint to itself. `open_log` takes the position
        to resume from, `flags` are all that give the state its meaning, and `add` puts a batch in a summary.
        """
        with self.resumed(fresh, flags, budget) as (target, checkpoint):
            with open_log(checkpoint.position if checkpoint else None) as log, progress(log) as advanced:
                feed(
                    log,
                    target,
                    checkpoint,
                    self.checkpoint_every,
                    advanced,
                    still_growing=still_growing,
                    add=add,
                )
            yield target, log, checkpoint
