"""Tiles hold the graph's rows and edges exactly, and hang together."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import zarr

import loopy_dist as ld
from loopy_dist.errors import DamagedStoreError
from loopy_dist.graph import rows as rows_module
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import MATRICES, Matrix
from loopy_dist.graph.partition import node_owners, node_work
from loopy_dist.graph.rows import StoredRows
from loopy_dist.importing import clustering
from tests.graph.tiled import shuffled, tiled

GRAPHS = {
    "clustered, with weights and loops": shuffled(nx.powerlaw_cluster_graph(400, 3, 0.8, 1), True),
    "random, with isolated nodes": shuffled(nx.gnm_random_graph(700, 800, seed=1)),
    "star": shuffled(nx.star_graph(700)),
    "clique": shuffled(nx.complete_graph(50)),
    "small components": shuffled(nx.caveman_graph(200, 3)),
    "no edges": sp.diags_array(np.arange(900.0)).tocsr(),
}


@pytest.fixture(scope="module", params=GRAPHS)
def case(request, tmp_path_factory):
    matrix = GRAPHS[request.param]
    return matrix, rows_of_graph(tiled(matrix, tmp_path_factory.mktemp("tiled") / "graph", 200))


def test_each_edge_is_in_one_tile(case):
    matrix, rows = case
    edges = matrix.toarray() - np.diag(matrix.diagonal())
    found, tiles_of_node = np.zeros(matrix.shape), np.zeros(rows.size, int)
    tiles = [rows.tile_edges(index) for index in range(rows.tiles)]
    for tile in tiles:
        np.add.at(found, (tile.nodes[tile.tails], tile.nodes[tile.heads]), tile.weights)
        tiles_of_node[tile.nodes] += 1
        assert (tile.diagonal == matrix.diagonal()[tile.nodes]).all()
        assert np.allclose(tile.strength, edges.sum(axis=1)[tile.nodes])
        assert len(tile.tails) <= 3 * 200
    assert (found + found.T == edges).all() and tiles_of_node.all()
    assert all((tile.is_border == (tiles_of_node[tile.nodes] > 1)).all() for tile in tiles)


@pytest.mark.parametrize("kind", MATRICES)
def test_rows_are_the_graphs(case, kind, monkeypatch):
    matrix, rows = case
    edges, diagonal = Matrix(rows_of_graph(ld.read_graph(matrix)), kind).whole()
    monkeypatch.delattr(StoredRows, "whole")
    stored, random = Matrix(rows, kind), np.random.default_rng(0)
    pieces = [stored.tile(index) for index in range(rows.tiles)]
    assert sorted(np.concatenate([nodes for nodes, _ in pieces])) == list(range(rows.size))
    for chunk in 1 << 20, 256:  # which makes the CSR arrays look the cheaper
        monkeypatch.setattr(rows_module, "CHUNK", chunk)
        for count in 0, 1, 2, 20, rows.size:
            nodes = np.sort(random.choice(rows.size, count, replace=False))
            pieces.append((nodes, stored.take(nodes)))
    for nodes, found in pieces:
        assert (found.edges != edges[nodes]).nnz == 0 and found.edges.has_sorted_indices
        assert (found.diagonal == diagonal[nodes]).all()
    assert not {"indptr", "diagonal", "strength"} & set(vars(rows))


@pytest.mark.parametrize("metis_size", [1 << 20, 0], ids=["one level", "several"])
def test_a_lattice_falls_into_compact_blocks(metis_size, tmp_path, monkeypatch):
    monkeypatch.setattr(clustering, "_METIS_SIZE", metis_size)
    matrix = shuffled(nx.grid_2d_graph(100, 100))
    rows, (tails, heads) = rows_of_graph(tiled(matrix, tmp_path / "g", 6500)), matrix.nonzero()
    for blocks, most_cut in (rows.tiles, 0.08), (11, 0.15):
        owner = node_owners(rows, blocks)
        work = np.bincount(owner, node_work(np.diff(matrix.indptr)))
        assert len(work) == blocks and work.max() < 1.01 * work.mean()
        assert np.mean(owner[tails] != owner[heads]) < most_cut


def test_a_cluster_keeps_its_strongest_entries():
    random = np.random.default_rng(0)
    lengths = random.integers(40, size=200)
    start, counts = np.cumsum([0, *lengths]), random.integers(lengths + 1)
    votes = random.choice(np.uint16([0, 1, 900, 901, 16_000, 32_000]), start[-1])
    expected = [
        first + np.sort(np.argsort(-votes[first:last].astype(int), kind="stable")[:count])
        for first, last, count in zip(start, start[1:], counts, strict=False)
    ]
    assert np.array_equal(clustering._strongest(start, votes, counts), np.concatenate(expected))


def test_an_edge_goes_to_the_tile_of_its_anchor(tmp_path):
    graph = ld.read_graph(shuffled(nx.powerlaw_cluster_graph(300, 2, 0.9, seed=2)))
    rows = rows_of_graph(tiled(graph, tmp_path / "g", 200))
    network, tile_of = nx.from_scipy_sparse_array(graph.matrix), rows.read("tile")
    order = np.concatenate([rows.tiling.order(index)["nodes"] for index in range(rows.tiles)])
    position, moved = np.argsort(order), 0
    for index in range(rows.tiles):
        tile = rows.tile_edges(index)
        for ends in zip(tile.nodes[tile.tails], tile.nodes[tile.heads], strict=True):
            corners = [*ends, *nx.common_neighbors(network, *ends)]
            anchor = min(corners, key=lambda node: (network.degree[node], position[node]))
            assert tile_of[anchor] == index
            moved += tile_of[ends[0]] != index
    assert moved


@pytest.mark.parametrize("weight", [1.0, -0.1])
def test_equal_weights_take_no_room_and_other_readers_see_them(weight, tmp_path):
    matrix = weight * shuffled(nx.powerlaw_cluster_graph(20_000, 3, 0.8, 1))
    graph = tiled(matrix, tmp_path / "g", 15_000)
    assert rows_of_graph(graph).statistics == rows_of_graph(ld.read_graph(matrix)).statistics
    files = [path for path in (tmp_path / "g").rglob("*") if path.is_file()]
    assert sum(path.stat().st_size for path in files) < 24 * matrix.nnz / 2
    store = zarr.open_group(tmp_path / "g", mode="r")
    found = sp.csr_array(tuple(store[name][:] for name in ("data", "indices", "indptr")))
    assert (found != matrix).nnz == 0 and (graph.matrix != matrix).nnz == 0


def test_damaged_or_replaced_tiles_are_noticed(tmp_path):
    matrix = Matrix(rows_of_graph(tiled(GRAPHS["star"], tmp_path / "g", 200)))
    folder = tmp_path / "g/tiles/rows"
    (folder / "0").write_bytes((folder / "1").read_bytes())
    with pytest.raises(DamagedStoreError, match="import it again"):
        matrix.tile(0)
    ld.read_graph(GRAPHS["clique"]).save(tmp_path / "g", overwrite=True)
    with pytest.raises(ld.InputError, match="replaced"):
        matrix.tile(1)
