import networkx as nx
import numpy as np
import pytest
from scipy.linalg import block_diag

import loopy_dist as ld
from loopy_dist.engine.stage import WholeMatrix
from loopy_dist.graph.generators import triangle_graph
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import Matrix
from loopy_dist.linalg import metis
from loopy_dist.spectra import exact
from loopy_dist.spectra.exact import ExactAnalysis
from loopy_dist.spectra.problem import Problem
from loopy_dist.spectra.regions.cut import Cutter
from tests.reference.spectra import dense_local_resolvent

X = np.linspace(-3, 4, 11)


@pytest.fixture
def sparse_route(monkeypatch):
    monkeypatch.setattr(exact, "_MOST_DENSE_BYTES", 0)


def analysis(graph, x=X):
    matrix = Matrix(rows_of_graph(ld.read_graph(graph)))
    return ExactAnalysis(Problem(matrix, x + 0.05j, 1e-3, 0, None), Cutter(matrix))


def random_matrix(size, degree, seed):
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.normal(size=(size, size)) * (rng.random((size, size)) < degree / size))
    return (upper + upper.T) / np.sqrt(degree)


@pytest.mark.parametrize(
    ("size", "degree"),
    [(1, 1), (2, 2), (13, 13), (40, 1), (60, 4), (97, 97), (150, 9), (300, 3), (300, 6), (401, 60)],
)
def test_elimination_equals_dense_eigenvectors(sparse_route, size, degree):
    matrix = random_matrix(size, degree, seed=size)
    found = ld.spectral_density(matrix, X, eta=0.05, method="exact", local=True)
    expected = dense_local_resolvent(matrix, X + 0.05j)
    np.testing.assert_allclose(found.local_resolvent, expected, atol=1e-10, rtol=0)
    np.testing.assert_allclose(found.resolvent, expected.mean(axis=0), atol=1e-11, rtol=0)
    assert found.exact
    assert found.converged.all()
    assert not found.sweeps.any()


@pytest.mark.parametrize("local", [False, True, [250, 3, 7]])
def test_a_dense_matrix_goes_by_its_eigenvalues(local):
    order = np.random.default_rng(0).permutation(262)
    matrix = block_diag(*(random_matrix(size, size, 1) for size in (200, 60, 1, 1)))
    matrix = matrix[np.ix_(order, order)]
    assert isinstance(analysis(matrix, np.linspace(0, 1, 101)).stage().layout, WholeMatrix)
    x = np.linspace(-2, 2, 101)
    found = ld.spectral_density(matrix, x, eta=0.05, method="exact", local=local)
    expected = np.transpose(
        [np.diag(np.linalg.inv(z * np.eye(262) - matrix)) for z in x[::20] + 0.05j]
    )
    np.testing.assert_allclose(found.resolvent[::20], expected.mean(axis=0), atol=1e-11)
    assert found.exact
    if local:
        np.testing.assert_allclose(
            found.local_resolvent[:, ::20], expected[found.nodes], atol=1e-10
        )


@pytest.mark.parametrize("degree", [1.5, 300])
def test_worker_processes_give_the_same_answer(processes, degree):
    matrix = random_matrix(600, degree, seed=0)
    options = {"eta": 0.1, "method": "exact", "local": True, "blocks": 2}
    found = ld.spectral_density(matrix, X, client=processes, **options)
    expected = dense_local_resolvent(matrix, X + 0.1j)
    np.testing.assert_allclose(found.local_resolvent, expected, atol=1e-10)


@pytest.mark.filterwarnings("ignore::loopy_dist.AccuracyWarning")
def test_rounding_at_a_tiny_eta_is_flagged_or_harmless(sparse_route):
    graph = nx.powerlaw_cluster_graph(300, 3, 0.9, seed=0)
    x = np.array([-2, -1, -0.77, 0, 0.31, 1, 2, 2.6])
    with pytest.warns(ld.ConvergenceWarning):
        found = ld.spectral_density(graph, x, eta=1e-9, method="exact")
    expected = -dense_local_resolvent(nx.to_numpy_array(graph), x + 1e-9j).mean(axis=0).imag / np.pi
    assert not found.exact
    assert found.converged[[2, 4, 7]].all()
    assert (found.density >= 0).all()
    np.testing.assert_allclose(found.density[found.converged], expected[found.converged], rtol=5e-3)


