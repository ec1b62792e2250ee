"""Relatives of the files in cases/: the same kinds of fault, in other shapes and formats."""

import io
import random
import tarfile

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

from loopy_dist.errors import InputError
from tests.io.support import edges_of, metis_text, saved

PATH = {(1, 2): 1, (2, 3): 1}
SQUARE = np.array([[0, 2, 0, 1], [2, 0, 3, 0], [0, 3, 0, 4], [1, 0, 4, 0]])
SQUARE_EDGES = {(0, 1): 2, (0, 3): 1, (1, 2): 3, (2, 3): 4}
TRIANGLE = {("a", "b"): 1, ("a", "c"): 1, ("b", "c"): 1}
NODES = "*Vertices 3\n"
MARKET = "%%MatrixMarket matrix coordinate "
NESTED = (
    '<gexf><graph defaultedgetype="{}"><nodes><node id="1"><nodes><node id="2"/><node id="3"/>'
    '</nodes><edges><edge source="2" target="3"/></edges></node></nodes></graph></gexf>'
)


def text_of(rows):
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


def graphs(count, sizes):
    """Seeded connected graphs whose nodes count from 1, each with the generator that made it."""
    for seed in range(count):
        rng = random.Random(seed)
        graph = nx.connected_watts_strogatz_graph(rng.choice(sizes), 4, 0.5, seed=rng)
        yield nx.relabel_nodes(graph, (1).__add__), rng


def pairs_of(edges):
    return {tuple(sorted(edge[:2], key=str)) for edge in edges}


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (NODES + "*Edges\n1: 1 2\n2: 2 3 5\n", {}, {(1, 2): 1, (2, 3): 5}),
        (NODES + "*Edgeslist\n1: 2 1 3\n", {}, PATH),
        (NODES + "*Edgeslist\n2 -1 3\n", {"weight": None}, PATH),
        (NODES + "*Edgeslist\n2 -1 3\n", {"weight": "weight"}, {(1, 2): -1, (2, 3): 1}),
        (NODES + "*Edges\n1 2 4 [1-5, 7]\n2 3 [3,7-*]\n", {}, {(1, 2): 4, (2, 3): 1}),
        (NODES + "1 [1-5]\n2 [2-5]\n3 [3]\n*Edgeslist\n2 1 3 [3]\n", {}, PATH),
        (NESTED.format("undirected"), {}, {(2, 3): 1}),
        ("20 1 2 A B\n40 2 3 B A\n", {"columns": (2, 3)}, PATH),
        ("20\t1\t2\t3B\t1E\n40\t2\t3\t1E\t4A\n", {"columns": (2, 3)}, PATH),
        ("20 1 2 NA NA M F\n40 2 3 MED NA F M\n", {"columns": (2, 3)}, PATH),
        ("% sym dynamic\n1 2 1 3\n2 1 -1 2\n1 2 1 1\n2 3 1 1\n", {}, PATH),
        ("% asym dynamic\n1 2 1 1\n2 1 1 1\n2 1 -1 2\n", {"symmetrize": "sum"}, {(1, 2): 1}),
        ("% sym signed\n1 2 -1 1\n", {}, {(1, 2): -1}),
        ("% sym posweighted\n1 2 .5 .25\n", {}, {(1, 2): 0.5}),
        ("i j re im\n1 2 .5 0\n", {}, {(1, 2): 0.5}),
        (MARKET + "real symmetric\n2 2 2\n2 1 1\n2 1 1\n", {}, {(1, 2): 2}),
        (MARKET + "real symmetric\n2 2 2\n2 1 1\n2 1 3\n", {"duplicates": "max"}, {(1, 2): 3}),
        (MARKET + "pattern symmetric\n2 2 2\n2 1\n2 1\n", {}, {(1, 2): 1}),
        ("a,0,1,1\nb,1,0,1\nc,1,1,0\n", {}, TRIANGLE),
        (",A,B,C\nc,1,1,0\na,0,1,1\nb,1,0,1\n", {}, TRIANGLE),
        (",1,2,3\n0,0,1,0\n1,1,0,1\n2,0,1,0\n", {}, PATH),
        ("1: 2\n2: 1 3\n3: 2\n", {"format": "adjacency-list"}, PATH),
        ('"#a" b\nb c\n', {}, {("#a", "b"): 1, ("b", "c"): 1}),
        ("#1 3\n1 2\n2 3\n", {}, PATH),
    ],
)
def test_read(read, text, options, expected):
    assert edges_of(read(text, **options)) == expected


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        (NODES + "*Edgeslist\n2 -1 3\n", {}, "line 3: the negative entry '-1'"),
        (NESTED.format("directed"), {}, "directed"),
        ("% sym dynamic\n1 2 3 1\n", {}, r"line 2: .*\+1 or -1"),
        ("1 2 -1 0\n2 3 0 1\n", {}, "complex"),
        ("1 2 0 20\n2 3 0 20\n", {}, "complex"),
        ("1 2 .05 1\n2 3 .05 1\n", {}, "complex"),
        ("20 3 4 A B\n40 2 4 A B\n", {}, r".*columns=\(2, 3\)"),
        ("# row col real imag\n1 2 -1 0\n2 3 0 1\n", {}, "complex"),
        (MARKET + "complex general\n2 2 1\n2 1 1 1\n", {}, "line 3: .*not Hermitian"),
        (",a,b,c,d\na,0,1,1,0\nb,1,0,1,0\nx,1,1,0,1\nd,0,0,1,0\n", {}, "labelled matrix"),
        (",#a,b,c\n#a,0,1,1\nb,1,0,1\nc,1,1,0\n", {}, "starts with # lack its quotes"),
        ("#a b\nb #a c\n", {"format": "adjacency-list"}, "line 1: the label '#a' starts a comment"),
        ("a b\nb\xa0c d\n", {"format": "adjacency-list"}, "line 2: a no-break space"),
        ("#cats #dogs\nann bob\nbob cy\n", {}, "line 1: '#cats' may start a comment"),
        ("#1 2\n2 3\n3 #1\n", {}, "line 1: '#1' may start a comment"),
        ("#cats ann\nann bob\n", {}, "line 1: '#cats' may start a comment"),
    ],
)
def test_refused(read, text, options, cause):
    with pytest.raises(InputError, match=cause):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (NODES + "*Edges\n1: 1 2\n2: 2 3\n", "the relations 1, 2 are merged"),
        (NODES + "*Edges\n1 2 1 [1-5]\n", "time intervals are ignored"),
        ("#cats dogs\nann bob\n", "line 1: '#cats' has an edge's width, but is skipped"),
    ],
)
def test_noted(read, capsys, text, note):
    read(text)
    assert note in capsys.readouterr().err


