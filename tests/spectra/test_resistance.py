"""Effective resistances against the dense pseudoinverse, closed forms and Foster's theorem."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

import loopy_dist as ld
from loopy_dist.spectra.functions import errors
from tests.graph.tiled import tiled
from tests.spectra.test_entries import assert_truthful, dense, network, sparse_solver  # noqa: F401

METHODS = "auto", "exact", "regions", "kpm"


def exact_resistances(edges, pairs):
    inverse, (u, v) = dense(edges, "inverse", 0, "laplacian"), np.transpose(pairs)
    return inverse[u, u] + inverse[v, v] - 2 * inverse[u, v]


@pytest.mark.parametrize("method", [*METHODS, "sparse"])
def test_all_edges_and_fosters_theorem(method, request):
    if method == "sparse":
        request.getfixturevalue("sparse_solver")
    edges = network(150)
    found = ld.effective_resistance(edges, method=method.replace("sparse", "exact"))
    true = abs(found.resistance / exact_resistances(edges, found.edges) - 1)
    assert (true <= found.edge_error + 1e-9).all() and found.error < 1e-3
    assert edges[*found.edges.T] @ found.resistance == pytest.approx(edges.shape[0] - 4, rel=1e-5)


@pytest.mark.parametrize("method", [*METHODS, "sparse"])
def test_pairs_keep_their_order_and_labels(method, request):
    if method == "sparse":
        request.getfixturevalue("sparse_solver")
    edges, pairs = (
        network(150),
        [(70, 3), (3, 70), (5, 5), (0, 155), (151, 155), (9, 149), (161, 0)],
    )
    graph = nx.relabel_nodes(nx.from_scipy_sparse_array(edges), "n{}".format)
    labels = [[f"n{u}", f"n{v}"] for u, v in pairs]
    found = ld.effective_resistance(graph, labels, method=method.replace("sparse", "exact"))
    expected = exact_resistances(edges, pairs)
    expected[[3, 6]] = np.inf
    np.testing.assert_allclose(found.resistance, expected, rtol=1e-5, atol=1e-12)
    assert found.edges.tolist() == labels and not found.edge_error[[2, 3, 6]].any()
    assert "infinite for 2 between components" in repr(found)


def test_closed_forms(sparse_solver):  # noqa: F811
    tree = nx.random_labeled_tree(5000, seed=0)
    nx.set_edge_attributes(tree, {edge: 1.0 + sum(edge) for edge in tree.edges}, "weight")
    found = ld.effective_resistance(tree)
    assert found.exact and found.error == 0
    np.testing.assert_allclose(found.resistance, 1 / (1 + found.edges.sum(axis=1)), rtol=1e-7)
    torus = ld.effective_resistance(nx.grid_2d_graph(60, 60, periodic=True))
    np.testing.assert_allclose(torus.resistance, (3600 - 1) / 7200)
    ring = ld.effective_resistance(nx.cycle_graph(4000), [(0, 1000), (1, 2001)])
    np.testing.assert_allclose(ring.resistance, [750, 1000])


def test_regions_know_their_errors_on_tiles_and_processes(processes, tmp_path, monkeypatch):
    monkeypatch.setattr("loopy_dist.spectra.functions.inverse.LARGEST_IN_TILE", 100)
    edges = network(800)
    graph = tiled(edges, tmp_path / "tiled.zarr", 700)
    found = ld.effective_resistance(graph, method="regions", accuracy=0.05, client=processes)
    true = abs(found.resistance / exact_resistances(edges, found.edges) - 1)
    degrees = np.diff(edges.indptr)
    assert found.method == "regions" and not found.exact and true.mean() < 0.02
    assert_truthful(found.edge_error, true, np.sqrt(degrees[found.edges].prod(axis=1)))


def test_a_bridge_that_regions_get_wrong_is_found():
    """They ground both halves far away, and so see a second way round."""
    halves = nx.disjoint_union(*(nx.random_regular_graph(8, 1500, seed=k) for k in (0, 1)))
    halves.add_edge(0, 1500)
    found = ld.effective_resistance(halves, method="regions")
    (bridge,) = np.flatnonzero((found.edges == [0, 1500]).all(axis=1))
    assert not found.exact and found.resistance[bridge] == pytest.approx(1, rel=0.01)


def test_one_badly_rounded_edge_is_not_called_exact():
    halves = nx.disjoint_union(nx.grid_2d_graph(60, 60), nx.grid_2d_graph(60, 60))
    halves.add_edge(0, 3600, weight=1e-9)
    found = ld.effective_resistance(halves)
    bridge = found.resistance.argmax()
    assert (
        not found.exact
        and abs(found.resistance[bridge] / 1e9 - 1) <= found.edge_error[bridge] < 0.1
    )


def test_many_pairs_are_sampled(monkeypatch):
    monkeypatch.setattr(errors, "INSTANT_FOR_NODES", 0)
    edges, pairs = (
        network(1200),
        np.random.default_rng(0).integers([0, 600], [600, 1200], (8000, 2)),
    )
    found = ld.effective_resistance(edges, pairs, method="kpm", accuracy=0.03)
    true = abs(found.resistance / exact_resistances(edges, pairs) - 1)
    assert 0.002 < true.mean() < 0.03 and found.error == pytest.approx(true.mean(), rel=0.4)


def test_nothing_to_solve():
    assert ld.effective_resistance(nx.empty_graph(3)).to_pandas().shape == (0, 4)
    found = ld.effective_resistance(nx.empty_graph(3), [(0, 1), (2, 2)])
    assert found.resistance.tolist() == [np.inf, 0] and found.exact


def test_self_loops_carry_no_current():
    edges = sp.csr_array([[-3.0, 2], [2, 5]])
    assert ld.effective_resistance(edges).resistance == pytest.approx([0.5])


def test_saved_submitted_and_loaded(processes, tmp_path):
    graph, pairs = nx.les_miserables_graph(), [("Valjean", "Cosette"), ("Napoleon", "Javert")]
    run = ld.submit(ld.effective_resistance, graph, pairs, client=processes, store=tmp_path / "run")
    found = run.result()
    expected = [nx.resistance_distance(graph, *pair, "weight", False) for pair in pairs]
    found.save(tmp_path / "saved.zarr")
    for loaded in found, ld.load(tmp_path / "run"), ld.load(tmp_path / "saved.zarr"):
        np.testing.assert_allclose(loaded.resistance, expected)
        assert list(map(tuple, loaded.edges)) == pairs and repr(loaded) == repr(found)
    assert found.to_xarray().resistance.source.values.tolist() == ["Valjean", "Napoleon"]
    with pytest.raises(ld.InputError, match=r"differs in .*pairs"):
        ld.effective_resistance(graph, pairs[::-1], store=tmp_path / "run")


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ([(0, 9)], "pairs names 9, which is no node"),
        ((0, 1), r"such as \[\(0, 1\)\], but holds 0"),
        ([(0, 1, 2)], "but holds"),
        ("ab", "must list pairs"),
        ([], "lists no pair"),
    ],
)
def test_bad_pairs(pairs, message):
    with pytest.raises(ld.InputError, match=message):
        ld.effective_resistance(nx.path_graph(4), pairs)


def test_bad_conductances():
    graph = nx.Graph([("a", "b", {"weight": 1}), ("b", "c", {"weight": -2})])
    with pytest.raises(ld.InputError, match="between 'b' and 'c' has the weight -2"):
        ld.effective_resistance(graph)
    with pytest.raises(ld.InputError, match="must be real"):
        ld.effective_resistance(network(60, True))
