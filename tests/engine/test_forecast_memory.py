"""A worker's measured peak memory, against the forecast by which its job was sized."""

import ctypes
import gc
import platform
from functools import partial
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from distributed import Client, LocalCluster

import loopy_dist as ld
from examples.ising import ising
from loopy_dist.graph.generators import triangle_graph
from loopy_dist.memory import peak_memory
from tests.graph.tiled import tiled

pytestmark = [
    pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="resets the peak as Linux does"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]


def lattice(nodes):
    line = sp.diags_array([np.ones(int(nodes**0.5) - 1)] * 2, offsets=[-1, 1])
    return sp.kronsum(line, line)


def dense(nodes):
    return nx.to_scipy_sparse_array(nx.fast_gnp_random_graph(nodes, 60 / nodes, seed=0))


def in_tiles(nodes):
    return tiled(triangle_graph(nodes), Path(f"{nodes}.zarr").absolute(), nodes // 8)


def spectrum(points=8, **options):
    return partial(ld.spectral_density, x=np.linspace(-2, 3, points), eta=0.5, **options)


def percolation(**options):
    return partial(ld.percolation, p=np.linspace(0.5, 0.9, 8), **options)


# The call, its kind of graph, and enough nodes that the job outweighs the libraries' own growth.
METHODS = {
    "neighborhoods": (spectrum(r=1, max_sweeps=3), triangle_graph, 100_000),
    "neighborhoods in blocks": (spectrum(r=1, max_sweeps=3, blocks=4), triangle_graph, 100_000),
    "regions": (spectrum(method="regions", max_sweeps=3), triangle_graph, 100_000),
    "exact, sparse": (spectrum(method="exact"), lattice, 60_000),
    "exact, dense": (spectrum(400, method="exact"), dense, 2_000),
    "kpm": (spectrum(vectors=16), triangle_graph, 300_000),
    "kpm on tiles": (spectrum(vectors=1), in_tiles, 400_000),
    "percolation": (percolation(r=1, max_sweeps=3), triangle_graph, 50_000),
    "simulation": (percolation(realizations=4, local=True), triangle_graph, 200_000),
    "simulation on tiles": (percolation(realizations=2), in_tiles, 400_000),
    "own model": (partial(ising, temperatures=range(1, 9), max_sweeps=3), triangle_graph, 100_000),
}


@pytest.fixture(scope="module")
def worker():
    listening = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **listening) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def reset_peak():
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # or the job would first fill what earlier ones have freed
    Path("/proc/self/clear_refs").write_text("5")
    return peak_memory()


@pytest.mark.parametrize("method", METHODS)
def test_the_forecast_is_close_above_the_peak(method, worker, store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    call, graph, nodes = METHODS[method]
    call(graph(nodes // 20), client=worker)  # loads the kernels
    (idle,) = worker.run(reset_peak).values()
    call(graph(nodes), client=worker, store=store)
    usage = ld.Run(store).status(stages=True)["stages"]["points"]
    added, forecast = usage["peak_bytes"] - idle, usage["forecast_bytes"]
    assert forecast / 4 < added < 1.15 * forecast
