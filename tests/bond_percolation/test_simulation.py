import networkx as nx
import numpy as np
import pytest

import loopy_dist as ld
from tests.reference.epidemics import enumerate_states
from tests.reference.percolation import enumerated_largest
from tests.repeats import checkerboard

P = np.array([0.9, 0, 0.2, 0.5, 1, 0.35, 0.7, 0.05, 0.6, 0.5])  # in no order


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


def _weighted_graph():
    """A square with a triangle on one corner and a tail on another, and an edge apart."""
    graph = nx.Graph()
    edges = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 4), (4, 1), (2, 5), (6, 7)]
    weights = [0.9, 0.4, 1.0, 0.7, 0.3, 0.8, 0.6, 0.5]
    graph.add_weighted_edges_from((*edge, w) for edge, w in zip(edges, weights, strict=True))
    return graph


@pytest.mark.parametrize(
    ("chances", "seeds"),
    checkerboard(
        [
            {},
            {"kind": "site"},
            {"weights_as": "contacts"},
            {"present": {0: 0.5, 2: 0, 5: 0.8}},
            {"kind": "site", "weights_as": "probabilities", "present": {2: 0.4, 3: 0}},
        ],
        [None, [5], [4, 3, 7]],
    ),
)
def test_influence_and_risk_equal_enumeration(chances, seeds):
    """Each mean is linear in a node's own chance, so its derivative is a difference."""
    graph, p, count = _weighted_graph(), [0.8, 0.3, 1.0], 60_000

    def enumerated(**present):
        own = chances.get("present", {}) | {int(node): one for node, one in present.items()}
        return enumerate_states(graph, p, seeds or (), **chances | {"present": own})

    def size(states):
        return states.risk.sum(axis=0) if seeds else states.largest

    result = ld.percolation(graph, p, influence=True, seeds=seeds, realizations=count, **chances)
    expected = [
        size(enumerated(**{str(node): 1})) - size(enumerated(**{str(node): 0})) for node in graph
    ]
    gap = np.abs(result.local_influence - expected)
    assert (gap <= 4.5 * result.local_influence_stderr + 1e-4).all()
    assert result.local_influence_stderr.max() < 0.015
    states = enumerated()
    np.testing.assert_allclose(result.giant_fraction, states.largest / len(graph), atol=0.005)
    if seeds:
        np.testing.assert_allclose(result.local_infection_probability, states.risk, atol=0.01)
        np.testing.assert_allclose(result.outbreak_size, size(states), atol=0.04)


@pytest.mark.parametrize(("graph_seed", "seeds"), checkerboard(range(4), [None, [3, 50, 199]]))
def test_influence_equals_removing_or_adding_each_node(graph_seed, seeds):
    """With all edges kept and each node certainly present or absent, nothing is random."""
    graph = nx.gnm_random_graph(200, 150 + 40 * graph_seed, seed=graph_seed)
    absent = set(range(graph_seed, 200, 11))

    def size(nodes):
        clusters = list(nx.connected_components(graph.subgraph(nodes)))
        if seeds:
            return sum(len(cluster) for cluster in clusters if cluster & set(seeds))
        return max(map(len, clusters))

    kept = set(graph) - absent
    expected = [size(kept | {node}) - size(kept - {node}) for node in graph]
    present = dict.fromkeys(absent, 0)
    result = ld.percolation(graph, [1], influence=True, seeds=seeds, present=present)
    np.testing.assert_array_equal(result.local_influence[:, 0], expected)


def test_a_long_grid_gives_the_influence_of_its_single_points(monkeypatch):
    monkeypatch.setattr("loopy_dist.bond_percolation.simulation._CHEAP_SECONDS", 0)
    graph, p = nx.powerlaw_cluster_graph(200, 2, 0.7, seed=1), np.linspace(0.3, 0.9, 30)
    whole = ld.percolation(graph, p, influence=True)
    single = ld.percolation(graph, p[[12]], influence=True, seed=1)
    gap = whole.local_influence[:, 12] - single.local_influence[:, 0]
    noise = np.hypot(whole.local_influence_stderr[:, 12], single.local_influence_stderr[:, 0])
    assert 0.7 < np.std(gap / noise) < 1.3


@pytest.mark.parametrize("accuracy", [None, 0.003])
def test_the_noise_reaches_the_accuracy(accuracy):
    result = ld.percolation(nx.karate_club_graph(), seeds=[11], accuracy=accuracy)
    assert 3 * result.stderr.max() <= (accuracy or 0.01)
    assert (result.outbreak_size_stderr / result.outbreak_size).max() <= (accuracy or 0.01)
