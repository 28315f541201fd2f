import gzip

import networkx as nx
import numpy as np
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from scipy import io

from dpstream.graph import _lines, _read, read_graph
from dpstream.replay._sources import _content
from tests.graph.shapes import with_costs

EDGES = [(0, 1, 3), (1, 2, 1), (2, 4, 2)]
MTX = "%%MatrixMarket matrix coordinate integer general\n"
FORMS = {
    "snap": ("# Nodes: 5 Edges: 3\n# FromNodeId\tToNodeId\n0\t1\t3\n1\t2\t1\n2\t4\t2\n", {}),
    "blanks": ("\n  0  1 3\n\n1\t2 1 \n% note\n2 4 2", {}),
    "repeats": ("0 1 4\n1 0 3\n3 3 0\n1 2 1\n2 4 2\n4 2 2\n", {}),
    "extra columns": ("0 1 3 1700000000\n1 2 1 x\n2 4 2 7\n", {}),
    "csv": ("0,1,3\n1,2,1\n2,4,2\n", {}),
    "header": ("a,b,minutes\n0,1,3\n1,2,1\n2,4,2\n", {}),
    "pandas index": (",a,b,c\n0,0,1,3.0\n1,1,2,1.0\n2,2,4,2.0\n", {}),
    "known names": ("Weight,id,Target,Source\n3,9,1,0\n1,9,2,1\n2,9,4,2\n", {}),
    "by name": ("t,x,y,z\n9,3,0,1\n9,1,1,2\n9,2,2,4\n", {"columns": ["y", "z", "x"]}),
    "by position": ("9,3,0,1\n9,1,1,2\n9,2,2,4\n", {"columns": [3, 4, 2]}),
    "excel": ('sep=;\n"u";"v";"w"\n"0"; "1";3\n;;\n1;2;1\n2;4;2;\n', {}),
    "from 1": ("1 2 3\n2 3 1\n3 5 2\n", {"first_vertex": 1}),
    "mtx": (MTX + "% note\n5 5 4\n1 2 3\n3 2 1e0\n5 3 2\n4 4 -7\n", {}),
    "dimacs": ("c note\nc\np sp 5 3\na 1 2 3\nc note\na 2 3 1\na 3 5 2\n", {}),
    "dimacs counted twice": ("p edge 5 6\nn 1 7\ne 1 2 3\ne 2 3 1\ne 3 5 2\n", {}),
}


def edges_of(graph):
    rows = graph._rows
    costs = np.ones(len(rows.indices), int) if rows.costs is None else rows.costs
    return [edge for edge in zip(rows.tails(), rows.indices, costs, strict=True) if edge[0] < edge[1]]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "g.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_graph(tmp_path / "g.txt", **options)

    return read


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode("utf-16"),
        lambda text: gzip.compress(text.encode()),
    ],
)
@pytest.mark.parametrize("tiny", [False, True])
def test_forms(read, monkeypatch, form, save, tiny):
    if tiny:
        monkeypatch.setattr(_content, "CHUNK_BYTES", 5)
        monkeypatch.setattr(_lines, "_BLOCK_LINES", 1)
    text, options = FORMS[form]
    graph = read(save(text), vertices=5, max_cost=4, **options)
    assert (graph.vertices, edges_of(graph)) == (5, EDGES)
    assert edges_of(read(save(text), vertices=5, **options)) == [(u, v, 1) for u, v, _ in EDGES]


def test_what_other_libraries_write(tmp_path):
    truth = with_costs(nx.gnm_random_graph(300, 9000, seed=1), 9)
    nx.write_weighted_edgelist(truth, tmp_path / "weighted")
    nx.to_pandas_edgelist(truth).to_csv(tmp_path / "pandas.csv.xz")
    io.mmwrite(tmp_path / "scipy.mtx", nx.to_scipy_sparse_array(truth, dtype=float))
    for name in ("weighted", "pandas.csv.xz", "scipy.mtx"):
        assert edges_of(read_graph(tmp_path / name, vertices=300, max_cost=9)) == sorted(
            truth.edges(data="weight")
        )
    nx.write_edgelist(truth, tmp_path / "dicts")
    assert [edge[:2] for edge in edges_of(read_graph(tmp_path / "dicts"))] == sorted(truth.edges)


