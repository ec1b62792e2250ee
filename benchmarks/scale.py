"""Time against size on worker processes of 6 GB each: the triangle graph, r = 1, 16 points.

Then the cost of the exchange: 16 blocks on two such workers, against one block on threads.

python -m benchmarks.scale [--exchange-nodes N] [--nodes 100000 1000000 10000000] [--folder DIR]
"""

import argparse
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil

import loopy_dist as ld
from benchmarks.harness import in_fresh_process, print_table, sized, worker_processes
from benchmarks.internals import peak_memory, start_timing, stop_timing, triangle_graph

JOB = {"x": np.linspace(-4, 8, 16), "eta": sized(0.05, 2), "r": 1, "progress": False}
WARM_UP = {**JOB, "eta": 2}
# Enough nodes for single precision, whose kernels must be loaded too.
WARM_UP_NODES = sized(200_000, 60)
SIZES = sized([10**5, 10**6, 10**7], [100])
ALSO_ON_ONE_WORKER = sized(10**6, 100)


def save_graph(nodes, path):
    triangle_graph(nodes).save(path)


def written_bytes():
    return psutil.Process().io_counters().write_chars


def run(path, workers, store, blocks=None):
    with worker_processes(workers, "6GB") as client:
        ld.spectral_density(triangle_graph(WARM_UP_NODES), client=client, blocks=4, **WARM_UP)
        client.run(start_timing)
        before, start = sum(client.run(written_bytes).values()), time.perf_counter()
        result = ld.spectral_density(path, client=client, store=store, blocks=blocks, **JOB)
        seconds = time.perf_counter() - start
        own = sum(client.run(stop_timing).values(), Counter())
        return seconds, (
            own["plan calls"],
            f"{result.converged.sum()}",
            f"{result.sweeps.mean():.0f}",
            f"{own['request'] + own['plan']:.1f}",
            f"{own['sweep']:.1f}",
            f"{(sum(client.run(written_bytes).values()) - before) / 1e9:.2g}",
            f"{max(client.run(peak_memory).values()) / 1e9:.1f}",
            f"{peak_memory() / 1e9:.1f}",
        )


def rows(sizes, folder):
    previous = None
    for nodes in sizes:
        path = folder / f"{nodes}.zarr"
        in_fresh_process(save_graph, nodes, path)
        seconds, details = in_fresh_process(run, path, 2, folder / f"run-{nodes}")
        ratio = f"{seconds / previous:.1f} × the size before" if previous else ""
        yield f"{nodes:,}", 2, f"{seconds:.1f}", ratio, *details
        previous = seconds
        if nodes == ALSO_ON_ONE_WORKER:
            alone, details = in_fresh_process(run, path, 1, folder / "run-alone")
            yield f"{nodes:,}", 1, f"{alone:.1f}", f"{alone / seconds:.2f} × two workers", *details


def on_threads(path):
    ld.spectral_density(triangle_graph(WARM_UP_NODES), **WARM_UP)
    start = time.perf_counter()
    result = ld.spectral_density(path, blocks=1, **JOB)
    return time.perf_counter() - start, f"{result.sweeps.mean():.0f}"


def exchange_rows(nodes, folder):
    path = folder / "exchange.zarr"
    in_fresh_process(save_graph, nodes, path)
    alone, sweeps = in_fresh_process(on_threads, path)
    yield f"{nodes:,}", "1 block on threads", f"{alone:.1f}", "", sweeps
    seconds, details = in_fresh_process(run, path, 2, folder / "run-exchange", 16)
    ratio = f"{seconds / alone:.2f}"
    yield f"{nodes:,}", "16 blocks on 2 workers", f"{seconds:.1f}", ratio, details[2]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, nargs="+", default=SIZES)
    parser.add_argument("--exchange-nodes", type=int, default=sized(2 * 10**6, 100))
    parser.add_argument("--folder", help="for the graphs and stores; the largest needs 40 GB")
    options = parser.parse_args()
    header = (
        "nodes, workers, seconds, ratio, planned parts, converged, mean sweeps, planning core-s"
    )
    header += ", sweep core-s, GB written, worker peak GB, caller peak GB"
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        print_table(header.split(", "), rows(options.nodes, Path(folder)))
        header = "nodes, division, seconds, ratio, mean sweeps"
        print_table(header.split(", "), exchange_rows(options.exchange_nodes, Path(folder)))


if __name__ == "__main__":
    main()
