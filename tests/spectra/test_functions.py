"""`matrix_function` against dense linear algebra."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import xarray
from scipy.special import xlogy

import loopy_dist as ld
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import Matrix
from loopy_dist.spectra import choose, exact
from loopy_dist.spectra.functions import problem, repair
from tests.graph.tiled import tiled
from tests.repeats import slow
from tests.spectra.magnetic import with_random_phases

GRAPH = nx.disjoint_union_all(
    [nx.powerlaw_cluster_graph(400, 2, 0.6, seed=0), nx.complete_graph(4), nx.empty_graph(2)]
)
REAL = nx.to_scipy_sparse_array(GRAPH, dtype=float)
HERMITIAN = with_random_phases(GRAPH)


def entropy(values, t):
    return -xlogy(np.exp(-t * values), np.exp(-t * values))


FORMULAS = {
    "heat": lambda values, t: np.exp(-t * values),
    "exp": lambda values, t: np.exp(t * values),
    "log": lambda values, t: np.log(np.where(values + t, values + t, 1)),
    "inverse": lambda values, t: 1 / np.where(values + t, values + t, np.inf),
    "count": lambda values, t: 1.0 * (values < t),
}
CASES = {
    "heat": (REAL, "laplacian", "heat", [0.01, 1, 100]),
    "normalized heat": (REAL, "normalized-laplacian", "heat", [1, 30]),
    "exp": (REAL, "adjacency", "exp", [0.1, 1]),
    "log": (REAL, "laplacian", "log", [0, 0.5]),
    "inverse": (REAL, "laplacian", "inverse", [0, 2]),
    "shifted inverse": (REAL, "adjacency", "inverse", [12]),
    "count": (REAL, "laplacian", "count", [1.37, 4.61]),
    "entropy": (REAL, "laplacian", entropy, [0.3, 3]),
    "power": (REAL, "adjacency", lambda values, t: values**t, [2, 4]),
    "hermitian exp": (HERMITIAN, "adjacency", "exp", [0.5]),
    "hermitian log": (HERMITIAN.tocsr(), "adjacency", "log", [15]),
}


def dense_diagonal(edges, matrix, f, t):
    dense = edges.toarray()
    if matrix != "adjacency":
        degrees = dense.sum(axis=1)
        dense = np.diag(degrees) - dense
    if matrix == "normalized-laplacian":
        dense /= np.sqrt(np.outer(degrees.clip(1e-9), degrees.clip(1e-9)))
    values, vectors = np.linalg.eigh(dense)
    values[abs(values) < 1e-10] = 0
    return abs(vectors) ** 2 @ np.array([FORMULAS.get(f, f)(values, one) for one in t]).T


def errors(found, truth):
    rows = np.asarray(found.nodes)
    by_node = abs(found.diagonal[:] - truth[rows]).sum(axis=0) / abs(truth[rows]).sum(axis=0)
    return abs(found.trace / truth.sum(axis=0) - 1), by_node


def solve(case, **options):
    edges, matrix, f, t = CASES[case]
    found = ld.matrix_function(edges, f, t, matrix=matrix, **{"local": True} | options)
    return found, dense_diagonal(edges, matrix, f, t)


@pytest.fixture
def sparse(monkeypatch):
    monkeypatch.setattr(choose, "_DENSE_ANYWAY", 0)
    monkeypatch.setattr(exact, "_MOST_DENSE_BYTES", 0)


@pytest.mark.parametrize("case", CASES)
def test_the_default_is_exact_on_a_small_matrix(case):
    found, truth = solve(case)
    assert found.method == "exact" and found.exact and not found.error.any()
    np.testing.assert_allclose(found.diagonal, truth, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(found.trace, truth.sum(axis=0), rtol=1e-11)


@pytest.mark.parametrize("case", CASES)
def test_the_sparse_exact_method(case, sparse):
    found, truth = solve(case, method="exact")
    assert found.exact
    assert np.max(errors(found, truth)) < (1e-4 if case == "count" else 1e-7)


@pytest.mark.filterwarnings("ignore::loopy_dist.AccuracyWarning")
@pytest.mark.parametrize("case", CASES)
def test_regions_are_near_and_say_how_near(case):
    # A count's audit takes steps in proportion to 1 / accuracy.
    found, truth = solve(case, region_size=100, accuracy=0.03 if case == "count" else None)
    trace, by_node = errors(found, truth)
    assert found.method == "regions" and not found.exact and found.converged.all()
    assert trace.max() < 0.02 and by_node.max() < 0.08
    assert (trace <= 3 * found.error).all() and (by_node <= 3 * found.diagonal_error).all()


@pytest.mark.parametrize("case", [slow(one) if one == "count" else one for one in CASES])
def test_kpm_is_within_its_errors(case):
    found, truth = solve(case, method="kpm", accuracy=0.02, local=[0, 7, 401, 405])
    trace, by_node = errors(found, truth)
    assert (trace <= 2 * found.error + 1e-12).all() and found.error.max() < 0.025
    room = 2 if case == "count" else 1  # the quadrature of a step converges unevenly
    assert (by_node <= room * found.diagonal_error + 1e-12).all()
    assert found.diagonal_error.max() < 0.02


@pytest.mark.parametrize(("accuracy", "method"), [(0.2, "regions"), (1e-3, "kpm")])
def test_the_default_keeps_regions_only_if_they_pass_their_audit(accuracy, method, monkeypatch):
    chosen = {"method": "auto", "rival": "regions", "region_size": 20}
    monkeypatch.setattr(choose, "choose_for_function", lambda *_: chosen)
    monkeypatch.setattr(choose, "prefers_kpm", lambda *_: False)
    # On so small a graph the repair would solve every node. Leave only its audit.
    monkeypatch.setattr(repair.Repair, "of_regions", lambda self: self._audit(8))
    found, truth = solve("exp", accuracy=accuracy)
    assert found.method == method and np.max(errors(found, truth)) <= accuracy


def test_kpm_solves_all_nodes_if_they_are_fewer_than_its_vectors():
    found, truth = solve("heat", method="kpm", accuracy=1e-5, local=[405, 7])
    assert np.max(errors(found, truth)) <= 1e-5 and found.error.max() <= 1e-5


def test_gershgorins_bounds_do_not_depend_on_the_chunks(monkeypatch):
    given = sp.csr_array(REAL + sp.diags_array(np.linspace(-70, 3, 406)))
    radii = REAL.sum(axis=1)
    monkeypatch.setattr(problem, "CHUNK", 16)
    extent = problem.extent_of(Matrix(rows_of_graph(ld.read_graph(given))))
    assert extent.low == pytest.approx((given.diagonal() - radii).min())
    assert extent.high == pytest.approx((given.diagonal() + radii).max())


def test_the_centrality_of_nodes_far_from_a_dense_core():
    """The last one's weight on the largest eigenvalue is 1e-80, far below its rounding."""
    edges, nodes = (
        nx.to_scipy_sparse_array(nx.lollipop_graph(100, 20), dtype=float),
        [105, 111, 119],
    )
    term = total = np.eye(120)[:, nodes]
    for order in range(1, 400):  # no term is negative, so nothing cancels
        term = edges @ term / order
        total = total + term
    found = ld.matrix_function(edges, "exp", method="kpm", local=nodes, accuracy=1e-4)
    np.testing.assert_allclose(found.diagonal[:, 0], np.diag(total[nodes]), rtol=1e-4)


