"""Flags that are declared once, as the fields of a dataclass, for every command that takes them."""

import inspect
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import wraps
from typing import Any

from ._options import usage


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each dataclass among the command's parameters as its fields, and call it with instances.

    A dataclass that refuses its values has found a mistake in the flags.
    """
    groups: dict[str, Any] = {}
    shown: list[inspect.Parameter] = []
    for parameter in inspect.signature(command).parameters.values():
        if is_dataclass(parameter.annotation):
            groups[parameter.name] = group = parameter.annotation
            shown += inspect.signature(group).parameters.values()  # type: ignore[arg-type]
        else:
            shown.append(parameter)

    @wraps(command)
    def run(**values: Any) -> None:
        with usage():
            built = {
                name: group(**{field.name: values.pop(field.name) for field in fields(group)})
                for name, group in groups.items()
            }
        command(**values, **built)

    by_keyword = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in shown]
    run.__signature__ = inspect.Signature(by_keyword)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in shown}
    return run
