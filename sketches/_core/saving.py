"""Summaries to bytes and back, in the container that everything saved is kept in."""

import importlib
from typing import Any

from . import container
from .input.events import WeightRule
from .protocols import Saved

#: The classes that can be loaded, by their `saved_as`.
KINDS: dict[str, type[Saved]] = {}


def dump(state: Any, attachments: list[Any] | None = None, attached: type = object) -> bytes:
    """Bytes for a structure that holds summaries. Other objects go to `attachments`, if `attached`."""

    def encode(value: Any) -> Any:
        if Saved in type(value).__mro__:
            kind = vars(type(value)).get("saved_as", type(value))
            return {"$summary": [kind, value.saved_state(), value.weight_rule]}
        if attachments is None or not isinstance(value, attached):
            name = (value if isinstance(value, type) else type(value)).__name__
            raise TypeError(
                f"only built-in sketches can be saved as bytes, and this holds a {name}. Use pickle."
            )
        attachments.append(value)
        return {"$attachment": len(attachments) - 1}

    return container.pack(state, encode)


def load(data: bytes, attachments: list[Any] | None = None) -> Any:
    """The inverse of `dump`."""

    def decode(value: dict[str, Any]) -> Any:
        if "$attachment" in value:
            return (attachments or [])[value["$attachment"]]
        if "$summary" not in value:
            return value
        kind, state, rule = value["$summary"]
        if not isinstance(kind, type) and kind not in KINDS:
            raise ValueError(f"it holds an unknown kind, {kind!r}. For a window, import dpstream first.")
        cls: Any = kind if isinstance(kind, type) else KINDS[kind]
        summary = cls.restored(state)
        summary.weight_rule = WeightRule(int(rule[0]), int(rule[1]), str(rule[2]))
        return summary

    return container.unpack(data, decode)


def from_bytes(data: bytes) -> Any:
    """The sketch or window that `to_bytes()` saved. No code is run, and damage raises ValueError."""
    summary = load(data)
    if Saved not in type(summary).__mro__:
        raise ValueError("these bytes hold a saved private query, not a sketch. Use PrivateQuery.load.")
    return summary


def unpickle(package: str, data: bytes, attachments: list[Any]) -> Any:
    importlib.import_module(package)  # which registers its kinds
    return load(data, attachments)


unpickle.__module__ = "sketches._summary"  # the name in stored pickles, which `sketches` keeps importable
