"""Sites, weights, presence and seeds against enumeration of all edge and node states."""

import itertools

import networkx as nx
import numpy as np
import pytest

import loopy_dist as ld
from loopy_dist.bond_percolation.message_passing import planning
from tests.reference.epidemics import enumerate_states
from tests.repeats import slow

P = np.array([0.3, 0, 1e-9, 0.1, 0.5, 0.65, 0.8, 0.99, 1])
MODELS = [
    {"kind": kind, "weights_as": weights_as, "present": present}
    for kind, weights_as, present in itertools.product(
        ["bond", "site"], [None, "contacts", "probabilities"], [None, {0: 0.7, 2: 0.4, 5: 0}]
    )
]
ALL_AT_ONCE = MODELS[-3]


def weighted(graph, seed=0):
    graph, rng = nx.Graph(graph), np.random.default_rng(seed)
    nx.set_edge_attributes(graph, {edge: rng.uniform(0.3, 1) for edge in graph.edges}, "weight")
    return graph


def name_of(model):
    return f"{model['kind']}-{model['weights_as']}-{bool(model['present'])}"


TRIANGLES = weighted([(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (4, 5), (5, 3), (6, 7)])
SQUARES = weighted([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2), (3, 4), (4, 5), (5, 6), (6, 3)])
TREE = weighted(nx.random_labeled_tree(8, seed=1))


def assert_equals_enumeration(graph, r, model, seeds=(1, 4), **where):
    size = len(graph)
    result = ld.percolation(graph, P, r=r, max_size=size, local=True, seeds=seeds, **model, **where)
    sizes, risk, _ = enumerate_states(graph, P, seeds, **model)
    assert result.exact and result.converged.all()
    for found, expected in [
        (result.local_size_distribution, sizes),
        (result.size_distribution, sizes.mean(axis=0)),
        (result.local_mean_cluster_size, sizes @ np.arange(size + 1)),
        (result.mean_cluster_size, sizes.mean(axis=0) @ np.arange(size + 1)),
        (result.local_giant_probability, 0),
        (result.local_infection_probability, risk),
        (result.outbreak_size, risk.sum(axis=0)),
    ]:
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("model", MODELS, ids=name_of)
@pytest.mark.parametrize(
    ("graph", "r", "blocks"), [slow(TREE, 0, 2), (TRIANGLES, 1, 3), (SQUARES, 2, 1)]
)
def test_every_combination_equals_enumeration(graph, r, blocks, model):
    assert_equals_enumeration(graph, r, model, blocks=blocks)


@pytest.mark.parametrize("model", [MODELS[0], MODELS[6], ALL_AT_ONCE], ids=name_of)
def test_on_worker_processes(processes, model):
    assert_equals_enumeration(SQUARES, 2, model, client=processes, blocks=3)


@pytest.mark.parametrize("seed", range(6))
def test_pieces_full_of_cycles_are_averaged_exactly(seed):
    graph = weighted(nx.gnm_random_graph(7, 11, seed=seed), seed)
    assert_equals_enumeration(graph, 5, [MODELS[6], MODELS[3], ALL_AT_ONCE][seed % 3])


@pytest.mark.parametrize(
    ("graph", "r", "model"),
    [
        (nx.complete_bipartite_graph(4, 4), 2, MODELS[7]),
        (nx.circular_ladder_graph(5), 8, MODELS[2]),
        (nx.circular_ladder_graph(5), 8, MODELS[3]),
    ],
)
def test_samples_have_no_bias(graph, r, model):
    graph, size = weighted(graph), len(graph)
    options = {"r": r, "samples": 8000, "max_size": size, "local": True, "seeds": [1]}
    result = ld.percolation(graph, P, **options, **model)
    sizes, risk, _ = enumerate_states(graph, P, [1], **model)
    assert not result.exact
    np.testing.assert_allclose(result.local_size_distribution, sizes, atol=0.02)
    np.testing.assert_allclose(result.local_infection_probability, risk, atol=0.02)
    own_mean = result.local_size_distribution @ np.arange(size + 1)
    np.testing.assert_allclose(result.local_mean_cluster_size, own_mean, atol=1e-6)


