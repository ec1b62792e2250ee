"""Matrix functions against their references and imate, and KPM against pybinding's.

python -m benchmarks.functions --data DIR [--rivals PYTHON] [PART ...]

traces     cond-mat's Laplacian against its eigenvalues
imate      traces at equal error
pybinding  KPM's time for one moment of one vector

PYTHON has imate and pybinding-dev. All use every core. Times leave out compiling and reading.
"""

import argparse
import json
import logging
import subprocess
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse as sp

import loopy_dist as ld
from benchmarks.harness import print_table, sized
from benchmarks.internals import terms_needed
from benchmarks.methods import cond_mat, percent
from benchmarks.spectral_trials import Case

HEAT_T = np.geomspace(0.01, 1000, 11)
SEEDS = range(sized(3, 1))  # a random estimate's error is its root mean square over these
REPEATS = sized(2, 1)


def traces(arguments: argparse.Namespace) -> None:
    case, values = cond_mat(arguments.data)
    rows = []
    for f, t, method in (
        ("heat", HEAT_T, "regions"),
        ("heat", HEAT_T, "auto"),
        ("log", [0], "auto"),
        ("inverse", [0], "auto"),
        ("count", [0.1, 0.5, 2.5, 10.5], "auto"),
    ):
        found, seconds = timed(case.adjacency, f, t, matrix="laplacian", method=method)
        error = abs(found.trace / exact_traces(values, f, t) - 1).max()
        errors = map(percent, (error, found.error.max()))
        rows.append((f, len(t), method, found.method, f"{seconds:.2f}", *errors))
    print_table(("f", "values of t", "method", "ran", "seconds", "largest error", "`.error`"), rows)


def imate(arguments: argparse.Namespace) -> None:
    """imate's error cannot reach 0, so an exact result of ours counts as half the accuracy."""
    case, values = cond_mat(arguments.data)
    rows = []
    for f, t, accuracy in (
        ("heat", np.geomspace(0.01, 10, 11), 0.01),
        ("heat", HEAT_T, 0.05),
        ("log", [0.01], 1e-3),
        ("log", [0.01], 1e-4),
    ):
        truth = exact_traces(values, f, t)
        options = {"matrix": "laplacian", "accuracy": accuracy}
        runs = [timed(case.adjacency, f, t, seed=seed, **options) for seed in SEEDS]
        error = worst_error([found.trace for found, _ in runs], truth)
        seconds = np.mean([one for _, one in runs])
        aim = accuracy / 2 if runs[0][0].exact else error
        run = partial(rival, arguments.rivals, case.sparse(), "imate", f=f, error=aim)
        theirs = [run(t=one, truth=value)["seconds"] for one, value in zip(t, truth, strict=True)]
        total, job = sum(theirs), f"{f}, t from {t[0]:g} to {t[-1]:g}" if f == "heat" else f
        times = f"{seconds:.2f}", f"{total:.1f}", f"{total / seconds:.1f}"
        rows.append((job, accuracy, runs[0][0].method, percent(error), *times))
    print_table(("job", "accuracy", "ran", "error", "seconds", "imate", "imate / ours"), rows)


def pybinding(arguments: argparse.Namespace) -> None:
    side = sized(500, 8)
    lattice = nx.to_scipy_sparse_array(nx.grid_2d_graph(side, side), dtype=float)
    graphs = {f"square lattice, {side}²": (lattice, 0.02)}
    graphs["cond-mat"] = cond_mat(arguments.data)[0].adjacency, 0.05
    rows, vectors, tol = [], 32, 1e-3
    for name, (edges, eta) in graphs.items():
        bound = float(edges.sum(axis=1).max())
        case = Case(edges, "adjacency", np.array([-bound, 0, bound]), eta)  # so there is no cap
        terms = terms_needed(case.scaled_z(*case.bounds()), tol)
        ours = min(case.solve(vectors=vectors, tol=tol)[1] for _ in range(REPEATS)) / terms
        found = rival(
            arguments.rivals, edges, "pybinding", bound=1.01 * bound, eta=eta, vectors=vectors
        )
        theirs = found["seconds"] / found["moments"]
        times = (f"{1e6 * one / vectors:.1f}" for one in (ours, theirs))
        rows.append((name, *times, f"{theirs / ours:.1f}"))
    print_table(("matrix", "ours, µs", "pybinding, µs", "pybinding / ours"), rows)


def timed(edges: sp.csr_array, f: str, t: Any, **options: Any) -> tuple[Any, float]:
    """Time the second of two runs, which compiles nothing. Each has a new graph, with no cut."""
    for _ in range(REPEATS):
        graph, start = ld.read_graph(edges), time.perf_counter()
        found = ld.matrix_function(graph, f, t, progress=False, **options)
    return found, time.perf_counter() - start


def exact_traces(values: np.ndarray, f: str, t: Any) -> np.ndarray:
    values, t = np.where(abs(values) < 1e-9, 0, values)[:, None], np.asarray(t)
    shifted = np.where(values + t, values + t, np.nan)
    terms = {"heat": np.exp(-t * values), "log": np.log(shifted), "inverse": 1 / shifted}
    return np.nansum(terms.get(f, values < t), axis=0)


def worst_error(estimates: list[np.ndarray], truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((np.array(estimates) / truth - 1) ** 2, axis=0)).max())


def rival(python: Path, matrix: sp.csr_array, name: str, **settings: Any) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        sp.save_npz(path := Path(folder) / "matrix.npz", matrix, compressed=False)
        script = Path(__file__).with_name("rival_functions.py")
        output = subprocess.check_output([python, script, path, name, json.dumps(settings)])
    return json.loads(output.splitlines()[-1])


def main() -> None:
    parts = {part.__name__: part for part in (traces, imate, pybinding)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--rivals", type=Path, help="a Python with imate and pybinding-dev")
    parser.add_argument("parts", nargs="*", metavar="PART")
    arguments = parser.parse_args()
    logging.getLogger("loopy_dist").setLevel("ERROR")
    warnings.simplefilter("ignore", ld.AccuracyWarning)
    for name in arguments.parts or list(parts)[: None if arguments.rivals else 1]:
        parts[name](arguments)


if __name__ == "__main__":
    main()
