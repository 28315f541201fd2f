"""`dpstream ledger`: what a ledger has spent, and on what."""

import json
from dataclasses import asdict
from fractions import Fraction
from typing import Annotated

import typer

from dpstream import Ledger
from dpstream._time.units import iso
from dpstream.privacy._budget import rounded_down

from ._options import Json
from ._output import printable


def ledger(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A ledger.")], as_json: Json = False
) -> None:
    """List a ledger's spends and releases, and what is left."""
    book = Ledger(file)
    for spend in book.spends():
        if as_json:
            releases = {label: asdict(release) for label, release in spend.releases.items()}
            print(json.dumps(spend._asdict() | {"time": iso(spend.time), "releases": releases}))
            continue
        cost = f"epsilon {spend.epsilon:g}, delta {spend.delta:g}"
        print(printable(f"{iso(spend.time)}  {cost}  {spend.description}"))
        for label, release in spend.releases.items():
            print(printable(f"    {label}: {release}"))
    if not as_json:
        spent = f"epsilon {book.spent:g} of {book.epsilon:g}, and delta {book.spent_delta:g}"
        print(f"Spent: {spent}. Left: epsilon {rounded_down(Fraction(repr(book.remaining)))}.")
