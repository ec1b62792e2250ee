"""The simulation of a graph that has tiles, which no process holds whole."""

import logging
from dataclasses import replace
from functools import partial

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

import loopy_dist as ld
from loopy_dist.bond_percolation import job, simulation, streaming
from loopy_dist.bond_percolation.randomness import SIMULATION, key_of
from loopy_dist.bond_percolation.simulation import Simulation
from loopy_dist.engine import sizing
from loopy_dist.errors import InputError
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import Matrix
from loopy_dist.graph.rows import StoredRows
from tests.graph.tiled import shuffled, tiled

P = np.array([0.5, 0.0, 0.12, 1.0, 0.25])
NODES = 400
PRESENT = np.random.default_rng(0).choice([0, 0.5, 1, 1], NODES)
MODELS = {
    "bonds": {},
    "sites": {"kind": "site"},
    "present": {"present": PRESENT},
    "contacts": {"weights_as": "contacts"},
    "everything": {"weights_as": "probabilities", "kind": "site", "present": PRESENT},
}


@pytest.fixture(scope="module")
def loopy(tmp_path_factory):
    """A weighted matrix with hubs, self-loops and small components, and the same in tiles.

    It has so many edges for each node that the tiles' forests overflow their buffer.
    """
    parts = nx.powerlaw_cluster_graph(NODES - 20, 7, 0.5, seed=0), nx.cycle_graph(15)
    matrix = shuffled(nx.disjoint_union_all([*parts, nx.empty_graph(5)]), weighted=True) / 2
    return matrix, tiled(matrix, tmp_path_factory.mktemp("tiled") / "graph", 200)


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """A random graph that is large enough for its realizations to be alike."""
    tails, heads = np.random.default_rng(0).integers(200_000, size=(2, 400_000))
    matrix = sp.coo_array((np.ones(len(tails)), (tails, heads)), (200_000, 200_000))
    return tiled((matrix + matrix.T) != 0, tmp_path_factory.mktemp("large") / "graph", 100_000)


def splitmix(key, positions):
    bits = key + (np.atleast_1d(positions).astype(np.uint64) + 1) * 0x9E3779B97F4A7C15
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EB
    return bits ^ bits >> 31


def clusters(matrix, key, number, p, kind="bond", weights_as=None, present=1.0):
    """Each node's cluster and its size in one realization, by scipy from the same numbers."""

    def uniform(low, high):
        bits = splitmix(splitmix(key, number), low.astype(np.int64) << 32 | high)
        return ((bits >> 12) + 0.5) / 2**52

    edges, nodes = sp.triu(matrix, 1, "coo"), np.arange(matrix.shape[0])
    is_present = uniform(nodes, nodes) < present * (p if kind == "site" else 1)
    drawn = uniform(edges.row, edges.col)
    if weights_as == "contacts":
        is_kept = drawn > (1 - p) ** edges.data
    else:
        is_kept = drawn < (p * edges.data if weights_as else 1 if kind == "site" else p)
    edges.data = is_kept & is_present[edges.row] & is_present[edges.col]
    edges.eliminate_zeros()
    label = connected_components(edges, directed=False)[1]
    return label, np.bincount(label)[label] * is_present


@pytest.mark.parametrize("model", MODELS)
def test_it_finds_the_clusters_that_scipy_does(model, loopy, monkeypatch):
    (matrix, graph), seeds, count = loopy, [3, 200, 399], 3
    monkeypatch.setattr(streaming, "_CACHED_ENTRIES", 0)
    monkeypatch.setattr(StoredRows, "whole", None)
    options = {"seeds": seeds, "local": True, "max_size": 4, **MODELS[model]}
    found = ld.percolation(graph, P, realizations=count, **options)
    fingerprint = job._fingerprint(Matrix(rows_of_graph(graph)))
    key = key_of({"seed": 0, "fingerprint": fingerprint}, SIMULATION)
    for point, p in enumerate(P):
        drawn = [clusters(matrix, key, number, p, **MODELS[model]) for number in range(count)]
        sizes = np.array([size for _, size in drawn])
        largest = sizes.max(axis=1)
        risk = np.mean([np.isin(label, label[seeds]) & (size > 0) for label, size in drawn], 0)
        same = partial(np.testing.assert_allclose, atol=1e-12)
        same(found.giant_fraction[point], largest.mean() / NODES)
        same(found.stderr[point], largest.std(ddof=1) / NODES / np.sqrt(count))
        same(found.mean_cluster_size[point], (sizes.sum(axis=1) - largest**2).mean() / NODES)
        same(found.outbreak_size[point], risk.sum())
        same(found.local_infection_probability[:, point], risk)
        same(found.local_size_distribution[:, point, 0], (sizes == 0).mean(axis=0))
        if largest.min() > 15:  # otherwise several clusters may tie for the largest
            is_giant = sizes == largest[:, None]
            same(found.local_giant_probability[:, point], is_giant.mean(axis=0))
            same(found.local_mean_cluster_size[:, point], (sizes * ~is_giant).mean(axis=0))
            same(found.size_distribution[point], [(sizes == size).mean() for size in range(5)])


