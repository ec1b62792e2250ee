"""KPM with the hubs' rows capped, against dense eigenvalues."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

import loopy_dist as ld
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import Matrix
from loopy_dist.spectra.krylov import method
from loopy_dist.spectra.krylov.lanczos import Sketch
from loopy_dist.spectra.krylov.operator import Cap
from loopy_dist.spectra.methods import Methods
from loopy_dist.spectra.problem import Problem
from tests.spectra.hard_graphs import from_edges, laplacian, power_law, with_hub, with_impurity

RANDOM = np.random.default_rng(0)
NETWORK = power_law(1000, 5, 2.6, RANDOM)
PAIRS = from_edges(np.arange(900, 912), np.arange(950, 962), 1000)
CLIQUE = sp.block_diag([NETWORK[:975, :975], 8 * (1 - np.eye(25))], format="csr")
X = np.linspace(0, 4, 21)
MATRICES = {
    "a hub": laplacian(with_hub(NETWORK, 600, RANDOM)),
    "an impurity": with_impurity(NETWORK),
    # These rows are large, and yet their eigenvectors have eigenvalues on the grid.
    "heavy edges": laplacian(NETWORK + 100 * PAIRS),
    "a heavy clique": CLIQUE + sp.diags_array(np.repeat([0.0, 9.0], [975, 25])),
}


@pytest.fixture(autouse=True)
def small_jobs_are_capped_too(monkeypatch):
    monkeypatch.setattr(method, "_WORTH_CAPPING_SECONDS", 0)


def operator(matrix):
    return Matrix(rows_of_graph(ld.read_graph(matrix)))


def true_error(found, matrix):
    values = np.linalg.eigvalsh(matrix.toarray())
    exact = (1 / (found.x + 1j * found.eta - values[:, None])).mean(axis=0).imag / -np.pi
    return abs(found.density - exact).sum() / exact.sum()


def test_a_cap_keeps_the_resolvent_at_its_centre():
    matrix, cap = MATRICES["a hub"], Cap(centre=1.37, size=10)
    rows, scales = cap.applied_to(operator(matrix).whole())
    capped = rows.edges.toarray() + np.diag(rows.diagonal)
    found = scales * np.linalg.inv(cap.centre * np.eye(1000) - capped) * scales[:, None]
    expected = np.linalg.inv(cap.centre * np.eye(1000) - matrix.toarray())
    np.testing.assert_allclose(found, expected, atol=1e-7)
    assert np.linalg.eigvalsh(capped).max() < 40


@pytest.mark.parametrize("name", ["a hub", "an impurity"])
def test_a_cap_shortens_the_series(name):
    analysis = Methods(
        Problem(operator(MATRICES[name]), X + 0.2j, 1e-3, 0, None), lambda _: True
    ).kpm
    assert analysis.expansion.terms < analysis.for_nodes.terms / 3


@pytest.mark.parametrize("name", MATRICES)
def test_the_bias_is_small_and_counted(name):
    found = ld.spectral_density(MATRICES[name], X, eta=0.2, method="kpm", accuracy=0.002)
    assert true_error(found, MATRICES[name]) < min(0.002, 2 * found.error + 1e-5)


@pytest.mark.parametrize("name", ["heavy edges", "a heavy clique"])
def test_a_cap_that_is_too_low_is_raised_as_the_job_runs(name, monkeypatch):
    monkeypatch.setattr(Sketch, "share_within", lambda _, centre, reach: 0 * reach)
    found = ld.spectral_density(MATRICES[name], X, eta=0.2, method="kpm", accuracy=0.002)
    assert true_error(found, MATRICES[name]) < 0.002


def test_a_bias_that_is_allowed_shows_in_the_error(monkeypatch):
    monkeypatch.setattr(method, "_BIAS", 100)
    matrix = MATRICES["heavy edges"]
    found = ld.spectral_density(
        matrix, X, eta=0.2, method="kpm", tol=0.05, accuracy=0.5, vectors=2000
    )
    assert found.error / 2 < true_error(found, matrix) < 2 * found.error
    assert found.error > 0.003


def test_no_peak_is_moved_into_a_gap_of_the_grid():
    """The lowest cap moves the eigenvalue 0 by several η, where its first-order bias is small."""
    graph = nx.gnm_random_graph(900, 1800, seed=0)
    graph.add_edges_from((hub, node) for hub in range(4) for node in range(4 + hub, 900, 3))
    matrix = laplacian(nx.to_scipy_sparse_array(graph, dtype=float))
    job = {"x": np.linspace(0, 20, 41), "eta": 0.04, "tol": 0.002, "accuracy": 0.02}
    found = ld.spectral_density(sp.block_diag([matrix] * 4), **job, vectors=48)
    assert found.density[0] == pytest.approx(1 / (900 * np.pi * 0.04), rel=0.4)


def test_no_eigenvalue_is_carried_off_from_where_the_grid_is_sensitive():
    x = np.geomspace(0.005, 4, 30)
    graph = nx.disjoint_union(nx.random_regular_graph(4, 2500, seed=1), nx.complete_graph(70))
    graph.add_edge(0, 2500)
    matrix = laplacian(nx.to_scipy_sparse_array(graph, dtype=float))
    found = ld.spectral_density(sp.block_diag([matrix] * 2), x, eta=x / 4, vectors=32)
    assert true_error(found, matrix) < 2 * found.error
    assert found.density[x < 0.02].sum() > 0.01


def test_a_hub_has_its_own_density():
    matrix = MATRICES["a hub"]
    found = ld.spectral_density(matrix, X, eta=0.2, method="kpm", local=[0, 7])
    values, vectors = np.linalg.eigh(matrix.toarray())
    expected = vectors[[0, 7]] ** 2 @ (1 / (X + 0.2j - values[:, None]))
    np.testing.assert_allclose(found.local_resolvent.imag, expected.imag, rtol=2e-3)
