"""`dpstream graph`: one statistic of a graph file."""

import os
from contextlib import suppress
from enum import StrEnum
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from dpstream import Budget, BudgetExceeded, Ledger, Release

from . import _options as flags
from ._options import UsageError, column, given, option, privacy_terms, usage
from ._output import note, show

if TYPE_CHECKING:
    from sketches.graph import Graph


class Stat(StrEnum):
    TRIANGLES = "triangles"
    COMPONENTS = "components"
    MST = "mst"
    DEGREE = "degree"
    MATCHING = "matching"
    BIPARTITE = "bipartite"


class _Entry(NamedTuple):
    label: str
    function: str  # in sketches.graph, and with "private_" before it in dpstream.graph
    accuracy: str


_STATS = (
    "triangles, components: how many. mst: spanning forest weight. degree: average degree. "
    "matching: maximum matching size. bipartite: fewest edges to remove to leave it bipartite."
)
_ENTRIES = {
    Stat.TRIANGLES: _Entry("triangles", "triangles", "alpha"),
    Stat.COMPONENTS: _Entry("components", "components", "error"),
    Stat.MST: _Entry("spanning forest weight", "forest_weight", "alpha"),
    Stat.DEGREE: _Entry("average degree", "average_degree", "alpha"),
    Stat.MATCHING: _Entry("maximum matching", "matching_size", "error"),
    Stat.BIPARTITE: _Entry("distance to bipartite", "distance_to_bipartite", "error"),
}


_Vertices = Annotated[
    int | None, option("Statistic", "--vertices", "N", "The number of vertices. Public; needed for privacy.")
]
_Epsilon = Annotated[float | None, option("Privacy", "--epsilon", "E", "The privacy loss for one edge.")]
_Delta = Annotated[
    float | None, option("Privacy", "--delta", "D", "Spent only by sampling and laplace. Default: 1e-6.")
]
_Mechanism = Annotated[
    str | None, option("Privacy", "--mechanism", "M", "smooth (default), laplace or cauchy.")
]
_Alpha = Annotated[
    float | None,
    option("Accuracy", "--alpha", "A", "For triangles, mst and degree: the relative error. Default: 0."),
]
_Error = Annotated[
    float | None,
    option(
        "Accuracy",
        "--error",
        "F",
        "For components and matching, a fraction of N (default 0); for bipartite, of N^2 (0.15).",
    ),
]
_Force = Annotated[bool, option("Accuracy", "--force-sampling", None, "Sample even where exact is cheaper.")]
_Kind = Annotated[str | None, option("Reading", "--kind", "KIND", "edges, mtx or dimacs. Default: detected.")]
_Edge = Annotated[
    str | None, option("Reading", "--edge", "U,V[,COST]", "Columns, by name or position from 1.")
]
_Delimiter = Annotated[
    str | None, option("Reading", "--delimiter", "C", "A character, tab or space. Default: detected.")
]
_Header = Annotated[bool | None, option("Reading", "--header/--no-header", None, "Default: detected.")]
_First = Annotated[int, option("Reading", "--first-vertex", "V", "An edge list's lowest vertex. Default: 0.")]
_Names = Annotated[bool, option("Reading", "--names", None, "Vertices are any text, not 0 to N - 1.")]


def graph(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="An edge list, Matrix Market or DIMACS file, or -.")
    ],
    stat: Annotated[
        Stat,
        typer.Option(
            "--stat", metavar="STAT", help=_STATS, case_sensitive=False, rich_help_panel="Statistic"
        ),
    ],
    epsilon: _Epsilon = None,
    vertices: _Vertices = None,
    max_cost: flags.MaxCost = None,
    delta: _Delta = None,
    mechanism: _Mechanism = None,
    no_privacy: flags.NoPrivacy = False,
    ledger: flags.LedgerFile = None,
    budget: flags.BudgetTotal = None,
    alpha: _Alpha = None,
    error: _Error = None,
    confidence: flags.Confidence = None,
    force_sampling: _Force = False,
    kind: _Kind = None,
    edge: _Edge = None,
    delimiter: _Delimiter = None,
    header: _Header = None,
    first_vertex: _First = 0,
    names: _Names = False,
    as_json: flags.Json = False,
) -> None:
    """Release one statistic of a graph, private for each edge."""
    from dpstream.graph._read import LARGEST_COST, Reader

    entry = _ENTRIES[stat]
    accuracy, other = (alpha, error) if entry.accuracy == "alpha" else (error, alpha)
    if other is not None:
        raise UsageError(f"The accuracy of --stat {stat} is set by --{entry.accuracy} alone. Use that.")
    privacy_terms(no_privacy, epsilon=epsilon, delta=delta, mechanism=mechanism, ledger=ledger, budget=budget)
    confidence = 0.95 if confidence is None else confidence
    costs = (LARGEST_COST if max_cost is None else max_cost) if stat is Stat.MST else None
    columns = None if edge is None else [column(part) for part in edge.split(",")]
    with usage():
        reader = Reader(vertices, costs, kind, columns, delimiter, header, first_vertex, names)
        accuracy = _accuracy(stat, accuracy, confidence, force_sampling, no_privacy)
    if no_privacy:
        loaded = reader.read(file)
        with usage():
            show(_plain(stat, loaded, accuracy or 0, confidence, force_sampling), entry.label, as_json)
        return

    terms = given(epsilon=epsilon, delta=delta, mechanism=mechanism, **{entry.accuracy: accuracy})
    with usage():
        if budget is not None:
            Budget(budget)
        release = _private(
            stat, vertices, max_cost, confidence=confidence, force_sampling=force_sampling, **terms
        )
    if file != "-":
        os.stat(file)  # a mistyped name starts no ledger
    book = None if ledger is None else Ledger(ledger, budget)
    show(release(reader.read(file), budget=book), entry.label, as_json)