def test_the_buffer_overflows_in_that_graph_and_changes_nothing(loopy, monkeypatch):
    reduced, reduce = [], streaming.reduce_to_forest
    monkeypatch.setattr(
        streaming, "reduce_to_forest", lambda run: reduced.append(len(run.start)) or reduce(run)
    )
    call = partial(ld.percolation, loopy[1], P, realizations=2, local=[7, 300, 2])
    tight, overflows = call(), np.count_nonzero(np.array(reduced) > 1)
    monkeypatch.setattr(streaming, "_BUFFER_EDGES", 100)
    roomy = call()
    assert np.count_nonzero(np.array(reduced) > 1) == overflows > 0
    np.testing.assert_array_equal(tight.mean_cluster_size, roomy.mean_cluster_size)
    np.testing.assert_array_equal(tight.local_giant_probability, roomy.local_giant_probability)


def test_it_agrees_with_the_simulation_in_memory(loopy):
    one, other = (ld.percolation(graph, P, kind="site", realizations=400) for graph in loopy)
    noise = np.hypot(one.stderr, other.stderr)
    assert (abs(one.giant_fraction - other.giant_fraction) <= 4 * noise + 1e-12).all()
    np.testing.assert_allclose(one.stderr, other.stderr, rtol=0.25, atol=1e-12)


def test_processes_and_other_tiles_give_the_same(loopy, processes, tmp_path):
    options = {"realizations": 20, "seeds": [5], "local": [9, 1], **MODELS["everything"]}
    expected = ld.percolation(loopy[1], P, **options)
    found = ld.percolation(tiled(loopy[0], tmp_path / "g", 500), P, client=processes, **options)
    for name in "giant_fraction", "mean_cluster_size", "local_infection_probability":
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-12)


def test_a_few_realizations_suffice_on_a_large_graph(large, monkeypatch):
    for name in "whole", "sections", "indptr", "strength":
        monkeypatch.setattr(StoredRows, name, None)
    p, giant = np.array([0.6, 0.9]), np.ones(2)
    for _ in range(100):  # the theory of a random graph whose mean degree is 4
        giant = 1 - np.exp(-4 * p * giant)
    found = ld.percolation(large, p, accuracy=0.05)
    assert found.method == "simulation"
    assert found.parameters["realizations"] == 8
    assert 0 < found.error < 1e-3
    np.testing.assert_allclose(found.giant_fraction, giant, atol=3e-3)


def test_more_are_drawn_near_the_threshold_up_to_the_limit(large, monkeypatch):
    monkeypatch.setattr(simulation, "_TILED_ACCURATE_SECONDS", 0)
    monkeypatch.setattr(simulation, "_TILED_ACCURATE_LIMIT", 12)
    with pytest.warns(ld.AccuracyWarning, match="after 12 realizations"):
        ld.percolation(large, [0.25], accuracy=0.01)


@pytest.mark.parametrize("kind", ["bond", "site"])
def test_a_bridge_or_hub_that_the_first_realizations_all_have_is_noticed(
    kind, tmp_path, monkeypatch
):
    """At p = 0.95, eight realizations usually agree, and would report almost no noise."""
    if kind == "bond":
        network, exact = nx.barbell_graph(30, 0), 0.95 + 0.05 / 2
    else:
        network, exact = nx.star_graph(3000), 0.95**2
    graph = tiled(network, tmp_path / "graph", 200 if kind == "bond" else 1000)
    monkeypatch.setattr(simulation, "_DEFAULT_SECONDS", (0, 0))  # as on a large graph
    for seed in range(4):
        found = ld.percolation(graph, [0.95], kind=kind, method="simulation", seed=seed)
        assert found.parameters["realizations"] == 100
        assert abs(found.giant_fraction[0] - exact) < 4 * found.error


