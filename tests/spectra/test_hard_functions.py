"""`matrix_function` near poles, near degenerate levels, on wide weights and on misleading input."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

import loopy_dist as ld
from loopy_dist.spectra import choose
from loopy_dist.spectra.functions import quadrature
from tests.repeats import slow
from tests.spectra.hard_graphs import laplacian
from tests.spectra.magnetic import in_another_gauge


def edges_of(graph):
    return nx.to_scipy_sparse_array(graph, dtype=float)


def with_weights(edges, decades):
    upper = sp.triu(edges).tocsr()
    upper.data = 10 ** np.random.default_rng(0).uniform(0, decades, upper.nnz)
    return sp.csr_array(upper + upper.T)


GRID, IDENTITY = edges_of(nx.grid_2d_graph(40, 40)), sp.eye_array(1600)
LAPLACIAN = sp.csr_array(laplacian(GRID))
WAVES = 2 - 2 * np.cos(np.pi * np.arange(40) / 40)
VALUES = np.add.outer(WAVES, WAVES).ravel()  # of `LAPLACIAN`
DEFINITE = {
    "shifted": (LAPLACIAN + 0.1 * IDENTITY, VALUES + 0.1),
    "barely shifted": (LAPLACIAN + 1e-6 * IDENTITY, VALUES + 1e-6),
    "negative": (-LAPLACIAN - 0.1 * IDENTITY, -VALUES - 0.1),
    "complex": (in_another_gauge(LAPLACIAN + 0.01 * IDENTITY), VALUES + 0.01),
    "not diagonally dominant": (LAPLACIAN @ LAPLACIAN + 1e-4 * IDENTITY, VALUES**2 + 1e-4),
}


@pytest.fixture
def lanczos_steps(monkeypatch):
    """The number of steps in each Gauss rule so far, whose square is that rule's work."""
    steps, gauss_rule = [], quadrature.gauss_rule

    def counted(alpha, beta):
        steps.append(len(alpha))
        return gauss_rule(alpha, beta)

    monkeypatch.setattr(quadrature, "gauss_rule", counted)
    return steps


@pytest.mark.parametrize("f", ["inverse", lambda values, t: 1 / values])
@pytest.mark.parametrize("case", DEFINITE)
def test_a_definite_matrix_has_an_inverse(case, f):
    matrix, values = DEFINITE[case]
    assert ld.matrix_function(matrix, f).trace[0] == pytest.approx((1 / values).sum(), 1e-8)


def test_the_end_of_a_spectrum_is_found_on_processes(processes):
    matrix, values = DEFINITE["not diagonally dominant"]
    found = ld.matrix_function(matrix, "log", client=processes)
    assert found.trace[0] == pytest.approx(np.log(values).sum(), 1e-8)


def test_a_laplacians_pole_may_lie_beside_its_zero():
    found = ld.matrix_function(GRID, "inverse", [0, -0.003, 1e-9], matrix="laplacian")
    truth = [(1 / VALUES[1:]).sum(), (1 / (VALUES - 0.003)).sum(), (1 / (VALUES + 1e-9)).sum()]
    np.testing.assert_allclose(found.trace, truth, rtol=1e-8)


@pytest.mark.parametrize("method", ["auto", slow("kpm")])
def test_a_count_may_start_below_the_spectrum(method):
    t = np.array([-1, 1.3, 9])
    found = ld.matrix_function(GRID, "count", t, matrix="laplacian", method=method, local=[3])
    truth = (VALUES[:, None] < t).sum(axis=0)
    assert (abs(found.trace - truth) <= 2 * found.error * truth + 1e-4).all()
    assert found.diagonal_error.max() <= 0.01


@pytest.mark.parametrize("matrix", [LAPLACIAN, LAPLACIAN - 0.001 * IDENTITY])
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_matrix_that_is_not_definite_is_refused(matrix, is_complex):
    with pytest.raises(ld.InputError, match="singular"):
        ld.matrix_function(in_another_gauge(matrix) if is_complex else matrix, "inverse")


