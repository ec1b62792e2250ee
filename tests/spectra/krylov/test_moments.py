import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.polynomial.chebyshev import chebvander

from loopy_dist.graph.matrices import MatrixRows
from loopy_dist.spectra.krylov import moments
from loopy_dist.spectra.krylov.moments import chebyshev_moments
from loopy_dist.spectra.krylov.operator import prepare_operator


def random_rows(weighted):
    random = np.random.default_rng(1)
    edges = sp.triu(nx.to_scipy_sparse_array(nx.gnm_random_graph(150, 200, seed=1), dtype=float))
    if weighted:
        edges.data = random.normal(size=edges.nnz)
    return MatrixRows(sp.csr_array(edges + edges.T), random.normal(size=150))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("dtype", "width", "error"), [("f4", 16, 1e-4), ("f4", 8, 1e-4), ("f8", 8, 1e-12)]
)
def test_moments_equal_those_of_dense_eigenvectors(weighted, dtype, width, error, monkeypatch):
    monkeypatch.setattr(moments, "_ENTRIES_PER_CALL", 2000)
    rows = random_rows(weighted)
    operator = prepare_operator(rows)
    vectors = np.random.default_rng(2).normal(size=(150, width)) / np.sqrt(150)
    bundle = vectors[operator.nodes, None].astype(dtype)
    found = chebyshev_moments(operator, None, 0.5, 9.0, bundle, 101)
    values, basis = np.linalg.eigh(rows.edges.toarray() + np.diag(rows.diagonal))
    expected = chebvander((values - 0.5) / 9, len(found) - 1).T @ (basis.T @ vectors) ** 2
    assert len(found) >= 101
    np.testing.assert_allclose(found, expected, rtol=0, atol=error)


def test_an_eigenvalue_outside_the_interval_is_noticed():
    bundle = np.ones((150, 1, 8))
    assert (
        chebyshev_moments(prepare_operator(random_rows(False)), None, 0.0, 2.0, bundle, 50) is None
    )


def test_a_series_ends_at_the_first_exit_that_suffices():
    operator, bundle = prepare_operator(random_rows(False)), np.ones((150, 1, 8))
    whole = chebyshev_moments(operator, None, 0.5, 9.0, bundle.copy(), 101)
    short = chebyshev_moments(
        operator, None, 0.5, 9.0, bundle, 101, [23, 47, 71], lambda found: len(found) > 30
    )
    assert 47 <= len(short) < 71
    np.testing.assert_array_equal(short, whole[: len(short)])
