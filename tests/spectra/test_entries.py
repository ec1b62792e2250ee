"""Every node and edge of a matrix function, and their errors, against dense linear algebra."""

import warnings
from functools import cache
from itertools import starmap

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

import loopy_dist as ld
from loopy_dist.spectra import choose
from loopy_dist.spectra.functions import errors, job, sampling
from loopy_dist.spectra.functions.posterior import posterior_gaps
from tests.graph.tiled import tiled
from tests.repeats import slow

FUNCTIONS = {
    "heat": lambda values, t: np.exp(-t * values),
    "exp": lambda values, t: np.exp(t * values),
    "inverse": lambda values, t: 1 / np.where(abs(values + t) < 1e-9, np.inf, values + t),
    "log": lambda values, t: np.log(np.where(abs(values + t) < 1e-9, 1, values + t)),
    "count": lambda values, t: 1.0 * (values < t),
}


@cache
def network(nodes, is_complex=False):
    """A weighted graph with hubs and triangles, beside a path, a clique and an isolated node."""
    parts = nx.powerlaw_cluster_graph(nodes, 3, 0.6, seed=0), nx.path_graph(7), nx.complete_graph(4)
    graph = nx.disjoint_union_all([*parts, nx.empty_graph(1)])
    upper, random = sp.triu(nx.adjacency_matrix(graph)).tocsr(), np.random.default_rng(0)
    upper = upper.astype(complex if is_complex else float)
    upper.data *= random.uniform(0.5, 2, upper.nnz)
    if is_complex:
        upper.data *= np.exp(1j * random.uniform(0, 1, upper.nnz))
    return sp.csr_array(upper + upper.T.conj())


def dense(edges, f, t, matrix):
    whole = edges.toarray()
    if matrix != "adjacency":
        strength = abs(whole).sum(axis=1)
        whole = np.diag(strength) - whole
        if matrix == "normalized-laplacian":
            roots = np.sqrt(np.where(strength > 0, strength, 1))
            whole /= np.outer(roots, roots)
    values, vectors = np.linalg.eigh(whole)
    return (vectors * FUNCTIONS[f](values, t)) @ vectors.conj().T


def true_errors(found, exact, point=0):
    """Those of the nodes and of the edges, as `.local_error` and `.edge_error` define them."""
    diagonal = exact.diagonal().real
    sizes = np.maximum(abs(diagonal), 1e-3 * abs(diagonal).mean())
    of_nodes = abs(found.diagonal[:, point] - diagonal) / sizes
    if found.edges is None:
        return of_nodes, None
    u, v = found.edges.T
    return of_nodes, abs(found.edge_values[:, point] - exact[u, v]) / np.sqrt(sizes[u] * sizes[v])


def assert_truthful(stated, true, degrees, values=None):
    """Within a factor of 3 in each class of degree and at both extremes, above 0.3%."""
    classes = np.log2(np.maximum(degrees, 1.5) / 1.5).astype(int)
    groups = [classes == k for k in np.unique(classes) if (classes == k).sum() >= 10]
    if values is not None:
        groups += [np.argsort(values)[:100], np.argsort(values)[-100:]]
    for own in groups:
        said, seen = stated[own].mean(), true[own].mean()
        assert seen <= 0.003 or seen / 3 <= said <= 3 * seen
    assert true.mean() / 3 <= stated.mean() <= max(3 * true.mean(), 0.003)


@pytest.fixture
def sparse_solver(monkeypatch):
    """Make the exact method eliminate, though the matrix is small."""
    monkeypatch.setattr(choose, "_DENSE_ANYWAY", 0)
    monkeypatch.setattr("loopy_dist.spectra.exact._SECONDS_FOR_NO_KERNELS", 0)


CASES = [
    (False, "heat", 1, "laplacian"),
    (False, "inverse", 0, "laplacian"),
    (False, "inverse", 0, "normalized-laplacian"),
    (False, "inverse", 0.3, "laplacian"),
    (False, "log", 0, "laplacian"),
    (True, "exp", 0.5, "adjacency"),
    (True, "inverse", 0.2, "laplacian"),
]