def test_names(read):
    graph = read('from,to\n"Lee, A",#tag\n#tag,007\n007,7\n', vertices=9, names=True)
    assert (graph.vertices, edges_of(graph)) == (9, [(0, 1, 1), (1, 2, 1), (2, 3, 1)])
    assert read("c d\np q\n").vertices == 4
    assert read("ann,bob\nbob,cy\n", header=False).vertices == 3
    assert read("from,to\nJos\xe9,Jos\xe8\n".encode("latin-1")).vertices == 2


def test_a_delimiter_settles_what_the_rows_cannot(read):
    assert len(edges_of(read("1,2 3,4\n1,2 3,5\n", vertices=3, names=True, delimiter="space"))) == 2
    assert read("a;b,c\nc,d\n", names=True, header=False, delimiter=",").vertices == 3
    assert edges_of(read("9\t\t0\t1\t3\n9\t9\t1\t2\t3\n", vertices=4, columns=[3, 4])) == [
        (0, 1, 1),
        (1, 2, 1),
    ]
    assert (
        read("from,to\n#a,b\nb,c\n").vertices == read('# from,to\n"#a",b\nb,c\n', header=False).vertices == 3
    )


_FIELDS = st.sampled_from(["0", "1", "2", "3", "", "a", "b c", "#t", "%u", "head", "tail", "1,2", "x;y"])
_ROWS = st.builds(str.join, st.sampled_from(" \t,;"), st.lists(_FIELDS, min_size=2, max_size=4))
_OPTIONS = [{}, {"max_cost": 3}, {"columns": [2, 3]}, {"names": True}, {"names": True, "header": False}]


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(_ROWS, min_size=1, max_size=3), st.sampled_from(_OPTIONS))
@example(["p,q", "#a,b", "#c,d", "x,y"], _OPTIONS[4])
@example(["p q", "head tail", "a b"], _OPTIONS[3])
@example(["p q", "1,2 3,4", "1,2 3,5", "1,2 4,5"], _OPTIONS[4])
@example(["5 0 1", "5\t\t2\t3", "5\t\t4\t6"], _OPTIONS[2])
@example(["5\t\t0\t1", "5\t6\t2\t3"], _OPTIONS[2])
def test_no_row_changes_how_another_is_read(read, monkeypatch, rows, options):
    """Each edge of a file with no header is read as it would be alone, or else something is refused."""

    def parsed(lines):
        found = []
        with monkeypatch.context() as patch:
            patch.setattr(_read._Rows, "graph", lambda self, blocks: (list(self._numbers), blocks))
            names, blocks = read("\n".join(lines), vertices=20, **options)
        for u, v, *cost in (row for block in blocks for row in block.tolist()):
            found.append((names[u], names[v], *cost) if names else (u, v, *cost))
        return found

    try:
        together, alone = parsed(rows), [parsed([row]) for row in rows]
    except ValueError:
        return
    first = next((at for at, row in enumerate(rows) if _lines.is_row(row, ("#", "%"))), 0)
    has_header = not alone[first]
    assert has_header or together == [edge for edges in alone for edge in edges]


def test_without_vertices_an_edge_list_has_those_it_mentions(read):
    graph = read(f"one,other\n1,{2**60}\n1,{2**60 + 1}\n")
    assert (graph.vertices, edges_of(graph)) == (3, [(0, 1, 1), (0, 2, 1)])