def test_a_count_beside_a_degenerate_level_is_within_its_error():
    factors = (
        edges_of(nx.powerlaw_cluster_graph(1500, 2, 0.6, seed=1)),
        edges_of(nx.cycle_graph(16)),
    )
    values = np.add.outer(*(np.linalg.eigvalsh(one.toarray()) for one in factors)).ravel()
    level = -1 - 2 * np.cos(np.pi / 8)
    assert np.isclose(values, level).sum() > 50
    t = level - np.array([0.03, 0.02])
    found = ld.matrix_function(sp.kronsum(*factors), "count", t)
    assert (abs(found.trace / (values[:, None] < t).sum(axis=0) - 1) <= found.error).all()
    assert found.error.max() <= 0.0105


def test_zero_modes_are_counted_from_just_beside_them():
    t = [-1e-6, -1e-9, 0, 1e-9, 1e-6]
    found = ld.matrix_function(nx.grid_2d_graph(100, 100), "count", t, method="exact")
    assert found.parameters["margin"] > 0
    np.testing.assert_allclose(found.trace, [4950, 4950, 4950, 5050, 5050], atol=1e-3, rtol=0)
    assert found.error.max() < 1e-4


@pytest.mark.parametrize("is_dense", [False, True])
@pytest.mark.parametrize("scale", [1, 0.37])
def test_a_flat_band_is_counted_only_from_above(scale, is_dense, monkeypatch):
    monkeypatch.setattr(choose, "_DENSE_ANYWAY", np.inf if is_dense else 0)
    kagome = scale * edges_of(nx.line_graph(nx.hexagonal_lattice_graph(14, 14)))
    t = -2 * scale + np.array([-1e-9, 0, 1e-9, 1e-6])
    values, vectors = np.linalg.eigh(kagome.toarray())
    found = ld.matrix_function(kagome, "count", t, method="exact")
    assert found.exact
    assert found.trace.tolist() == [0, 0, 196, 196]
    diagonal = ld.matrix_function(kagome, "count", t, method="exact", local=True).diagonal
    np.testing.assert_allclose(diagonal, vectors**2 @ (values[:, None] < t - 1e-12), atol=1e-6)


def test_levels_too_near_t_to_be_placed_are_in_the_error(monkeypatch):
    monkeypatch.setattr(choose, "_DENSE_ANYWAY", 0)
    pairs = sp.kron(sp.eye_array(5), [[0, 4e-7], [4e-7, 0]])
    matrix = sp.block_diag([LAPLACIAN - 9 * IDENTITY, pairs])
    found = ld.matrix_function(matrix, "count", 0, method="exact")
    assert not found.exact
    assert abs(found.trace[0] - 1605) <= found.error[0] * found.trace[0] < 11


def test_a_level_beside_a_laplacians_zeros_is_counted_once(monkeypatch):
    monkeypatch.setattr(choose, "_DENSE_ANYWAY", 0)
    edges = sp.block_diag([GRID, [[0, 2e-7], [2e-7, 0]]])
    found = ld.matrix_function(edges, "count", [0, 1e-7, 1e-6], matrix="laplacian", method="exact")
    assert found.trace.tolist() == [0, 2, 3]


@pytest.mark.parametrize("dense_seconds", [0, 60])
def test_the_default_follows_a_function_that_oscillates(dense_seconds, monkeypatch):
    monkeypatch.setattr(choose, "_DENSE_IF_OSCILLATING", dense_seconds)
    monkeypatch.setattr(choose, "_DENSE_ANYWAY", 0)
    found = ld.matrix_function(LAPLACIAN, lambda values, t: np.cos(t * values) ** 2, 30)
    assert found.method == ("exact" if dense_seconds else "kpm")
    assert found.trace[0] == pytest.approx((np.cos(30 * VALUES) ** 2).sum(), 0.01)


