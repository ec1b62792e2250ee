"""Measure the rates behind the forecasts of time, and optionally write them to rates.py.

python -m benchmarks.rates --data DIR [--write]

A forecast is a sum of operation counts times rates. For each job below, the counts are found by
changing each rate a little and forecasting again. The job is then run, and all rates are fitted to
the jobs' processor times by least squares in the logarithms. Rates that are in no job's forecast,
such as the engine's overheads, are timed directly and enter the same fit.

The default method follows from the rates, so after --write run the tests and `regression.py`.
"""

import argparse
import logging
import re
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.optimize import least_squares

import loopy_dist as ld
from benchmarks import internals
from benchmarks.harness import print_table, sized, worker_processes
from benchmarks.regression import Graphs

# The weight that holds a rate near its stored value. It decides only where the jobs cannot tell
# two rates apart.
PRIOR = 0.1


class Measurement(NamedTuple):
    name: str
    counts: dict[str, float]  # by the name of their rate
    seconds: float


def spectrum(graph: Any, points: int, **options: Any) -> Callable[[], Any]:
    x = np.linspace(-3, 3, sized(points, min(points, 8)))
    return partial(ld.spectral_density, graph, x, eta=0.1, **options)


def percolation(graph: Any, points: int, **options: Any) -> Callable[[], Any]:
    p = np.linspace(0.1, 0.9, sized(points, min(points, 8)))
    return partial(ld.percolation, graph, p, **options)


def jobs(graphs: Graphs) -> Iterator[tuple[str, Callable[[], Any]]]:
    """Jobs whose times depend on the rates in different proportions."""
    for name in "power", "pgp", "cond_mat":
        graph = getattr(graphs, name)
        yield f"r = 0, {name}", spectrum(graph, 200, r=0)
        yield f"r = 1, {name}", spectrum(graph, 64, r=1)
        yield f"r = 1, {name}, 1 point", spectrum(graph, 1, r=1)
        yield f"regions, {name}", spectrum(graph, 200, region_size=sized(1000, 10))
    yield "r = 2, pgp", spectrum(graphs.pgp, 8, r=2)
    yield "regions, dblp, 8 points", spectrum(graphs.dblp, 8, method="regions")

    for name in "power", "pgp", "cube", "magnetic":
        yield f"exact, {name}", spectrum(getattr(graphs, name), 200, method="exact")
    yield "exact, magnetic, 1 point", spectrum(graphs.magnetic, 1, method="exact")
    for size, copies in sized([(2000, 1), (500, 20), (60, 1000)], [(60, 2)]):
        clique = nx.to_scipy_sparse_array(nx.complete_graph(size))
        cliques = sp.block_diag([clique] * copies, format="csr")
        yield f"exact, {copies} cliques of {size}", spectrum(cliques, 2000, method="exact")

    for nodes, points, vectors in sized(
        [(10**3, 2000, 512), (10**4, 8, 1024), (3 * 10**5, 8, 32)]
        + [(3 * 10**6, 8, vectors) for vectors in (1, 4, 16)],
        [(100, 8, 8)],
    ):
        graph = internals.triangle_graph(nodes)
        yield f"KPM, {nodes:,} nodes, {vectors} vectors", spectrum(graph, points, vectors=vectors)
    for f, nodes in ("heat", sized(2000, 8)), ("count", 8):
        options = {"matrix": "laplacian", "vectors": 16, "local": list(range(nodes))}
        yield f"Lanczos, {f}", partial(ld.matrix_function, graphs.power, f, 2.5, **options)

    pairs = np.random.default_rng(0).integers(0, sized(8000, 60), (sized(2000, 2), 2))
    cube = nx.to_scipy_sparse_array(nx.grid_graph([sized(20, 13)] * 3))
    yield (
        "exact resistances of pairs",
        partial(ld.effective_resistance, cube, pairs, method="exact"),
    )

    many = sized(1000, 8)
    for name in "power", "pgp", "cond_mat":
        graph = getattr(graphs, name)
        yield f"bonds, r = 1, {name}", percolation(graph, 48, r=1)
        yield f"bonds, r = 1, {name}, 1 point", percolation(graph, 1, r=1)
        yield f"simulation, {name}", percolation(graph, 48, realizations=many)
        yield f"simulated nodes, {name}", percolation(graph, 8, realizations=many, local=True)
    yield "simulation, tiles", percolation(graphs.tiled, 8, realizations=sized(100, 2))
    yield "bonds, r = 0, dblp", percolation(graphs.dblp, 48, r=0)
    yield "bonds, r = 2, pgp", percolation(graphs.pgp, 8, r=2)
    yield "cluster sizes, pgp", percolation(graphs.pgp, 8, r=1, max_size=sized(20, 3))
    yield "influence, pgp", percolation(graphs.pgp, 8, realizations=many, influence=True)