@pytest.mark.parametrize("roles", [(), ("MED", "PAT")])
@pytest.mark.parametrize(("start", "step"), [(0, 20), (28_820, 20), (1_385_982_020, 1)])
def test_times_never_become_nodes(read, start, step, roles):
    for graph, rng in graphs(8, [5, 8, 30, 100]):
        edges = rng.sample(list(graph.edges), graph.size())
        text = text_of((start + step * (k // 2), *edge, *roles) for k, edge in enumerate(edges))
        with pytest.raises(InputError, match="columns"):
            read(text)
        assert set(edges_of(read(text, columns=(2, 3)))) == pairs_of(edges)


@pytest.mark.parametrize("weight", ["auto", None])
def test_rows_with_roles_need_their_columns_named(read, weight):
    roles = {1157: "MED", 1159: "MED", 1191: "NUR", 1232: "ADM"}
    pairs = [(1157, 1232), (1157, 1191), (1157, 1159), (1159, 1191)]
    contacts = text_of((20 * k, i, j, roles[i], roles[j]) for k, (i, j) in enumerate(pairs))
    with pytest.raises(InputError, match=r"columns=\(2, 3\)"):
        read(contacts, weight=weight)
    weighted = text_of((i, j, k + 1, roles[i], roles[j]) for k, (i, j) in enumerate(pairs))
    assert set(edges_of(read(weighted, weight=weight, columns=(1, 2)))) == set(pairs)


@pytest.mark.parametrize(
    ("row", "columns"),
    [
        ("{layer} {a} {b}", (2, 3)),
        ("{layer} {a} {b} 0.5", (2, 3)),
        ("{a} {layer} {b} {layer}", (1, 3)),
        ("{a} {layer} {b} {layer} 1", (1, 3)),
        ("{layer} {a} {layer} {b} 1", (2, 4)),
    ],
)
def test_layers_never_become_nodes(read, row, columns):
    for graph, rng in graphs(8, [8, 30, 100]):
        rows = [(k, a, b) for k in (1, 2, 3) for a, b in graph.edges if rng.random() < 0.7]
        text = "".join(row.format(layer=k, a=a, b=b) + "\n" for k, a, b in rows)
        with pytest.raises(InputError, match=rf"columns=\({columns[0]}, {columns[1]}\)"):
            read(text, weight=None)
        found = edges_of(read(text, columns=columns, weight=None))
        assert set(found) == pairs_of(row[1:] for row in rows)


def test_no_edge_is_lost_to_a_label_that_starts_a_comment(read):
    outcomes = set()
    for graph, rng in graphs(60, [5, 8, 12]):
        mark, share = rng.choice("#%"), rng.choice([0.2, 0.5])
        names = {node: mark * (rng.random() < share) + f"user{node}" for node in graph}
        edges = list(nx.relabel_nodes(graph, names).edges)
        try:
            assert set(edges_of(read(text_of(edges)))) == pairs_of(edges)
            outcomes.add("read")
        except InputError as error:
            assert "put quotes round" in str(error)
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


@pytest.mark.parametrize("name", ["cut.graph", "cut.txt"])
def test_a_metis_file_is_refused_wherever_it_is_cut(read, name):
    for graph in (nx.cycle_graph(12), nx.petersen_graph()):
        rows = [(len(graph), graph.size()), *([b + 1 for b in graph[a]] for a in graph)]
        weighted = metis_text(nx.to_numpy_array(graph, dtype=int)).decode()
        for lines in (text_of(rows).splitlines(True), weighted.splitlines(True)):
            for kept in range(3, len(lines)):
                with pytest.raises(InputError, match="truncated"):
                    read("".join(lines[:kept]), name)


@pytest.mark.parametrize("first", [0, 101, "n"])
def test_a_labelled_matrix_is_read_in_any_order_and_refused_if_cut(read, first):
    for graph, rng in graphs(6, [5, 6, 12]):
        names = {k: f"n{k}" if first == "n" else first + k - 1 for k in graph}
        frame = nx.to_pandas_adjacency(graph := nx.relabel_nodes(graph, names))
        frame = frame.iloc[rng.sample(range(len(frame)), len(frame))]
        assert set(edges_of(read(frame.to_csv()))) == pairs_of(graph.edges)
        with pytest.raises(InputError, match="truncated"):
            read(frame.iloc[: rng.randrange(2, len(frame))].to_csv())


@pytest.mark.parametrize("blank", ["", "NA", "-"])
@pytest.mark.parametrize("has_labels", [True, False])
def test_a_diagonal_without_numbers_is_named(read, blank, has_labels):
    frame = pd.DataFrame(SQUARE, list("abcd"), list("abcd")).mask(np.eye(4, dtype=bool))
    with pytest.raises(InputError, match="the diagonal's cell"):
        read(frame.to_csv(na_rep=blank, index=has_labels, header=has_labels))


@pytest.mark.parametrize("write", [nx.write_gexf, nx.write_graphml_xml])
@pytest.mark.parametrize("name", ["source", "target", "directed"])
def test_attributes_do_not_replace_the_formats_own(read, write, name):
    graph = nx.DiGraph([(1, 2, {name: 0}), (2, 3, {name: 0})])
    content = saved(lambda file: write(graph, file))
    assert edges_of(read(content, symmetrize="max")) == PATH
    with pytest.raises(InputError, match="directed"):
        read(content)


@pytest.mark.parametrize(
    ("convert", "parts"),
    [
        (sp.csr_array, ["data", "indices", "indptr", "shape"]),
        (sp.csc_array, ["data", "indices", "indptr"]),
        (sp.coo_array, ["data", "row", "col", "shape"]),
    ],
)
@pytest.mark.parametrize("spelling", ["{}", "adj_matrix.{}", "{}_A"])
def test_a_sparse_matrix_in_parts(read, convert, parts, spelling):
    arrays = {spelling.format(part): getattr(convert(SQUARE), part) for part in parts}
    content = saved(lambda file: np.savez(file, labels=np.arange(4), **arrays))
    assert edges_of(read(content)) == SQUARE_EDGES


@pytest.mark.parametrize("convert", [np.asarray, sp.csc_array])
def test_a_complex_type_is_read_only_if_its_values_are_real(read, convert):
    real, twisted = (
        saved(lambda file, factor=factor: scipy.io.savemat(file, {"H": convert(SQUARE * factor)}))
        for factor in (1 + 0j, 1 + 1j)
    )
    assert edges_of(read(real)) == SQUARE_EDGES
    with pytest.raises(InputError, match="complex"):
        read(twisted)


def test_an_archive_of_unrelated_matrices_needs_a_choice(read):
    def pack(file):
        with tarfile.open(fileobj=file, mode="w") as archive:
            for name in ("x/ring.mtx", "x/rings.mtx"):
                content = (MARKET + "pattern symmetric\n3 3 2\n2 1\n3 2\n").encode()
                member = tarfile.TarInfo(name)
                member.size = len(content)
                archive.addfile(member, io.BytesIO(content))

    with pytest.raises(InputError, match="several files"):
        read(saved(pack), "x.tar")
