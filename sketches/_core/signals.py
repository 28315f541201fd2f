"""Holding back Python's signal handlers while a state is neither the old one nor the new.

A compiled `update` does not make this needless. A flush runs Python code between its kernels, and in a user's
own sketch, and Python runs a handler between any two steps of such code.
"""

import _signal  # type: ignore[import-not-found]  # `signal` spends microseconds a call on enums
import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import compress
from types import FrameType
from typing import Any

_STANDARD = sorted(number for number in _signal.valid_signals() if number < 32)
_STOPS = frozenset({_signal.SIGINT, _signal.SIGTERM})
_Action = ctypes.c_uint64 * 64  # room for any system's struct sigaction, which is only copied
_sigaction = None if sys.platform == "win32" else ctypes.PyDLL(None).sigaction
_holder: int | None = None  # the process whose main thread is holding signals, which a fork of it is not


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Run the handlers of signals that arrive inside only on leaving. A second stop signal does not wait."""
    global _holder
    if threading.current_thread() is not threading.main_thread() or _holder == (process := os.getpid()):
        yield  # handlers run in the main thread alone
        return
    present = list(map(_signal.getsignal, _STANDARD))
    handlers = dict(compress(zip(_STANDARD, present, strict=True), map(callable, present)))
    actions = {number: _action(number) for number in handlers}
    held: dict[int, FrameType | None] = {}
    holding = True

    def hold(number: int, frame: FrameType | None) -> None:
        if holding and process == os.getpid() and not (number in _STOPS and _STOPS & held.keys()):
            held[number] = frame
        else:
            handlers[number](number, frame)

    def restore() -> None:
        for number, handler in handlers.items():
            _install(number, handler, actions[number])

    def run_held() -> None:
        if held:
            number = next(iter(held))
            try:
                handlers[number](number, held.pop(number))
            finally:
                run_held()

    try:
        for number in handlers:
            _install(number, hold, actions[number])
        _holder = process
        yield
    finally:
        _holder = None
        try:
            restore()
        except BaseException:  # from a handler that was already back
            restore()
            raise
        finally:
            holding = False  # so a `hold` that is left behind is harmless
            run_held()


def _action(number: int) -> Any:
    action = _Action()
    if _sigaction is not None:
        _sigaction(number, None, action)
    return action


def _install(number: int, handler: Any, action: Any) -> None:
    """Change Python's handler alone. `signal` also drops SA_RESTART, and any handler that C code set."""
    try:
        _signal.signal(number, handler)
    finally:
        if _sigaction is not None:
            _sigaction(number, action, None)
