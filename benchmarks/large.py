"""Woven graphs on two worker processes: the import, densities by default, and percolation.

python -m benchmarks.large --data DIR [--graph dblp.csv.gz] [--released PYTHON]
python -m benchmarks.large --data DIR --edges 1e8 1e9
python -m benchmarks.large --data DIR --tiles

The first form compares one size with its floors: DuckDB for the import, and a plain loop with one
vector for the normalized Laplacian. PYTHON has another version of loopy-dist to compare with. The
second form shows how the times grow. Its edges come from a Dask table that generates them. The
third shows how much tiles add to the error of regions, on DBLP itself.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import dask.config
import numba
import numpy as np
import scipy.sparse as sp
import zarr

import loopy_dist as ld
from benchmarks.harness import SMALL, in_fresh_process, print_table, sized, worker_processes
from benchmarks.internals import peak_memory
from benchmarks.woven import Weave

NORMALIZED = {"x": np.linspace(0, 2, 101), "eta": 0.02, "matrix": "normalized-laplacian"}
LAPLACIAN = {"x": np.linspace(0, 20, 101), "eta": sized(0.05, 0.5), "matrix": "laplacian"}
P = np.arange(1, 10) / 10
MEMORY_LIMIT = "11GB"
LOOP_DEPTH = 7.5  # the plain loop takes so many terms for each 1/η, which leaves out under 0.1%

OTHER_VERSION = """
import sys, time, numpy, distributed, loopy_dist as ld
if __name__ == "__main__":
    cluster = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.Client(host="127.0.0.1", **cluster):
        options = {"x": numpy.linspace(0, 20, 101), "eta": 0.05, "matrix": "laplacian"}
        graph = ld.import_graph(sys.argv[1], sys.argv[2])
        ld.spectral_density(sys.argv[3], **options)  # which compiles the kernels
        start = time.perf_counter()
        ld.spectral_density(graph, **options)
        print(time.perf_counter() - start)