def test_a_clique_of_sites_needs_no_samples():
    assert_equals_enumeration(nx.complete_graph(13), 1, MODELS[7])


@pytest.mark.parametrize("model", MODELS, ids=name_of)
def test_the_simulation_agrees_with_enumeration(model):
    options = {"realizations": 20_000, "max_size": 7, "local": True, "seeds": [1, 4]}
    result = ld.percolation(SQUARES, P, **options, **model)
    sizes, risk, largest = enumerate_states(SQUARES, P, [1, 4], **model)
    assert (abs(result.giant_fraction - largest / 7) <= 4.5 * result.stderr + 1e-4).all()
    gap = abs(result.outbreak_size - risk.sum(axis=0))
    assert (gap <= 4.5 * result.outbreak_size_stderr + 1e-3).all()
    np.testing.assert_allclose(result.local_infection_probability, risk, atol=0.016)
    np.testing.assert_allclose(result.local_size_distribution[..., 0], sizes[..., 0], atol=0.016)
    assert (result.local_size_distribution <= sizes + 0.016).all()
    np.testing.assert_allclose(
        result.local_size_distribution.mean(axis=0), result.size_distribution
    )
    np.testing.assert_allclose(result.size_distribution.sum(axis=1) + result.giant_fraction, 1)
    np.testing.assert_allclose(result.size_distribution @ np.arange(8), result.mean_cluster_size)
    np.testing.assert_allclose(result.local_giant_probability.mean(axis=0), result.giant_fraction)


def test_a_small_component_with_a_long_loop_is_simulated_with_its_chances():
    ring = weighted(nx.cycle_graph(6))
    graph = nx.disjoint_union(ring, nx.path_graph(60))
    result = ld.percolation(graph, P, r=1, local=list(ring), seeds=[1], blocks=2, **ALL_AT_ONCE)
    sizes, risk, _ = enumerate_states(ring, P, [1], **ALL_AT_ONCE)
    np.testing.assert_allclose(result.local_infection_probability, risk, atol=0.016)
    np.testing.assert_allclose(result.outbreak_size, risk.sum(axis=0), atol=0.05)
    np.testing.assert_allclose(result.local_mean_cluster_size, sizes @ np.arange(7), atol=0.06)
    influence = ld.percolation(graph, P, r=1, seeds=[1], influence=True).local_influence
    without = enumerate_states(ring, P, [1], present={0: 0}).risk.sum(axis=0)
    whole = enumerate_states(ring, P, [1]).risk.sum(axis=0)
    np.testing.assert_allclose(influence[0], whole - without, atol=0.06)


def test_results_do_not_depend_on_the_blocks():
    graph = weighted(nx.powerlaw_cluster_graph(300, 4, 0.8, seed=1))
    options = {"seeds": [5, 200], "influence": True, "tol": 1e-9, **ALL_AT_ONCE}
    one, three = (ld.percolation(graph, [0.2, 0.8], blocks=n, **options) for n in (1, 3))
    for name in ("local_giant_probability", "local_infection_probability", "local_influence"):
        np.testing.assert_allclose(getattr(one, name), getattr(three, name), atol=1e-6)


def test_a_hubs_messages_share_their_products(monkeypatch):
    """With sites, each of a wheel's 1,000 messages is a product of about as many parts."""
    plans, plan_parts = [], planning.plan_parts

    def kept(*arguments):
        plans.append(plan_parts(*arguments))
        return plans[-1]

    monkeypatch.setattr(planning, "plan_parts", kept)
    ld.percolation(nx.wheel_graph(1001), [0.5], r=1, kind="site", blocks=1)
    assert 1000 < plans[0]["most_factors"] < 25_000
