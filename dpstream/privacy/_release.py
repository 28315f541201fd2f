"""What leaves the library."""

import json
from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True, slots=True)
class Release:
    """A private value. Every other field comes from it and from public parameters, so all may be published.

    The exact statistic lies in [`lower`, `upper`] with probability `confidence`. This release alone is
    (`epsilon`, `delta`)-differentially private.
    """

    value: float
    lower: float
    upper: float
    confidence: float
    epsilon: float
    delta: float
    mechanism: str

    def to_json(self) -> str:
        """The fields as one JSON object."""
        return json.dumps(asdict(self))

    def __str__(self) -> str:
        return (
            f"{figure(self.value)} ({self.confidence * 100:.10g}% interval {figure(self.lower)} to "
            f"{figure(self.upper)}; epsilon {self.epsilon:g}, delta {self.delta:g}, {self.mechanism})"
        )


@dataclass(frozen=True, slots=True)
class Sheet:
    """One step of a private table: the groups that passed, the bounds that were chosen, or noisy values.

    `contents` holds JSON values, and may be published. docs/formats.md describes them.
    """

    contents: dict[str, Any]

    def to_json(self) -> str:
        return json.dumps({"contents": self.contents})

    def __str__(self) -> str:
        groups = self.contents.get("groups")
        return json.dumps(self.contents) if groups is None else f"{len(groups):,} groups (--json lists them)"


Outcome = Release | Sheet


def outcome_of(fields: dict[str, Any]) -> Outcome:
    """The inverse of `asdict`."""
    return Sheet(dict(fields["contents"])) if "contents" in fields else Release(**fields)


def figure(value: float) -> str:
    """A number for people to read."""
    if abs(value) >= 1e15:
        return f"{value:.6g}"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