@pytest.mark.parametrize("route", ["dense", "sparse", "kpm"])
@pytest.mark.parametrize(("is_complex", "f", "t", "matrix"), CASES)
def test_all_edges_without_an_approximation(is_complex, f, t, matrix, route, request):
    if route == "sparse":
        request.getfixturevalue("sparse_solver")
    edges = network(60 if route == "kpm" else 200, is_complex)
    method = "kpm" if route == "kpm" else "exact"
    found = ld.matrix_function(edges, f, t, matrix=matrix, method=method, edges=True)
    np.testing.assert_array_equal(found.edges, np.argwhere(np.triu(edges.toarray())))
    assert found.exact == (route != "kpm") and np.iscomplexobj(found.edge_values) == is_complex
    of_nodes, of_edges = true_errors(found, dense(edges, f, t, matrix))
    assert (of_nodes <= found.local_error[:, 0] + 1e-8).all()
    assert (of_edges <= found.edge_error[:, 0] + 1e-8).all()
    assert found.edge_error.mean() < 1e-3 and found.edge_error.any() != found.exact


@pytest.mark.parametrize("route", ["dense", "sparse"])
def test_a_density_matrix(route, request):
    if route == "sparse":
        request.getfixturevalue("sparse_solver")
    edges = network(200, True)
    found = ld.matrix_function(edges, "count", [-1.5, 0.37], method="exact", edges=True)
    for point, t in enumerate(found.t):
        exact = dense(edges, "count", t, "adjacency")
        np.testing.assert_allclose(found.edge_values[:, point], exact[*found.edges.T], atol=1e-6)


@pytest.mark.parametrize(
    ("is_complex", "f", "t", "matrix"),
    [*CASES[:2], *CASES[4:6], *starmap(slow, CASES[2:4] + CASES[6:])],
)
def test_regions_are_repaired_and_know_their_errors(is_complex, f, t, matrix):
    edges = network(1200, is_complex)
    found = ld.matrix_function(
        edges, f, t, matrix=matrix, region_size=40, edges=True, accuracy=0.02
    )
    of_nodes, of_edges = true_errors(found, dense(edges, f, t, matrix))
    degrees = np.diff(edges.indptr)
    assert found.method == "regions" and of_nodes.mean() < 0.02 and of_edges.mean() < 0.02
    assert_truthful(found.local_error[:, 0], of_nodes, degrees, found.diagonal[:, 0])
    assert_truthful(found.edge_error[:, 0], of_edges, np.sqrt(degrees[found.edges].prod(axis=1)))
    assert of_nodes[-12:].max() < 1e-3  # the small components
    np.testing.assert_allclose(found.trace, found.diagonal.sum(axis=0))


def test_hubs_that_regions_get_far_too_low(monkeypatch):
    """The largest has 700 neighbors, so the series runs under a cap."""
    graph = nx.powerlaw_cluster_graph(1500, 4, 0.5, seed=1)
    graph.add_edges_from((0, node) for node in range(800, 1500))
    edges, caps = nx.adjacency_matrix(graph).astype(float), []
    make = sampling._heat_series
    monkeypatch.setattr(sampling, "_heat_series", lambda *a: caps.append(make(*a)) or caps[-1])
    found = ld.matrix_function(edges, "heat", matrix="laplacian", region_size=30, local=True)
    of_nodes, _ = true_errors(found, dense(edges, "heat", 1, "laplacian"))
    degrees = np.diff(edges.indptr)
    assert all(caps) and caps
    assert of_nodes.mean() < 0.01 and of_nodes[np.argsort(degrees)[-100:]].mean() < 0.005
    assert_truthful(found.local_error[:, 0], of_nodes, degrees, found.diagonal[:, 0])
    assert "at degree" in repr(found) and "at the worst node" in repr(found)


