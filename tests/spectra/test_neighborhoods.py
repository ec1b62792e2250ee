import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian

import loopy_dist as ld
from tests.reference.neighborhoods import neighborhoods
from tests.reference.spectra import dense_local_resolvent, literal_local_resolvent

X = np.array([-2.1, 0.0, 0.7])


def weighted(graph, seed):
    rng = np.random.default_rng(seed)
    upper = np.triu(nx.to_numpy_array(graph) * rng.uniform(-1, 1.5, (len(graph),) * 2), 1)
    return upper + upper.T + np.diag(rng.normal(size=len(graph)))


def loopy_matrix(seed):
    graph = nx.powerlaw_cluster_graph(14, 2, 0.5, seed=seed)
    nx.add_path(graph, [3, 14, 15, 16, 17, 18, 9])
    graph.add_node(19)
    return weighted(graph, seed)


@pytest.mark.parametrize("cap", [None, 6])
@pytest.mark.parametrize("r", range(4))
def test_equals_the_literal_equations(r, cap, processes):
    matrix = loopy_matrix(seed=r)
    expected = literal_local_resolvent(matrix, X + 0.4j, r, cap)
    options = {"eta": 0.4, "r": r, "max_neighborhood": cap, "local": True, "tol": 1e-10}
    for blocks in range(1, 6):
        for client in (None, processes) if (blocks + r) % 2 else (None,):
            result = ld.spectral_density(matrix, X, blocks=blocks, client=client, **options)
            assert result.converged.all()
            np.testing.assert_allclose(result.local_resolvent, expected, atol=1e-8)
            np.testing.assert_allclose(result.density, -expected.imag.mean(0) / np.pi, atol=1e-8)


def test_large_pieces_that_lose_little_equal_the_literal_equations():
    graph = nx.wheel_graph(70)
    graph.add_edges_from([(1, 30), (2, 30), (10, 50)])
    matrix = weighted(graph, 0) / 2
    result = ld.spectral_density(matrix, X, eta=0.5, r=1, local=True, tol=1e-10)
    expected = literal_local_resolvent(matrix, X + 0.5j, 1)
    np.testing.assert_allclose(result.local_resolvent, expected, atol=1e-8)


def test_exact_is_the_structural_condition_and_then_equals_eigenvectors():
    verdicts = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        graph = nx.gnm_random_graph(14, int(rng.integers(10, 18)), seed=seed)
        r, cap = int(rng.integers(0, 7)), [None, None, 6][seed % 3]
        around = neighborhoods(graph, r, cap)
        holds = all(
            {frozenset(edge) for edge in edges} <= around[node]
            for edges in nx.biconnected_component_edges(graph)
            for node in set().union(*edges)
        )
        matrix = weighted(graph, seed)
        options = {"r": r, "max_neighborhood": cap, "blocks": 1 + seed % 3, "tol": 1e-10}
        result = ld.spectral_density(matrix, X, eta=0.2, local=True, **options)
        assert result.exact is holds
        verdicts.append(holds)
        if holds:
            expected = dense_local_resolvent(matrix, X + 0.2j)
            np.testing.assert_allclose(result.local_resolvent, expected, atol=1e-9)
    assert 10 < sum(verdicts) < 50


def test_two_triangles_that_share_an_edge_need_order_two():
    graph = nx.diamond_graph()
    assert not ld.spectral_density(graph, X, eta=0.1, r=1).exact
    assert ld.spectral_density(graph, X, eta=0.1, r=2).exact


@pytest.mark.parametrize("kind", ["laplacian", "normalized-laplacian"])
def test_laplacians_are_scipys(kind, processes):
    graph = nx.barbell_graph(4, 2)
    graph.add_node(10)
    matrix = np.abs(weighted(graph, 1))
    expected = dense_local_resolvent(laplacian(matrix, normed=kind != "laplacian"), X + 0.1j)
    options = {"eta": 0.1, "matrix": kind, "r": 1, "local": True, "tol": 1e-10}
    result = ld.spectral_density(matrix, X, blocks=3, client=processes, **options)
    np.testing.assert_allclose(result.local_resolvent, expected, atol=1e-9)


