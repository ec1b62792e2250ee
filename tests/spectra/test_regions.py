import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

import loopy_dist as ld
from loopy_dist.graph.generators import triangle_graph
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import Matrix
from loopy_dist.spectra.regions import ordered
from loopy_dist.spectra.regions.cut import Cutter
from tests.reference.regions import literal_local_resolvent
from tests.reference.spectra import dense_local_resolvent

X = np.linspace(-3, 4, 11)


def weighted(graph, seed=0):
    rng = np.random.default_rng(seed)
    upper = np.triu(nx.to_numpy_array(graph, weight=None), 1)
    upper *= rng.normal(size=upper.shape)
    return upper + upper.T + np.diag(rng.normal(size=len(upper)))


def random_matrix(seed):
    """Triangles, hubs, a clique and isolated nodes."""
    rng = np.random.default_rng(seed)
    parts = [
        nx.powerlaw_cluster_graph(int(rng.integers(10, 50)), int(rng.integers(1, 5)), 0.6, seed),
        nx.complete_graph(int(rng.integers(2, 9))),
        nx.empty_graph(2),
    ]
    return weighted(nx.disjoint_union_all(parts), seed)


def operator(graph, kind="adjacency"):
    return Matrix(rows_of_graph(ld.read_graph(graph)), kind)


def cut(graph, region_size):
    return Cutter(operator(graph)).regions(region_size)


def edge_lists(regions):
    tails, heads = regions.edge_members()
    pairs = regions.nodes[np.column_stack([tails, heads])]
    owner = np.repeat(np.arange(len(regions.sizes)), regions.sizes)[tails]
    return [pairs[owner == region].tolist() for region in np.unique(owner)]


def error(density, exact):
    return np.abs(density - exact).sum() / exact.sum()


def broadened(eigenvalues, x, eta):
    return -(1 / (x + 1j * eta - eigenvalues[:, None])).mean(axis=0).imag / np.pi


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("size", [2, 3, 5, 20, None])
def test_regions_are_connected_bounded_and_hold_each_edge_once(seed, size):
    matrix = random_matrix(seed)
    regions = cut(matrix, size)
    lists = edge_lists(regions)
    found = sorted(sorted(edge) for edges in lists for edge in edges)
    assert found == np.argwhere(np.triu(matrix, 1)).tolist()
    assert set(regions.nodes) == set(range(len(matrix)))
    assert regions.sizes.max() <= (size or len(matrix))
    assert all(nx.is_connected(nx.Graph(edges)) for edges in lists)


@pytest.mark.parametrize(("seed", "size"), list(enumerate([2, 3, 4, 7, 12, 25])))
def test_equals_the_literal_equations(seed, size):
    matrix, x = random_matrix(seed), X[::4]
    found = ld.spectral_density(matrix, x, eta=0.3, region_size=size, local=True, tol=1e-11)
    lists = edge_lists(cut(matrix, size))
    expected = np.transpose([literal_local_resolvent(matrix, lists, z) for z in x + 0.3j])
    np.testing.assert_allclose(found.local_resolvent, expected, atol=1e-9)
    np.testing.assert_allclose(found.resolvent, expected.mean(axis=0), atol=1e-9)


def test_one_region_equals_dense_eigenvectors():
    matrix = weighted(nx.powerlaw_cluster_graph(700, 2, 0.5, seed=1))
    found = ld.spectral_density(matrix, X, eta=0.05, region_size=700, local=True)
    expected = dense_local_resolvent(matrix, X + 0.05j)
    assert found.exact
    assert found.method == "regions"
    np.testing.assert_allclose(found.local_resolvent, expected, atol=1e-10, rtol=0)


def test_one_edge_per_region_is_order_zero():
    options = {"eta": 0.2, "local": True, "tol": 1e-10}
    found = ld.spectral_density(random_matrix(3), X, region_size=2, **options)
    expected = ld.spectral_density(random_matrix(3), X, r=0, **options)
    np.testing.assert_allclose(found.local_resolvent, expected.local_resolvent, atol=1e-8)


