"""What a private query will do, known before any data."""

import decimal
import json
import math
import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields
from typing import Any

from sketches._core.protocols import Releasable

from ._calibrate import Rule
from ._mechanisms.base import Mechanism
from ._mechanisms.exact_while_small import ExactWhileSmall
from ._release import figure
from ._terms import Terms


@dataclass(frozen=True, slots=True, kw_only=True)
class Plan:
    """Public facts about a query. `str()` explains them.

    With probability `confidence`, each release is within `alpha * f + additive` of the exact statistic f.
    `alpha` is 0 where the estimate is exact but for floating point, whatever was asked for.
    All releases together are (`epsilon`, `delta`)-private; one event can affect `releases` of them.
    `rho`, `tau` and `eta` are the contract of the estimate under the noise. `max_nbytes` is infinite where
    memory grows with the data, and `break_even` is the number of keys from which the table is smaller than
    exact counts.

    Up to `exact_keys` keys, releases are within `exact_additive` of f, with no relative error. Both are None
    where that does not apply. `noise` is "laplace", "gaussian" or "cauchy", and `notes` has what else was
    chosen.
    """

    mechanism: str
    epsilon: float
    delta: float
    releases: int
    alpha: float
    additive: float
    confidence: float
    sensitivity: float
    rho: float
    tau: float
    eta: float
    max_weight: int
    max_value: float | None
    max_nbytes: float
    break_even: int | None
    structure: str
    exact_keys: int | None = None
    exact_additive: float | None = None
    exact_unit: str = "keys"
    noise: str = "laplace"
    notes: tuple[str, ...] = ()

    def to_json(self) -> str:
        """The fields as one JSON object, with null for a `max_nbytes` that has no ceiling."""
        return json.dumps(asdict(self) | ({"max_nbytes": None} if self.max_nbytes == math.inf else {}))

    def __str__(self) -> str:
        shares = (
            "one release"
            if self.releases == 1
            else f"the {self.releases:,} releases that an event can affect"
        )
        memory = (
            "it grows with the data" if self.max_nbytes == math.inf else f"at most {size(self.max_nbytes)}"
        )
        lines = [
            f"Privacy: epsilon {self.epsilon:g} and delta {self.delta:g} in all, over {shares}.",
            " ".join([f"Mechanism: {self.mechanism}.", *self.notes]),
            f"Protected: one event, which moves the exact answer by at most {self.sensitivity:g}.",
            f"Accuracy: {accuracy_of(self)} of the exact answer, with probability {self.confidence:.10g}.",
            f"Estimate: {self.structure}; rho {self.rho:.3g}, tau {self.tau:.3g}, eta {self.eta:.3g}.",
            f"Memory: {memory}.",
        ]
        if self.break_even is not None:
            lines[-1] += f" The table is smaller than exact counts from {self.break_even:,} keys."
        lines.append(
            "Assumed: the absolute weights add up to at most 2^62, and neither the stream nor the moment "
            "of a query depends on earlier releases."
        )
        if self.max_value is not None:
            lines.append(f"Answers above {figure(self.max_value)} are reported as that.")
        return "\n".join(lines)


def accuracy_of(plan: Plan) -> str:
    accuracy = f"within {plan.alpha * 100:g}% + {figure(plan.additive)}"
    if plan.exact_additive is None:
        return accuracy
    small = f"within {figure(plan.exact_additive)} up to {plan.exact_keys:,} {plan.exact_unit}"
    return f"{small}, and beyond that {accuracy}"


def _set_state(plan: Plan, state: list[Any]) -> None:
    """A stored pickle lacks the fields that were added since, which take their defaults."""
    for at, field in enumerate(fields(plan)):
        object.__setattr__(plan, field.name, state[at] if at < len(state) else field.default)


Plan.__setstate__ = _set_state  # type: ignore[attr-defined]  # the decorator replaces one in the class


def three_digits_up(value: float) -> float:
    return float(decimal.Context(prec=3, rounding=decimal.ROUND_UP).create_decimal(value))


def size(nbytes: float) -> str:
    """Bytes for people to read, in powers of 1000."""
    for unit in ("B", "KB", "MB", "GB", "TB"):
        if nbytes < 999.5:
            return f"{nbytes:.3g} {unit}"
        nbytes /= 1000
    return f"{nbytes:.3g} PB"


def _notes(terms: Terms, rule: Rule, mechanism: Mechanism, summary: Releasable | None) -> Iterator[str]:
    if terms.mechanism == "auto" and mechanism.contract.eta:
        yield f"For the table it picks {rule.family}."
    if rule.gaussian:
        yield "The noise is Gaussian, so the first release spends the whole budget."
    if rule.curve:
        yield "The noise is calibrated to the whole tail curve."
    if rule.test and summary and summary.exact_phase() and not isinstance(mechanism, ExactWhileSmall):
        yield "Exact counts get the table's noise, since the test for them would cost too much of the budget."


def plan_of(terms: Terms, rule: Rule, mechanism: Mechanism, summary: Releasable | None = None) -> Plan:
    alpha = min(three_digits_up(mechanism.band.alpha), terms.alpha) if rule.fitted else terms.alpha
    small: dict[str, Any] = {}
    if isinstance(mechanism, ExactWhileSmall):
        small = {
            "exact_keys": mechanism.safe_load,
            "exact_additive": mechanism.exact.band.above,
            "exact_unit": mechanism.test.phase.unit,
        }
    return Plan(
        mechanism=terms.mechanism,
        epsilon=float(terms.epsilon),
        delta=0.0 if mechanism.pure else float(terms.delta),
        releases=terms.releases,
        alpha=0.0 if mechanism.band.within(1e-9) else alpha,
        additive=max(mechanism.band.below, mechanism.band.above),
        confidence=terms.confidence,
        sensitivity=float(mechanism.sensitivity),
        rho=mechanism.contract.rho,
        tau=mechanism.contract.tau,
        eta=mechanism.contract.eta,
        max_weight=terms.max_weight,
        max_value=terms.max_value,
        max_nbytes=math.inf if summary is None else summary.max_nbytes,
        break_even=None if summary is None else summary.break_even(),
        structure="the caller's algorithm" if summary is None else summary.structure_name(),
        noise="gaussian" if rule.gaussian else "cauchy" if rule.family == "cauchy" else "laplace",
        notes=tuple(_notes(terms, rule, mechanism, summary)),
        **small,
    )


def machine_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf


def size_warning(plan: Plan) -> str | None:
    if not machine_memory() < plan.max_nbytes < math.inf:
        return None
    return (
        f"this plan's ceiling is {size(plan.max_nbytes)}, and the machine has {size(machine_memory())}. "
        'Set a ceiling with memory= (--memory), or use mechanism "auto". `dpstream plan` compares them.'
    )
