"""Every node's and edge's value by default: its time, its true error and the error that it states.

python -m benchmarks.nodes --data DIR [PART ...]

errors     DBLP and Gowalla, by class of degree
networkit  resistances and the pseudoinverse's diagonal beside NetworKit, which must be installed

The reference is a sample that KPM solves singly. Times leave out compiling and reading.
"""

import argparse
import logging
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

import loopy_dist as ld
from benchmarks.harness import print_table, sized
from benchmarks.methods import LAPLACIAN_X, percent, read
from benchmarks.spectral_trials import CORES, Case

GRAPHS = {"DBLP": "dblp.csv.gz", "Gowalla": "gowalla.txt.gz"}
# With NetworKit's eps for resistances and for the diagonal, at which it takes a minute at most.
RACES = ("cond-mat", "cond-mat.net", (0.04, 0.4)), ("DBLP", "dblp.csv.gz", (0.25, 2.0))
JOBS = "heat", "inverse", "resistances"
PER_CLASS, RANKED = sized(48, 2), sized(100, 3)
NOTICEABLE = 0.003  # a smaller true error is not compared with the stated one
LEAST_AIM = 0.001  # the error that a rival must reach where we are exact


class Values(NamedTuple):
    """A job's result as flat arrays. ``ends`` has each value's two rows, the same for a node."""

    method: str
    seconds: float
    ends: np.ndarray
    values: np.ndarray
    errors: np.ndarray


def compute(
    edges: sp.csr_array, job: str, ends: np.ndarray | None = None, **options: Any
) -> Values:
    """All values of a job, or those at some ``ends``."""
    graph, start = ld.read_graph(edges), time.perf_counter()
    found: Any
    if job == "resistances":
        found = ld.effective_resistance(graph, ends, progress=False, **options)
        arrays = found.edges, found.resistance, found.edge_error
    else:
        options |= {"matrix": "laplacian", "local": True if ends is None else ends[:, 0]}
        found = ld.matrix_function(graph, job, progress=False, **options)
        arrays = np.c_[found.nodes, found.nodes], found.diagonal[:, 0], found.local_error[:, 0]
    return Values(found.method, time.perf_counter() - start, *arrays)


def reference(edges: sp.csr_array, job: str, ends: np.ndarray) -> np.ndarray:
    """Values to 0.025% or better. At that accuracy KPM solves them singly, and does not sample."""
    few_vectors = {} if job == "resistances" else {"vectors": 2}  # for the trace, which is unused
    with warnings.catch_warnings(action="ignore", category=ld.AccuracyWarning):
        return compute(edges, job, ends, method="kpm", accuracy=1e-3, **few_vectors).values


def compile_kernels(edges: sp.csr_array) -> None:
    small = edges[: sized(20_000, 60), : sized(20_000, 60)]
    for job in JOBS:
        compute(small, job, method="regions", accuracy=0.03)


def errors(arguments: argparse.Namespace) -> None:
    rows = []
    for name, file in GRAPHS.items():
        edges = read(arguments.data, file).matrix
        compile_kernels(edges)
        spectrum = min(Case(edges, "laplacian", LAPLACIAN_X).solve()[1] for _ in range(sized(2, 1)))
        for job in JOBS:
            found = compute(edges, job)
            times = f"{found.seconds:.1f}", f"{found.seconds / spectrum:.1f}"
            rows.append((name, job, found.method, *times, *judged(edges, job, found)))
    header = "graph", "job", "ran", "seconds", "over the spectrum's", "mean error", "worst class"
    print_table((*header, "100 largest hubs", "worst seen", "stated over true"), rows)


