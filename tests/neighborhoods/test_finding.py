import networkx as nx
import numpy as np
import pytest

import loopy_dist as ld
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import Matrix
from loopy_dist.neighborhoods.cost import estimate
from loopy_dist.neighborhoods.pieces import find_pieces
from tests.reference.neighborhoods import neighborhoods


def matrix_of(graph):
    return Matrix(rows_of_graph(ld.read_graph(graph)))


def found_edges(graph, nodes, r, cap):
    pieces, _ = find_pieces(matrix_of(graph), nodes, r, cap)
    keys = np.split(pieces.key, pieces.key_start[1:-1])
    return [{frozenset(divmod(int(key), 2**32)) for key in own} for own in keys]


@pytest.mark.parametrize("r", range(9))
def test_edges_are_those_of_short_simple_cycles(r):
    for seed in range(25):
        rng = np.random.default_rng([seed, r])
        size = int(rng.integers(6, 26))
        graph = nx.gnm_random_graph(size, int(size * rng.uniform(1, 1.7)), seed=seed)
        cap = [None, int(rng.integers(2, 12))][seed % 2]
        nodes = np.arange(size) if seed % 3 else np.sort(rng.choice(size, 2, replace=False))
        expected = neighborhoods(graph, r, cap)
        assert found_edges(graph, nodes, r, cap) == [expected[node] for node in nodes]


@pytest.mark.parametrize("r", [1, 2, 3])
def test_hubs_whose_rows_are_searched(r):
    graph = nx.windmill_graph(40, 3)
    graph.add_edges_from([(1, 3), (5, 100), (100, 7)])
    graph = nx.convert_node_labels_to_integers(graph)
    expected = neighborhoods(graph, r)
    assert found_edges(graph, np.arange(len(graph)), r, None) == list(expected.values())


def test_any_order_takes_polynomial_time():
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(12, 12))
    everything = {frozenset(edge) for edge in graph.edges}
    assert found_edges(graph, np.array([0, 77]), 10**12, None) == [everything] * 2


def test_the_sample_estimates_the_whole():
    matrix = matrix_of(nx.powerlaw_cluster_graph(3000, 3, 0.6, seed=1))
    pieces, _ = find_pieces(matrix, np.arange(matrix.size), 2, None)
    size = estimate(matrix, 2, None)
    assert size.messages == pytest.approx(len(pieces.member_node), rel=0.3)
    assert size.edges == pytest.approx(len(pieces.key), rel=0.3)


@pytest.mark.parametrize(
    ("r", "messages", "nodes", "edges"), [(1, 48_632, 205, 2_483), (2, 118_508, 480, 3_308)]
)
def test_sizes_on_pgp(data, r, messages, nodes, edges):
    matrix = matrix_of(data / "graphs/PGPgiantcompo.graph")
    pieces, _ = find_pieces(matrix, np.arange(matrix.size), r, None)
    assert len(pieces.member_node) == messages
    assert (np.diff(pieces.slot_start).max(), np.diff(pieces.key_start).max()) == (nodes, edges)


def test_the_estimate_counts_the_edges_that_messages_compare():
    """On a ring within the order, every node tells every other one about every edge."""
    size = estimate(matrix_of(nx.cycle_graph(200)), 200, None)
    assert size.compared_edges == pytest.approx(200 * 199 * 200)
