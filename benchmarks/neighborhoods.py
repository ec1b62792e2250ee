"""The neighborhood method: against the authors' program, its kernel, its overhead, its reach.

python -m benchmarks.neighborhoods --data DIR [--authors BINARY] [--parts speed reach promise]
"""

import argparse
import os
import subprocess
import tempfile
import time
from collections import Counter
from pathlib import Path

import networkx as nx
import numpy as np
import scipy.sparse as sp
from dask.system import cpu_count
from scipy.sparse.csgraph import laplacian

import loopy_dist as ld
from benchmarks.harness import in_fresh_process, print_table, sized, worker_processes
from benchmarks.internals import multiply_adds, peak_memory, start_timing, stop_timing

COND_MAT = {"x": np.linspace(0, 20, sized(64, 8)), "eta": 0.05, "matrix": "laplacian"}
PGP = {"x": np.linspace(-6, 6, sized(200, 8)), "eta": 0.01}
DBLP = {**COND_MAT, "x": np.linspace(0, 20, 101)}
AUTHORS_POINTS = 4
REPEATS = sized(3, 1)


def solve(graph, **options):
    start = time.perf_counter()
    result = ld.spectral_density(graph, progress=False, **options)
    return time.perf_counter() - start, result


def authors_seconds(binary, graph):
    """The authors' program: its seconds a point without reading and planning, its x and its ρ."""
    with tempfile.TemporaryDirectory() as folder:
        entries, path = sp.coo_array(laplacian(graph.matrix.copy())), Path(folder) / "matrix.txt"
        np.savetxt(path, np.column_stack([*entries.coords, entries.data]), fmt="%d")
        command = [binary, path, *map(str, (1, 0.05, 2, 18, AUTHORS_POINTS))]
        environment = {**os.environ, "OMP_NUM_THREADS": str(cpu_count())}
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as run:
            lines = [(time.perf_counter(), *map(float, line.split())) for line in run.stdout]
    times, x, density = np.array(lines).T
    return np.diff(times).mean(), x, density


def speed(options):
    graph = ld.read_graph(options.data / "graphs/cond-mat.net").largest_component()
    job = {**COND_MAT, "r": 1, "tol": 1e-4}
    operations = multiply_adds(lambda: solve(graph, **job))
    start_timing()
    seconds = min(solve(graph, **job)[0] for _ in range(REPEATS))
    spent, points = stop_timing(), len(job["x"])
    rate = operations * spent["point sweeps"] / spent["sweep"]
    rows = [
        (f"cond-mat, r = 1, {points} points, with planning", f"{seconds:.2f} s"),
        ("complex multiply-adds a sweep and point", f"{operations:.2g}"),
        ("multiply-adds a second and core, in the kernel", f"{rate:.2g}"),
    ]
    if options.authors:
        theirs, x, density = authors_seconds(options.authors, graph)
        difference = np.abs(solve(graph, **{**job, "x": x})[1].density / density - 1).max()
        rows += [
            ("the authors' program, a point", f"{theirs:.2f} s"),
            ("largest relative difference from it", f"{difference:.1g}"),
            ("**times faster a point**", f"**{theirs / (seconds / points):.0f}**"),
        ]
    with worker_processes(2) as client:
        solve(graph, client=client, blocks=4, **job)
        trials = []
        for _ in range(REPEATS):
            client.run(start_timing)
            start = time.process_time()
            wall = solve(graph, client=client, blocks=4, **job)[0]
            here = time.process_time() - start
            trials.append((wall, here, sum(client.run(stop_timing).values(), Counter())))
    wall, here, own = min(trials, key=lambda trial: trial[0])
    inside = own["request"] + own["plan"] + own["sweep"]
    rows += [
        ("4 blocks on 2 worker processes", f"{wall:.2f} s, {own['sweep calls']} sweep tasks"),
        ("of which outside the planning and sweep kernels", f"{1 - inside / (2 * wall):.0%}"),
        (
            "scheduler's and driver's processor time a task",
            f"{1e3 * here / own['sweep calls']:.1f} ms",
        ),
    ]
    print_table(("", "measured"), rows)


def one_large_run(path, job):
    solve(nx.karate_club_graph(), r=2)
    seconds, result = solve(ld.read_graph(path).largest_component(), **job)
    converged = f"{result.converged.sum()} of {len(result.x)}"
    return f"{seconds:.1f}", f"{result.sweeps.mean():.0f}", converged, f"{peak_memory() / 1e9:.1f}"


def reach(options):
    few = {**PGP, "x": np.linspace(-6, 6, 16)}
    jobs = (
        ("PGP adjacency, η = 0.01", "PGPgiantcompo.graph", {**few, "r": 2}),
        ("cond-mat Laplacian, η = 0.05", "cond-mat.net", {**COND_MAT, "r": 2}),
        ("DBLP Laplacian, η = 0.05", "dblp.csv.gz", {**DBLP, "r": 1}),
    )
    print_table(
        ("matrix", "r", "seconds", "mean sweeps", "points converged", "peak GB"),
        (
            (name, job["r"], *in_fresh_process(one_large_run, options.data / "graphs" / file, job))
            for name, file, job in jobs
        ),
    )


def promise(options):
    """How far converged points lie from a run a thousand times tighter."""
    graph = ld.read_graph(options.data / "graphs/PGPgiantcompo.graph")
    seconds, loose = solve(graph, r=1, **PGP)
    some = slice(None, None, 5)
    _, tight = solve(graph, r=1, tol=1e-6, max_sweeps=5000, **{**PGP, "x": PGP["x"][some]})
    worst = np.abs(loose.density[some] / tight.density - 1)[loose.converged[some]].max() / 1e-3
    converged = f"{loose.converged.sum()} of {len(loose.x)}"
    print_table(
        ("PGP, r = 1, seconds", "mean sweeps", "converged", "tight run", "worst error / tol"),
        [
            (
                f"{seconds:.1f}",
                f"{loose.sweeps.mean():.0f}",
                converged,
                f"{tight.converged.sum()} of {len(tight.x)}",
                f"{worst:.2f}",
            )
        ],
    )


def main():
    parts = {part.__name__: part for part in (speed, reach, promise)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds graphs/")
    parser.add_argument("--authors", help="the authors' compiled program")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
