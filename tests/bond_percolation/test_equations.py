"""Message passing against enumeration, and against the equations written out literally."""

from math import comb

import networkx as nx
import numpy as np
import pytest
from scipy.stats import binom

import loopy_dist as ld
from loopy_dist.bond_percolation.message_passing.sampling import binomial_tails
from tests.reference.percolation import enumerated_sizes, message_passing
from tests.repeats import checkerboard, slow

P = np.array([0, 1e-9, 0.1, 0.3, 0.5, 0.65, 0.8, 0.9, 0.99, 1])


def forest_of_triangles():
    graph = nx.Graph([(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (4, 5), (5, 3), (3, 6), (7, 8)])
    graph.add_node(9)
    return graph


def assert_equals(result, giant, size, distribution, tolerance):
    for found, expected in [
        (result.local_giant_probability, giant),
        (result.local_mean_cluster_size, size),
        (result.local_size_distribution, distribution),
        (result.giant_fraction, giant.mean(axis=0)),
        (result.mean_cluster_size, size.mean(axis=0)),
        (result.size_distribution, distribution.mean(axis=0)),
    ]:
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("blocks", [1, 3])
@pytest.mark.parametrize(
    ("graph", "r"),
    [
        (nx.random_labeled_tree(10, seed=1), 0),
        (nx.empty_graph(3), 1),
        (forest_of_triangles(), 1),
        (nx.lollipop_graph(5, 2), 1),
        (nx.Graph([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2), (3, 4), (4, 5), (5, 6), (6, 3)]), 2),
        (nx.wheel_graph(6), 4),
        (nx.cycle_graph(12), 10),
        (nx.Graph([*nx.cycle_graph(9).edges, (0, 2), (5, 7)]), 7),
    ],
)
def test_exact_graphs_equal_enumeration(graph, r, blocks):
    result = ld.percolation(graph, P, r=r, max_size=len(graph), local=True, blocks=blocks)
    sizes = enumerated_sizes(graph, P)
    assert result.exact and result.converged.all()
    assert_equals(result, 1 - sizes.sum(axis=2), sizes @ np.arange(len(graph) + 1), sizes, 1e-11)


@pytest.mark.parametrize("seed", [*range(5), *map(slow, range(5, 12))])
def test_any_piece_of_ten_edges_is_averaged_exhaustively(seed):
    members = 5 + seed % 5
    graph = nx.random_labeled_tree(members, seed=seed)
    rng = np.random.default_rng(seed)
    absent = list(nx.non_edges(graph))
    graph.add_edges_from(absent[k] for k in rng.permutation(len(absent))[: 11 - members])
    graph.add_edges_from((members, k) for k in rng.choice(members, 2, replace=False).tolist())
    result = ld.percolation(graph, P, r=members, max_size=len(graph), local=True)
    sizes = enumerated_sizes(graph, P)
    assert result.exact
    assert_equals(result, 1 - sizes.sum(axis=2), sizes @ np.arange(len(graph) + 1), sizes, 1e-11)


@pytest.mark.parametrize(
    ("order", "seed"), checkerboard([(0, None), (1, None), (2, None), (2, 5)], [0, 1])
)
def test_long_loops_equal_the_literal_equations(order, seed):
    r, cap = order
    graph = nx.connected_watts_strogatz_graph(18, 4, 0.6, seed=seed)
    graph.remove_edges_from(list(graph.edges)[::5])
    p = [0, 0.1, 0.3, 0.75, 0.9, 1]
    options = {"r": r, "max_neighborhood": cap, "max_size": 5, "tol": 1e-11}
    result = ld.percolation(graph, p, local=True, blocks=1 + seed, **options)
    assert result.converged.all() and not result.exact and result.giant_fraction[-2] > 0.5
    assert_equals(result, *message_passing(graph, p, r, cap, max_size=5), 1e-8)


def test_binomial_tails():
    lengths, p = np.array([1, 40, 10**5]), np.array([0, 1e-300, 1e-4, 0.3, 1 - 1e-12, 1])
    expected = np.concatenate([binom.sf(np.arange(n)[:, None], n, p) for n in lengths])
    np.testing.assert_allclose(binomial_tails(lengths, p), expected, rtol=1e-9, atol=1e-40)


def clique_sizes(n, p):
    """The chance of each cluster size in a complete graph, by Gilbert's recurrence."""
    connected = {}

    def chance(size, nodes):
        return comb(nodes - 1, size - 1) * connected[size] * (1 - p) ** (size * (nodes - size))

    for nodes in range(1, n + 1):
        connected[nodes] = 1 - sum(chance(size, nodes) for size in range(1, nodes)) + 0 * p
    return np.array([0 * p, *(chance(size, n) for size in range(1, n + 1))]).T


def test_six_nodes_are_the_largest_exact_clique():
    result = ld.percolation(nx.complete_graph(6), P, r=1, max_size=6)
    assert result.exact
    np.testing.assert_allclose(result.size_distribution, clique_sizes(6, P), atol=1e-12)


@pytest.mark.parametrize(("n", "many"), [(7, 20_000), (12, 3000)])  # the second's orders are padded
def test_samples_tend_to_the_exhaustive_average(n, many):
    expected, errors = clique_sizes(n, P), []
    for samples in (3, many):
        result = ld.percolation(nx.complete_graph(n), P, samples=samples, max_size=n)
        assert not result.exact and result.converged.all()
        errors.append(np.abs(result.size_distribution - expected).max())
    assert errors[1] < min(1.5e-3, errors[0] / 5)
    np.testing.assert_allclose(result.mean_cluster_size, expected @ np.arange(n + 1), rtol=2e-3)


def test_the_series_of_a_dense_piece_is_the_same_in_any_batch():
    """States that have no chance at any point of a batch are left out; p = 0 keeps them all."""
    graph, p = nx.gnp_random_graph(30, 0.7, seed=0), [0.3, 0.5, 0.9]
    alone, beside_zero = (
        ld.percolation(graph, grid, samples=2, max_size=4, local=True).local_size_distribution
        for grid in (p, [*p, 0])
    )
    assert alone[:, 0, 2].max() > 1e-6
    np.testing.assert_allclose(alone, beside_zero[:, :3], rtol=1e-9, atol=1e-15)


def test_the_series_sums_to_the_values_at_one():
    """The two phases share samples, but no arithmetic."""
    graph = nx.powerlaw_cluster_graph(20, 4, 0.9, seed=0)
    result = ld.percolation(graph, [0.02, 0.7], samples=2, max_size=100, local=True, tol=1e-9)
    assert not result.exact and result.giant_fraction[1] > 0.5
    chances = result.local_size_distribution
    np.testing.assert_allclose(chances.sum(axis=2), 1 - result.local_giant_probability, atol=1e-7)
    np.testing.assert_allclose(chances @ np.arange(101), result.local_mean_cluster_size, atol=1e-6)
