"""`--where`, parsed."""

import csv
from typing import NamedTuple, Self

from dpstream.replay._errors import LogError, shown


class Condition(NamedTuple):
    column: str
    values: tuple[str, ...]
    negated: bool

    @classmethod
    def parse(cls, text: str) -> Self:
        """The values are a line of CSV, so quotes protect a comma.

        >>> Condition.parse('city!=Oslo, "Paris, Texas"')
        Condition(column='city', values=('Oslo', 'Paris, Texas'), negated=True)
        """
        column, equals, values = text.partition("=") if isinstance(text, str) else ("", "", "")
        name = column.removesuffix("!").strip()
        if not (equals and name) or name[-1] in "<>~" or values.startswith("="):
            raise LogError(
                f"--where {shown(str(text))} is not COL=A[,B...] or COL!=A[,B...]. It compares text, so list "
                "the values to keep or to drop."
            )
        try:
            listed = next(csv.reader([values], skipinitialspace=True, strict=True)) or [""]
        except csv.Error:
            raise LogError(
                f"--where {shown(text)} has a stray quote or line break. Quote a whole value, and double the "
                "quotes inside it."
            ) from None
        return cls(name, tuple(listed), column.endswith("!"))