def test_a_steep_diagonal_on_wide_weights_takes_few_steps(lanczos_steps):
    edges = with_weights(edges_of(nx.grid_2d_graph(15, 15)), 4)
    matrix = laplacian(edges).toarray()
    t = 50 / np.linalg.eigvalsh(matrix)[-1]
    signs = np.where(np.add.outer(range(15), range(15)).ravel() % 2, -1, 1)
    positive = sp.csr_array(t * matrix * np.outer(signs, signs))  # so that no term cancels
    term, truth = np.eye(225), np.ones(225)
    for order in range(1, 200):
        term = positive @ term / order
        truth += term.diagonal()
    found = ld.matrix_function(edges, "exp", t, matrix="laplacian", local=True)
    np.testing.assert_allclose(found.diagonal[:, 0], truth, rtol=1e-5)
    assert max(lanczos_steps) < 500


def test_the_kirchhoff_index_of_a_long_path_takes_few_steps(lanczos_steps):
    found = ld.matrix_function(nx.path_graph(20_000), "inverse", matrix="laplacian")
    assert found.trace[0] == pytest.approx((20_000**2 - 1) / 6, 1e-6)
    assert max(lanczos_steps, default=0) < 1000


@pytest.mark.parametrize(
    "part", [nx.grid_2d_graph(32, 32), nx.gnm_random_graph(1000, 20_000, seed=1)]
)
def test_a_numerically_disconnected_graph_is_refused_in_few_steps(part, lanczos_steps):
    edges = sp.block_diag([with_weights(edges_of(part), 2), edges_of(part)]).tolil()
    edges[0, 1500] = edges[1500, 0] = 1e-18
    with pytest.raises(ld.InputError, match="singular to within rounding"):
        ld.matrix_function(edges.tocsr(), "inverse", matrix="laplacian")
    assert max(lanczos_steps, default=0) < 1000


def test_impossible_sizes_are_refused():
    with pytest.raises(ld.InputError, match="vectors must be at most"):
        ld.matrix_function(GRID, "exp", vectors=10**12)
    with pytest.raises(ld.InputError, match="vectors must be at most"):
        ld.spectral_density(GRID, vectors=10**12)
    path = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(10**6, 10**6))
    with pytest.raises(ld.InputError, match="1,000,000 nodes would take 800 GB"):
        ld.matrix_function(path, "heat", np.linspace(0, 1, 10**5), local=True)


def summary_of(*arguments, **options):
    return " ".join(repr(ld.matrix_function(*arguments, **options)).split())


def test_the_summary_names_the_weights_and_the_matrix():
    karate, path = nx.karate_club_graph(), nx.path_graph(5)
    assert "adjacency, from weights of size up to 7" in summary_of(karate, "exp")
    assert "weights" not in summary_of(path, "exp")
    assert "needs matrix='laplacian'" in summary_of(path, "heat")
    assert "needs" not in summary_of(path, "heat", matrix="laplacian")


@pytest.mark.parametrize("f", ["log", "inverse"])
def test_the_summary_says_what_components_mean(f):
    two = nx.disjoint_union(nx.cycle_graph(3), nx.path_graph(2))
    assert "components 2, so there is no spanning tree" in summary_of(two, f, matrix="laplacian")
    assert "spanning" not in summary_of(nx.path_graph(5), f, matrix="laplacian")


def test_the_laplacian_of_a_laplacian_is_pointed_out(caplog):
    edges = edges_of(nx.path_graph(4))
    ld.matrix_function(edges, "heat", matrix="laplacian")
    ld.matrix_function(laplacian(edges), "heat")
    assert "a Laplacian already" not in caplog.text
    ld.matrix_function(laplacian(edges), "heat", matrix="laplacian")
    assert "a Laplacian already" in caplog.text
    with pytest.raises(ld.InputError, match="a Laplacian already"):
        ld.matrix_function(laplacian(edges), "heat", matrix="normalized-laplacian")