def tree_of_cliques(size, count):
    rng, graph = np.random.default_rng(size), nx.complete_graph(size)
    for _ in range(count):
        new = range(len(graph), len(graph) + size - 1)
        graph.add_edges_from(nx.complete_graph([int(rng.integers(len(graph))), *new]).edges)
    return graph


@pytest.mark.parametrize(
    ("graph", "size"),
    [
        (nx.random_labeled_tree(80, seed=2), 2),
        (nx.random_labeled_tree(80, seed=3), 9),
        (tree_of_cliques(3, 40), 3),
        (tree_of_cliques(5, 20), 5),
        (tree_of_cliques(14, 8), 30),
    ],
)
def test_a_forest_of_regions_is_exact_and_says_so(graph, size):
    matrix = weighted(graph)
    found = ld.spectral_density(matrix, X, eta=0.1, region_size=size, local=True, tol=1e-12)
    assert found.exact
    assert found.sweeps.min() > 0
    expected = dense_local_resolvent(matrix, X + 0.1j)
    np.testing.assert_allclose(found.local_resolvent, expected, atol=1e-10)


@pytest.mark.parametrize(("graph", "size"), [(nx.cycle_graph(9), 8), (nx.complete_graph(4), 3)])
def test_a_broken_loop_is_not_called_exact(graph, size):
    assert not ld.spectral_density(graph, X, eta=0.1, region_size=size).exact


@pytest.mark.parametrize(
    "graph",
    [
        nx.path_graph(5000),
        nx.grid_2d_graph(50, 50),
        nx.complete_graph(400),
        nx.ring_of_cliques(30, 60),
        nx.empty_graph(3),
    ],
)
def test_what_is_cheap_or_a_clique_is_not_cut(graph):
    assert len(cut(graph, None).nodes) == len(graph)


def test_cheap_components_and_cliques_stay_whole_beside_a_hard_one():
    hard = nx.gnm_random_graph(3000, 30000, seed=0)
    hard.add_edges_from(nx.complete_graph(60).edges)
    regions = cut(nx.disjoint_union(hard, nx.grid_2d_graph(50, 50)), None)
    copies = np.bincount(regions.nodes)
    assert copies[:3000].max() > 1
    assert copies[3000:].max() == 1
    in_clique = [sum(max(edge) < 60 for edge in edges) for edges in edge_lists(regions)]
    assert max(in_clique) == 60 * 59 // 2
    assert (regions.counts.astype(float) ** 2).sum() < 200 * len(regions.ends)


