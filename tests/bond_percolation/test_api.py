import warnings

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

import loopy_dist as ld

HUB = 100_000


def from_edges(one, other):
    nodes = max(one.max(), other.max()) + 1
    half = sp.coo_array((np.ones(len(one)), (one, other)), shape=(nodes, nodes))
    return half + half.T


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"p": [0.5, 1.01]}, r"\[0, 1\]"),
        ({"p": -1e-9}, r"\[0, 1\]"),
        ({"p": [np.nan]}, "finite"),
        ({"p": []}, "non-empty"),
        ({"samples": 0}, "samples"),
        ({"r": -1}, "r must"),
        ({"max_size": 0}, "max_size"),
        ({"tol": 0}, "tol"),
        ({"method": "regions"}, "method"),
        ({"method": "simulation", "r": 1}, "option of"),
        ({"method": "simulation", "realizations": 0}, "realizations"),
        ({"r": 1, "realizations": 10}, "check=True"),
        ({"samples": 10**13}, r"samples=\d+"),
        ({"max_size": 10**12}, r"max_size=\d+$"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(ld.InputError, match=cause):
        ld.percolation(nx.complete_graph(9), **options)


def test_a_star_with_a_huge_hub():
    p, leaves = np.array([0, 1e-5, 0.5, 0.999, 1]), np.arange(1, HUB + 1)
    result = ld.percolation(from_edges(0 * leaves, leaves), p, local=[0, 7], max_size=2)
    assert result.exact and result.converged.all()
    np.testing.assert_allclose(result.giant_fraction, 0, atol=1e-9)
    sizes = [1 + HUB * p, 1 + p + p * p * (HUB - 1)]
    np.testing.assert_allclose(result.local_mean_cluster_size, sizes, rtol=1e-9)
    np.testing.assert_allclose(result.local_size_distribution[0, :, 1], (1 - p) ** HUB, rtol=1e-9)


def test_two_huge_hubs_in_the_giant_cluster():
    """Their products of factors underflow, and are 0 at p = 1."""
    p, middle = np.array([1e-4, 0.1, 0.9, 1]), np.arange(2, HUB + 2)
    graph = from_edges(np.repeat([0, 1], HUB), np.tile(middle, 2))
    result = ld.percolation(graph, p, r=1, local=[0, 5])
    assert result.converged.all()
    expected = np.array([np.ones(4), 1 - (1 - p) ** 2]) * (p > 0.01)
    np.testing.assert_allclose(result.local_giant_probability, expected, atol=1e-4)
    np.testing.assert_allclose(result.local_mean_cluster_size[1, 1:], (1 - p[1:]) ** 2, atol=1e-3)


def test_dense_pieces_near_one():
    graph = nx.ring_of_cliques(5, 40)
    graph.add_edges_from(nx.random_regular_graph(4, 200, seed=0).edges)
    result = ld.percolation(graph, [0.9, 1 - 1e-15, 1], r=1, max_size=3)
    assert result.converged.all()
    np.testing.assert_allclose(result.giant_fraction, 1, atol=1e-9)
    np.testing.assert_allclose(result.mean_cluster_size, 0, atol=1e-9)
    np.testing.assert_allclose(result.size_distribution, 0, atol=1e-9)


def test_weights_and_self_loops_are_ignored():
    weighted = nx.karate_club_graph()
    plain = nx.to_numpy_array(weighted, weight=None)
    weighted.add_edge(3, 3, weight=-2)
    expected = ld.percolation(plain, [0.3, 0.6]).giant_fraction
    for graph in (weighted, ld.read_graph(weighted)):
        np.testing.assert_array_equal(ld.percolation(graph, [0.3, 0.6]).giant_fraction, expected)


def test_other_components_that_count_as_giant_are_reported():
    graph = nx.disjoint_union(nx.random_regular_graph(3, 30, seed=0), nx.petersen_graph())
    with pytest.warns(UserWarning, match="other than the largest add up to 0.25"):
        ld.percolation(graph, [0.2, 1], r=1, blocks=2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ld.percolation(graph, 0.2, r=1)
        ld.percolation(nx.disjoint_union(nx.petersen_graph(), nx.path_graph(5)), 1, r=1)


def test_samples_follow_the_seed_and_not_the_workers(processes):
    graph = nx.powerlaw_cluster_graph(120, 5, 0.8, seed=0)
    options = {"p": [0.05, 0.3, 0.6], "r": 2, "samples": 2, "local": True, "max_size": 4}
    options |= {"tol": 1e-9, "max_neighborhood": 30}
    first = ld.percolation(graph, blocks=1, **options)
    spread = ld.percolation(graph, blocks=5, client=processes, **options)
    reseeded = ld.percolation(graph, seed=1, **options)
    for name in ("local_giant_probability", "local_mean_cluster_size", "local_size_distribution"):
        np.testing.assert_allclose(getattr(spread, name), getattr(first, name), atol=1e-7)
        assert np.abs(getattr(reseeded, name) - getattr(first, name)).max() > 1e-4


def test_the_check_runs_beside_message_passing():
    graph = nx.random_regular_graph(3, 3000, seed=0)
    result = ld.percolation(graph, [0.7, 0.9], r=1, check=True, realizations=200, local=[0])
    assert (result.method, result.check.method) == ("neighborhoods", "simulation")
    assert result.stderr is None and result.check.parameters["realizations"] == 200
    np.testing.assert_allclose(result.giant_fraction, result.check.giant_fraction, atol=3e-3)


def test_a_run_reports_other_giants_too(tmp_path):
    graph = nx.disjoint_union(nx.random_regular_graph(3, 30, seed=0), nx.petersen_graph())
    with pytest.warns(UserWarning, match="other than the largest"):
        ld.percolation(graph, 1, r=1, store=tmp_path)
    with pytest.warns(UserWarning, match="other than the largest"):
        ld.Run(tmp_path).result()


def test_a_stored_check_serves_only_the_same_realizations(tmp_path):
    graph = nx.petersen_graph()
    for realizations in (10, 500):
        options = {"check": True, "realizations": realizations}
        stored = ld.percolation(graph, 0.7, store=tmp_path, **options).check
        assert stored.parameters["realizations"] == realizations
        assert stored.giant_fraction == ld.percolation(graph, 0.7, **options).check.giant_fraction


@pytest.mark.parametrize(
    "convert",
    [nx.Graph, ld.read_graph, nx.to_numpy_array, nx.to_pandas_adjacency, nx.to_scipy_sparse_array],
)
def test_a_note_says_that_weights_are_ignored(convert, capsys):
    graph = nx.path_graph(4)
    graph.add_edge(0, 0, weight=5)
    ld.percolation(convert(graph), 0.5)
    assert "weights" not in capsys.readouterr().err
    graph.add_edge(1, 2, weight=3)
    ld.percolation(convert(graph), 0.5)
    assert "weights are ignored" in capsys.readouterr().err


@pytest.mark.filterwarnings("error")
def test_a_real_matrix_of_complex_type_gives_no_warning():
    assert ld.percolation(np.array([[0, 2], [2, 0]], complex), 0.5).mean_cluster_size == 1.5


@pytest.mark.parametrize("options", [{"realizations": 2000}, {"samples": 1}])
def test_the_graphs_of_an_ensemble_do_not_share_their_draws(options):
    """They differ only in how many lone nodes follow the same clique."""
    graphs = [nx.disjoint_union(nx.complete_graph(8), nx.empty_graph(k)) for k in range(1, 6)]
    results = [ld.percolation(graph, 0.2, local=[0], **options) for graph in graphs]
    sizes = [result.local_mean_cluster_size[0, 0] for result in results]
    assert np.diff(np.sort(sizes)).min() > 1e-6
    again = ld.percolation(graphs[0], 0.2, local=[0], **options)
    assert again.local_mean_cluster_size[0, 0] == sizes[0]
