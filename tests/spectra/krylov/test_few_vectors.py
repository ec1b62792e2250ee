"""KPM with too few vectors for a spread: its error against known spectra, and when it adds more."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

import loopy_dist as ld
from loopy_dist.spectra.krylov import method
from loopy_dist.spectra.methods import Methods
from tests.spectra.hard_graphs import cubic, laplacian

X = np.linspace(-4, 6, 41)
RANDOM = np.random.default_rng(0)
CLUSTERED = nx.to_scipy_sparse_array(nx.powerlaw_cluster_graph(600, 2, 0.5, seed=1), dtype=float)
PAIR = np.array([[0.0, 1], [1, 0]])
PHASES = sp.triu(cubic(8)).multiply(np.exp(2j * np.pi * RANDOM.random((512, 512))))
# Each matrix, and the most by which the bound may overstate the mean error of one vector.
MATRICES = {
    "clustered": (CLUSTERED, 1.3),
    "a Laplacian": (laplacian(CLUSTERED), 1.5),
    "degenerate": (cubic(8), 1.3),
    "complex": (PHASES + PHASES.conj().T, 1.7),
    "tiny components": (sp.block_diag([w * PAIR for w in RANDOM.uniform(0, 4, 300)]), 1.8),
    "isolated nodes": (sp.block_diag([CLUSTERED, sp.csr_array((600, 600))]), 1.6),
    "localized": (cubic(8) + sp.diags_array(RANDOM.uniform(-30, 30, 512)), 2.5),
}


def density(eigenvalues, z):
    return -(1 / (z - eigenvalues[:, None])).mean(axis=0).imag / np.pi


def true_error(found, expected):
    return abs(found.density - expected).sum() / expected.sum()


def torus(side):
    """A square lattice, and its eigenvalues."""
    ring = nx.to_scipy_sparse_array(nx.cycle_graph(side), dtype=float)
    line = 2 * np.cos(2 * np.pi * np.arange(side) / side)
    return ld.read_graph(sp.kronsum(ring, ring, "csr")), np.add.outer(line, line).ravel()


@pytest.fixture
def counts(monkeypatch):
    """The number of vectors that each run has taken."""
    taken, estimate = [], method.estimate_trace

    def counting(*arguments):
        trace = estimate(*arguments)
        taken.append(trace.vectors)
        return trace

    monkeypatch.setattr(method, "estimate_trace", counting)
    return taken


@pytest.mark.parametrize("name", MATRICES)
def test_the_error_of_one_vector_bounds_the_true_one_closely(name):
    matrix, looseness = MATRICES[name]
    graph, expected = ld.read_graph(matrix), density(np.linalg.eigvalsh(matrix.toarray()), X + 0.2j)
    runs = [ld.spectral_density(graph, X, eta=0.2, vectors=1, seed=seed) for seed in range(12)]
    ratio = np.mean([one.error for one in runs]) / np.mean([true_error(f, expected) for f in runs])
    assert 0.85 < ratio < looseness
    assert np.mean([abs(one.density - expected) < 3 * one.stderr for one in runs]) > 0.96


def test_a_few_vectors_that_agree_lower_a_loose_bound():
    matrix = 1e-3 * cubic(8) + sp.diags_array(np.linspace(-3, 3, 512))
    one, four = (ld.spectral_density(matrix, X, eta=0.1, vectors=count) for count in (1, 4))
    expected = density(np.linalg.eigvalsh(matrix.toarray()), X + 0.1j)
    assert true_error(four, expected) < four.error < one.error / 10


@pytest.mark.parametrize(("accuracy", "most"), [(0.05, 1), (0.02, 4)])
def test_the_default_takes_only_the_vectors_that_it_needs(accuracy, most, counts):
    graph, eigenvalues = torus(150)
    expected, options = density(eigenvalues, X + 0.1j), {"method": "kpm", "accuracy": accuracy}
    runs = [ld.spectral_density(graph, X, eta=0.1, seed=seed, **options) for seed in range(10)]
    errors = np.array([true_error(one, expected) for one in runs])
    assert max(counts) <= most and errors.max() < accuracy
    assert errors.mean() == pytest.approx(np.mean([one.error for one in runs]), rel=0.2)


def test_an_eigenvalue_that_one_vector_can_miss_takes_more(counts):
    """A pair's level lies in a gap. Every other vector of signs is orthogonal to its state."""
    bulk = sp.diags_array(np.linspace(10, 11, 20_000))
    graph, x = ld.read_graph(sp.block_diag([bulk, PAIR])), np.array([1.0])
    for seed in range(6):
        found = ld.spectral_density(graph, x, eta=0.02, method="kpm", accuracy=0.2, seed=seed)
        assert true_error(found, density(np.r_[bulk.diagonal(), -1, 1], x + 0.02j)) < 0.3
    assert min(counts) >= 8


def test_a_normalized_laplacian_needs_no_sketch(monkeypatch, processes):
    monkeypatch.setattr(method, "_SPARE_SECONDS", 0)
    monkeypatch.setattr(method, "rows_or_sample", None)
    (graph, eigenvalues), x = torus(150), np.linspace(0, 2, 21)
    options = {"matrix": "normalized-laplacian", "method": "kpm", "accuracy": 0.03}
    found = ld.spectral_density(graph, x, eta=0.1, client=processes, **options)
    assert true_error(found, density(1 - eigenvalues / 4, x + 0.1j)) < 2 * found.error < 0.06


def test_negative_weights_take_a_normalized_laplacian_beyond_two(monkeypatch):
    monkeypatch.setattr(method, "_SPARE_SECONDS", 0)
    shift, x = np.roll(np.eye(60), 1, axis=0), np.linspace(0, 2, 5)
    matrix = shift + shift.T - 0.999 * (shift @ shift + shift.T @ shift.T)  # strengths of 0.002
    found = ld.spectral_density(matrix, x, eta=50, matrix="normalized-laplacian", method="kpm")
    eigenvalues = 1 - np.linalg.eigvalsh(matrix) / 0.002
    assert true_error(found, density(eigenvalues, x + 50j)) < 0.01


def test_a_large_matrix_is_not_screened_for_the_exact_method(monkeypatch):
    monkeypatch.setattr(Methods, "cutter", None)
    monkeypatch.setattr("loopy_dist.spectra.choose.INSTANT", 0.01)
    assert ld.spectral_density(torus(150)[0], X, eta=0.5, accuracy=0.05).method == "kpm"