def test_the_cut_does_not_depend_on_the_threads(monkeypatch):
    graph, cuts = triangle_graph(30000), []
    for threads in 1, 5:
        monkeypatch.setattr(ordered, "cpu_count", lambda threads=threads: threads)
        cuts.append(cut(graph, None))
    for one, other in zip(*cuts, strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize("blocks", [2, 7, 500])
def test_blocks_do_not_change_the_answer(blocks):
    options = {"eta": 0.2, "region_size": 6, "local": [9, 2, 30], "tol": 1e-10}
    one = ld.spectral_density(random_matrix(5), X[:3], blocks=1, **options)
    many = ld.spectral_density(random_matrix(5), X[:3], blocks=blocks, **options)
    np.testing.assert_allclose(many.resolvent, one.resolvent, atol=1e-8)
    np.testing.assert_allclose(many.local_resolvent, one.local_resolvent, atol=1e-8)


def test_worker_processes_give_the_same_answer(processes):
    options = {"eta": 0.3, "region_size": 8, "local": True, "tol": 1e-7}
    here = ld.spectral_density(random_matrix(7), X, **options)
    there = ld.spectral_density(random_matrix(7), X, client=processes, blocks=3, **options)
    np.testing.assert_allclose(there.local_resolvent, here.local_resolvent, atol=1e-5)


def test_more_sweeps_carry_on_from_the_store(tmp_path):
    options = {"eta": 0.1, "region_size": 4, "local": True, "tol": 1e-8}
    with pytest.warns(ld.ConvergenceWarning):
        ld.spectral_density(random_matrix(2), X, store=tmp_path / "run", max_sweeps=3, **options)
    resumed = ld.spectral_density(random_matrix(2), X, store=tmp_path / "run", **options)
    fresh = ld.spectral_density(random_matrix(2), X, **options)
    np.testing.assert_allclose(resumed.local_resolvent, fresh.local_resolvent, atol=1e-5)


@pytest.mark.parametrize(("size", "eta"), [(2, 0.05), (30, 0.01), (300, 0.05), (300, 0.003)])
@pytest.mark.parametrize("local", [False, True])
def test_a_converged_point_is_within_tol(size, eta, local):
    graph, x = nx.powerlaw_cluster_graph(1200, 2, 0.5, seed=size), np.linspace(-4, 6, 16)
    options = {"eta": eta, "region_size": size, "local": local, "max_sweeps": 20000}
    found = ld.spectral_density(graph, x, tol=1e-3, **options)
    tight = ld.spectral_density(graph, x, tol=1e-7, **options)
    assert (np.abs(found.density - tight.density) <= 1e-3 * tight.density).all()
    if local:
        errors = np.abs(found.local_density - tight.local_density).mean(axis=0)
        assert (errors <= 1e-3 * tight.density).all()


@pytest.mark.filterwarnings("ignore::loopy_dist.ConvergenceWarning")
@pytest.mark.parametrize("eta", [1e-3, 1e-7, 1e-12])
def test_the_density_is_never_negative(eta):
    graph, x = nx.powerlaw_cluster_graph(200, 2, 0.8, seed=0), [-30, -2, -1, 0, 0.37, 1, 2, 1e4]
    found = ld.spectral_density(graph, x, eta=eta, region_size=20, local=True, max_sweeps=60)
    lost = np.isnan(found.local_density).any(axis=0)  # to a pivot that rounding made zero
    assert not found.converged[lost].any() and lost.sum() <= (eta < 1e-9)
    assert (found.density[~lost] >= 0).all()
    assert (found.local_density[:, ~lost] >= 0).all()


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_matrix_may_have_any_scale(scale):
    matrix, options = random_matrix(4), {"region_size": 7, "tol": 1e-9}
    plain = ld.spectral_density(matrix, X, eta=0.1, **options)
    scaled = ld.spectral_density(scale * matrix, scale * X, eta=scale * 0.1, **options)
    np.testing.assert_allclose(scale * scaled.density, plain.density, rtol=1e-8)


@pytest.mark.parametrize("size", [None, 50])
def test_a_large_star(size):
    leaves = 200_000
    half = sp.coo_array((np.ones(leaves), (np.zeros(leaves, int), 1 + np.arange(leaves))))
    half.resize(leaves + 1, leaves + 1)
    x = np.array([0, 1, np.sqrt(leaves)])
    found = ld.spectral_density(half + half.T, x, eta=0.1, method="regions", region_size=size)
    values = np.concatenate([np.zeros(leaves - 1), [x[2], -x[2]]])
    assert found.exact
    np.testing.assert_allclose(found.density, broadened(values, x, 0.1), rtol=1e-3)


def test_cond_mat(data):
    graph, x = (
        ld.read_graph(data / "graphs/cond-mat.net").largest_component(),
        np.linspace(0, 20, 101),
    )
    found = ld.spectral_density(graph, x, eta=0.05, matrix="laplacian", method="regions")
    exact = broadened(np.loadtxt(data / "reference/cond-mat-laplacian-eigenvalues.txt"), x, 0.05)
    assert not found.exact
    assert error(found.density, exact) < 0.006


def test_dblp(data):
    x, exact, _ = np.loadtxt(data / "reference/dblp-laplacian-kpm.csv", delimiter=",", skiprows=1).T
    graph = data / "graphs/dblp.csv.gz"
    found = ld.spectral_density(graph, x, eta=0.05, matrix="laplacian", method="regions")
    assert error(found.density, exact) < 0.0025


def test_a_random_graph_of_triangles():
    graph, x = triangle_graph(100_000), np.linspace(-4, 8, 101)
    found = ld.spectral_density(graph, x, eta=0.05, method="regions")
    assert error(found.density, ld.spectral_density(graph, x, eta=0.05, vectors=64).density) < 0.004
