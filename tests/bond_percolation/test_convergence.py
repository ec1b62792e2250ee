"""A point is within tol of the least fixed point, or is flagged."""

import warnings
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

import loopy_dist as ld
from loopy_dist.bond_percolation.message_passing import model
from tests.repeats import slow


def cubic_graph(nodes=200):
    return nx.random_regular_graph(3, nodes, seed=0)


def cubic_answer(p):
    branch = np.minimum((1 - p) / p, 1)
    slope = branch**2 / (1 - 2 * p * branch)
    return 1 - branch**3, branch**3 + 3 * p * slope * branch**2


def assert_within(tol, giant, size, true_giant, true_size):
    assert (np.abs(giant - true_giant) <= tol).all()
    assert (np.abs(size - true_size) <= 10 * tol * np.maximum(true_size, 1)).all()


def clustered_graph(seed):
    """Dense cores, chains and small separate loops, each with a threshold of its own."""
    parts = [
        nx.powerlaw_cluster_graph(80, 4, 0.8, seed=seed),
        nx.connected_watts_strogatz_graph(60, 4, 0.1, seed=seed),
        nx.gnm_random_graph(60, 70, seed=seed),
    ]
    graph = nx.disjoint_union_all(parts)
    graph.add_edges_from([(0, 100), (120, 150)])
    return graph.subgraph(max(nx.connected_components(graph), key=len))


@pytest.mark.parametrize("blocks", [1, 3])
@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-7])
def test_cubic_graph_on_both_sides_of_the_threshold(tol, blocks):
    p = np.array([0.1, 0.45, 0.498, 0.4999, 0.5001, 0.502, 0.505, 0.51, 0.55, 0.8, 1])
    result = ld.percolation(cubic_graph(), p, r=0, tol=tol, blocks=blocks)
    assert result.converged.all()
    assert_within(tol, result.giant_fraction, result.mean_cluster_size, *cubic_answer(p))


@pytest.mark.parametrize("tol", [0.1, 1e-4])
def test_a_diverging_size_is_flagged(tol):
    with pytest.warns(ld.ConvergenceWarning):
        result = ld.percolation(cubic_graph(), [0.4, 0.5, 0.6], r=0, tol=tol)
    assert result.converged.tolist() == [True, False, True]
    assert np.isfinite(result.mean_cluster_size).all() and abs(result.giant_fraction[1]) < 1e-4


@pytest.mark.filterwarnings("ignore::loopy_dist.ConvergenceWarning")
@pytest.mark.parametrize("tol", [1e-7, 1e-10, 1e-13])
def test_a_tol_that_rounding_forbids_is_flagged(tol):
    p = 0.5 + np.array([-0.2, -1e-5, -1e-6, 1e-6, 3e-6, 1e-5, 1e-4, 0.2])
    result = ld.percolation(nx.complete_graph(4), p, r=0, tol=tol, max_sweeps=100)
    done, true = result.converged, cubic_answer(np.array([Fraction(value) for value in p]))
    assert done[0] and done[-1]
    found = result.giant_fraction[done], result.mean_cluster_size[done]
    assert_within(tol, *found, *np.array(true, float)[:, done])


def test_samples_that_are_cut_short_do_not_show_in_a_hubs_leaves():
    """The hub is small with a chance of 1e-8, and then so are 50,000 leaves."""
    graph = nx.complete_graph(40)
    graph.add_edges_from(cubic_graph(320).edges)
    leaves = sp.eye_array(320, 1) @ sp.csr_array(np.ones((1, 100_000)))
    graph = ld.read_graph(sp.block_array([[nx.adjacency_matrix(graph), leaves], [leaves.T, None]]))
    result, true = (ld.percolation(graph, 0.52, tol=tol) for tol in (1e-4, 1e-8))
    assert result.converged[0] and true.converged[0]
    found = result.giant_fraction, result.mean_cluster_size
    assert_within(1e-4, *found, true.giant_fraction, true.mean_cluster_size)