@pytest.mark.parametrize("scale", [1e8, 1e-8])
def test_scale_changes_nothing(scale):
    matrix = loopy_matrix(0)
    plain, scaled = (ld.spectral_density(matrix * s, r=1) for s in (1, scale))
    np.testing.assert_allclose(scaled.x / scale, plain.x, rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(scaled.density * scale, plain.density, rtol=1e-4)
    assert scaled.converged.all()
    assert np.trapezoid(plain.density, plain.x) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("points", [1, 7, 9, 37])
def test_any_grid_with_its_own_widths(points):
    rng = np.random.default_rng(points)
    matrix = weighted(nx.random_labeled_tree(30, seed=0), 0)
    x, eta = rng.normal(size=points), rng.uniform(0.01, 1, points)
    result = ld.spectral_density(matrix, x, eta=eta, r=0, blocks=2, tol=1e-10)
    np.testing.assert_allclose(
        result.resolvent, dense_local_resolvent(matrix, x + 1j * eta).mean(0)
    )


def test_a_resonance_at_tiny_eta_is_not_rounded_away():
    matrix = nx.to_numpy_array(nx.path_graph(3))
    eta = 1e-11
    result = ld.spectral_density(matrix, [0.0], eta=eta, r=0, local=True)
    np.testing.assert_allclose(result.local_density[:, 0] * np.pi, [0.5 / eta, eta / 2, 0.5 / eta])


@pytest.mark.parametrize("r", [1, 3])
def test_a_star_with_many_leaves(r):
    leaves = 200_000
    hub = sp.coo_array((np.ones(leaves), (np.zeros(leaves, int), np.arange(1, leaves + 1))))
    hub.resize((leaves + 1, leaves + 1))
    z = np.array([0.3, np.sqrt(leaves)]) + 0.1j
    result = ld.spectral_density(hub + hub.T, z.real, eta=0.1, r=r)
    trace = (leaves - 1) / z + 2 * z / (z**2 - leaves)
    np.testing.assert_allclose(result.resolvent, trace / (leaves + 1), rtol=1e-8)
    assert result.exact


def test_a_graph_with_no_edges():
    result = ld.spectral_density(np.diag([1.0, 2.0]), X, eta=0.1, r=1, blocks=5)
    np.testing.assert_allclose(result.resolvent, (1 / (X + 0.1j - [[1], [2]])).mean(0))
    assert result.exact and result.converged.all()


@pytest.mark.parametrize("r", range(4))
def test_the_authors_program_on_the_karate_club(data, r):
    table = np.genfromtxt(
        data / "reference/karate-adjacency-authors.csv", delimiter=",", names=True
    )
    graph = ld.read_graph(nx.karate_club_graph(), weight=None)
    result = ld.spectral_density(graph, table["x"], eta=0.25, r=r, tol=1e-8)
    np.testing.assert_allclose(result.density, table[f"r{r}"], rtol=2e-5, atol=1e-6)


@pytest.mark.parametrize(("r", "column"), [(1, "r1"), (2, "exact")])
def test_the_authors_example(data, r, column):
    table = np.genfromtxt(data / "reference/authors-example.csv", delimiter=",", names=True)
    path = data / "graphs/authors-example.txt"
    result = ld.spectral_density(path, table["x"], eta=0.05, r=r, tol=1e-6)
    np.testing.assert_allclose(result.density, table[column], rtol=1e-4, atol=1e-6)
    assert result.exact is (r == 2)


@pytest.mark.filterwarnings("ignore::loopy_dist.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::loopy_dist.AccuracyWarning")
def test_rounding_at_tiny_eta_is_flagged_or_harmless():
    x, flagged = np.array([-1.0, 0.0, 0.37, 1.0]), 0
    for seed in range(8):
        matrix = nx.to_numpy_array(nx.gnm_random_graph(9, 16, seed=seed))
        result = ld.spectral_density(matrix, x, eta=1e-9, r=8, max_sweeps=30)
        expected = -(1 / (x + 1e-9j - np.linalg.eigvalsh(matrix)[:, None])).imag.mean(0) / np.pi
        good = result.converged
        np.testing.assert_allclose(result.density[good], expected[good], rtol=3e-3)
        assert good[2]
        flagged += np.count_nonzero(~good)
    assert flagged > 0