def test_kpms_error_is_twice_the_spread_over_seeds():
    runs = [solve("heat", vectors=32, local=False, seed=seed) for seed in range(12)]
    scores = [(found.trace - truth.sum(axis=0))[1] / found.stderr[1] for found, truth in runs]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.7
    assert runs[0][0].error[1] * runs[0][0].trace[1] == pytest.approx(
        2 * runs[0][0].stderr[1], 0.01
    )


def test_regions_get_the_lone_eigenvalues_of_communities():
    graph = nx.planted_partition_graph(5, 200, 0.04, 0.0005, seed=0)
    edges, t = nx.to_scipy_sparse_array(graph, dtype=float), [3, 10, 1000]
    found = ld.matrix_function(edges, "heat", t, matrix="laplacian", region_size=20)
    truth = dense_diagonal(edges, "laplacian", "heat", t).sum(axis=0)
    np.testing.assert_allclose(found.trace[1:], truth[1:], rtol=1e-4)
    assert abs(found.trace[0] / truth[0] - 1) < min(0.01, 3 * found.error[0])


@pytest.mark.parametrize("method", ["exact", "kpm"])
def test_a_tiny_subgraph_centrality_keeps_its_digits_beside_a_huge_one(method, sparse):
    edges = nx.to_scipy_sparse_array(nx.lollipop_graph(60, 40), dtype=float)
    term, truth = np.eye(100), np.ones(100)
    for order in range(1, 250):  # no term is negative, so nothing cancels
        term = edges @ term / order
        truth += term.diagonal()
    found = ld.matrix_function(edges, "exp", local=True, method=method)
    assert truth.max() > 1e20 * truth.min()
    np.testing.assert_allclose(found.diagonal[:, 0], truth, rtol=1e-3)