def test_a_heavy_edge_is_not_capped():
    """Its two ends have large rows, but keep their heat as ordinary nodes do."""
    edges = network(1200).tolil()
    edges[900, 901] = edges[901, 900] = 3000
    edges = sp.csr_array(edges)
    found = ld.matrix_function(
        edges, "heat", matrix="laplacian", region_size=30, local=True, accuracy=0.03
    )
    of_nodes, _ = true_errors(found, dense(edges, "heat", 1, "laplacian"))
    assert of_nodes[[900, 901]].max() < 0.15 and of_nodes.mean() < 0.03


@pytest.mark.parametrize(("f", "t"), [("heat", [0.3, 1]), ("inverse", [0])])
def test_kpm_samples_when_the_entries_are_many(f, t, monkeypatch):
    monkeypatch.setattr(errors, "INSTANT_FOR_NODES", 0)
    edges = network(1200)
    found = ld.matrix_function(
        edges, f, t, matrix="laplacian", method="kpm", edges=True, accuracy=0.05
    )
    for point, one in enumerate(t):
        of_nodes, of_edges = true_errors(found, dense(edges, f, one, "laplacian"), point)
        for true, stated in (of_nodes, found.local_error), (of_edges, found.edge_error):
            assert 0.002 < true.mean() < 0.05
            assert 1 / 3 < np.median(stated[:, point]) / np.median(true) < 3


@pytest.mark.parametrize("f", ["heat", "inverse"])
def test_the_same_on_blocks_and_processes(f, processes, tmp_path):
    options = {"matrix": "laplacian", "region_size": 40, "edges": True, "accuracy": 0.05}
    one = ld.matrix_function(network(600), f, **options)
    other = ld.matrix_function(
        network(600), f, blocks=3, client=processes, store=tmp_path / "run", **options
    )
    for loaded in other, ld.load(tmp_path / "run"):
        np.testing.assert_allclose(loaded.diagonal, one.diagonal, rtol=0.01, atol=1e-9)
        np.testing.assert_allclose(loaded.edge_values, one.edge_values, atol=2e-3)


@pytest.mark.parametrize(
    ("f", "is_complex"), [("heat", False), ("inverse", False), slow("heat", True)]
)
def test_a_graph_with_tiles(f, is_complex, tmp_path, monkeypatch):
    monkeypatch.setattr("loopy_dist.spectra.functions.inverse.LARGEST_IN_TILE", 100)
    edges = network(800, is_complex)
    graph = tiled(edges, tmp_path / "tiled.zarr", 700)
    found = ld.matrix_function(
        graph, f, matrix="laplacian", edges=True, method="regions", accuracy=0.08
    )
    of_nodes, of_edges = true_errors(found, dense(edges, f, int(f == "heat"), "laplacian"))
    assert of_nodes.mean() < 0.08 and of_edges.mean() < 0.08
    assert_truthful(found.local_error[:, 0], of_nodes, np.diff(edges.indptr))


@pytest.mark.parametrize("options", [{"method": "exact"}, {"region_size": 8}], ids=["exact", "cut"])
def test_a_forests_pseudoinverse_is_exact(options, sparse_solver):
    graph = nx.disjoint_union(nx.random_labeled_tree(300, seed=0), nx.path_graph(40))
    edges = nx.adjacency_matrix(graph).astype(float)
    found = ld.matrix_function(edges, "inverse", matrix="laplacian", edges=True, **options)
    exact = dense(edges, "inverse", 0, "laplacian")
    assert found.exact and max(one.max() for one in true_errors(found, exact)) < 1e-8
    np.testing.assert_allclose(found.trace, exact.trace())
    trace_only = ld.matrix_function(edges, "inverse", matrix="laplacian", **options)
    np.testing.assert_allclose(trace_only.trace, exact.trace())


