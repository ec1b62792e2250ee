"""Components by streaming and by scipy, against networkx."""

import networkx as nx
import numpy as np
import pytest

import loopy_dist as ld
from loopy_dist.graph import components
from loopy_dist.graph.graph import rows_of_graph


@pytest.mark.parametrize("path", ["scipy", "memory", "store"])
def test_components_are_numbered_by_their_first_nodes(path, monkeypatch, tmp_path):
    network = nx.gnm_random_graph(300, 150, seed=1)
    network.add_edges_from([(5, 5), *((170, other) for other in range(0, 300, 9))])
    expected = np.empty(300, int)
    for number, members in enumerate(sorted(nx.connected_components(network), key=min)):
        expected[list(members)] = number
    graph = ld.read_graph(network)
    monkeypatch.setattr(components, "_READ_ROWS", 64)
    monkeypatch.setattr(components, "_READ_ENTRIES", 16)  # fewer than the hub has
    if path == "memory":
        monkeypatch.setattr(components, "_SCIPY_ENTRIES", 0)
    if path == "store":
        graph.save(tmp_path / "graph.zarr")
        graph = ld.read_graph(tmp_path / "graph.zarr")
    labels = components.label_components(rows_of_graph(graph))
    assert labels.dtype == np.int32
    assert labels.tolist() == expected.tolist()
    kept = np.arange(300) % 7 > 0
    network.remove_edges_from([(5, 5), *network.edges(np.flatnonzero(~kept).tolist())])
    for number, members in enumerate(sorted(nx.connected_components(network), key=min)):
        expected[list(members)] = number
    labels, degrees = components.label_kept(rows_of_graph(graph), kept)
    assert labels.tolist() == expected.tolist()
    assert degrees.tolist() == [network.degree[node] for node in range(300)]
