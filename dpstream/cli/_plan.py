"""`dpstream plan`: the mechanisms side by side, before any data."""

import json
import math
import operator
from collections.abc import Iterator
from typing import Annotated, Any

from dpstream import Plan
from dpstream.privacy._plan import machine_memory, size
from dpstream.privacy._release import figure
from dpstream.privacy._terms import MECHANISMS, Terms

from . import _options as flags
from ._options import UsageError, given, note_missing_units, option, usage
from ._output import note, print_table
from ._statistic import Statistic

_EXACT = "exact counts"
_Releases = Annotated[
    int | None, option("Privacy", "--releases", "K", "How many releases share the budget. Default: 1.")
]


def plan(
    stat: flags.Which,
    epsilon: flags.Epsilon,
    p: flags.P = None,
    max_keys: flags.MaxKeys = None,
    vertices: flags.Vertices = None,
    max_cost: flags.MaxCost = None,
    non_strict: flags.NonStrict = False,
    delta: flags.Delta = None,
    mechanism: flags.Mechanism = None,
    releases: _Releases = None,
    max_weight: flags.MaxWeight = None,
    max_value: flags.MaxValue = None,
    allow_measured: flags.AllowMeasured = False,
    alpha: flags.Alpha = None,
    memory: flags.Memory = None,
    confidence: flags.Confidence = None,
    last: flags.Last = None,
    span: flags.Span = None,
    step: flags.Step = None,
    start: flags.Start = None,
    end: flags.End = None,
    calendar: flags.Calendar = None,
    as_json: flags.Json = False,
) -> None:
    """Compare the mechanisms' guarantees, errors and memory ceilings. It reads no data.

    Example: dpstream plan --stat l2 --epsilon 0.5 --memory 8MB
    """
    terms = given(epsilon=epsilon, delta=delta, alpha=alpha, confidence=confidence, releases=releases)
    terms |= given(max_weight=max_weight, max_value=max_value, allow_measured=allow_measured, memory=memory)
    with usage():
        statistic = Statistic(
            stat, p, max_keys, vertices, max_cost, non_strict, last, span, step, start, end, calendar
        )
        note_missing_units(span=span, step=step)
        if span is not None and releases is not None:
            raise UsageError("a series sets its own number of releases. Drop --releases.")
        Terms.checked(**terms | given(mechanism=mechanism))
        statistic.design(epsilon=1, alpha=0)  # a mistake in the statistic's flags is not one mechanism's
    choices: dict[str, dict[str, Any]] = {name: {"mechanism": name} for name in MECHANISMS}
    choices |= {"smooth, delta 0": {"delta": 0}, _EXACT: {"alpha": 0}}
    outcomes = {name: _attempt(statistic, terms | choice) for name, choice in choices.items()}
    plans = {name: outcome for name, outcome in outcomes.items() if isinstance(outcome, Plan)}
    if (chosen := mechanism or _recommend(plans)) not in plans:
        raise UsageError(str(outcomes[chosen]))
    if as_json:
        for name, outcome in outcomes.items():
            fields = json.loads(outcome.to_json()) if isinstance(outcome, Plan) else {"refused": outcome}
            print(json.dumps({"choice": name, "recommended": name == _recommend(plans)} | fields))
    else:
        _print(statistic.label, outcomes, plans, chosen)
    for name, each in plans.items():
        if machine_memory() < each.max_nbytes < math.inf:
            note(
                f"warning: {name} may take {size(each.max_nbytes)}; the machine has {size(machine_memory())}."
            )


def _attempt(statistic: Statistic, terms: dict[str, Any]) -> Plan | str:
    try:
        with usage():
            return statistic.design(**terms).plan
    except UsageError as refusal:
        return str(refusal)


def _recommend(plans: dict[str, Plan]) -> str:
    """Prefers "auto" where it gains on the default, and exact counts where no table could be held."""
    held = {name: each for name, each in plans.items() if not machine_memory() < each.max_nbytes < math.inf}
    smooth, auto = held.get("smooth"), held.get("auto")
    if auto and (smooth is None or any(map(operator.lt, _costs(auto), _costs(smooth)))):
        return "auto"
    if smooth and smooth.max_nbytes < math.inf:
        return "smooth"
    return _EXACT if _EXACT in plans else "smooth"


def _costs(each: Plan) -> tuple[float, ...]:
    return each.max_nbytes, each.alpha, each.additive


def _row(name: str, each: Plan) -> list[str]:
    small = "-"
    if each.exact_additive is not None:
        small = f"{figure(each.exact_additive)} up to {each.exact_keys:,} {each.exact_unit}"
    return [
        name,
        f"({each.epsilon:g}, {each.delta:g})" if each.delta else f"pure {each.epsilon:g}",
        small,
        f"{each.alpha * 100:g}% + {figure(each.additive)}",
        "none" if each.max_nbytes == math.inf else size(each.max_nbytes),
        "-" if each.break_even is None else f"{each.break_even:,} keys",
    ]


def _advice(plans: dict[str, Plan]) -> Iterator[str]:
    name = _recommend(plans)
    best, exact, direct = plans.get(name), plans.get(_EXACT), plans.get("direct")
    if best is None:
        return
    yield f"Recommended: {'--alpha 0' if name == _EXACT else f'--mechanism {name}'}."
    if best.exact_keys is not None:
        yield f"Up to {best.exact_keys:,} {best.exact_unit}, it has no relative error."
    elif exact and best.break_even:
        yield f"Below {best.break_even:,} keys, --alpha 0 takes no more memory and errs less."
    elif exact and exact.alpha < best.alpha:
        yield "If exact counts fit in memory, --alpha 0 errs less."
    if direct and best.delta and not direct.delta:
        yield "For pure privacy, use --mechanism direct."


def _print(label: str, outcomes: dict[str, Plan | str], plans: dict[str, Plan], chosen: str) -> None:
    print(
        f"{label[0].upper()}{label[1:]}, with errors at {plans[chosen].confidence * 100:.10g}% confidence\n"
    )
    header = ["mechanism", "privacy", "error while small", "error", "memory ceiling", "beats exact from"]
    print_table(header, [_row(name, each) for name, each in plans.items()])
    print()
    for name, outcome in outcomes.items():
        if isinstance(outcome, str):
            print(f"Not {name}: {outcome.partition('. ')[0].rstrip('.')}.")
    print(f"\n{' '.join(_advice(plans))}\n\n{plans[chosen]}")