@pytest.mark.parametrize("method", ["auto", "kpm"])
def test_a_lattices_spanning_trees(method):
    waves = 2 - 2 * np.cos(2 * np.pi * np.arange(60) / 60)
    truth = np.log(np.add.outer(waves, waves).ravel()[1:]).sum()
    lattice = nx.grid_2d_graph(60, 60, periodic=True)
    found = ld.matrix_function(lattice, "log", matrix="laplacian", method=method)
    assert abs(found.trace[0] / truth - 1) <= 2 * found.error[0] + 1e-9 < 0.01


@pytest.mark.parametrize("method", ["auto", "exact", "regions", "kpm"])
def test_a_count_just_above_zero_is_that_of_the_components(method, sparse):
    options = {"matrix": "laplacian", "method": method, "local": [401]}
    found = ld.matrix_function(REAL, "count", [0, 1e-8], **options)
    np.testing.assert_allclose(found.trace, [0, 4], atol=1e-3)
    np.testing.assert_allclose(found.diagonal, [[0, 1 / 4]], atol=1e-3)


def test_eigenvalues_at_t_show_in_a_rough_counts_error():
    with pytest.warns(ld.AccuracyWarning):
        found = ld.matrix_function(nx.star_graph(99), "count", 0, method="kpm")
    assert abs(found.trace[0] - 1) < 1.1 * found.error[0] * found.trace[0]


@pytest.mark.filterwarnings("ignore::loopy_dist.AccuracyWarning")
def test_kpm_finds_a_peak_between_its_first_nodes():
    def peak(values, t):
        return np.exp(-(((values - t) / 0.02) ** 2))

    found = ld.matrix_function(REAL, peak, 2.2, vectors=64)
    truth = dense_diagonal(REAL, "adjacency", peak, [2.2]).sum()
    assert abs(found.trace[0] / truth - 1) < 2 * found.error[0] < 0.8


@pytest.mark.parametrize("method", ["exact", "regions", "kpm"])
def test_a_graph_without_edges(method):
    found = ld.matrix_function(nx.empty_graph(5), "log", [0, 2], matrix="laplacian", method=method)
    np.testing.assert_allclose(found.trace, [0, 5 * np.log(2)], atol=1e-12)


def test_a_counts_step_has_the_width_eta():
    found = ld.matrix_function(sp.diags_array([1.0, 2, 2, 5]), "count", [2, 3], eta=0.5)
    steps = 0.5 + np.arctan(np.subtract.outer([2, 3], [1, 2, 2, 5]) / 0.5) / np.pi
    np.testing.assert_allclose(found.trace, steps.sum(axis=1))


