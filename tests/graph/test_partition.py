import networkx as nx
import numpy as np
import pytest

import loopy_dist as ld
from loopy_dist.graph import partition
from loopy_dist.graph.generators import triangle_graph
from loopy_dist.graph.graph import rows_of_graph


@pytest.fixture(params=["metis", "breadth first"])
def owners(request, monkeypatch):
    if request.param != "metis":
        monkeypatch.setattr(partition, "_METIS_ENTRIES", 0)
    return lambda graph, blocks: partition.node_owners(rows_of_graph(graph), blocks)


@pytest.mark.parametrize(
    ("graph", "most_cut"),
    [(ld.read_graph(nx.grid_2d_graph(50, 50)), 0.06), (triangle_graph(3000), 0.4)],
    ids=["lattice", "random"],
)
def test_blocks_are_even_and_cut_far_less_than_chance(owners, graph, most_cut):
    owner = owners(graph, 4)
    load = np.bincount(owner, partition.node_work(np.diff(graph.matrix.indptr)))
    rows, columns = graph.matrix.nonzero()
    assert len(load) == 4 and load.max() < 1.05 * load.mean()
    assert np.mean(owner[rows] != owner[columns]) < most_cut  # chance cuts 75%
    np.testing.assert_array_equal(owner, owners(graph, 4))  # a resumed run relies on it


@pytest.mark.parametrize("graph", [nx.star_graph(300), nx.empty_graph(300), nx.path_graph(2)])
def test_odd_graphs_are_cut_quietly(owners, graph, capfd):
    owner = owners(ld.read_graph(graph), 5)
    assert len(owner) == len(graph) and owner.max() < 5
    assert not capfd.readouterr().out
