import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

from loopy_dist.errors import InputError
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import Matrix
from loopy_dist.graph.rows import StoredRows
from loopy_dist.io.reading import read_graph, read_structure
from tests.io.support import edges_of

MATRIX = np.array([[3, 2, 0], [2, 0, -1], [0, -1, 0]])
KINDS = [sp.csr_array, sp.csc_matrix, sp.coo_array, sp.lil_array, sp.dok_array, sp.dia_array]


@pytest.mark.parametrize("convert", [*KINDS, sp.bsr_array, np.array, np.float16, np.ndarray.tolist])
def test_kinds_of_matrix(convert):
    graph = read_graph(convert(MATRIX))
    assert np.array_equal(graph.matrix.toarray(), MATRIX) and graph.matrix.dtype == np.float64
    assert graph.nodes.tolist() == [0, 1, 2]


def test_unsorted_repeated_and_zero_entries_are_read_as_scipy_does_and_left_unchanged():
    arrays = np.array([0.0, 1, 2, 3, 0]), np.array([2, 1, 1, 0, 0]), np.array([0, 3, 4, 5])
    matrix = sp.csr_array(tuple(array.copy() for array in arrays), shape=(3, 3))
    graph = read_graph(matrix)
    assert all(map(np.array_equal, (matrix.data, matrix.indices, matrix.indptr), arrays))
    assert np.array_equal(graph.matrix.toarray(), matrix.toarray()) and graph.matrix.nnz == 2


def test_the_graph_shares_nothing_with_its_source():
    matrix = sp.csr_array(MATRIX, dtype=float)
    graph = read_graph(matrix)
    matrix.data[:], matrix.indices[:] = 7, 0
    assert np.array_equal(graph.matrix.toarray(), MATRIX)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.ones((2, 3)), "square"),
        (np.ones(3), "square"),
        (sp.csr_array((2, 3)), "square"),
        ([[0, 1], [1]], "square"),
        (np.triu(MATRIX), "not symmetric.*symmetrize"),
        (1e-20 * np.triu(MATRIX), "not symmetric"),
        (np.diag([1e15, 0, 0]) + np.triu(MATRIX), "not symmetric"),
        (MATRIX + 1e-7 * np.triu(MATRIX), "not symmetric"),
        (MATRIX * 1j, "complex"),
        (sp.csr_array(MATRIX * 1j), "complex"),
        (MATRIX.astype(str), "must hold numbers"),
        (MATRIX * np.nan, "NaN.*finite"),
        (sp.csr_array(MATRIX) * np.inf, "infinite"),
        (np.ma.masked_equal(MATRIX, 2), "masked"),
        (sp.csr_array(([1.0], [5], [0, 1, 1]), shape=(2, 2)), "damaged"),
        (np.zeros((0, 0)), "empty"),
        (nx.Graph(), "empty"),
        (nx.DiGraph([(0, 1)]), "directed.*symmetrize"),
        (nx.Graph([(0, 1, {"weight": "2"})]), r"\(0, 1\) is '2'.*real"),
        (nx.Graph([(0, 1, {"weight": 1j})]), "needs a direction"),
        (nx.Graph([(0, 1, {"weight": np.nan})]), "NaN"),
        (nx.MultiGraph([(0, 1, {"weight": 1e308})] * 2), "finite"),
        (nx.to_pandas_adjacency(nx.path_graph(3)).add_prefix("V"), "DataFrame"),
        (None, "must be a path"),
    ],
)
def test_refusals(source, message):
    with pytest.raises(InputError, match=message):
        read_graph(source)


@pytest.mark.parametrize(
    "options",
    [
        {"format": "csv"},
        {"format": "gml"},
        {"weight": []},
        {"weight": "km"},
        {"symmetrize": True},
        {"duplicates": None},
        {"variable": 1},
        {"header": 0},
        {"columns": "ab"},
        {"limit_factor": 0},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        read_graph(MATRIX, **options)


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_asymmetry_from_rounding_is_accepted(scale, precision):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0].astype(precision)
    matrix = (basis * np.arange(20, dtype=precision)) @ basis.T * precision(scale)
    assert (matrix != matrix.T).any()
    expected = (matrix.astype(float) + matrix.T) / 2
    assert np.array_equal(read_graph(matrix).matrix.toarray(), expected)


def test_symmetrize():
    arcs = np.array([[1.0, 2, 0], [4, 0, -1], [3, 0, 0]])
    ways = {"max": np.maximum(arcs, arcs.T), "mean": (arcs + arcs.T) / 2, "sum": arcs + arcs.T}
    for way, expected in ways.items():
        for source in (arcs, nx.DiGraph(arcs)):
            assert np.array_equal(read_graph(source, symmetrize=way).matrix.toarray(), expected)


@pytest.mark.parametrize("weight", ["weight", "km", None])
def test_multigraphs_are_read_as_networkx_does(weight):
    graph = nx.MultiGraph()
    graph.add_nodes_from(["z", (0, 1), 5, "alone"])
    graph.add_edges_from([("z", 5, {"weight": 2, "km": 7}), (5, "z"), (5, 5), (5, 5), ((0, 1), 5)])
    found = read_graph(graph, weight=weight)
    assert np.array_equal(found.matrix.toarray(), nx.to_numpy_array(graph, weight=weight))
    assert found.nodes.tolist() == list(graph)


def test_a_misspelt_attribute_is_refused():
    with pytest.raises(InputError, match="'wieght'"):
        read_graph(nx.karate_club_graph(), weight="wieght")


def test_a_labelled_data_frame():
    frame = nx.to_pandas_adjacency(nx.Graph([("b", "a", {"weight": 2})]))
    assert edges_of(read_graph(frame)) == {("a", "b"): 2}


def test_a_self_loop_drops_out_of_the_laplacian():
    laplacian = Matrix(rows_of_graph(read_graph([[5, 2], [2, 0]])), "laplacian").whole()
    assert laplacian.diagonal.tolist() == [2, 2]


def test_ignoring_weights():
    graph = read_graph(MATRIX)
    assert read_graph(graph) is graph and read_structure(graph) is graph
    assert edges_of(read_structure([[0, 5], [0, 0]], symmetrize="max")) == {(0, 1): 1}
    for found in (read_graph(graph, weight=None), read_structure(MATRIX * [1, 2, 3])):
        assert np.array_equal(found.matrix.toarray(), MATRIX != 0)
    assert np.array_equal(graph.matrix.toarray(), MATRIX)


@pytest.mark.parametrize("open_saved", [read_graph, read_structure])
def test_a_saved_graph_opens_lazily(tmp_path, open_saved):
    read_graph(MATRIX).save(tmp_path / "g.zarr")
    graph = open_saved(tmp_path / "g.zarr")
    assert isinstance(rows_of_graph(graph), StoredRows)
    assert np.array_equal(graph.matrix.toarray(), MATRIX)


def test_a_small_file_needs_no_large_import(tmp_path):
    (tmp_path / "g.txt").write_text("a b\n")
    code = (
        "import sys, loopy_dist; loopy_dist.read_graph('g.txt');"
        "print({'pandas', 'networkx', 'scipy.io'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path).strip() == b"set()"


def test_an_array_of_weighted_edges_is_refused_with_a_cure_that_works():
    edges = np.array([[0, 1, 0.5], [1, 2, 2], [2, 3, 1], [3, 0, 1]])
    with pytest.raises(InputError, match=r"columns=\(1, 2\)"):
        read_graph(edges)
    assert read_graph(edges, columns=(1, 2)).matrix.sum() == 9