@pytest.mark.filterwarnings("ignore::loopy_dist.AccuracyWarning")
@pytest.mark.parametrize("options", [{"region_size": 100}, {"vectors": 64}])
def test_a_callable_on_tiles_and_processes(options, processes, tmp_path):
    graph, t = tiled(REAL, tmp_path / "graph", 200), [0.3, 3]
    options |= {"matrix": "laplacian", "local": [3, 50, 402], "store": tmp_path / "run"}
    found = ld.matrix_function(graph, entropy, t, client=processes, blocks=3, **options)
    trace, by_node = errors(found, dense_diagonal(REAL, "laplacian", entropy, t))
    assert (trace <= 3 * found.error).all() and trace.max() < 0.06 and by_node.max() < 0.1
    np.testing.assert_array_equal(ld.load(tmp_path / "run").diagonal, found.diagonal)
    again = ld.matrix_function(graph, entropy, t, **options)
    np.testing.assert_array_equal(again.trace, found.trace)
    with pytest.raises(ld.InputError, match="differs in function"):
        ld.matrix_function(graph, lambda values, t: 2 * entropy(values, t), t, **options)


def test_it_is_submitted_saved_and_drawn(processes, tmp_path):
    t, options = np.geomspace(0.01, 100, 5), {"matrix": "laplacian", "local": True}
    run = ld.submit(
        ld.matrix_function, REAL, "heat", t, client=processes, store=tmp_path / "run", **options
    )
    found = run.result()
    np.testing.assert_allclose(found.diagonal, dense_diagonal(REAL, "laplacian", "heat", t))
    found.save(tmp_path / "a.zarr")
    assert repr(ld.load(tmp_path / "a.zarr")) == repr(found)
    assert xarray.open_zarr(tmp_path / "a.zarr").diagonal.dims == ("node", "t")
    assert found.plot().get_xscale() == "log"


@pytest.mark.parametrize("method", ["exact", "regions", "kpm"])
@pytest.mark.parametrize(
    ("f", "t", "cause"),
    [
        ("log", 0, "singular or not real on the spectrum"),
        ("inverse", 0.5, "singular on the spectrum"),
        ("exp", 200, "overflows"),
        (lambda values, t: 1 / (values - 0.3), 1, "singular"),
        (lambda values, t: np.sqrt(values), 1, "is nan"),
    ],
)
def test_a_singular_function_is_refused(f, t, cause, method):
    with pytest.raises(ld.InputError, match=cause):
        ld.matrix_function(REAL, f, t, method=method)


@pytest.mark.parametrize(
    ("f", "options", "cause"),
    [
        ("cos", {}, "heat"),
        ("count", {}, "needs t"),
        ("heat", {"eta": 0.1}, "width of the step"),
        ("heat", {"t": [np.nan]}, "t "),
        ("heat", {"method": "neighborhoods"}, "method"),
        (np.exp, {}, "must take an array"),
        (lambda values, t: 1j * values, {}, "real number"),
    ],
)
def test_bad_arguments(f, options, cause):
    with pytest.raises(ld.InputError, match=cause):
        ld.matrix_function(REAL, f, **options)


@pytest.mark.parametrize(
    ("f", "t", "method", "limit"),
    [
        ("heat", np.geomspace(0.01, 1000, 11), "regions", 0.005),
        ("log", [0], "auto", 0.001),
        slow("count", [0.1, 0.5, 2.5, 10.5], "auto", 0.02),
    ],
)
def test_cond_mat_against_its_eigenvalues(data, f, t, method, limit):
    graph = ld.read_graph(data / "graphs/cond-mat.net").largest_component()
    values = np.loadtxt(data / "reference/cond-mat-laplacian-eigenvalues.txt")
    values[abs(values).argmin()] = 0
    found = ld.matrix_function(graph, f, t, matrix="laplacian", method=method)
    truth = [FORMULAS[f](values, one).sum() for one in t]
    np.testing.assert_allclose(found.trace, truth, rtol=limit)