def processor_seconds(call: Callable[[], Any]) -> float:
    """The lesser time of two calls, of which the first may compile."""
    seconds = []
    for _ in range(sized(2, 1)):
        start = time.process_time()
        call()
        seconds.append(time.process_time() - start)
    return min(seconds)


def direct_measurements(graphs: Graphs) -> Iterator[Measurement]:
    """The rates that size a run or choose its method, but are in no stage's forecast."""
    tasks = sized(200, 2)
    yield Measurement("tasks", {"THREAD_TASK_SECONDS": tasks}, internals.idle_tasks(tasks, 1))
    with worker_processes(2) as client:
        seconds = internals.idle_tasks(tasks, 1, client)
        yield Measurement("tasks on a cluster", {"CLUSTER_TASK_SECONDS": tasks}, seconds)
        seconds = internals.idle_tasks(tasks, 2, client)
        yield Measurement("barriers", {"BARRIER_SECONDS": tasks}, seconds)

    messages = np.ones((sized(10**6, 10), 2, 8))
    for rate, move in internals.ways_to_move(messages, graphs.scratch).items():
        yield Measurement("moving messages", {rate: messages.nbytes}, processor_seconds(move))

    for graph in graphs.power, graphs.dblp:
        sketch, entries = internals.kpm_sketch(graph)
        counts = {"SKETCH_SECONDS": 1, "SKETCH_SECONDS_PER_ENTRY": entries}
        yield Measurement("KPM's sketch", counts, processor_seconds(sketch))

    edges, points = graphs.dblp.nnz / 2, 100
    counts = {"CUT_SECONDS_PER_EDGE": edges, "REGION_SWEEPS_SECONDS_PER_EDGE": edges * points}
    seconds = processor_seconds(spectrum(graphs.dblp, points, method="regions"))
    yield Measurement("regions, dblp, before the cut", counts, seconds)

    seconds = processor_seconds(percolation(nx.karate_club_graph(), 8, r=1))
    yield Measurement("percolation, 34 nodes", {"SMALLEST_PERCOLATION_SECONDS": 1}, seconds)

    # With one realization, nearly all time goes to the results: three numbers by node and point.
    points = sized(200, 8)
    counts = {"SIMULATION_PER_RESULT_BYTE": 24 * points * graphs.cond_mat.shape[0]}
    seconds = processor_seconds(percolation(graphs.cond_mat, points, realizations=1, local=True))
    yield Measurement("a simulation's results", counts, seconds)


def fit(stored: dict[str, float], measurements: list[Measurement]) -> dict[str, float]:
    """The rates that best explain the measurements."""
    counts = np.array([[one.counts.get(name, 0) for name in stored] for one in measurements])
    seconds, start = np.array([one.seconds for one in measurements]), np.log([*stored.values()])

    def residuals(logarithms: np.ndarray) -> np.ndarray:
        return np.r_[np.log(counts @ np.exp(logarithms) / seconds), PRIOR * (logarithms - start)]

    return dict(zip(stored, np.exp(least_squares(residuals, start).x), strict=True))


def forecast(one: Measurement, rates: dict[str, float]) -> float:
    return sum(count * rates[name] for name, count in one.counts.items())


def write(path: Path, rates: dict[str, float]) -> None:
    """Replace the numbers in rates.py, and keep its comments."""
    text = path.read_text(encoding="utf-8")
    for name, value in rates.items():
        number = np.format_float_scientific(value, precision=1, trim="-", exp_digits=1)
        text = re.sub(rf"(?m)^{name} = \S+", f"{name} = {number.replace('+', '')}", text)
    path.write_text(text, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--write", action="store_true", help="replace the rates in rates.py")
    arguments = parser.parse_args()
    logging.getLogger("loopy_dist").setLevel(logging.ERROR)

    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore", ld.AccuracyWarning)
        graphs = Graphs(arguments.data, Path(scratch))
        measurements = [
            Measurement(name, internals.operation_counts(call), processor_seconds(call))
            for name, call in jobs(graphs)
        ]
        measurements += direct_measurements(graphs)
    stored = internals.stored_rates()
    if missing := stored.keys() - {name for one in measurements for name in one.counts}:
        raise SystemExit(f"no job measures {', '.join(sorted(missing))}: add one")
    fitted = fit(stored, measurements)

    print_table(
        ["job", "seconds", "stored forecast over that", "fitted forecast over that"],
        (
            [one.name, f"{one.seconds:.3g}"]
            + [f"{forecast(one, rates) / one.seconds:.2f}" for rates in (stored, fitted)]
            for one in measurements
        ),
    )
    print_table(
        ["rate", "stored", "fitted", "ratio"],
        (
            [name, f"{old:.2g}", f"{fitted[name]:.2g}", f"{fitted[name] / old:.2f}"]
            for name, old in stored.items()
        ),
    )
    if arguments.write:
        write(Path(internals.rates.__file__), fitted)


if __name__ == "__main__":
    main()