@pytest.mark.parametrize("kind", ["bond", "site"])
def test_tiny_messages_of_sampled_pieces_converge(kind):
    """A sample's last state has far less weight than its first, which must not round it away."""
    graph = nx.powerlaw_cluster_graph(150, 5, 0.8, seed=1)
    result = ld.percolation(graph, [0.5, 0.9, 1], r=2, max_neighborhood=25, kind=kind, tol=1e-9)
    assert result.converged.all() and result.sweeps.max() < 50


def test_a_diverging_size_in_a_tiny_component_is_flagged():
    matrix = sp.block_diag([nx.adjacency_matrix(nx.complete_graph(4)), sp.csr_array((10**5,) * 2)])
    with pytest.warns(ld.ConvergenceWarning):
        assert not ld.percolation(matrix, 0.5, r=0, tol=1e-2, max_sweeps=60).converged[0]


def test_a_slow_leak_is_not_taken_for_a_fixed_point():
    """On a ring H = 0 holds at p = 1 only, however slowly it is left just below."""
    with pytest.warns(ld.ConvergenceWarning):
        result = ld.percolation(nx.cycle_graph(50), [0.5, 1 - 1e-12, 1], r=0, max_sweeps=60)
    assert result.converged.tolist() == [True, False, True]
    np.testing.assert_allclose(result.giant_fraction[[0, 2]], [0, 1], atol=1e-4)


def test_a_long_path_is_flagged_until_its_ends_have_met():
    graph = nx.path_graph(300)
    with pytest.warns(ld.ConvergenceWarning):
        assert not ld.percolation(graph, 1, tol=0.1, max_sweeps=100).converged[0]
    result = ld.percolation(graph, 1, r=1)
    assert result.converged[0]
    assert_within(1e-4, result.giant_fraction, result.mean_cluster_size, 0, 300)


@pytest.mark.parametrize(("r", "seed"), [(0, 0), (1, 1), slow(1, 2), (2, 3)])
def test_shortcuts_stay_within_tol_of_plain_iteration(r, seed, monkeypatch):
    graph, p = clustered_graph(seed), np.linspace(0, 1, 24)
    options = {"r": r, "samples": 2, "local": True}
    with monkeypatch.context() as plain, warnings.catch_warnings():
        warnings.simplefilter("ignore", ld.ConvergenceWarning)
        weights = model.mixing_weights
        plain.setattr(model, "mixing_weights", lambda history, on: weights(history, on & False))
        plain.setattr(model, "_SLACK", 0)
        true = ld.percolation(graph, p, tol=1e-8, max_sweeps=600, **options)
    known = true.converged
    assert known.sum() >= 20
    for tol, blocks in [(1e-2, 1), (1e-4, 1), (1e-4, 4)]:
        result = ld.percolation(graph, p, tol=tol, blocks=blocks, **options)
        assert result.converged.all() and result.sweeps.sum() < true.sweeps.sum() / 2
        giant = np.abs(result.local_giant_probability - true.local_giant_probability).mean(axis=0)
        size = np.abs(result.local_mean_cluster_size - true.local_mean_cluster_size).mean(axis=0)
        assert (giant <= tol)[known].all()
        assert (size <= 10 * tol * np.maximum(true.mean_cluster_size, 1))[known].all()


def test_tol_holds_for_a_single_wanted_node():
    graph = nx.disjoint_union(nx.petersen_graph(), nx.empty_graph(20_000))
    p = np.array([0.45, 0.55, 0.7])
    result = ld.percolation(graph, p, r=0, local=[3])
    giant, size = result.local_giant_probability[0], result.local_mean_cluster_size[0]
    assert_within(1e-4, giant, size, *cubic_answer(p))


def test_more_sweeps_carry_on_a_flagged_point(tmp_path):
    p, options = np.array([0.502, 0.9]), {"r": 0, "max_size": 4, "store": tmp_path / "run.zarr"}
    with pytest.warns(ld.ConvergenceWarning):
        ld.percolation(cubic_graph(), p, max_sweeps=15, **options)
    result = ld.percolation(cubic_graph(), p, **options)
    assert result.converged.all()
    assert_within(1e-4, result.giant_fraction, result.mean_cluster_size, *cubic_answer(p))
    np.testing.assert_allclose(result.size_distribution[:, 2], 3 * p * (1 - p) ** 4)
