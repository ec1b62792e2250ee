"""Percolation: its speed against simulation, its accuracy, and its reach.

python -m benchmarks.percolation --data DIR [--parts speed accuracy audit sizes reach]
"""

import argparse
import time
import warnings
from pathlib import Path
from unittest import mock

import networkx as nx
import numpy as np
from loopy_dist.engine.mapping import MapRunner

import loopy_dist as ld
from benchmarks.harness import in_fresh_process, print_table
from loopy_dist.memory import peak_memory

GRID = np.arange(1, 50) / 50
COMPARED = (GRID >= 0.15) & (GRID <= 0.8)
FILES = {
    "PGP": "PGPgiantcompo.graph",
    "cond-mat": "cond-mat.net",
    "DBLP": "dblp.csv.gz",
    "power grid": "power.graph",
}
SIMULATED = ("PGP", "cond-mat")  # these have reference values
ERRORS = ("largest error of S, p from 0.15 to 0.8", "of the mean size")
REPEATS = 5


def read(data, name):
    return ld.read_graph(data / "graphs" / FILES[name]).largest_component()


def solve(graph, p=GRID, **options):
    start = time.perf_counter()
    result = ld.percolation(graph, p, progress=False, **options)
    return time.perf_counter() - start, result


def load_kernels():
    solve(nx.karate_club_graph(), r=1, check=True, realizations=2, max_size=2)


def converged(result):
    return f"{result.converged.sum()} of {len(GRID)}"


def errors(data, name, result):
    """The largest ones, against 20,000 realizations of an independent program."""
    path = data / "reference" / f"{name.lower()}-percolation-simulated.csv"
    p, giant, size = np.loadtxt(path, delimiter=",", skiprows=1).T
    np.testing.assert_allclose(p, GRID)
    return (
        f"{np.abs(result.giant_fraction - giant)[COMPARED].max():.4f}",
        f"{np.abs(result.mean_cluster_size / size - 1)[COMPARED].max():.1%}",
    )


def speed(data):
    """Whole calls, with planning, on all cores. The rivals take turns, and each keeps its best."""
    graph = read(data, "PGP")
    jobs = {
        "message passing, r = 1": {"r": 1},
        "Newman-Ziff, 200 realizations": {"realizations": 200},
        "Newman-Ziff, 2,000 realizations": {"realizations": 2_000},
        "Newman-Ziff, 20,000 realizations": {"realizations": 20_000},
    }
    rounds = [[solve(graph, **job) for job in jobs.values()] for _ in range(REPEATS)]
    best = [min(trials, key=lambda trial: trial[0]) for trials in zip(*rounds, strict=True)]
    print_table(
        ("PGP, 49 values of p", "seconds", "time over the first row's", "converged", *ERRORS),
        (
            (
                name,
                f"{seconds:.2f}",
                f"{seconds / best[0][0]:.2f}",
                converged(result),
                *errors(data, "PGP", result),
            )
            for name, (seconds, result) in zip(jobs, best, strict=True)
        ),
    )


def accuracy(data):
    def rows():
        for name in SIMULATED:
            graph = read(data, name)
            for r in range(3):
                seconds, result = solve(graph, r=r)
                yield name, r, f"{seconds:.2f}", converged(result), *errors(data, name, result)

    print_table(("graph", "r", "seconds", "converged", *ERRORS), rows())


def audit(data):
    """What the simulation beside message passing adds in processor time, and what it finds."""
    run, spent = MapRunner.run, []

    def timed(runner):
        start = time.process_time()
        run(runner)
        if runner.activity.startswith("audit"):
            spent.append((time.process_time() - start, runner.results_of("audit")["realizations"]))

    def row(name, graph, r, p):
        shares = []
        for _ in range(3):
            start = time.process_time()
            _, result = solve(graph, p, r=r)
            seconds, realizations = spent.pop()
            shares.append(seconds / (time.process_time() - start - seconds))
        _, rival = solve(graph, p, realizations=2_000)
        gap = np.abs(result.giant_fraction - rival.giant_fraction)[result.converged].max()
        share = f"{np.median(shares):.0%}"
        return name, r, len(p), realizations, share, f"{result.error:.4f}", f"{gap:.4f}"

    graphs = {name: read(data, name) for name in ("power grid", *SIMULATED)}
    graphs["3-regular, 10⁵ nodes"] = ld.read_graph(nx.random_regular_graph(3, 10**5, seed=0))
    cases = (0, GRID), (1, GRID), (1, [0.6])
    with mock.patch.object(MapRunner, "run", timed):
        print_table(
            (
                "graph",
                "r",
                "points",
                "realizations",
                "time added",
                "error",
                "by 2,000 realizations",
            ),
            (row(name, graph, *case) for name, graph in graphs.items() for case in cases),
        )


def sizes(data):
    """The distribution of cluster sizes, whose cost grows steeply for message passing alone."""
    graph, p = read(data, "PGP"), np.arange(4, 20) / 25

    def rows():
        for max_size in (5, 10):
            seconds, result = solve(graph, p, r=1, max_size=max_size)
            rival_seconds, rival = solve(graph, p, realizations=2_000, max_size=max_size)
            gap = np.abs(result.size_distribution - rival.size_distribution).max()
            yield max_size, f"{seconds:.2f}", f"{rival_seconds:.2f}", f"{gap:.4f}"

    print_table(
        (
            f"PGP, {len(p)} values of p: max_size",
            "seconds, message passing, r = 1",
            "seconds, 2,000 realizations",
            "largest difference in a chance",
        ),
        rows(),
    )


def one_large_run(data):
    load_kernels()
    graph = read(data, "DBLP")
    seconds, result = solve(graph, r=1)
    peak = peak_memory()
    rival_seconds, rival = solve(graph, realizations=200)
    gap = np.abs(result.giant_fraction - rival.giant_fraction)[COMPARED].max()
    return [
        ("message passing, r = 1", f"{seconds:.1f} s"),
        ("its peak memory, with reading", f"{peak / 1e9:.1f} GB"),
        ("converged", converged(result)),
        ("Newman-Ziff, 200 realizations", f"{rival_seconds:.1f} s"),
        ("its largest standard error of S", f"{rival.stderr[COMPARED].max():.5f}"),
        ("largest difference in S, p from 0.15 to 0.8", f"{gap:.4f}"),
    ]


def reach(data):
    print_table(("DBLP, 49 values of p", "measured"), in_fresh_process(one_large_run, data))


def main():
    parts = {part.__name__: part for part in (speed, accuracy, audit, sizes, reach)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds graphs/ and reference/")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    warnings.simplefilter("ignore", ld.AccuracyWarning)
    load_kernels()
    for name in options.parts:
        parts[name](options.data)


if __name__ == "__main__":
    main()