def test_a_lattice_falls_back_from_regions(monkeypatch):
    """Regions miss a third of a lattice's pseudoinverse."""
    monkeypatch.setattr(
        choose, "choose_for_function", lambda *_: {"method": "auto", "rival": "regions"}
    )
    monkeypatch.setattr(choose, "prefers_kpm", lambda *_: False)
    monkeypatch.setattr("loopy_dist.spectra.regions.cut._WHOLE_PER_EDGE", 1)
    monkeypatch.setattr("loopy_dist.spectra.regions.cut._USUAL_SIZE", 50)
    edges = nx.adjacency_matrix(nx.grid_graph([11, 11, 11])).astype(float)
    found = ld.matrix_function(edges, "inverse", matrix="laplacian", local=True)
    of_nodes, _ = true_errors(found, dense(edges, "inverse", 0, "laplacian"))
    assert not found.exact and of_nodes.mean() < 0.012


@pytest.mark.parametrize(("f", "t"), [("inverse", 0), slow("count", 2.3)])
def test_the_exact_method_replaces_regions_that_fail(f, t, monkeypatch, sparse_solver, tmp_path):
    chosen = {"method": "auto", "rival": "regions", "second": "exact", "region_size": 30}
    monkeypatch.setattr(choose, "choose_for_function", lambda *_: chosen)
    monkeypatch.setattr(choose, "prefers_kpm", lambda *_: False)
    monkeypatch.setattr("loopy_dist.spectra.functions.repair.Repair._solve_worst", lambda *_: None)
    edges = nx.adjacency_matrix(nx.grid_2d_graph(40, 41)).astype(float)
    found = ld.matrix_function(
        edges,
        f,
        t,
        matrix="laplacian",
        edges=True,
        store=tmp_path / "run",
        accuracy=0.005 if t == 0 else 0.01,
    )
    assert found.exact and found.method == ld.load(tmp_path / "run").method == "exact"
    assert max(one.max() for one in true_errors(found, dense(edges, f, t, "laplacian"))) < 1e-6
    assert "eta" not in found.parameters


def test_nodes_that_stay_far_off_give_a_warning(monkeypatch):
    monkeypatch.setattr(sampling.Sampler, "of", lambda *_: None)
    monkeypatch.setattr("loopy_dist.spectra.functions.repair.Repair._solve_worst", lambda *_: None)
    monkeypatch.setattr("loopy_dist.spectra.functions.repair._LARGEST_AUDIT", 8)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ld.matrix_function(
            network(1200), "heat", 0.5, matrix="laplacian", region_size=10, local=True
        )
    assert any(one.category is ld.AccuracyWarning for one in caught)


def test_the_posterior_keeps_good_values_and_corrects_bad_ones():
    random = np.random.default_rng(0)
    true = np.where(random.random(20_000) < 0.1, random.normal(0.3, 0.1, 20_000), 0)
    gaps = true + np.log(random.chisquare(800, len(true)) / 800)
    best, stated = posterior_gaps(gaps, (2 / 800) ** 0.5, len(true), true[:8], True)
    assert abs(best - true).mean() < abs(gaps - true).mean() / 4
    assert stated.mean() == pytest.approx(abs(best - true).mean(), rel=0.3)


def test_noise_that_all_nodes_share_is_not_taken_for_an_error():
    best, _ = posterior_gaps(np.full(20_000, 0.05), 0.05, 1, np.full(8, 1e-5), True)
    assert abs(best).max() < 1e-3


def test_bad_input(monkeypatch):
    graph = nx.path_graph(5)
    with pytest.raises(ld.InputError, match="edges must be True or False"):
        ld.matrix_function(graph, "exp", edges=[(0, 1)])
    with pytest.raises(ld.InputError, match="leave out local"):
        ld.matrix_function(graph, "exp", edges=True, local=[0])
    assert ld.matrix_function(nx.empty_graph(3), "exp", edges=True).edge_values.shape == (0, 1)
    monkeypatch.setattr(job, "free_memory", lambda: 1000)
    with pytest.raises(ld.InputError, match="results for 4 edges would take"):
        ld.matrix_function(graph, "exp", edges=True)
