"""What the reader raises."""


class LogError(ValueError):
    """A log, or a request to read one, that cannot be honoured.

    `file` and `line` (physical and 1-based; a row number for Parquet) are None where they do not apply.
    """

    def __init__(
        self, cause: str, *, file: str | None = None, line: int | None = None, _unit: str = "line"
    ) -> None:
        place = file if line is None else f"{file} {_unit} {line}"
        super().__init__(cause if file is None else f"{place}: {cause}")
        self.cause = cause
        self.file = file
        self.line = line


class RowWarning(UserWarning):
    """A warning that rests on what some row holds, so that a private run must not show it."""


class Stopped(Exception):
    """The consumer closed the log."""


class BadCell(Exception):
    """A cell that makes its row invalid."""


class Ambiguous(BadCell):
    """A cell with two readings. It is never skipped, since a whole log of them would be."""


def shown(text: str) -> str:
    """A log's text, fit for a message: short, quoted, and with control characters escaped."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: list[str]) -> str:
    more = f" and {len(names) - 40} more" if len(names) > 40 else ""
    return ", ".join(shown(name) for name in names[:40]) + more
