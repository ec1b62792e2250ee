"""Where pymetis has no wheel, everything works without it."""

import sys

import networkx as nx
import numpy as np
import pytest

import loopy_dist as ld
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.partition import node_owners
from loopy_dist.linalg.metis import dissection_ranks
from tests.graph.tiled import tiled


@pytest.fixture(autouse=True)
def no_metis(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)


def test_blocks_are_even_and_compact():
    graph = ld.read_graph(nx.grid_2d_graph(80, 80))
    owner, (tails, heads) = node_owners(rows_of_graph(graph), 4), graph.matrix.nonzero()
    assert np.bincount(owner).max() < 1.1 * 1600 and (owner[tails] != owner[heads]).mean() < 0.05
    assert dissection_ranks(graph.matrix, 1e12) is None


def test_a_graph_gets_tiles(tmp_path):
    tree = nx.random_labeled_tree(3000, seed=0)
    graph = tiled(tree, tmp_path / "graph.zarr", 500)
    assert rows_of_graph(graph).tiles > 1
    assert (graph.matrix != ld.read_graph(tree).matrix).nnz == 0
