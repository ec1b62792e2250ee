import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

from loopy_dist.linalg.ordering import minimum_degree_within
from loopy_dist.linalg.symbolic import analyze


def pattern(graph):
    matrix = sp.csr_array(nx.to_scipy_sparse_array(graph))
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32)


def counts(graph):
    arrays = pattern(graph)
    return analyze(*arrays, minimum_degree_within(*arrays, np.inf), np.inf).counts


def eliminate_literally(graph, order):
    filled = nx.to_numpy_array(graph, dtype=bool)[np.ix_(order, order)]
    for j in range(len(order)):
        below = j + 1 + np.flatnonzero(filled[j + 1 :, j])
        filled[np.ix_(below, below)] = True
    return np.tril(filled, -1)


@pytest.mark.parametrize("seed", range(40))
def test_structure_equals_literal_elimination(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 120))
    graph = nx.gnm_random_graph(size, int(size * rng.uniform(0, 6)), seed=seed)
    arrays = pattern(graph)
    order = minimum_degree_within(*arrays, np.inf)
    assert sorted(order) == list(range(size))
    found = analyze(*arrays, order, np.inf)
    filled = eliminate_literally(graph, found.order)
    assert filled.sum() == eliminate_literally(graph, order).sum()
    squares = float((filled.sum(axis=0) ** 2).sum())
    assert len(analyze(*arrays, order, squares).order) == size
    assert len(analyze(*arrays, order, squares - 1).order) == 0
    for j in range(size):
        expected = np.flatnonzero(filled[:, j]).tolist()
        assert found.counts[j] == len(expected)
        assert found.to_parent[j] == (expected[0] - j if expected else 0)


@pytest.mark.parametrize(
    "graph",
    [
        nx.random_labeled_tree(500, seed=1),
        nx.star_graph(5000),
        nx.windmill_graph(2000, 3),
        nx.complete_graph(200),
        nx.empty_graph(4),
    ],
)
def test_trees_of_cliques_get_no_fill(graph):
    assert counts(graph).sum() == graph.number_of_edges()


def test_a_lattice_gets_far_less_fill_than_its_band():
    assert counts(nx.grid_2d_graph(100, 100)).sum() < 100**3 / 4


def test_gives_up_only_beyond_the_limit():
    graph = nx.random_regular_graph(4, 1000, seed=0)
    squares = float((counts(graph).astype(float) ** 2).sum())
    assert len(minimum_degree_within(*pattern(graph), squares)) == 1000
    assert len(minimum_degree_within(*pattern(graph), 0.8 * squares)) == 0
