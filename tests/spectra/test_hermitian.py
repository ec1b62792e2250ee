"""Complex Hermitian matrices, in every method."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

import loopy_dist as ld
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import Matrix
from loopy_dist.spectra import exact
from loopy_dist.spectra.regions import method as region_method
from loopy_dist.spectra.regions.cut import Cutter
from tests.graph.tiled import tiled
from tests.reference.regions import literal_local_resolvent as literal_regions
from tests.reference.spectra import dense_local_resolvent, literal_local_resolvent
from tests.spectra.magnetic import hofstadter, in_another_gauge, open_lattice, with_random_phases
from tests.spectra.test_regions import edge_lists

X, ETA = np.linspace(-3, 3, 11), 0.3  # 11 points leave the last set of lanes ragged
Z = X + 1j * ETA
LOOPY = with_random_phases(nx.powerlaw_cluster_graph(60, 3, 0.7, seed=0))


@pytest.fixture
def sparse_only(monkeypatch):
    monkeypatch.setattr(exact, "_MOST_DENSE_BYTES", 0)


def local(graph, **options):
    options = {"eta": ETA, "tol": 1e-10, "local": True} | options
    return ld.spectral_density(graph, X, **options).local_resolvent


@pytest.mark.parametrize(
    "graph",
    [nx.gnp_random_graph(171, 0.3, seed=0), nx.grid_graph([7, 8, 9]), nx.random_labeled_tree(40)],
)
def test_the_sparse_exact_method_equals_dense_algebra(graph, sparse_only):
    matrix = with_random_phases(graph)
    expected = dense_local_resolvent(matrix.toarray(), Z)
    np.testing.assert_allclose(local(matrix, method="exact"), expected, rtol=1e-9)


@pytest.mark.parametrize("options", [{}, {"method": "kpm", "tol": 1e-9}])
@pytest.mark.parametrize("kind", ["adjacency", "laplacian", "normalized-laplacian"])
def test_the_three_matrices(kind, options):
    matrix = LOOPY.toarray()
    if kind != "adjacency":
        np.fill_diagonal(matrix, 0)
        degrees = abs(matrix).sum(axis=1)
        root = np.sqrt(degrees) if kind == "normalized-laplacian" else 1.0
        matrix = (np.diag(degrees) - matrix) / np.outer(root, root)
    expected = dense_local_resolvent(matrix, Z)
    np.testing.assert_allclose(local(LOOPY, matrix=kind, **options), expected, rtol=1e-6)


@pytest.mark.parametrize(("r", "blocks"), [(0, 1), (1, 3), (2, 4)])
def test_neighborhoods_solve_the_literal_equations(r, blocks):
    matrix = with_random_phases(nx.powerlaw_cluster_graph(25, 3, 0.7, seed=1))
    expected = literal_local_resolvent(matrix.toarray(), Z, r)
    np.testing.assert_allclose(local(matrix, r=r, blocks=blocks), expected, rtol=1e-7)


def test_neighborhoods_are_exact_on_a_large_clique():
    matrix = with_random_phases(nx.barbell_graph(14, 2))
    expected = dense_local_resolvent(matrix.toarray(), Z)
    np.testing.assert_allclose(local(matrix, r=1), expected, rtol=1e-7)


def test_regions_solve_the_literal_equations_on_processes(processes):
    regions = edge_lists(Cutter(Matrix(rows_of_graph(ld.read_graph(LOOPY)))).regions(12))
    found = local(LOOPY, region_size=12, blocks=3, client=processes)
    for point in 0, 5, 10:
        expected = literal_regions(LOOPY.toarray(), regions, Z[point])
        np.testing.assert_allclose(found[:, point], expected, rtol=1e-7)


def test_on_tiles(tmp_path):
    graph = tiled(LOOPY, tmp_path / "graph", 40)
    rows = rows_of_graph(graph)
    cutters = [Cutter(Matrix(rows), tile) for tile in range(rows.tiles)]
    regions = [one.nodes[edges] for one in cutters for edges in edge_lists(one.regions(None))]
    expected = literal_regions(LOOPY.toarray(), regions, Z[4])
    np.testing.assert_allclose(local(graph, method="regions", blocks=3)[:, 4], expected, rtol=1e-7)
    by_kpm = local(graph, method="kpm", local=list(range(8)), vectors=8, tol=1e-7, eta=1, blocks=2)
    expected = dense_local_resolvent(LOOPY.toarray(), X + 1j)[:8]
    np.testing.assert_allclose(by_kpm, expected, rtol=1e-5)


@pytest.mark.parametrize("method", ["exact", "kpm"])
def test_a_hofstadter_lattice_has_its_three_bands(method, sparse_only):
    """At a flux of 1/3, E³ − 6E = −2 cos 3k − 2 cos 3k′."""
    side, x = 30, np.linspace(-3, 3, 31)
    waves = 2 * np.cos(3 * 2 * np.pi * np.arange(side // 3) / side)
    levels = np.concatenate([np.roots([1, 0, -6, a + b]).real for a in waves for b in waves])
    expected = (1 / (x + 0.2j - levels[:, None])).mean(axis=0).imag / -np.pi
    found = ld.spectral_density(hofstadter(side, 1 / 3), x, eta=0.2, method=method)
    error = abs(found.density - expected).sum() / expected.sum()
    assert error < (1e-6 if method == "exact" else 3 * found.error) < 0.03


@pytest.mark.parametrize(
    "options", [{"method": "exact"}, {"region_size": 10}, {"r": 1}, {"method": "kpm"}]
)
@pytest.mark.parametrize("matrix", [LOOPY, sp.csr_array(LOOPY.real)])
def test_a_change_of_gauge_leaves_local_densities_alone(matrix, options, sparse_only):
    found = local(in_another_gauge(matrix), **options)
    np.testing.assert_allclose(found, local(matrix, **options), rtol=1e-6)


@pytest.mark.parametrize("eta", [1e-2, 1e-3, 1e-4])
def test_a_large_lattice_is_as_accurate_in_any_gauge(eta):
    lattice, local_resolvent = open_lattice(100)
    expected = local_resolvent(X + 1j * eta)
    real, gauged = (
        abs(local(matrix, eta=eta, method="exact", tol=1e-3) - expected).max() / abs(expected).max()
        for matrix in (lattice, in_another_gauge(lattice))
    )
    assert gauged < 3 * real < 1e-14 / eta**2


def test_a_large_hofstadter_lattice_at_a_small_eta():
    """A Fourier transform along one side leaves Harper's chain for each wave number."""
    side, flux, eta = 100, 0.1, 1e-3
    ring = nx.to_numpy_array(nx.cycle_graph(side))
    phases = 2 * np.pi * flux * np.arange(side)
    chains = [ring + np.diag(2 * np.cos(phases + 2 * np.pi * k / side)) for k in range(side)]
    levels = -np.linalg.eigvalsh(chains).ravel()
    found = ld.spectral_density(hofstadter(side, flux), X, eta=eta, method="exact")
    assert found.exact
    expected = (1 / (X + 1j * eta - levels[:, None])).mean(axis=0)
    np.testing.assert_allclose(found.resolvent, expected, rtol=1e-8)


