"""A graph that is saved in the place of another never passes for it."""

import networkx as nx
import pytest

import loopy_dist as ld
from tests.engine.faults import at_task


@pytest.fixture
def path(tmp_path):
    ld.read_graph(nx.random_regular_graph(3, 50, seed=0)).save(tmp_path / "graph.zarr")
    return tmp_path / "graph.zarr"


def replace(path):
    ld.read_graph(nx.random_regular_graph(3, 50, seed=1)).save(path, overwrite=True)


def test_replaced_before_the_run(path, store):
    graph = ld.read_graph(path)
    replace(path)
    with pytest.raises(ld.InputError, match="replaced"):
        ld.percolation(graph, 0.6, store=store)
    assert not store.exists()
    for name in ("matrix", "nodes"):
        with pytest.raises(ld.InputError, match="replaced"):
            getattr(graph, name)


@pytest.mark.parametrize("task", ["round 1", "round 2", "map_item"])
def test_replaced_during_the_run(task, path, store, script):
    script.once(at_task(task), lambda _: replace(path))
    with pytest.raises(ld.InputError, match="replaced"):
        ld.percolation(path, 0.6, r=1, blocks=2, check=True, store=store)
    assert "replaced" in ld.Run(store).status()["reason"]