def _accuracy(
    stat: Stat, share: float | None, confidence: float, force_sampling: bool, no_privacy: bool
) -> float | None:
    """--alpha or --error, checked. None leaves the default to the private function."""
    from dpstream.graph._release import DEFAULT_ALPHA, DEFAULT_CUT_ERROR, DEFAULT_ERROR
    from sketches._core.params import real

    name = _ENTRIES[stat].accuracy
    real("--confidence", confidence, above=0, below=1)
    if share == 0 and force_sampling:
        raise ValueError(f"Sampling cannot be exact. Raise --{name}, or drop --force-sampling.")
    if share is not None:
        return real(f"--{name}", share, at_least=0, below=1)
    if stat is Stat.BIPARTITE:
        return DEFAULT_CUT_ERROR if no_privacy else None
    return (DEFAULT_ALPHA if name == "alpha" else DEFAULT_ERROR) if force_sampling else 0


class _Unread:
    """Stands in for the graph while the flags are checked, and is never asked anything."""

    degree = neighbor = cost = adjacent = None

    def __init__(self, vertices: int) -> None:
        self.vertices = vertices


def _private(stat: Stat, vertices: int | None, max_cost: int | None, **terms: Any) -> partial[Release]:
    """The private function with its keywords, which are checked before a long file is read."""
    from dpstream import graph as private
    from dpstream.privacy._terms import Terms

    if vertices is None:
        raise ValueError(
            "A private release needs --vertices N: taking it from the file would reveal an edge."
        )
    if stat is Stat.MST:
        if max_cost is None:
            raise ValueError(
                "A private mst needs --max-cost W: taking it from the file would reveal an edge."
            )
        terms["max_cost"] = max_cost
    if stat is Stat.BIPARTITE:
        if terms.pop("mechanism", "smooth") != "smooth":
            raise ValueError(
                "--stat bipartite always adds plain Laplace noise, which is pure. Drop --mechanism."
            )
        Terms.checked(terms["epsilon"], terms.pop("delta", 0))
    release = partial(getattr(private, f"private_{_ENTRIES[stat].function}"), **terms)
    # Every refusal rests on public values and comes before the spend, which this budget cannot afford.
    with suppress(BudgetExceeded):
        release(_Unread(vertices), budget=Budget(1e-100))
    return release


def _plain(stat: Stat, graph: "Graph", share: float, confidence: float, force_sampling: bool) -> float:
    from sketches import graph as estimators
    from sketches.graph._bipartite import LARGEST_GROUP
    from sketches.graph._oracle import as_oracle

    entry, n = _ENTRIES[stat], graph.vertices
    scale = n * n if stat is Stat.BIPARTITE else n
    rho, tau = (share, 0.0) if entry.accuracy == "alpha" else (0.0, share * scale)
    options: dict[str, Any] = {"force_sampling": force_sampling}
    if stat is Stat.MST:
        costs = None if (rows := as_oracle(graph).rows) is None else rows.costs
        options["max_cost"] = 1 if costs is None else costs.max(initial=1)
    answer: float = getattr(estimators, entry.function)(graph, rho, tau, 1 - confidence, **options)
    if stat is Stat.BIPARTITE and (n > LARGEST_GROUP or force_sampling):
        note(f"This comes from sampled subgraphs, and may be short by {tau:,.0f} edges.")
    return answer
