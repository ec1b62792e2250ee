"""From Parquet shards to a spectrum, on two worker processes that cannot hold the graph.

python -m benchmarks.large --data DIR [--copies 10 30 100] [--jobs regions audit kpm default]

The graph is many copies of DBLP with shuffled ids, in which one edge in 2,000 leads to its end in
another copy. Each node keeps its degree and nearly all its loops, so DBLP's reference still holds.
"""

import argparse
import shutil
import tempfile
import time
import warnings
from pathlib import Path

import dask.config
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse as sp
import zarr

import loopy_dist as ld
from benchmarks.harness import in_fresh_process, print_table, sized, worker_processes
from benchmarks.internals import peak_memory

DBLP = "dblp.csv.gz"
POINTS = np.arange(5, 101, 13)  # rows of the reference: eight points from 1 to 19.2
JOBS = {
    "regions": {"method": "regions"},
    "audit": {"method": "regions", "accuracy": 0.01},
    "kpm": {"method": "kpm"},
    "default": {},
}


def write_shards(source, copies, folder):
    """Write one shard for each copy, of edges from all copies, and return the number of edges."""
    random = np.random.default_rng(0)
    upper = sp.triu(ld.read_graph(source).largest_component().matrix, 1).tocoo()
    ids = 7 * random.permutation(copies * upper.shape[0]).reshape(copies, -1)
    shift = random.integers(1, copies, upper.nnz) * (random.random(upper.nnz) < 1 / 2000)
    folder.mkdir()
    for number, edges in enumerate(np.array_split(random.permutation(upper.nnz), copies)):
        copy, at = np.divmod(random.permutation(copies * len(edges)), len(edges))
        edge = edges[at]
        ends = ids[copy, upper.row[edge]], ids[(copy + shift[edge]) % copies, upper.col[edge]]
        pq.write_table(pa.table(ends, ["source", "target"]), folder / f"{number:04}.parquet")
    return copies * upper.nnz


def measured(limit, function, *arguments, **options):
    """The result, its seconds, and the peak GB of the workers and of the caller."""
    with worker_processes(2, limit) as client, warnings.catch_warnings():
        warnings.simplefilter("ignore", ld.AccuracyWarning)
        addresses, start = set(client.nthreads()), time.perf_counter()
        result = function(*arguments, client=client, progress=False, **options)
        seconds, peaks = time.perf_counter() - start, client.run(peak_memory)
    # A worker that was killed for its memory has taken its peak with it.
    workers = f"{max(peaks.values()) / 1e9:.2f}" if set(peaks) == addresses else "one was lost"
    return result, seconds, workers, f"{peak_memory() / 1e9:.2f}"


def run_import(folder, limit):
    shards, out = str(folder / "edges/*.parquet"), folder / "graph.zarr"
    _, seconds, *peaks = measured(limit, ld.import_graph, shards, out, largest_component=True)
    return "import", f"{seconds:.0f}", "", "", "", *peaks


def run_job(folder, limit, name, x, reference):
    store, options = folder / "run.zarr", {"matrix": "laplacian", "eta": 0.05, **JOBS[name]}
    result, seconds, *peaks = measured(
        limit, ld.spectral_density, folder / "graph.zarr", x, store=store, **options
    )
    stages = ld.Run(store).status(stages=True)["stages"]
    shutil.rmtree(store)
    return (
        name if result.method == name else f"{name}: {result.method}",
        f"{seconds:.0f}",
        ", ".join(f"{stage} {usage['seconds']:.0f}" for stage, usage in stages.items()),
        f"{error_of(result, reference):.2%}",
        "" if result.error is None else f"{result.error:.2%}",
        *peaks,
    )


def error_of(result, reference):
    return abs(result.density - reference).sum() / reference.sum()


def read_reference(data):
    return np.loadtxt(data / "reference/dblp-laplacian-kpm.csv", delimiter=",", skiprows=1)[:, :2]


def error_by_tiles(data, folder):
    """One DBLP with shuffled nodes, in tiles far smaller than real ones, at all 101 points."""
    (x, reference), matrix = read_reference(data).T, ld.read_graph(data / "graphs" / DBLP).matrix
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    graph, found = ld.read_graph(matrix[order][:, order]), []
    for edges in sized([2**21, 152_000, 38_000], [50]):
        path = folder / f"tiles-{edges}.zarr"
        with dask.config.set({"loopy-dist.tile-edges": edges}):
            tiled = ld.import_graph(graph, path)
        tiles = zarr.open_group(path, mode="r").attrs.get("tiles")
        result = ld.spectral_density(tiled, x, matrix="laplacian", eta=0.05, method="regions")
        found.append((tiles or "none", f"{error_of(result, reference):.3%}"))
    return found


def rows(options, folder):
    source = options.data / "graphs" / (options.graph or DBLP)
    x, reference = read_reference(options.data)[slice(None) if options.all_points else POINTS].T
    if options.graph:
        one = ld.read_graph(source).largest_component()
        reference = ld.spectral_density(one, x, matrix="laplacian", eta=0.05, vectors=32).density
    for copies in options.copies:
        own, limit = folder / str(copies), "3GB" if copies > 30 else "2GB"
        own.mkdir()
        edges = in_fresh_process(write_shards, source, copies, own / "edges")
        yield f"{edges:.2g}", limit, *in_fresh_process(run_import, own, limit)
        for name in options.jobs:
            yield f"{edges:.2g}", limit, *in_fresh_process(run_job, own, limit, name, x, reference)
        shutil.rmtree(own)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--copies", type=int, nargs="+", default=sized([10, 30, 100], [2]))
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=["regions", "audit"])
    parser.add_argument("--all-points", action="store_true", help="the reference's 101, not eight")
    parser.add_argument("--graph", help="another of the data's graphs to copy, judged by KPM")
    parser.add_argument("--folder", help="for the shards and stores; the largest needs 40 GB")
    options = parser.parse_args()
    header = "edges, limit, job, seconds, core-s in tasks, error, .error, worker GB, caller GB"
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        # This also compiles most kernels.
        print_table(
            ["tiles", "error"], in_fresh_process(error_by_tiles, options.data, Path(folder))
        )
        print_table(header.split(", "), rows(options, Path(folder)))


if __name__ == "__main__":
    main()
