import networkx as nx
import numpy as np
import pytest
from scipy.stats import binom

import loopy_dist as ld
from loopy_dist.bond_percolation.binomial import binomial_chances
from tests.reference.percolation import enumerated_largest

P = np.array([0.9, 0, 0.2, 0.5, 1, 0.35, 0.7, 0.05, 0.6, 0.5])  # in no order


@pytest.mark.parametrize("p", [0, 1e-300, 1e-4, 0.3, 1 - 1e-12, 1])
@pytest.mark.parametrize("edges", [0, 1, 40, 10**6])
def test_binomial_chances(edges, p):
    least, chances = binomial_chances(edges, float(p))
    expected = binom.pmf(least + np.arange(len(chances)), edges, p)
    np.testing.assert_allclose(chances, expected, rtol=1e-9, atol=1e-40)


def test_means_equal_enumeration_and_errors_are_honest():
    graph = nx.disjoint_union(nx.lollipop_graph(4, 3), nx.path_graph(3))
    expected, inner = enumerated_largest(graph, P), (P > 0) & (P < 1)
    scores = []
    for seed in range(40):
        result = ld.percolation(graph, P, method="simulation", realizations=500, seed=seed)
        error = np.array([result.giant_fraction, result.mean_cluster_size]) - expected
        np.testing.assert_allclose(error[:, ~inner], 0, atol=1e-12)
        stderr = np.array([result.stderr, result.mean_cluster_size_stderr])
        scores.append(error[:, inner] / stderr[:, inner])
    assert np.abs(np.mean(scores, axis=0)).max() < 4 / np.sqrt(40)
    assert 0.8 < np.std(scores) < 1.2
    assert result.method == "simulation" and not result.exact and result.converged.all()


def test_each_node_of_a_star():
    """The hub's cluster is the largest, unless no edge is kept: then any node's is."""
    result = ld.percolation(nx.star_graph(3), P, realizations=40_000, local=True, max_size=2)
    none = (1 - P) ** 3
    giant = np.array([1 - none, P, P, P]) + none / 4
    np.testing.assert_allclose(result.local_giant_probability, giant, atol=0.01)
    np.testing.assert_allclose(result.local_mean_cluster_size, 1 - giant, atol=0.01)
    np.testing.assert_allclose(result.local_size_distribution[..., 1], 1 - giant, atol=0.01)


def test_nodes_and_sizes_add_up_to_the_totals():
    graph = nx.gnm_random_graph(150, 260, seed=0)
    result = ld.percolation(graph, P, realizations=30, local=True, max_size=75)
    chances, size = result.local_size_distribution, result.local_mean_cluster_size
    for found, expected in [
        (result.local_giant_probability.mean(axis=0), result.giant_fraction),
        (size.mean(axis=0), result.mean_cluster_size),
        (chances.mean(axis=0), result.size_distribution),
        (chances.sum(axis=2), 1 - result.local_giant_probability),
        (chances @ np.arange(76), size),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-11)
    few = ld.percolation(graph, P, realizations=30, local=[90, 4], max_size=75)
    np.testing.assert_allclose(few.local_size_distribution, chances[[90, 4]], atol=1e-12)


def test_tasks_and_workers_change_nothing(processes, monkeypatch):
    graph, options = nx.gnm_random_graph(150, 260, seed=0), {"realizations": 25, "local": True}
    whole = ld.percolation(graph, P, **options)
    monkeypatch.setattr("loopy_dist.bond_percolation.simulation._TASK_SECONDS", 0)
    split = ld.percolation(graph, P, client=processes, **options)
    for name in ("giant_fraction", "stderr", "mean_cluster_size_stderr", "local_mean_cluster_size"):
        np.testing.assert_allclose(getattr(split, name), getattr(whole, name), atol=1e-12)


def test_the_check_is_independent():
    options = {"method": "simulation", "realizations": 400, "check": True}
    result = ld.percolation(nx.karate_club_graph(), [0.2, 0.4], **options)
    gap = np.abs(result.giant_fraction - result.check.giant_fraction)
    assert (gap > 1e-9).all() and (gap < 6 * result.stderr).all()


def test_one_realization_of_no_edges():
    result = ld.percolation(nx.empty_graph(4), [0, 1], realizations=1, local=True, max_size=1)
    np.testing.assert_allclose(result.giant_fraction, 0.25)
    np.testing.assert_allclose(result.size_distribution, [[0, 0.75]] * 2)
    assert np.isnan(result.stderr).all()
