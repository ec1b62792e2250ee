"""Small jobs that use every kernel. Run this module to write the catalog of kernels from them.

python -m tests.compiled.rehearsals
"""

import gc
import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import networkx as nx
import numpy as np
import scipy.sparse as sp

import loopy_dist as ld
from loopy_dist.cli.demo import run_demo
from loopy_dist.compiled import ahead
from loopy_dist.compiled.cache import own_cache
from loopy_dist.compiled.jit import Kernel
from loopy_dist.graph.generators import triangle_graph
from tests.graph.tiled import tiled

X, P = np.linspace(-4, 8, 16), [0.2, 0.7]


def network(weight=None, nodes=400):
    upper = sp.triu(nx.adjacency_matrix(nx.powerlaw_cluster_graph(nodes, 4, 0.7, seed=0))).tocsr()
    if weight is not None:
        upper = upper * weight
        upper.data *= np.random.default_rng(0).uniform(0.5, 1, upper.nnz)
    return upper + upper.T.conj()


def spectrum(graph=network, **options):
    return lambda: ld.spectral_density(graph(), X, eta=0.5, **options)


def percolation(graph=network, **options):
    return lambda: ld.percolation(graph(), P, **options)


def function(graph, **options):
    return lambda: ld.matrix_function(graph(), "exp", 0.1, **options)


def in_tiles():
    return tiled(network(), Path("tiled.zarr"), 300)


def write_edges():
    Path("edges.txt").write_text("".join(f"n{k} n{k * k % 9973}\n" for k in range(10_000)))
    return "edges.txt"


def own_model():
    from examples.ising import Ising
    from examples.k_core import KCore

    ld.solve(KCore(3), network(), P)
    ld.solve(Ising(), network(), [5.0], r=1, max_neighborhood=6)


JOBS = {
    "demo": lambda: run_demo("demo.png", True),
    "import": lambda: ld.import_graph(write_edges(), "graph.zarr"),
    "tiles": spectrum(in_tiles),
    "tiled-groups": spectrum(in_tiles, method="kpm", groups=np.arange(400) % 2),
    "mesh": spectrum(lambda: nx.grid_2d_graph(160, 160), method="exact"),
    "default": spectrum(partial(network, nodes=20_000), accuracy=0.002),
    "large-kpm": spectrum(lambda: triangle_graph(300_000), method="kpm"),
    "large-regions": spectrum(lambda: triangle_graph(300_000), method="regions"),
    "large-neighborhoods": spectrum(lambda: triangle_graph(200_000), r=1, blocks=2),
    "groups": spectrum(method="kpm", groups=np.arange(400) % 2),
    "far-node": lambda: ld.matrix_function(
        nx.lollipop_graph(60, 20), "exp", method="kpm", local=[79]
    ),
    "resistances": lambda: ld.effective_resistance(network(nodes=5000), method="regions"),
    "every-node": lambda: ld.matrix_function(
        network(nodes=3000), "heat", matrix="laplacian", region_size=30, local=True, accuracy=0.03
    ),
    "closeness": lambda: ld.matrix_function(
        network(nodes=3000), "inverse", matrix="laplacian", region_size=30, local=True
    ),
    "bonds": percolation(r=1),
    "bonds-in-blocks": percolation(blocks=2, store="run.zarr", r=2),
    "sizes": percolation(r=1, max_size=3, local=True, check=True),
    "simulation": percolation(),
    "simulated-nodes": percolation(local=True),
    "simulated-influence": percolation(influence=True),
    "simulated-tiles": percolation(in_tiles),
    "sites": percolation(r=1, kind="site"),
    "site-sizes": percolation(r=1, kind="site", max_size=3, local=True, check=True),
    "outbreak": percolation(r=1, seeds=[0], local=True, present={1: 0}),
    "influence": percolation(r=1, influence=True, blocks=2),
    "threshold": lambda: ld.percolation_threshold(network(), r=1),
    "own-model": own_model,
}
for kind, weight in {"plain": None, "weighted": 1.0, "complex": 1j}.items():
    graph = partial(network, weight)
    JOBS |= {
        f"{kind}-exact": spectrum(graph, method="exact"),
        f"{kind}-regions": spectrum(graph, method="regions", region_size=30),
        f"{kind}-regions-in-blocks": spectrum(graph, method="regions", region_size=30, blocks=4),
        f"{kind}-neighborhoods": spectrum(graph, r=1),
        f"{kind}-kpm": spectrum(graph, method="kpm"),
        f"{kind}-kpm-nodes": spectrum(graph, method="kpm", local=[0]),
        f"{kind}-function": function(graph, method="kpm", local=[0]),
    }


def entries_used_by(jobs):
    """In a new process, since this one may have loaded any kernels."""
    root = str(Path(__file__).parents[2])
    with tempfile.TemporaryDirectory() as folder:
        found = subprocess.check_output(
            [sys.executable, "-m", __spec__.name, *jobs],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": root},
        )
    return {ahead.Entry(*one) for one in json.loads(found.splitlines()[-1])}


def rehearse(jobs):
    warnings.simplefilter("ignore")
    for job in jobs:
        JOBS[job]()
    kernels = [one for one in gc.get_objects() if type(one) is Kernel]
    print(json.dumps([ahead.Entry.of(one, own) for one in kernels for own in one.signatures]))


def size_of(entry):
    """Of its code in the cache, which follows the time to compile it."""
    return sum(f.stat().st_size for f in Path(own_cache(*entry.resolve()).cache_path).iterdir())


def write_catalog():
    jobs = defaultdict(list)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for job, entries in zip(JOBS, pool.map(entries_used_by, zip(JOBS)), strict=True):
            for entry in entries:
                jobs[entry].append(job)
    rows = (
        json.dumps([entry.name, jobs[entry], json.loads(entry.signature)])
        for entry in sorted(jobs, key=lambda entry: (-size_of(entry), entry))
    )
    ahead.FILE.write_text("[\n" + ",\n".join(rows) + "\n]\n")


if __name__ == "__main__":
    rehearse(sys.argv[1:]) if sys.argv[1:] else write_catalog()