@pytest.mark.filterwarnings("ignore::loopy_dist.ConvergenceWarning")
@pytest.mark.parametrize(
    ("tile_edges", "eta", "rtol"),
    [(None, 1e-3, 1e-6), (5000, 1e-3, 1e-6), (None, 0.05, 1e-3)],
    ids=["double", "tiles", "single"],
)
def test_large_regions_sweep_alike_in_any_gauge(tile_edges, eta, rtol, monkeypatch, tmp_path):
    monkeypatch.setattr(region_method, "_WORTH_COMPILING", 0)
    graphs = [lattice := open_lattice(100)[0], in_another_gauge(lattice)]
    if tile_edges:
        graphs = [tiled(one, tmp_path / str(k), tile_edges) for k, one in enumerate(graphs)]
    options = {"eta": eta, "tol": 1e-3, "region_size": 3000, "max_sweeps": 2, "blocks": 1}
    real, gauged = (local(graph, **options) for graph in graphs)
    np.testing.assert_allclose(gauged, real, rtol=rtol)


@pytest.mark.filterwarnings("ignore::loopy_dist.ConvergenceWarning")
def test_a_large_neighborhood_sweeps_alike_in_any_gauge():
    graph = nx.grid_2d_graph(20, 20)
    graph.add_edges_from(("hub", node) for node in list(graph))
    matrix = nx.to_scipy_sparse_array(graph, dtype=float)
    options = {"eta": 1e-3, "tol": 1e-3, "r": 1, "max_sweeps": 1, "blocks": 1}
    np.testing.assert_allclose(
        local(in_another_gauge(matrix), **options), local(matrix, **options), rtol=1e-8
    )


def test_a_complex_array_without_imaginary_parts_is_real():
    graph = ld.read_graph(LOOPY.real.astype(complex))
    assert graph.matrix.dtype == float
    assert rows_of_graph(graph).statistics == rows_of_graph(ld.read_graph(LOOPY.real)).statistics


def test_percolation_ignores_phases():
    graph, plain = ld.read_graph(LOOPY), abs(LOOPY) != 0
    found, expected = (ld.percolation(one, [0.4], method="simulation") for one in (graph, plain))
    assert found.giant_fraction == expected.giant_fraction
