"""``x="bulk"``, and the default grid's warning."""

import networkx as nx
import numpy as np
import pytest
from scipy.sparse.csgraph import laplacian

import loopy_dist as ld
from tests.graph.tiled import tiled


def with_a_hub(nodes):
    graph = nx.barabasi_albert_graph(nodes, 2, seed=0)
    graph.add_edges_from((0, node) for node in range(1, nodes, 2))
    return nx.to_scipy_sparse_array(graph, dtype=float)


@pytest.mark.parametrize(("nodes", "has_tiles"), [(600, False), (1500, False), (1500, True)])
def test_the_grid_holds_nearly_all_eigenvalues_and_little_else(nodes, has_tiles, tmp_path):
    matrix = with_a_hub(nodes)
    values = np.linalg.eigvalsh(laplacian(matrix).toarray())
    graph = tiled(matrix, tmp_path / "graph", 1500) if has_tiles else matrix
    found = ld.spectral_density(graph, "bulk", matrix="laplacian", r=0, tol=0.1)
    assert np.mean((found.x[0] < values) & (values < found.x[-1])) > 0.965
    assert found.x[-1] < 2 * np.quantile(values, 0.98) < values[-1] / 4
    assert found.eta == pytest.approx(np.diff(found.x)[0])
    assert found.density[found.x < 0].sum() * found.eta < 0.01


@pytest.mark.parametrize("graph", [nx.grid_2d_graph(40, 40), nx.star_graph(200), nx.empty_graph(5)])
def test_a_spectrum_without_a_tail_or_without_a_width_is_kept_whole(graph):
    values = np.linalg.eigvalsh(nx.to_numpy_array(graph))
    found = ld.spectral_density(graph, "bulk")
    assert found.x[0] < values[0] <= values[-1] < found.x[-1]


def test_a_given_eta_is_kept():
    found = ld.spectral_density(with_a_hub(300), "bulk", eta=0.25, matrix="laplacian")
    assert found.eta == 0.25 and np.diff(found.x)[0] < 0.26


def test_the_default_grid_warns_only_if_eta_swamps_the_curve(caplog):
    ld.spectral_density(nx.karate_club_graph())
    ld.spectral_density(with_a_hub(600), "bulk", matrix="laplacian")
    assert "bulk" not in caplog.text
    ld.spectral_density(with_a_hub(600), matrix="laplacian")
    assert [one.levelname for one in caplog.records if "x='bulk'" in one.message] == ["WARNING"]


def test_another_word_is_refused():
    with pytest.raises(ld.InputError, match="or be 'bulk', not 'all'"):
        ld.spectral_density(nx.path_graph(3), "all")
