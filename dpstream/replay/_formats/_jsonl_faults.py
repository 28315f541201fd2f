"""Why a row of JSON Lines is invalid, in words."""

import json
from collections.abc import Iterator
from difflib import get_close_matches
from typing import Any

from dpstream.replay._cells._block import NESTED, REPEATED
from dpstream.replay._errors import listed, shown
from dpstream.replay._log_format import MAX_JSON_DEPTH
from dpstream.replay._request import Column, Request, choices

_SKIP = "pass --on-invalid skip."
_ARRAY = "this is a JSON array, but a log has one object a line. Convert it, as with jq -c '.[]'."
_ENCODING = f"The line is not valid text: pass the log's --encoding (cp1252 is usual on Windows), or {_SKIP}"


def explain_row(line: bytes, request: Request, *, too_deep: bool) -> str:
    text = _text(line)
    if too_deep:
        return f"the JSON nests deeper than the limit of {MAX_JSON_DEPTH}. Flatten it, or {_SKIP}"
    if text.startswith("[") and request.names:
        return _ARRAY
    if "\0" in text:
        return f"the line holds NUL bytes. If the log is UTF-16, pass --encoding utf-16-le; or {_SKIP}"
    way_out = _ENCODING if "\ufffd" in text else f"Mend the row, or {_SKIP}"
    return f"{shown(text)} is not a whole JSON object on one line. {way_out}"


def explain_cell(line: bytes, column: Column, kind: int, request: Request) -> str:
    field = f"{shown(str(column))} for {request.flag(column)}"
    if kind == REPEATED:
        return f"the field {field} appears twice. Mend the row, or {_SKIP}"
    if kind == NESTED:
        return f"the field {field} is an object or an array. Name a field in it, as in user.id, or {_SKIP}"
    row = json.loads(_text(line), parse_int=str)
    if not isinstance(row, dict):
        has = f"It has {len(row)} items. Check the number, or {_SKIP}"
        return _ARRAY if request.names else f"the row has no field {field}. {has}"
    fields = list(_fields(row, ""))
    if len(fields) > 40:  # more than a message lists, so the likeliest go first
        close = get_close_matches(str(choices(column)[-1]), [name[:200] for name in fields[:1000]], 5)
        fields = list(dict.fromkeys([*close, *fields]))
    way_out = _ENCODING if "\ufffd" in "".join(fields) else f"Check the name, or {_SKIP}"
    return f"the row has no field {field}. Its fields are {listed(fields) or 'none'}. {way_out}"


def _text(line: bytes) -> str:
    return line.decode(errors="replace").strip(" \t\ufeff")


def _fields(row: dict[str, Any], above: str) -> Iterator[str]:
    for name, value in row.items():
        if isinstance(value, dict) and value:
            yield from _fields(value, f"{above}{name[:200]}.")
        else:
            yield above + name