"""


def timed(function, *arguments, **options):
    """The result and the median seconds of three calls, after one that may compile."""
    seconds = []
    for _ in range(sized(4, 1)):
        start = time.perf_counter()
        result = function(*arguments, **options)
        seconds.append(time.perf_counter() - start)
    return result, float(np.median(seconds[-3:]))


def bytes_in(folder):
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(OSError):  # it has just been deleted
                total += os.path.getsize(os.path.join(parent, name))
    return total


def error_of(density, reference):
    return f"{abs(density - reference).sum() / reference.sum():.3%}"


def beside(seconds, name, floor):
    """Three cells of the table: our seconds, those of the floor if it ran, and their ratio."""
    if floor is None:
        return f"{seconds:.1f}", "", ""
    return f"{seconds:.1f}", f"{name} {floor:.1f}", f"{seconds / floor:.2f}"


# The floors.


def duckdb_import(folder):
    """Number the ids, mirror the edges, sort them, and write them and the ids."""
    import duckdb

    duckdb.connect(config={"threads": 2}).execute(f"""
        create temp table edges as from '{folder}/edges/*.parquet';
        create temp table nodes as select id, (row_number() over (order by id) - 1)::int as number
            from (select source as id from edges union select target from edges);
        copy nodes to '{folder}/nodes.parquet';
        copy (
            with pairs as (
                select one.number as u, other.number as v from edges
                join nodes one on source = one.id join nodes other on target = other.id)
            select u, v from pairs union all select v, u from pairs order by 1, 2
        ) to '{folder}/rows.parquet'""")


@numba.njit(nogil=True, fastmath=True)
def _chebyshev_step(indptr, indices, data, current, previous, factor, first, last):
    overlap = norm = 0.0
    for row in range(first, last):
        total = np.float32(0)
        for entry in range(indptr[row], indptr[row + 1]):
            total += data[entry] * current[indices[entry]]
        previous[row] = new = factor * total - previous[row]
        overlap, norm = overlap + new * current[row], norm + new * new
    return overlap, norm


def plain_loop(scaled):
    """The normalized Laplacian's density by one vector. ``scaled`` is that matrix less I."""
    # Unsigned indices spare numba's test for negative ones, which would double the time.
    arrays = scaled.indptr.astype(np.uint32), scaled.indices.astype(np.uint32), scaled.data
    size = scaled.shape[0]
    current = np.random.default_rng(0).choice(np.float32([-1, 1]), size)
    previous, sums = np.zeros_like(current), []
    with ThreadPoolExecutor(2) as pool:
        for step in range(round(LOOP_DEPTH / NORMALIZED["eta"] / 2)):
            vectors = current, previous, np.float32(2 if step else 1)
            halves = [
                pool.submit(_chebyshev_step, *arrays, *vectors, *rows)
                for rows in np.uint32([(0, size // 2), (size // 2, size)])
            ]
            sums.append(np.sum([half.result() for half in halves], axis=0) / size)
            current, previous = previous, current
    moments = np.r_[0.5, (2 * np.array(sums) - [sums[0][0], 1]).ravel()]
    z = NORMALIZED["x"] - 1 + 1j * NORMALIZED["eta"]
    root = np.sqrt(z - 1) * np.sqrt(z + 1)
    return (2 * np.polyval(moments[::-1], z - root) / root).imag / -np.pi


def against_floors(options, folder):
    base = (options.data / "graphs" / options.graph).resolve()
    weave = Weave(base, options.edges[0])
    shards, store = folder / "edges", folder / "graph.zarr"
    weave.write_shards(shards)
    matrix = ld.read_graph(shards).matrix
    scale = sp.diags_array(np.diff(matrix.indptr) ** -0.5)
    by_loop, loop = timed(plain_loop, sp.csr_array(-scale @ matrix @ scale, dtype=np.float32))

    def density(job, where, graph, floor, name, **site):
        # Each call gets a new `Graph`, so that it finds nothing that the last has computed.
        seconds = []
        for _ in range(sized(2 if job is LAPLACIAN else 4, 1)):
            fresh, start = ld.read_graph(graph), time.perf_counter()
            result = ld.spectral_density(fresh, **job, **site)
            seconds.append(time.perf_counter() - start)
        own = np.median(seconds[1:] or seconds)
        errors = error_of(result.density, references[job["matrix"]]), f"{result.error:.3%}"
        return f"{job['matrix']}, {where}: {result.method}", *beside(own, name, floor), *errors

    references = {
        job["matrix"]: ld.spectral_density(matrix, **job, vectors=7, seed=1).density
        for job in (NORMALIZED, LAPLACIAN)
    }
    error = error_of(by_loop, references[NORMALIZED["matrix"]])
    yield "the plain loop", f"{loop:.1f}", "", "", error, ""
    yield density(NORMALIZED, "in memory", matrix, loop, "loop")
    released = duck = None
    if options.released:
        (folder / "other.py").write_text(OTHER_VERSION)
        words = [options.released, folder / "other.py", shards, folder / "other.zarr", base]
        released = float(subprocess.check_output(words, cwd=folder, stderr=sys.stderr))
    with suppress(ImportError):
        _, duck = timed(duckdb_import, folder)
    with worker_processes(2, MEMORY_LIMIT) as client:
        _, own = timed(ld.import_graph, shards, store, client=client, overwrite=True)
        job = f"import, to {bytes_in(store) / weave.edges:.1f} bytes an edge"
        yield job, *beside(own, "DuckDB", duck), "", ""
        yield density(NORMALIZED, "from tiles", store, loop, "loop", client=client)
        yield density(LAPLACIAN, "from tiles", store, released, "other version", client=client)


# Growth.


@contextmanager
def watching_disk(folder):
    """Yield a list whose only item is the most that a folder has held, looking every 2 s."""
    most, done = [0], threading.Event()

    def watch():
        while not done.wait(2):
            most[0] = max(most[0], bytes_in(folder))

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield most
    finally:
        done.set()


def run_job(name, base, edges, folder):
    """One job's seconds, and the rest of its row in the table."""
    store, run = folder / "graph.zarr", {"store": folder / f"{name}.zarr"}
    weave = Weave(base, edges)
    with worker_processes(2, MEMORY_LIMIT) as client, watching_disk(folder) as disk:
        addresses, start = set(client.nthreads()), time.perf_counter()
        if name == "import":
            with dask.config.set(sized({}, {"loopy-dist.tile-edges": 1000})):
                ld.import_graph(weave.as_dask_table(), store, client=client)
            outcome = f"{bytes_in(store) / weave.edges:.1f} bytes an edge"
        elif name == "density":
            result = ld.spectral_density(store, **NORMALIZED, **run, client=client)
            outcome = f"{result.method}, error {result.error:.3%}"
        else:
            result = ld.percolation(store, P, **run, client=client)
            outcome = f"{result.method}, error {result.error:.2g}"
        seconds, peaks = time.perf_counter() - start, client.run(peak_memory)
    # A worker that was killed for its memory has taken its peak with it.
    workers = f"{max(peaks.values()) / 1e9:.1f}" if set(peaks) == addresses else "one was lost"
    return seconds, outcome, workers, f"{peak_memory() / 1e9:.1f}", f"{disk[0] / 1e9:.1f}"


def growth(options, folder):
    base, before = options.data / "graphs" / options.graph, {}
    for edges in [*([] if SMALL else [1e7]), *options.edges]:  # the first only compiles
        with tempfile.TemporaryDirectory(dir=folder) as own:
            for name in "import", "density", "percolation":
                seconds, *others = in_fresh_process(run_job, name, base, edges, Path(own))
                ratio = f"{seconds / before[name]:.1f}" if name in before else ""
                if edges in options.edges:
                    before[name] = seconds
                    yield f"{edges:.0e}", name, f"{seconds:.0f}", ratio, *others


def error_by_tiles(options, folder):
    """DBLP with shuffled nodes, without tiles and then in far smaller ones than the default's."""
    table = np.loadtxt(options.data / "reference/dblp-laplacian-kpm.csv", delimiter=",", skiprows=1)
    matrix = ld.read_graph(options.data / "graphs/dblp.csv.gz").matrix
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    graph, job = ld.read_graph(matrix[order][:, order]), LAPLACIAN | {"x": table[:, 0]}
    for edges in sized([2**21, 152_000, 38_000], [50]):
        path = folder / f"tiles-{edges}.zarr"
        with dask.config.set({"loopy-dist.tile-edges": edges}):
            result = ld.spectral_density(ld.import_graph(graph, path), **job, method="regions")
        tiles = zarr.open_group(path, mode="r").attrs.get("tiles", "none")
        yield tiles, error_of(result.density, table[:, 1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--graph", default="dblp.csv.gz", help="the base graph to weave")
    parser.add_argument("--edges", type=float, nargs="+", default=[sized(1e7, 1e3)])
    parser.add_argument("--released", help="a Python that has another version of loopy-dist")
    parser.add_argument("--tiles", action="store_true", help="the error of regions on tiles")
    parser.add_argument("--folder", help="for the stores, which need 42 bytes for each edge")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        if options.tiles:
            header, rows = "tiles, error", error_by_tiles
        elif len(options.edges) == 1:
            header, rows = "job, seconds, floor, ratio, error, .error", against_floors
        else:
            header = "edges, job, seconds, growth, outcome, worker GB, caller GB, disk GB"
            rows = growth
        print_table(header.split(", "), rows(options, Path(folder)))


if __name__ == "__main__":
    main()