def judged(edges: sp.csr_array, job: str, found: Values) -> list[str]:
    """The true errors on a sample of each class of degree, on the hubs and on both extremes."""
    degrees = np.sqrt(np.diff(edges.indptr)[found.ends].prod(axis=1))
    classes, random = np.log2(degrees.clip(1.5) / 1.5).astype(int), np.random.default_rng(1)
    numbers, sizes = np.unique(classes, return_counts=True)
    groups = [random.permutation(np.flatnonzero(classes == k))[:PER_CLASS] for k in numbers]
    groups += [np.argsort(key)[:RANKED] for key in (found.values, -found.values, -degrees)]
    sample = np.unique(np.concatenate(groups))
    true = np.zeros(len(degrees))
    true[sample] = abs(found.values[sample] / reference(edges, job, found.ends[sample]) - 1)

    means, stated = (np.array([one[own].mean() for own in groups]) for one in (true, found.errors))
    by_class, ratios = means[: len(sizes)], (stated / means.clip(1e-300))[means > NOTICEABLE]
    shown = np.average(by_class, weights=sizes), by_class.max(), means[-1], true.max()
    return [
        *map(percent, shown),
        f"{ratios.min():.2f} to {ratios.max():.2f}" if len(ratios) else "",
    ]


def networkit(arguments: argparse.Namespace) -> None:
    """NetworKit's time is a + b / error², fitted to two runs and extrapolated to our error."""
    header = "graph", "job", "ran", "seconds", "error", "NetworKit, s", "its error"
    print_table((*header, "at equal error, s", "NetworKit / ours"), races(arguments))


def races(arguments: argparse.Namespace) -> Iterator[tuple[str, ...]]:
    for name, file, rivals_eps in RACES:
        edges = sp.csr_array(read(arguments.data, file).largest_component().matrix)
        compile_kernels(edges)
        for job, eps in zip(("resistances", "inverse"), rivals_eps, strict=True):
            found = min(
                (compute(edges, job) for _ in range(sized(2, 1))), key=lambda one: one.seconds
            )
            count = min(len(found.values), 8 * PER_CLASS)
            sample = np.random.default_rng(1).choice(len(found.values), count, replace=False)
            truth = reference(edges, job, ends := found.ends[sample])
            ours = abs(found.values[sample] / truth - 1).mean()

            run = partial(run_networkit, edges, job, ends)
            (quick, _), (slow, values) = run(2 * eps), run(eps)
            fine = abs(values / truth - 1).mean()
            sampling = max(slow - quick, 0) * 4 / 3  # half the eps takes four times the samples
            equal = slow - sampling + sampling * (fine / max(ours, LEAST_AIM)) ** 2
            own = found.method, f"{found.seconds:.1f}", percent(ours)
            theirs = f"{slow:.1f}", percent(fine), f"{equal:,.0f}", f"{equal / found.seconds:,.0f}"
            yield name, job, *own, *theirs


def run_networkit(
    edges: sp.csr_array, job: str, ends: np.ndarray, eps: float
) -> tuple[float, np.ndarray]:
    """Its time on all cores, and its values at some ends."""
    import networkit as nk

    nk.setNumberOfThreads(CORES)
    graph, upper = nk.Graph(edges.shape[0]), sp.triu(edges, 1).tocoo()
    graph.addEdges((upper.row.astype(np.uint64), upper.col.astype(np.uint64)))
    graph.indexEdges()
    kind = "ApproxSpanningEdge" if job == "resistances" else "ApproxElectricalCloseness"
    start = time.perf_counter()
    algorithm = getattr(nk.centrality, kind)(graph, eps)
    algorithm.run()
    seconds = time.perf_counter() - start
    if job == "resistances":
        return seconds, np.array(algorithm.scores())[[graph.edgeId(u, v) for u, v in ends.tolist()]]
    return seconds, np.array(algorithm.getDiagonal())[ends[:, 0]]


def main() -> None:
    parts: dict[str, Callable[..., None]] = {part.__name__: part for part in (errors, networkit)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("parts", nargs="*", metavar="PART")
    arguments = parser.parse_args()
    logging.getLogger("loopy_dist").setLevel("ERROR")
    for name in arguments.parts or parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
