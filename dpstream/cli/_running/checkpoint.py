"""A replay's checkpoint: the state, how far the log was read, and the flags that gave both their meaning."""

import json
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from dpstream.privacy._budget import Budget
from dpstream.query import _checkpoint_file
from dpstream.query._engine import Engine
from dpstream.query._tally.tally import Tally
from sketches._core.summary import Summary

from .._options import given
from .turn import alone

#: What a run feeds: a private query, or with --no-privacy a bare summary.
Target = Engine[Any] | Summary | Tally
_PLAIN = "plain replay"


class Checkpoint:
    """`flags` holds those that were set, by name, as JSON values."""

    def __init__(self, path: str, flags: dict[str, Any]) -> None:
        self._path = Path(path).resolve()
        self._flags = json.loads(json.dumps(flags))
        #: The reader's position in the state that was loaded or last saved.
        self.position: dict[str, Any] | None = None
        #: The windows before this one have been printed, or their lines are `unprinted`. Both are saved.
        self.shown = 0
        self.unprinted: list[str] = []

    def turn(self, waiting: Callable[[], None]) -> AbstractContextManager[None]:
        """Wait until no other run has this checkpoint, and keep others waiting."""
        return alone(self._path.with_name(self._path.name + ".running"), waiting)

    def start(self, fresh: Target, budget: Budget | None) -> Target:
        """The saved counterpart of `fresh`, which is itself saved and returned if there is no file yet.

        So a query's identity is on disk before it can spend. The caller has its `turn`.
        """
        if not self._path.exists():
            check_affordable(fresh)
            self.save(fresh, None)
            return fresh
        state = _checkpoint_file.read(self._path)
        try:
            saved = json.loads(state["position"])
            flags, self.position = dict(saved["flags"]), saved["log"]
            self.shown, self.unprinted = int(saved.get("shown", 0)), list(saved.get("unprinted", ()))
        except (LookupError, TypeError, ValueError):
            raise ValueError(f"{self._path} was not written by the command line. Name a new file.") from None
        for name in sorted(flags.keys() | self._flags.keys()):
            was, now = (_shown(side.get(name)) for side in (flags, self._flags))
            # A run that stops at an invalid row has taken none, so it may go on past one that stopped it.
            if was != now and not (name == "on_invalid" and flags.get(name, "stop") == "stop"):
                raise ValueError(
                    f"{self._path} was made with --{name.replace('_', '-')} {was}, and now it is {now}. "
                    "Use the same flags, or a new --checkpoint."
                )
        if isinstance(fresh, Engine):
            return type(fresh).resumed(self._path, state, budget)
        if state["checkpoint"] != _PLAIN or not isinstance(state.get("summary"), Summary | Tally):
            raise ValueError(f"{self._path} holds a private query, which is never shown without noise.")
        return state["summary"]  # type: ignore[no-any-return]

    def save(self, target: Target, position: dict[str, Any] | None) -> None:
        noted = {"flags": self._flags, "log": position} | given(
            shown=self.shown or None, unprinted=self.unprinted or None
        )
        if isinstance(target, Engine):
            target.save(self._path, noted)
        else:
            with _checkpoint_file.locked(self._path):
                _checkpoint_file.write(
                    self._path, {"checkpoint": _PLAIN, "position": json.dumps(noted), "summary": target}
                )
        self.position = position


def check_affordable(fresh: Target) -> None:
    """Refuse a new query that its budget cannot pay for, before the log is read."""
    if isinstance(fresh, Engine):
        fresh.publisher.check_affordable()


def summary_of(target: Target) -> Any:
    return target.summary if isinstance(target, Engine) else target


def _shown(value: Any) -> str:
    return "unset" if value is None else "set" if value is True else repr(value)
