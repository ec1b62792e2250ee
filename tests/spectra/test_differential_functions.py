"""Every function by every method against dense eigenvectors, on matrices of 1,600 to 4,000 rows.

Nothing is patched, so each method takes the path that it takes for users.
"""

from functools import cache

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.special import expit

import loopy_dist as ld
from tests.repeats import slow
from tests.spectra.magnetic import hofstadter
from tests.spectra.test_functions import FORMULAS


def weighted_lattice():
    """1,600 rows, with weights over two decades."""
    upper = sp.triu(nx.to_scipy_sparse_array(nx.grid_2d_graph(40, 40), dtype=float)).tocsr()
    upper.data = 10 ** np.random.default_rng(0).uniform(-1, 1, upper.nnz)
    return sp.csr_array(upper + upper.T)


def network():
    """4,000 rows, with hubs, triangles, degenerate levels and isolated nodes."""
    parts = [
        nx.powerlaw_cluster_graph(1500, 2, 0.6, seed=0),
        nx.connected_watts_strogatz_graph(1300, 4, 0.05, seed=1),
        nx.barabasi_albert_graph(1197, 1, seed=2),
        nx.empty_graph(3),
    ]
    return nx.to_scipy_sparse_array(nx.disjoint_union_all(parts), dtype=float)


def disordered_flux():
    """1,600 complex rows: a lattice in a magnetic field, with random on-site energies."""
    energies = np.random.default_rng(0).uniform(-1, 1, 1600)
    return sp.csr_array(hofstadter(40, 0.1) + sp.diags_array(energies))


MATRICES = {
    "lattice": (weighted_lattice, "laplacian"),
    "network": (network, "adjacency"),
    "flux": (disordered_flux, "adjacency"),
}


@cache
def diagonalized(name):
    """The graph's edges, the matrix's eigenvalues, and each node's weights on them."""
    build, kind = MATRICES[name]
    edges = build()
    matrix = sp.csr_array(
        sp.diags_array(edges.sum(axis=1)) - edges if kind != "adjacency" else edges
    )
    count, labels = connected_components(abs(edges))
    values, weights = np.zeros(len(labels)), np.zeros(edges.shape)
    for component in range(count):
        rows = np.flatnonzero(labels == component)
        values[rows], vectors = np.linalg.eigh(matrix[rows][:, rows].toarray())
        weights[np.ix_(rows, rows)] = abs(vectors) ** 2
    values[abs(values) < 1e-10] = 0
    return edges, values, weights


@pytest.fixture(scope="module", autouse=True)
def forget_eigenvectors():
    yield
    diagonalized.cache_clear()


def fermi(values, t):
    return expit((t - values) / 0.2)


def grid_for(f, values):
    """Values of t that are hard: steep, near a pole, or beyond the spectrum."""
    low, high = values.min(), values.max()
    if f in ("heat", "exp"):
        return np.array([1, 20]) / max(-low, high)
    if f == "log":
        return [0, 1e-3] if low == 0 else [-low / 0.99]
    if f == "inverse":
        return [0, -high / 0.95] if low == 0 else [-low / 0.99, -high / 0.95]
    return [low - 1, np.quantile(values, 0.8) + 0.0123]


def case(f, method):
    """The default and regions treat "exp" like "heat", and "log" like "inverse"."""
    is_repeat = f in ("exp", "log") and method in ("auto", "regions")
    return slow(f, method) if is_repeat else (f, method)


@pytest.mark.filterwarnings("ignore::loopy_dist.AccuracyWarning")
@pytest.mark.parametrize(
    ("f", "method"),
    [case(f, method) for f in [*FORMULAS, fermi] for method in ["auto", "exact", "regions", "kpm"]],
)
@pytest.mark.parametrize("name", MATRICES)
def test_a_function_is_within_its_stated_error(name, f, method):
    edges, values, weights = diagonalized(name)
    t = grid_for(f, values)
    nodes = np.sort(np.random.default_rng(0).choice(len(values), 8, replace=False))
    local = True if method in ("auto", "exact") else nodes
    options = {"regions": {"region_size": 300}, "kpm": {"accuracy": 0.03}}.get(method, {})
    found = ld.matrix_function(
        edges, f, t, matrix=MATRICES[name][1], method=method, local=local, **options
    )

    terms = np.array([FORMULAS.get(f, f)(values, one) for one in t]).T
    truth = (weights @ terms)[np.asarray(found.nodes)]
    least = 1 if f == "count" else 0  # a count's error is relative to at least one eigenvalue
    off = abs(found.trace - terms.sum(axis=0)) / abs(terms.sum(axis=0)).clip(least)
    sizes = (weights @ abs(terms))[np.asarray(found.nodes)].clip(least / len(values))
    nodes_off = abs(found.diagonal[:] - truth)

    # The error of regions is their distance from KPM, which may itself be off by twice its noise.
    assert (off <= (3 if method == "regions" else 2) * found.error + 1e-4).all()
    assert (nodes_off.sum(axis=0) / sizes.sum(axis=0) <= 2 * found.diagonal_error + 1e-4).all()
    if method in ("auto", "exact"):
        assert off.max() < 1e-6 and (nodes_off / sizes).max() < 1e-4
    if method == "kpm":
        assert max(found.error.max(), found.diagonal_error.max()) <= 0.03