def test_a_small_matrix_needs_no_flag_at_a_tiny_eta():
    found = ld.spectral_density(nx.cycle_graph(5), [0, 1, -1], eta=1e-12, method="exact")
    values = 2 * np.cos(2 * np.pi * np.arange(5) / 5)
    expected = (1e-12 / np.pi / (found.x - values[:, None]) ** 2).mean(axis=0)
    assert found.exact
    np.testing.assert_allclose(found.density, expected, rtol=1e-10)


def test_the_prediction_gives_up_only_beyond_its_limit():
    lattice = nx.grid_2d_graph(150, 150)
    seconds = analysis(lattice).cost().seconds * len(X)
    assert analysis(lattice).cost(1.01 * seconds) is not None
    assert analysis(lattice).cost(0.9 * seconds) is None
    assert analysis(triangle_graph(50_000)).cost(10) is None


def test_fill_that_will_not_fit_is_refused_with_the_estimate():
    with pytest.raises(ld.InputError, match=r'(B|gigabytes).*method="regions"'):
        ld.spectral_density(triangle_graph(300_000), X, eta=0.05, method="exact")


def test_pgp(data):
    x, values = np.linspace(-5, 5, 41), np.loadtxt(data / "reference/pgp-adjacency-eigenvalues.txt")
    found = ld.spectral_density(data / "graphs/PGPgiantcompo.graph", x, eta=0.01, method="exact")
    expected = (1 / (x + 0.01j - values[:, None])).mean(axis=0)
    np.testing.assert_allclose(found.density, -expected.imag / np.pi, rtol=1e-8)


def test_a_dense_component_beside_a_long_sparse_one():
    order = np.random.default_rng(0).permutation(1800)
    matrix = block_diag(random_matrix(300, 300, 1), nx.to_numpy_array(nx.cycle_graph(1500)))
    matrix, x = matrix[np.ix_(order, order)], np.linspace(-2, 2, 101)
    partition = analysis(matrix, x).stage().layout.partition(1)
    assert np.array_equal(partition.common["dense_nodes"], np.flatnonzero(order < 300))
    values, vectors = np.linalg.eigh(matrix)
    expected = vectors**2 @ (1 / (x + 0.05j - values[:, None]))
    options = {"method": "exact", "local": True, "blocks": 2}
    found = ld.spectral_density(matrix, x, eta=0.05, groups=order % 2, **options)
    assert found.exact
    np.testing.assert_allclose(found.resolvent, expected.mean(axis=0), atol=1e-11)
    np.testing.assert_allclose(found.local_resolvent, expected, atol=1e-10)
    np.testing.assert_allclose(found.group_resolvent[1], expected[order % 2 == 1].mean(axis=0))
    heat = ld.matrix_function(matrix, "heat", [0.1, 1, 3], **options)
    np.testing.assert_allclose(heat.diagonal, vectors**2 @ np.exp(-np.outer(values, heat.t)), 1e-7)


def test_nested_dissection_fills_a_mesh_less_and_gives_the_same(monkeypatch):
    lattice, x = nx.grid_graph([18] * 3, periodic=True), np.array([-1.3, 0.4])
    dissected = analysis(lattice, x).cost().seconds
    found = ld.spectral_density(lattice, x, eta=0.05, method="exact")
    waves = 2 * np.cos(2 * np.pi * np.arange(18) / 18)
    values = np.add.outer(np.add.outer(waves, waves), waves).ravel()
    np.testing.assert_allclose(found.resolvent, (1 / (x + 0.05j - values[:, None])).mean(axis=0))
    monkeypatch.setattr(metis, "_FEWEST_NODES", np.inf)
    assert dissected < 0.8 * analysis(lattice, x).cost().seconds