@pytest.mark.parametrize("text", ["", "# nothing\n", "source,target\n"])
def test_no_edges_is_a_graph_like_any_other(read, text):
    assert edges_of(read(text, vertices=3, max_cost=2)) == []


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("0 1\n\n1 5\n", {}, "line 3: vertex 5 is outside 0 to 4. .*--first-vertex 1"),
        ("0 1\n" * 9000 + "-1 2\n", {}, "line 9001: vertex -1 is outside"),
        ("0 1\n1 2.5\n", {}, "line 2: vertex '2.5' is not a whole number"),
        ("0 1\n1 nan\n", {}, "line 2: vertex 'nan'"),
        ("0 1\n1 1_0\n", {}, "line 2: vertex '1_0'"),
        ("0 1\n\x1b[2J 1\n", {}, r"line 2: vertex '\\x1b\[2J'"),
        ("0,1\n#N/A,2\n", {}, "line 2: vertex '#N/A'"),
        ("0\t1\n1 002\t3\n", {}, "line 2: vertex '1 002'"),
        ("0 x\n", {}, "line 1: vertex 'x' .* --names"),
        ("0,1\n2,\n", {}, "line 2: a vertex is empty"),
        ("0 1\n2\n", {}, "line 2: expected two vertices"),
        ('0,1\n"2,3\n', {}, "line 2: .* quote"),
        ("0,1\n1,002,3\n", {}, "line 2: .* more fields"),
        ("0 1 2\n1 2\n", {"max_cost": 4}, "line 2: expected two vertices and a cost"),
        ("0 1\n1 2 3\n", {"max_cost": 4}, "line 2: .* more fields"),
        ("0 1 5\n", {"max_cost": 4}, "line 1: cost 5 is above --max-cost 4"),
        ("0 1 0\n", {"max_cost": 4}, "line 1: cost '0'"),
        ("0 1 1.5\n", {"max_cost": 4}, "line 1: cost '1.5'"),
        ("a b\nc d\ne f\n", {"names": True}, "line 3: vertex 'f' is one more than --vertices 5"),
        ("ann,bob\n", {"names": True}, "line 1: .* --header or --no-header"),
        ("1,2\nann,bob\n", {"names": True}, "line 2: .* --header or --no-header"),
        ("u,z,v\na,b,1\n", {"names": True}, "line 1: .* --header or --no-header"),
        ("a b\nhead tail\n", {"names": True}, "line 2: .* --header or --no-header"),
        ("#a,b\n1,2\n", {"names": True}, "line 1: .* a comment or an edge"),
        ("1,2\n#a,b\n", {"names": True}, "line 2: .* a comment or an edge"),
        ("a b\nNew York\tb\n", {"names": True}, "line 2: .* --delimiter"),
        ("a,b,c,d\n0,1,2,3\n", {}, "line 1: it is not clear .* --edge"),
        ("a,b\n0,1\n", {"columns": ["a", "z"]}, "line 1: .* called 'z'"),
        ("0 1\n".encode("utf-16-le"), {}, "line 1: .* UTF-16"),
        (gzip.compress(b"0 1\n" * 99, mtime=0)[:-9], {}, "cut short"),
        (MTX + "5 5 2\n1 2 1\n", {}, "declares 2 entries but has 1"),
        (MTX + "5 4 0\n", {}, "line 2: .* square"),
        (MTX + "6 6 0\n", {}, "line 2: the file declares 6 vertices"),
        (MTX + "5 5 1\n0 1 1\n", {}, "line 3: vertex 0 is outside 1 to 5"),
        (MTX, {}, "line 2: expected the numbers"),
        ("%%MatrixMarket matrix array real general\n1 1\n1\n", {}, "line 1: .* coordinate"),
        ("p edge 5 1\nx 1 2\n", {}, "line 2: expected an edge"),
        ("e 1 2\n", {"kind": "dimacs"}, "line 1: expected a problem line"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_faults_get_the_line_and_the_cause(read, text, options, message):
    with pytest.raises(ValueError, match=r"g\.txt.*" + message):
        read(text, vertices=5, **options)


@pytest.mark.parametrize("text", ["1 n/a\n1 2\n", "1 2\n1 n/a\n", "from,to\n1,n/a\n1,2\n"])
def test_a_word_among_numbers_is_refused_on_the_first_edge_too(read, text):
    with pytest.raises(ValueError, match=r"vertex 'n/a' is not a whole number.*--names"):
        read(text)
