"""Small components with long loops, against enumeration."""

import json
import warnings

import networkx as nx
import numpy as np
import pytest

import loopy_dist as ld
from loopy_dist.engine import sizing
from loopy_dist.graph.rows import StoredRows
from tests.graph.tiled import tiled
from tests.reference.percolation import enumerated_sizes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

P = np.array([0.2, 0.8, 0.98, 1])
HEXAGON = nx.cycle_graph(6)
THETA = nx.Graph([*nx.cycle_graph(8).edges, (0, 4)])


def mean_sizes(graph):
    return enumerated_sizes(graph, P) @ np.arange(len(graph) + 1)


@pytest.mark.parametrize(
    ("small", "copies", "nodes", "options"),
    [
        (HEXAGON, 500, 2000, {}),
        (HEXAGON, 500, 200, {}),  # the largest component has few of the edges
        (THETA, 100, 1000, {"r": 2}),
        (nx.complete_graph(3), 100, 1000, {"r": 0}),
        (nx.complete_graph(5), 50, 1000, {"max_neighborhood": 3}),
        (nx.complete_bipartite_graph(3, 3), 50, 1000, {}),
        (nx.wheel_graph(6), 50, 1000, {}),
    ],
)
def test_small_components_beside_a_large_one(small, copies, nodes, options):
    large = nx.random_regular_graph(3, nodes, seed=0)
    graph = nx.disjoint_union_all([large, *[small] * copies])
    result, alone = (ld.percolation(one, P, **{"r": 1} | options) for one in (graph, large))
    size = nodes * alone.mean_cluster_size + copies * mean_sizes(small).sum(axis=0)
    np.testing.assert_allclose(result.mean_cluster_size, size / len(graph), rtol=0.005)
    giant = alone.giant_fraction * nodes / len(graph)
    np.testing.assert_allclose(result.giant_fraction, giant, atol=2e-4)
    assert not result.exact and f"{copies * len(small):,} nodes in small" in repr(result)


@pytest.mark.parametrize(
    ("small", "copies"), [(HEXAGON, 2), (HEXAGON, 300), (THETA, 10), (THETA, 300)]
)
def test_small_components_alone(small, copies):
    result = ld.percolation(nx.disjoint_union_all([small] * copies), P, r=1, blocks=2)
    np.testing.assert_allclose(result.mean_cluster_size, mean_sizes(small).mean(axis=0), rtol=0.01)
    assert not result.giant_fraction.any() and result.converged.all()


def test_components_that_the_order_solves_stay_exact():
    result = ld.percolation(nx.disjoint_union_all([HEXAGON] * 20), P, r=4)
    assert result.exact
    np.testing.assert_allclose(result.mean_cluster_size, mean_sizes(HEXAGON)[0], rtol=1e-11)


def test_each_node_is_right_and_the_same_on_any_workers(processes, tmp_path):
    parts = [THETA, nx.random_regular_graph(3, 200, seed=0), nx.path_graph(3), HEXAGON]
    graph = nx.disjoint_union_all(parts)
    options = {"local": [213, 1, 50, 0, 209], "max_size": 8, "tol": 1e-9}
    result = ld.percolation(graph, P, **options)
    theta, path, hexagon = (enumerated_sizes(parts[k], P) for k in (0, 2, 3))
    for place, expected in [(0, hexagon[2]), (1, theta[1]), (3, theta[0]), (4, path[1])]:
        sizes = np.arange(expected.shape[1])
        found = result.local_size_distribution[place]
        np.testing.assert_allclose(found[:, sizes], expected, atol=0.014)  # 4 standard errors
        np.testing.assert_allclose(result.local_mean_cluster_size[place], expected @ sizes, 0.01)
    spread = ld.percolation(graph, P, blocks=3, client=processes, store=tmp_path, **options)
    for name in ("local_giant_probability", "local_size_distribution", "size_distribution"):
        np.testing.assert_allclose(getattr(spread, name), getattr(result, name), atol=1e-7)


@pytest.mark.parametrize("blocks", [1, 3])
def test_a_hexagon_that_an_absent_node_cuts_off(blocks):
    graph = nx.disjoint_union(HEXAGON, nx.random_regular_graph(3, 200, seed=0))
    nx.add_path(graph, [0, 206, 6])
    options = {"present": {206: 0}, "local": True, "max_size": 6, "blocks": blocks}
    result = ld.percolation(graph, P, r=1, **options)
    np.testing.assert_allclose(result.local_mean_cluster_size[:6], mean_sizes(HEXAGON), rtol=0.01)
    assert not result.local_giant_probability[:6].any()
    for name in "mean_cluster_size", "size_distribution":
        mean = np.mean(getattr(result, f"local_{name}"), axis=0)
        np.testing.assert_allclose(getattr(result, name), mean, atol=1e-9)


def test_influence_stays_possible_as_nodes_are_removed_in_rounds(data):
    graph = ld.read_graph(data / "graphs" / "PGPgiantcompo.graph")
    present = np.ones(len(graph.nodes))
    for _ in range(4):
        with warnings.catch_warnings(action="ignore"):  # the audit finds the usual bias
            result = ld.percolation(graph, 0.98, r=1, influence=True, present=present)
        influence = result.local_influence[:, 0]
        assert influence.max() <= len(present) * result.giant_fraction[0]
        present[np.argsort(-influence * present)[:200]] = 0


@pytest.mark.parametrize("is_connected", [False, True])
def test_a_store_from_before_the_simulations_gives_a_warning(tmp_path, caplog, is_connected):
    graph = nx.petersen_graph()
    graph = graph if is_connected else nx.disjoint_union(graph, HEXAGON)
    first = ld.percolation(graph, 0.1, r=1, store=tmp_path)
    ld.percolation(graph, 0.1, r=1, store=tmp_path)
    assert "earlier version" not in caplog.text
    root = json.loads((tmp_path / "zarr.json").read_text())
    for name in "revision", "fingerprint":  # which release 0.1.0 did not store
        del root["attributes"]["settings"][name]
    (tmp_path / "zarr.json").write_text(json.dumps(root))
    again = ld.percolation(graph, 0.1, r=1, check=True, store=tmp_path)
    assert again.mean_cluster_size == first.mean_cluster_size and again.check is not None
    assert ("earlier version" in caplog.text) != is_connected


def test_a_disconnected_saved_graph_is_never_loaded_whole(tmp_path, monkeypatch):
    graph = nx.disjoint_union_all([nx.random_regular_graph(3, 600, seed=0), *[HEXAGON] * 50])
    expected = ld.percolation(graph, P, r=1)
    saved = tiled(graph, tmp_path / "graph.zarr", 200)
    monkeypatch.setattr(StoredRows, "whole", None)
    monkeypatch.setattr(sizing, "fits_whole", lambda *_: False)  # the audit holds the graph
    found = ld.percolation(saved, P, r=1, blocks=3)
    np.testing.assert_allclose(found.giant_fraction, expected.giant_fraction, atol=1e-3)
    np.testing.assert_allclose(found.mean_cluster_size, expected.mean_cluster_size, rtol=0.01)
