"""A graph that is saved in the place of another never passes for it."""

import networkx as nx
import pytest

import loopy_dist as ld
from loopy_dist.engine import preflight
from tests.engine.faults import at_task
from tests.graph.tiled import shuffled, tiled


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


def test_a_graph_that_workers_cannot_read_is_copied_with_its_tiles(client, tmp_path, monkeypatch):
    matrix = shuffled(nx.powerlaw_cluster_graph(400, 3, 0.8, 1), weighted=True)
    graph, blind_to = tiled(matrix, tmp_path / "hidden", 200), preflight.blind_to

    def jobs(**site):
        for source in graph, ld.read_graph(graph, weight=None):
            for method in "regions", "kpm":
                options = {"eta": 0.5, "matrix": "laplacian", "method": method, **site}
                yield ld.spectral_density(source, [1.0, 3.0], **options).density
        yield ld.percolation(graph, 0.4, realizations=3, **site).giant_fraction

    def blind_to_the_graph(client, location, *others):
        return ["all"] if "hidden" in str(location) else blind_to(client, location, *others)

    expected = list(jobs())
    monkeypatch.setattr(preflight, "blind_to", blind_to_the_graph)
    for found, own in zip(jobs(client=client), expected, strict=True):
        assert found == pytest.approx(own, rel=2e-3)
