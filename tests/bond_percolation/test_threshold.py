"""The threshold against the non-backtracking matrix, closed forms and the giant fraction."""

import math

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import eigs

import loopy_dist as ld
from tests.bond_percolation.test_unequal_chances import MODELS, TRIANGLES, name_of, weighted

pytestmark = pytest.mark.filterwarnings("ignore::loopy_dist.AccuracyWarning")


def non_backtracking_eigenvalue(adjacency):
    """By the Ihara-Bass formula."""
    edges = sp.csr_array(adjacency != 0).astype(float)
    identity = sp.eye_array(edges.shape[0])
    matrix = sp.block_array(
        [[edges, identity - sp.diags_array(edges.sum(axis=1))], [identity, None]]
    )
    return eigs(matrix, 1, which="LR", v0=np.arange(matrix.shape[0]) + 1.0)[0][0].real


@pytest.mark.parametrize("blocks", [1, 3])
@pytest.mark.parametrize(
    "graph",
    [
        nx.barabasi_albert_graph(500, 2, seed=0),
        nx.complete_bipartite_graph(3, 8),
        nx.gnm_random_graph(400, 300, seed=1),
    ],
)
def test_order_zero_is_one_over_the_non_backtracking_eigenvalue(graph, blocks):
    expected = 1 / non_backtracking_eigenvalue(nx.adjacency_matrix(graph))
    assert ld.percolation_threshold(graph, r=0, blocks=blocks) == pytest.approx(expected, rel=2e-6)


def test_a_real_network(data):
    graph = ld.read_graph(data / "graphs" / "PGPgiantcompo.graph")
    expected = 1 / non_backtracking_eigenvalue(graph.matrix)
    assert ld.percolation_threshold(graph, r=0) == pytest.approx(expected, rel=2e-6)


def test_two_triangles_at_each_node(processes):
    graph = nx.line_graph(nx.heawood_graph())
    (expected,) = (p for p in np.roots([-2, 2, 2, -1]) if 0 < p < 1)  # 2 (p + p² − p³) = 1
    found = ld.percolation_threshold(graph, r=1, client=processes, blocks=2)
    assert found == pytest.approx(expected, rel=2e-6)
    assert ld.percolation_threshold(graph, r=1, kind="site") == pytest.approx(0.5, rel=2e-6)


@pytest.mark.parametrize("model", [MODELS[0], MODELS[2], MODELS[5], MODELS[7]], ids=name_of)
def test_the_giant_cluster_appears_there(model):
    graph = weighted(nx.powerlaw_cluster_graph(400, 2, 0.3, seed=1))
    options = model | {"max_neighborhood": 10}
    threshold = ld.percolation_threshold(graph, **options)
    grid = threshold * np.array([0.99, 1.01])
    below, above = ld.percolation(
        graph, grid, tol=1e-7, max_sweeps=10_000, **options
    ).giant_fraction
    assert below < 1e-6 < 1e-4 < above


def test_a_giant_cluster_may_never_appear():
    assert ld.percolation_threshold(TRIANGLES, r=1) == math.inf
    assert ld.percolation_threshold(nx.empty_graph(3), r=1) == math.inf
    assert ld.percolation_threshold(nx.petersen_graph(), r=1, present=np.full(10, 0.4)) == math.inf
    assert ld.percolation_threshold(nx.petersen_graph(), r=1, present=np.zeros(10)) == math.inf


def test_a_threshold_that_could_mislead_gets_a_note(caplog):
    assert ld.percolation_threshold(nx.complete_graph(9), r=1) == math.inf
    assert "try r=0" in caplog.text
    sparse, dense = nx.random_regular_graph(3, 200, seed=0), nx.random_regular_graph(6, 50, seed=0)
    assert ld.percolation_threshold(nx.disjoint_union(sparse, dense), r=0) == pytest.approx(0.2)
    assert "50 nodes in all" in caplog.text


def test_a_store_keeps_the_threshold(tmp_path):
    found = ld.percolation_threshold(nx.petersen_graph(), r=1, store=tmp_path)
    assert found == pytest.approx(0.5) and ld.load(tmp_path) == ld.Run(tmp_path).result() == found


def test_too_few_sweeps_warn():
    with pytest.warns(ld.ConvergenceWarning):
        ld.percolation_threshold(nx.barabasi_albert_graph(500, 2, seed=0), max_sweeps=3)
