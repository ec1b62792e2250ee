"""Regions on a graph with tiles, which no process loads whole."""

import networkx as nx
import numpy as np
import pytest

import loopy_dist as ld
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import MATRICES, Matrix
from loopy_dist.graph.rows import StoredRows
from loopy_dist.spectra.regions import cut
from tests.graph.tiled import shuffled, tiled
from tests.reference.regions import literal_local_resolvent
from tests.spectra.test_regions import edge_lists

X, ETA = np.array([-1.0, 0.3, 1.5]), 0.4


@pytest.fixture(autouse=True)
def never_whole(monkeypatch):
    monkeypatch.delattr(StoredRows, "whole")


@pytest.fixture(scope="module")
def loopy(tmp_path_factory):
    """Triangles, a hub that is in every tile, a clique apart, isolated nodes and self-loops."""
    graph = nx.powerlaw_cluster_graph(90, 2, 0.7, seed=0)
    graph.add_edges_from((90, node) for node in range(0, 90, 2))
    graph = nx.disjoint_union_all([graph, nx.complete_graph(4), nx.empty_graph(3)])
    matrix = shuffled(graph, weighted=True)
    return matrix, tiled(matrix, tmp_path_factory.mktemp("tiled") / "graph", 30)


def dense(matrix, kind):
    matrix = matrix.toarray()
    if kind == "adjacency":
        return matrix
    np.fill_diagonal(matrix, 0)
    strength = matrix.sum(axis=1)
    root = np.sqrt(strength + (strength == 0)) if kind == "normalized-laplacian" else 1.0
    return (np.diag(strength) - matrix) / np.outer(root, root)


def solve(graph, **options):
    options = {"method": "regions", "eta": ETA, "tol": 1e-9, "local": True} | options
    return ld.spectral_density(graph, X, **options)


@pytest.mark.parametrize(("kind", "size"), [*zip(MATRICES, [None, 6, 3], strict=True)])
def test_any_blocks_solve_the_literal_equations(loopy, kind, size):
    matrix, graph = loopy
    rows, regions = rows_of_graph(graph), []
    for tile in range(rows.tiles):
        cutter = cut.Cutter(Matrix(rows, kind), tile)
        regions += [cutter.nodes[edges] for edges in edge_lists(cutter.regions(size))]
    assert rows.tiles > 8 and sum(map(len, regions)) == rows.statistics.edges
    expected = literal_local_resolvent(dense(matrix, kind), regions, X[1] + 1j * ETA)
    for blocks in 1, 3, rows.tiles:
        found = solve(graph, matrix=kind, region_size=size, blocks=blocks)
        assert found.converged.all() and not found.exact
        np.testing.assert_allclose(found.local_density[:, 1], -expected.imag / np.pi, rtol=1e-6)
        assert found.density[1] == pytest.approx(-expected.imag.mean() / np.pi, rel=1e-7)


def test_on_worker_processes_for_some_nodes(loopy, processes, tmp_path):
    _, graph = loopy
    found = solve(graph, client=processes, store=tmp_path / "run", blocks=7, local=[50, 3, 97])
    expected = solve(graph, blocks=1)
    np.testing.assert_allclose(found.local_density, expected.local_density[[50, 3, 97]], rtol=1e-6)


@pytest.mark.parametrize(
    ("graph", "is_exact"),
    [
        (nx.balanced_tree(3, 4), True),
        (nx.star_graph(150), True),
        (nx.caveman_graph(40, 3), True),
        (nx.empty_graph(200), True),
        (nx.cycle_graph(150), False),  # though each tile has only paths
    ],
    ids=["tree", "star", "triangles", "no edges", "ring"],
)
def test_exact_is_truthful(graph, is_exact, tmp_path):
    matrix = shuffled(graph, weighted=True)
    found = solve(tiled(matrix, tmp_path / "g", 30), blocks=8)
    assert found.exact == is_exact and found.converged.all()
    if is_exact:
        inverse = np.linalg.inv((X[0] + 1j * ETA) * np.eye(len(graph)) - matrix.toarray())
        np.testing.assert_allclose(
            found.local_density[:, 0], -inverse.diagonal().imag / np.pi, 1e-6
        )


def test_the_exact_method_loads_the_tiles_if_they_fit(loopy, monkeypatch):
    matrix, graph = loopy
    np.testing.assert_allclose(
        solve(graph, method="exact").density, solve(matrix, method="exact").density
    )
    monkeypatch.setattr(cut, "free_memory", lambda: 1000)
    with pytest.raises(ld.InputError, match=r'whole graph.*method="regions"'):
        solve(graph, method="exact")