def test_halves_that_are_seldom_apart_at_a_small_p_are_noticed(tmp_path, monkeypatch):
    """At p = 0.02, 150 edges join two cliques in 95% of the realizations."""
    matrix = sp.lil_array(sp.block_diag([1 - np.eye(500)] * 2))
    matrix[range(150), range(500, 650)] = matrix[range(500, 650), range(150)] = 1
    graph = tiled(matrix.tocsr(), tmp_path / "graph", 60_000)
    monkeypatch.setattr(simulation, "_DEFAULT_SECONDS", (0, 0))
    for seed in range(3):
        found = ld.percolation(graph, [0.02], seed=seed)
        assert found.parameters["realizations"] == 100
        assert found.giant_fraction[0] == pytest.approx(1 - 0.98**150 / 2, abs=0.035)


def test_the_threshold_is_that_of_the_largest_component(tmp_path, monkeypatch):
    """The lattice percolates later than the rest, whose clusters would otherwise hide its peak."""
    others = [nx.random_regular_graph(6, 300, seed=seed) for seed in range(3)]
    matrix = shuffled(nx.disjoint_union_all([nx.grid_2d_graph(25, 25), *others]))
    expected = ld.percolation_threshold(matrix, realizations=100)
    graph = tiled(matrix, tmp_path / "graph", 800)
    monkeypatch.setattr(job, "find_components", None)
    assert ld.percolation_threshold(graph, realizations=100) == pytest.approx(expected, abs=0.02)


def test_the_transition_is_covered(large):
    found = ld.percolation(large, "transition", realizations=2)
    assert 0.1 < found.p[0] < 0.25
    assert found.giant_fraction[-1] == pytest.approx(0.95 * 0.98, abs=0.01)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_message_passing_is_audited_where_the_whole_graph_does_not_fit(loopy, monkeypatch):
    def is_streamed(layout, _):
        return layout.prepare.__self__.streamed is not None

    monkeypatch.setattr(sizing, "fits_whole", is_streamed)
    found = ld.percolation(loopy[1], [0.6], r=0, influence=True)
    assert 0 < found.error < 0.05
    checked = ld.percolation(loopy[1], [0.6], r=0, check=True, realizations=30)
    assert checked.check.giant_fraction == pytest.approx(found.giant_fraction, abs=0.05)
    with pytest.raises(InputError, match="holds the whole graph"):
        ld.percolation(loopy[1], [0.6], method="simulation", influence=True)


def test_the_influence_is_simulated_on_the_whole_graph(tmp_path):
    graph = tiled(nx.path_graph(101), tmp_path / "graph", 30)
    found = ld.percolation(graph, [1], influence=True, realizations=2)
    np.testing.assert_allclose(found.local_influence[:, 0], 51 - abs(np.arange(101) - 50))


def test_weights_are_checked_in_every_tile(loopy, tmp_path, caplog):
    matrix = sp.lil_array(loopy[0])
    matrix[17, 390] = matrix[390, 17] = -3
    with pytest.raises(InputError, match=r"between (17 and 390|390 and 17) has the weight -3"):
        ld.percolation(tiled(matrix.tocsr(), tmp_path / "bad", 200), P, weights_as="contacts")
    plain = tiled(nx.cycle_graph(100), tmp_path / "plain", 30)
    with pytest.raises(InputError, match="is unweighted"):
        ld.percolation(plain, P, weights_as="contacts")
    for graph, is_weighted in (plain, False), (loopy[1], True):
        with caplog.at_level(logging.INFO, "loopy_dist"):
            ld.percolation(graph, P, realizations=1)
        assert ("weights are ignored" in caplog.text) == is_weighted


def test_a_run_that_began_on_the_whole_graph_resumes_on_tiles(loopy, tmp_path, monkeypatch):
    """Earlier releases did so. Their stored tasks have no probes, and must not be used."""
    call, draw = partial(ld.percolation, loopy[1], P, accuracy=0.1), Simulation._draw

    def draw_one_round(self, rows, population, realizations):
        if realizations.start:
            raise RuntimeError("interrupted")
        return draw(self, rows, population, realizations)

    with monkeypatch.context() as patch:
        of = Simulation.of.__func__
        patch.setattr(Simulation, "of", classmethod(lambda *a: replace(of(*a), tiled=None)))
        patch.setattr(simulation, "_TASK_SECONDS", 1e-9)
        patch.setattr(Simulation, "_draw", draw_one_round)
        with pytest.raises(RuntimeError, match="interrupted"):
            call(store=tmp_path / "run")
    monkeypatch.setattr(simulation, "_TASK_SECONDS", 1e-9)
    resumed = call(store=tmp_path / "run")
    np.testing.assert_array_equal(resumed.giant_fraction, call().giant_fraction)
