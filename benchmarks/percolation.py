"""Percolation: its speed against simulation, its accuracy, and its reach.

python -m benchmarks.percolation --data DIR [--parts speed accuracy audit sizes reach]
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import networkx as nx
import numpy as np

import loopy_dist as ld
from benchmarks.harness import in_fresh_process, print_table, sized
from benchmarks.internals import peak_memory

GRID = np.arange(1, 50) / 50
COMPARED = (GRID >= 0.15) & (GRID <= 0.8)
FILES = {
    "PGP": "PGPgiantcompo.graph",
    "cond-mat": "cond-mat.net",
    "DBLP": "dblp.csv.gz",
    "power grid": "power.graph",
}
SIMULATED = sized(["PGP", "cond-mat"], ["PGP"])  # these have reference values
ERRORS = ("largest error of S, p from 0.15 to 0.8", "of the mean size")
REPEATS = sized(5, 1)
REALIZATIONS = sized(2_000, 100)  # of a simulation that message passing is compared with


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
    """The largest errors, against 20,000 realizations of an independent program."""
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
    jobs = {"message passing, r = 1": {"r": 1}}
    for count in sized([200, 2_000, 20_000], [200]):
        jobs[f"Newman-Ziff, {count:,} realizations"] = {"realizations": count}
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
    """The audit of message passing: its tasks' time over the other tasks', and what it finds."""

    def row(name, graph, r, p):
        shares = []
        for _ in range(sized(3, 1)):
            with tempfile.TemporaryDirectory() as folder:
                store = Path(folder) / "run.zarr"
                _, result = solve(graph, p, r=r, store=store)
                stages = ld.Run(store).status(stages=True)["stages"]
            seconds = stages.pop("audit")["seconds"]
            shares.append(seconds / sum(stage["seconds"] for stage in stages.values()))
        realizations = int(result.to_xarray().audit_realizations.max())
        _, rival = solve(graph, p, realizations=REALIZATIONS)
        gap = np.abs(result.giant_fraction - rival.giant_fraction)[result.converged].max()
        share = f"{np.median(shares):.0%}"
        return name, r, len(p), realizations, share, f"{result.error:.4f}", f"{gap:.4f}"

    graphs = {name: read(data, name) for name in sized(["power grid", *SIMULATED], [])}
    regular = nx.random_regular_graph(3, sized(10**5, 100), seed=0)
    graphs["3-regular, 10⁵ nodes"] = ld.read_graph(regular)
    cases = (0, GRID), (1, GRID), (1, [0.6])
    header = "graph", "r", "points", "realizations", "time added", "error", "by 2,000 realizations"
    print_table(header, (row(name, graph, *one) for name, graph in graphs.items() for one in cases))


def sizes(data):
    """The distribution of cluster sizes, whose cost grows steeply for message passing alone."""
    graph, p = read(data, "PGP"), np.arange(4, 20) / 25

    def rows():
        for max_size in sized([5, 10], [3]):
            seconds, result = solve(graph, p, r=1, max_size=max_size)
            rival_seconds, rival = solve(graph, p, realizations=REALIZATIONS, max_size=max_size)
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
