"""The product's kernel and the Chebyshev recurrence, on a whole matrix."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.polynomial.chebyshev import chebvander

import loopy_dist as ld
from loopy_dist.engine.model import Block
from loopy_dist.engine.runner import solve_alone
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import Matrix
from loopy_dist.spectra.krylov.chebyshev import ChebyshevModel, Expansion
from loopy_dist.spectra.krylov.operator import Scaling, multiply
from loopy_dist.spectra.krylov.products import Products, Vectors, operator_of

VECTORS = Vectors(150, range(8), (0,))


def random_matrix(weighted=False):
    random = np.random.default_rng(1)
    edges = sp.triu(nx.to_scipy_sparse_array(nx.gnm_random_graph(150, 200, seed=1), dtype=float))
    if weighted:
        edges.data = random.normal(size=edges.nnz)
    return sp.csr_array(edges + edges.T + sp.diags_array(random.normal(size=150)))


def sizes_and_plan(entries):
    matrix = Matrix(rows_of_graph(ld.read_graph(entries)))
    products = Products(matrix, lambda _: True)
    return products.sizes, products.layout(0).prepare(Block(0, 1, matrix, {}, {}, None))


SIZES, PLAN = sizes_and_plan(random_matrix())
EXPANSION = Expansion(SIZES, np.linspace(-2, 2, 21) + 0.2j, 1e-6, -8.5, 9.5)


def solved(expansion, plan=PLAN):
    return solve_alone(ChebyshevModel(expansion, VECTORS), plan, range(8))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("dtype", "width", "error"), [("f4", 16, 1e-4), ("f4", 8, 1e-4), ("f8", 8, 1e-12)]
)
def test_products_equal_those_of_dense_eigenvectors(weighted, dtype, width, error):
    matrix = random_matrix(weighted)
    operator = operator_of(sizes_and_plan(matrix)[1], np.dtype(dtype))
    vectors = np.random.default_rng(2).normal(size=(150, width)) / np.sqrt(150)
    bundle = vectors[operator.nodes, None].astype(dtype)
    state = {"messages": bundle, "previous": np.zeros_like(bundle)}
    found = [
        multiply(operator, Scaling.of(operator, None, 0.5, factor / 9), state, steps)
        for factor, steps in [(1, 1), (2, 3), (2, 46)]
    ]
    values, basis = np.linalg.eigh(matrix.toarray())
    terms, weights = chebvander((values - 0.5) / 9, 50).T, (basis.T @ vectors) ** 2
    overlaps, norms = np.vstack(found)[::2], np.vstack(found)[1::2]
    np.testing.assert_allclose(overlaps, terms[1:] * terms[:-1] @ weights, rtol=0, atol=error)
    np.testing.assert_allclose(norms, terms[1:] ** 2 @ weights, rtol=0, atol=error)


@pytest.mark.parametrize("steps", [1, 7])
def test_the_steps_in_one_call_change_nothing(steps):
    assert PLAN.facts["steps_at_once"] > EXPANSION.terms
    found = solved(EXPANSION, replace(PLAN, facts={"steps_at_once": steps}))
    np.testing.assert_array_equal(found["resolvent"], solved(EXPANSION)["resolvent"])


def test_an_eigenvalue_outside_the_interval_is_noticed():
    assert np.isnan(solved(replace(EXPANSION, low=-2.0, high=2.0))["resolvent"]).all()


def test_a_series_ends_at_the_first_exit_that_suffices():
    whole = solved(EXPANSION)["resolvent"]
    errors = [
        abs(solved(replace(EXPANSION, slack=slack))["resolvent"] - whole).max() / abs(whole).min()
        for slack in (0.1, 1e-2, 1e-5, 1e-12)
    ]
    assert 1e-2 > errors[0] == errors[1] > errors[2] > errors[3] == 0
