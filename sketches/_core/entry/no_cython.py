"""Stands in for the `cython` module where that is not installed. Its declarations then mean nothing."""

from typing import Any

compiled = False
bint = longlong = ulonglong = Py_ssize_t = int


def declare(_kind: Any, value: Any) -> Any:
    return value


def _unchanged(definition: Any) -> Any:
    return definition


def exceptval(_value: int, check: bool) -> Any:
    return _unchanged


cclass = cfunc = inline = _unchanged
