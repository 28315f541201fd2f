"""A program written against a released version keeps working: its names, arguments and flags are all here.

tests/public_interface.json lists what is public. An entry never changes, except that a function may gain
optional arguments. To add what is new, run `python -m tests.test_public_interface`.
"""

import dataclasses
import importlib
import inspect
import json
from pathlib import Path

import pytest
import typer

from dpstream.cli import app

RECORD = Path(__file__).with_name("public_interface.json")
PACKAGES = "dpstream dpstream.bench dpstream.graph dpstream.knapsack dpstream.replay dpstream.spark "
PACKAGES += "dpstream.metrics dpstream.window sketches sketches.graph"
FOR_USERS = {
    "contract",
    "measured",
    "sensitivity",
    "max_nbytes",
    "tuned",
    "tail",
}  # though protocols have them too
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def arguments(thing):
    """[name, kind, default] for each argument, or None for what cannot be called."""
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[p.name, p.kind.name, None if p.default is p.empty else shown(p.default)] for p in parameters]


def shown(default):
    """Settings that are all at their defaults stay so when a field is added."""
    usual = dataclasses.is_dataclass(default) and default == type(default)()
    return f"{type(default).__name__}()" if usual else repr(default)


def internal(owner, name):
    """Whether a member is private, or belongs to a protocol between the project's own parts."""
    between_parts = [base for base in owner.__mro__ if base.__module__ == "sketches._core.protocols"]
    return name.startswith("_") or (name not in FOR_USERS and any(name in _members(b) for b in between_parts))


def _members(protocol):
    return {*vars(protocol), *vars(protocol).get("__annotations__", ())}


def names():
    found = {}
    for package in PACKAGES.split():
        module = importlib.import_module(package)
        for name in module.__all__:
            thing = getattr(module, name)
            found[f"{package}:{name}"] = arguments(thing)
            for owner in getattr(thing, "__mro__", ()):
                if owner.__module__.startswith(("dpstream", "sketches")):
                    for member in (member for member in vars(owner) if not internal(thing, member)):
                        found[f"{package}:{name}.{member}"] = arguments(getattr(thing, member))
    return found


def flags():
    root, found = typer.main.get_command(app), {}
    for name, command in {"": root, **root.commands}.items():
        for option in command.params:
            spellings = [*option.opts, *option.secondary_opts]
            for flag in spellings if option.param_type_name == "option" else ["FILE"]:
                found[" ".join(f"dpstream {name} {flag}".split())] = {
                    "takes a value": not getattr(option, "is_flag", False),
                    "repeats": bool(option.multiple or option.nargs < 0),
                    "required": option.required,
                }
    return found


RECORDED = json.loads(RECORD.read_text()) if RECORD.exists() else {"names": {}, "flags": {}}


def still_takes(then, now):
    """Whether every call that fitted the old arguments fits the new ones, and means the same."""
    positional = [[name for name, kind, _ in each if kind in POSITIONAL] for each in (then, now)]
    defaults = {name: default for name, _, default in now}
    added = [(kind, default) for name, kind, default in now if name not in [old for old, _, _ in then]]
    return (
        positional[1][: len(positional[0])] == positional[0]
        and all(name in defaults and default in (None, defaults[name]) for name, _, default in then)
        and all(default is not None or kind.startswith("VAR_") for kind, default in added)
    )


def test_released_names_take_the_same_arguments():
    now = names()
    for name, then in RECORDED["names"].items():
        assert name in now
        assert then is None or still_takes(then, now[name]), name


def test_released_flags_work_as_they_did():
    now = flags()
    for flag, then in RECORDED["flags"].items():
        assert now[flag]["takes a value"] == then["takes a value"], flag
        assert now[flag]["repeats"] >= then["repeats"], flag
        assert now[flag]["required"] <= then["required"], flag


def test_nothing_is_public_by_accident():
    assert (
        sorted((names().keys() - RECORDED["names"].keys()) | (flags().keys() - RECORDED["flags"].keys()))
        == []
    )


@pytest.mark.parametrize(
    "now", [lambda b, a=1: 0, lambda a, b=2: 0, lambda a, c=1: 0, lambda a, b=1, *, c: 0, lambda a, *, b=1: 0]
)
def test_a_broken_signature_is_noticed(now):
    then = arguments(lambda a, b=1: 0)
    assert still_takes(then, arguments(lambda a, b=1, c=2, *, d=3: 0))
    assert not still_takes(then, arguments(now))


if __name__ == "__main__":
    sections = {"names": names() | RECORDED["names"], "flags": flags() | RECORDED["flags"]}
    lines = (
        f' "{title}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in sorted(entries.items()))
        + "\n }"
        for title, entries in sections.items()
    )
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
