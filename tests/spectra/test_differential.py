"""Every method against dense linear algebra, on matrices of thousands of rows and at a small η.

Instabilities of an elimination grow with its size, and do not show on a few hundred rows.
"""

from functools import cache

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import loopy_dist as ld
from tests.repeats import checkerboard
from tests.spectra.magnetic import hofstadter, with_random_phases

X = np.array([-2.6, -2, -1.3, -1, -0.37, 0, 0.5, 1, 1.7, 2.2, 3.1])


def tree_of_cliques(nodes, seed):
    """Regions and neighborhoods are exact on it."""
    random, graph = np.random.default_rng(seed), nx.empty_graph(1)
    while len(graph) < nodes:
        new = range(len(graph), min(nodes, len(graph) + random.integers(1, 12)))
        graph.update(nx.complete_graph([int(random.integers(len(graph))), *new]))
    return graph


def with_random_weights(graph):
    return sp.csr_array(with_random_phases(graph).real)


MATRICES = {
    "real clustered": lambda: nx.adjacency_matrix(nx.powerlaw_cluster_graph(4000, 2, 0.8, seed=0)),
    "real cube": lambda: with_random_weights(nx.grid_graph([12, 12, 12])),
    "real cliques": lambda: with_random_weights(tree_of_cliques(1600, seed=1)),
    "complex lattice": lambda: hofstadter(40, 0.1),
    "complex clustered": lambda: with_random_phases(nx.powerlaw_cluster_graph(1600, 2, 0.8, 2)),
    "complex cliques": lambda: with_random_phases(tree_of_cliques(1600, seed=3)),
}


@cache
def matrix_and_eigenvalues(name):
    matrix = sp.csc_array(MATRICES[name]() * 1.0)
    return matrix, np.linalg.eigvalsh(matrix.toarray())


def true_resolvent(name, z):
    return (1 / (z - matrix_and_eigenvalues(name)[1][:, None])).mean(axis=0)


def true_local_resolvent(matrix, rows, z):
    """By LU with partial pivoting, since all eigenvectors would take too long."""
    identity = sp.eye_array(matrix.shape[0], format="csc")
    units = identity[:, rows].toarray().astype(complex)
    factors = (splu(one * identity - matrix, permc_spec="MMD_AT_PLUS_A") for one in z)
    return np.transpose([factor.solve(units)[rows].diagonal() for factor in factors])


def assert_is_exact(name, eta, rtol, **options):
    matrix, z = matrix_and_eigenvalues(name)[0], X + 1j * eta
    rows = np.random.default_rng(0).choice(matrix.shape[0], 20, replace=False)
    found = ld.spectral_density(matrix, X, eta=eta, local=True, **options)
    assert found.exact and found.error == 0 and found.converged.all()
    np.testing.assert_allclose(found.density, true_resolvent(name, z).imag / -np.pi, rtol)
    expected = true_local_resolvent(matrix, rows, z[1::4])
    np.testing.assert_allclose(found.local_resolvent[rows, 1::4], expected, rtol)


@pytest.mark.parametrize(("method", "eta"), checkerboard(["exact", "auto"], [1e-2, 1e-3]))
@pytest.mark.parametrize("name", MATRICES)
def test_the_default_and_the_exact_method(name, method, eta):
    assert_is_exact(name, eta, 1e-7, method=method)


@pytest.mark.parametrize("options", [{"r": 1}, {"region_size": 50}], ids=str)
@pytest.mark.parametrize("name", ["real cliques", "complex cliques"])
def test_message_passing_where_it_is_exact(name, options):
    assert_is_exact(name, 1e-3, 1e-6, tol=1e-7, **options)


def test_worker_processes(processes):
    assert_is_exact("complex lattice", 1e-3, 1e-7, method="exact", client=processes)


@pytest.mark.filterwarnings("ignore::loopy_dist.AccuracyWarning")
@pytest.mark.parametrize(
    "options",
    [{"method": "kpm"}, {"region_size": 500, "check": True}, {"r": 1, "check": True}],
    ids=str,
)
@pytest.mark.parametrize("name", ["real clustered", "complex clustered", "complex lattice"])
def test_an_approximation_is_as_far_off_as_it_says(name, options):
    eta = 0.05
    found = ld.spectral_density(matrix_and_eigenvalues(name)[0], X, eta=eta, **options)
    expected = true_resolvent(name, X + 1j * eta).imag / -np.pi
    assert not found.exact
    error = abs(found.density - expected).sum() / expected.sum()
    assert error / 2 < found.error < max(2 * error, 0.02)
