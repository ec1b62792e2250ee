"""Record the values, methods and times of a fixed set of jobs, and compare two records.

PYTHONPATH=CHECKOUT python benchmarks/regression.py record OUT --data DIR [--only NAME ...]
python benchmarks/regression.py compare OLD NEW [--only NAME ...]

The jobs cover every route through the package. This file uses only the public API and imports no
other benchmark, so it can measure any version: run it as a script, with that version on the path.

Each job runs with four seeds. The first run is a warm-up, and the least time of the others counts.
A record is a folder with one file for each job. `compare` takes the mean of each array over the
seeds, and allows for the job's tolerance and for its noise, which is the largest difference between
two seeds. It exits with status 1 if a method or a value disagrees. It does not judge the times.
"""

import argparse
import json
import logging
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

import dask.config
import networkx as nx
import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse as sp
from distributed import Client, LocalCluster

import loopy_dist as ld

SMALL = bool(os.environ.get("LOOPY_DIST_SMALL"))  # as in harness.py
SEEDS = range(2 if SMALL else 4)

# The difference of two means over four seeds has a standard deviation of a third of their noise.
NOISE_FACTOR = 1.5
EXACT = 1e-6  # the rounding error up to which a result counts as exact

# The arrays that are compared, each with the multiple of a job's tolerance that it is allowed.
# `tol` bounds a cluster size only to 10 tol, and for nodes it bounds the mean, not the worst.
ARRAYS = {
    **dict.fromkeys(["density", "resolvent", "group_density", "trace"], 1),
    **dict.fromkeys(["giant_fraction", "size_distribution", "giant"], 1),
    **dict.fromkeys(["mean_cluster_size", "outbreak_size"], 10),
    **dict.fromkeys(["local_density", "diagonal", "local_giant"], 10),
    **dict.fromkeys(["local_giant_probability", "local_infection_probability"], 10),
    **dict.fromkeys(["local_mean_cluster_size", "local_influence"], 100),
    **dict.fromkeys(["converged", "exact"], 0),
}


class Graphs:
    """The jobs' inputs, each made when it is first needed. Files are written to ``scratch``."""

    def __init__(self, data: Path, scratch: Path) -> None:
        self.folder, self.scratch = data / "graphs", scratch
        self.dblp_file = self.folder / "dblp.csv.gz"

    def _read(self, name: str) -> sp.csr_array:
        return ld.read_graph(self.folder / name).largest_component().matrix

    @cached_property
    def pgp(self) -> sp.csr_array:
        return self._read("PGPgiantcompo.graph")

    @cached_property
    def cond_mat(self) -> sp.csr_array:
        return self._read("cond-mat.net")

    @cached_property
    def power(self) -> sp.csr_array:
        return self._read("power.graph")

    @cached_property
    def dblp(self) -> sp.csr_array:
        return self._read(self.dblp_file.name)

    @cached_property
    def contacts(self) -> sp.csr_array:
        """The power grid, with one to three contacts on each edge."""
        upper = sp.triu(self.power, 1, format="csr")
        upper.data = 1.0 + np.arange(upper.nnz) % 3
        return upper + upper.T

    @cached_property
    def filling(self) -> sp.csr_array:
        """A random graph that fills in when it is factorized, and is small enough for LAPACK."""
        return nx.to_scipy_sparse_array(nx.random_regular_graph(20, 40 if SMALL else 1000, seed=0))

    @cached_property
    def cube(self) -> sp.csr_array:
        return nx.to_scipy_sparse_array(nx.grid_graph([4 if SMALL else 20] * 3))

    @cached_property
    def magnetic(self) -> sp.csr_array:
        """A square lattice with a seventh of a flux quantum through each cell."""
        side = 7 if SMALL else 140
        step, phases = sp.eye_array(side, k=1), np.exp(2j * np.pi * np.arange(side) / 7)
        hops = sp.kron(step, sp.eye_array(side)) + sp.kron(sp.diags_array(phases), step)
        return sp.csr_array(hops + hops.conj().T)

    @cached_property
    def shards(self) -> str:
        """Four linked copies of cond-mat, as four Parquet files."""
        upper, size = sp.triu(self.cond_mat, 1).tocoo(), self.cond_mat.shape[0]
        is_link = np.arange(upper.nnz) % 200 == 0
        for copy in range(4):
            ends = [upper.row + copy * size, upper.col + (copy + is_link) % 4 * size]
            pq.write_table(pa.table(ends, ["source", "target"]), self.scratch / f"{copy}.parquet")
        return str(self.scratch / "*.parquet")

    @cached_property
    def tiled(self) -> Path:
        import_in_tiles(self.shards, self.scratch / "tiled.zarr")
        return self.scratch / "tiled.zarr"


class EdgePercolation(ld.Model):
    """A message is the chance that its sender is in the giant cluster without its receiver."""

    def start(self, p: np.ndarray) -> np.ndarray:
        return np.ones(len(p))

    def update(self, neighborhoods: Any, p: np.ndarray) -> np.ndarray:
        return 1 - neighborhoods.reduce(np.multiply, 1 - p * neighborhoods.messages)

    def observe(self, neighborhoods: Any, p: np.ndarray) -> dict[str, np.ndarray]:
        return {"giant": self.update(neighborhoods, p)}


@dataclass(frozen=True)
class Job:
    call: Callable[..., Any]  # takes the graph, ``seed`` and ``options``
    graph: str  # an attribute of `Graphs`
    tolerance: float  # how far a run may be from its fixed point, in the sense of `differences`
    options: dict[str, Any] = field(default_factory=dict)
    floor: float = 1e-300  # values below this are compared absolutely
    on_processes: bool = False


def spectrum(graph: str, points: int, tolerance: float = 1e-3, **options: Any) -> Job:
    ends = (0, 20) if options.get("matrix") == "laplacian" else (-4, 8)
    on_processes = options.pop("on_processes", False)
    options = {"x": np.linspace(*ends, points), "eta": 0.05} | options
    return Job(spectral_density, graph, tolerance, options, on_processes=on_processes)


def function(graph: str, f: str, t: Any, tolerance: float = 1e-3, **options: Any) -> Job:
    return Job(ld.matrix_function, graph, tolerance, {"f": f, "t": t} | options)


def percolation(graph: str, points: int, **options: Any) -> Job:
    return Job(ld.percolation, graph, 1e-4, {"p": np.linspace(0.1, 0.9, points)} | options, floor=1)


def spectral_density(graph: Any, groups: int = 0, **options: Any) -> ld.Spectrum:
    """``groups`` is a number of groups, to which the nodes are dealt in turn."""
    if groups:
        options["groups"] = np.arange(len(graph.nodes)) % groups
    return ld.spectral_density(graph, **options)


def solve_model(graph: ld.Graph, seed: int) -> ld.Solution:
    return ld.solve(EdgePercolation(), graph, np.linspace(0.2, 0.9, 32), local=True)


def read_file(path: Path, seed: int) -> ld.Graph:
    return ld.read_graph(path)


def import_shards(shards: str, seed: int) -> ld.Graph:
    return import_in_tiles(shards, Path(shards).with_name(f"imported-{seed}.zarr"))


def import_in_tiles(shards: str, path: Path) -> ld.Graph:
    with dask.config.set({"loopy-dist.tile-edges": 200 if SMALL else 45_000}):
        return ld.import_graph(shards, path, largest_component=True)


LAPLACIAN = {"matrix": "laplacian"}
FEW_NODES = list(range(16))
TIMES = np.geomspace(0.01, 10, 7)
CONTACTS = {"weights_as": "contacts"}
JOBS = {
    # The default, on a case for each of its routes.
    "spectrum-dense": spectrum("filling", 101, EXACT, local=True),
    "spectrum-sparse": spectrum("pgp", 101, EXACT, eta=0.01, local=True),
    "spectrum-kpm": spectrum("cond_mat", 101),
    "spectrum-audited": spectrum("cond_mat", 201, **LAPLACIAN),
    "spectrum-fallback": spectrum("cube", 101, eta=0.01),
    "spectrum-groups": spectrum("cond_mat", 101, eta=0.2, groups=3),
    # Methods by name.
    "spectrum-r1": spectrum("cond_mat", 16, r=1, local=True, **LAPLACIAN),
    "spectrum-regions": spectrum("dblp", 16, method="regions", **LAPLACIAN),
    "spectrum-kpm-local": spectrum("cond_mat", 101, method="kpm", local=FEW_NODES),
    "spectrum-check": spectrum("cond_mat", 61, eta=0.2, method="regions", local=True, check=True),
    "spectrum-complex": spectrum("magnetic", 61, EXACT, local=True),
    "spectrum-complex-kpm": spectrum("magnetic", 101, method="kpm"),
    "spectrum-tiles-regions": spectrum("tiled", 32, method="regions", **LAPLACIAN),
    "spectrum-tiles-kpm": spectrum("tiled", 32, eta=0.2, method="kpm"),
    "spectrum-processes": spectrum("cond_mat", 8, r=1, blocks=4, on_processes=True, **LAPLACIAN),
    "function-default": function("cond_mat", "heat", TIMES, **LAPLACIAN),
    "function-default-local": function("pgp", "exp", [0.1, 1], EXACT, local=True),
    "function-exact": function("pgp", "log", [0.01, 1], EXACT, method="exact", **LAPLACIAN),
    "function-regions": function(
        "cond_mat", "heat", [0.1, 1], method="regions", local=True, **LAPLACIAN
    ),
    "function-kpm": function(
        "cond_mat", "inverse", [0.1, 1], method="kpm", local=FEW_NODES, **LAPLACIAN
    ),
    "function-count": function("power", "count", [0.5, 2.5], EXACT, **LAPLACIAN),
    "percolation-default": percolation("pgp", 49),
    "percolation-local": percolation("power", 16, local=True, seeds=[0]),
    "percolation-influence": percolation("power", 4, influence=True),
    "percolation-sites-sizes": percolation("contacts", 16, kind="site", max_size=5, **CONTACTS),
    "percolation-r1": percolation("pgp", 16, r=1, local=True),
    "percolation-r2": percolation("power", 16, r=2, check=True),
    "percolation-r1-sites-sizes": percolation("power", 16, r=1, kind="site", max_size=5),
    "percolation-r1-outbreak": percolation(
        "contacts", 16, r=1, seeds=[0], influence=True, **CONTACTS
    ),
    "threshold-default": Job(ld.percolation_threshold, "pgp", 1e-3),
    "threshold-r1": Job(ld.percolation_threshold, "power", 1e-6, {"r": 1}),
    "model": Job(solve_model, "cond_mat", 1e-5, floor=1),
    "read": Job(read_file, "dblp_file", 1e-12),
    "import": Job(import_shards, "shards", 1e-12),
}


def arrays_of(result: Any) -> dict[str, np.ndarray]:
    if isinstance(result, float):
        return {"threshold": np.array([result])}
    if isinstance(result, ld.Graph):
        # One product changes with nearly any change of an entry, and is far smaller to store.
        labels = np.asarray(result.nodes, float)
        return {"labels": labels, "product": result.matrix @ np.sqrt(1 + labels)}
    found = {name: getattr(result, name, None) for name in ARRAYS}
    if result.check is not None:  # its nodes are a random sample, so only its totals are kept
        totals = "density", "giant_fraction"
        found |= {f"check_{name}": getattr(result.check, name, None) for name in totals}
    return {name: np.array(one, ndmin=1) + 0.0 for name, one in found.items() if one is not None}


def differences(a: np.ndarray, b: np.ndarray, floor: float) -> np.ndarray:
    """The relative difference of two arrays: over the whole, and in the worst row.

    A row is one grid point of a total, or one node at all points. The whole is needed too, since a
    small bias everywhere would hide in the noise of the worst row.
    """
    gaps, sizes = abs(a - b), np.maximum(np.maximum(abs(a), abs(b)), floor)
    rows = (gaps / sizes).reshape(len(a), -1).mean(axis=1)
    return np.array([gaps.sum() / sizes.sum(), rows.max()])


def processor_seconds() -> float:
    """Of this process and all that it has started, such as workers."""
    running = psutil.Process().children(recursive=True)
    ended = os.times().children_user + os.times().children_system
    return time.process_time() + ended + sum(sum(one.cpu_times()[:4]) for one in running)


@contextmanager
def two_workers() -> Iterator[Client]:
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, protocol="tcp", processes=not SMALL, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def measure(job: Job, graphs: Graphs) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Run the job with each seed. Return a description as JSON values, and the arrays.

    An array's first axis is the seed, and has length 1 if all seeds give the same.
    """
    source, call = getattr(graphs, job.graph), partial(job.call, **job.options)
    results, times = [], []
    with ExitStack() as stack:
        if job.on_processes:
            call = partial(call, client=stack.enter_context(two_workers()))
        for seed in SEEDS:
            # A new `Graph` for each run, since an old one would remember its cut.
            graph = ld.read_graph(source) if sp.issparse(source) else source
            used, start = processor_seconds(), time.perf_counter()
            results.append(call(graph, seed=seed))
            times.append((time.perf_counter() - start, processor_seconds() - used))

    def mean_of_largest(name: str) -> float | None:
        values = [getattr(result, name, None) for result in results]
        largest = [np.max(one) for one in values if one is not None]
        return float(np.mean(largest)) if largest else None

    runs = [arrays_of(result) for result in results]
    stacks = {name: np.array([run[name] for run in runs]) for name in runs[0]}
    arrays = {name: one[:1] if (one == one[0]).all() else one for name, one in stacks.items()}
    wall, processor = np.min(times[1:], axis=0)
    description = {
        "package": str(Path(ld.__file__).parent),
        "method": "/".join(sorted({getattr(result, "method", "-") for result in results})),
        "reason": getattr(results[0], "parameters", {}).get("reason", ""),
        "error": mean_of_largest("error"),
        "stderr": mean_of_largest("stderr"),
        "wall": wall,
        "processor": processor,
    }
    return description, arrays


def record(out: Path, data: Path, names: list[str]) -> None:
    if taken := [name for name in names if (out / f"{name}.npz").exists()]:
        sys.exit(f"{out} already holds {', '.join(taken)}: choose another folder")
    if not (data / "graphs").is_dir():
        sys.exit(f"{data} has no folder graphs/")
    out.mkdir(parents=True, exist_ok=True)
    logging.getLogger("loopy_dist").setLevel("ERROR")
    warnings.simplefilter("ignore", ld.AccuracyWarning)  # the record holds the errors
    print(f"Measuring {Path(ld.__file__).parent}")
    print_header("job", "method", "`.error`", "wall, s", "processor, s", "reason")
    with tempfile.TemporaryDirectory() as scratch:
        graphs = Graphs(data, Path(scratch))
        for name in names:
            found, arrays = measure(JOBS[name], graphs)
            np.savez(out / f"{name}.npz", description=json.dumps(found), **arrays)
            times = f"{found['wall']:.2f}", f"{found['processor']:.2f}"
            print_row(name, found["method"], error_text(found), *times, found["reason"])


def load(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with np.load(path) as file:
        arrays = dict(file)
    return json.loads(arrays.pop("description").item()), arrays


def compare_job(job: Job, old_path: Path, new_path: Path) -> tuple[list[str], list[str]]:
    """Return the cells of the job's row, and what disagrees.

    Only the old record's noise counts, so that a noisier version cannot excuse itself.
    """
    (old, old_arrays), (new, new_arrays) = load(old_path), load(new_path)
    faults = [f"{name} in one record only" for name in sorted(old_arrays.keys() ^ new_arrays)]
    if old["method"] != new["method"]:
        faults.append("method")
    if old["error"] is not None and new["error"] is None:
        faults.append("error no longer measured")
    gaps = []
    for name in sorted(old_arrays.keys() & new_arrays):
        before, after = old_arrays[name], new_arrays[name]
        if before.shape[1:] != after.shape[1:]:
            faults.append(f"shape of {name}")
            continue
        found = differences(before.mean(axis=0), after.mean(axis=0), job.floor)
        pairs = combinations_with_replacement(before, 2)
        noise = np.max([differences(a, b, job.floor) for a, b in pairs], axis=0)
        # Two runs may each be `tolerance` from the fixed point, on opposite sides.
        limits = 2 * job.tolerance * ARRAYS.get(name, 1) + NOISE_FACTOR * noise
        if not (found <= limits).all():  # so that NaN disagrees
            faults.append(name)
        for where, gap, limit in zip(("whole", "worst row"), found, limits, strict=True):
            if limit:
                gaps.append((gap / limit, f"{name}, {where}: {gap:.1e} of {limit:.1e}"))
    cells = [old["method"], new["method"], error_text(old), error_text(new)]
    cells += [max(gaps, default=(0, ""))[1], f"{old['wall']:.2f}"]
    return cells + [f"{new[kind] / old[kind]:.2f}" for kind in ("wall", "processor")], faults


def compare(old: Path, new: Path, names: list[str]) -> None:
    for folder in old, new:
        if missing := [name for name in names if not (folder / f"{name}.npz").exists()]:
            sys.exit(f"{folder} lacks {', '.join(missing)}: name the other jobs with --only")
    header = ["job", "old method", "new", "old `.error`", "new", "difference, of that allowed"]
    print_header(*header, "old wall, s", "wall, new / old", "processor, new / old", "disagrees")
    failed = []
    for name in names:
        cells, faults = compare_job(JOBS[name], old / f"{name}.npz", new / f"{name}.npz")
        print_row(name, *cells, ", ".join(faults))
        if faults:
            failed.append(name)
    print(f"\nCompared {len(names)} of {len(JOBS)} jobs.")
    if failed:
        sys.exit(f"The records disagree on {', '.join(failed)}")


def error_text(description: dict[str, Any]) -> str:
    return "-" if description["error"] is None else f"{description['error']:.2g}"


def print_header(*cells: str) -> None:
    print_row(*cells)
    print("|---" * len(cells) + "|")


def print_row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(dest="command", required=True)
    recording = commands.add_parser("record", help="run the jobs and store what they give")
    recording.add_argument("out", type=Path, help="the record's folder")
    recording.add_argument("--data", type=Path, required=True, help="holds graphs/")
    comparing = commands.add_parser("compare", help="compare two records")
    comparing.add_argument("old", type=Path)
    comparing.add_argument("new", type=Path)
    for command in recording, comparing:
        command.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS), metavar="NAME")
    arguments = parser.parse_args()
    if arguments.command == "record":
        record(arguments.out, arguments.data, arguments.only)
    else:
        compare(arguments.old, arguments.new, arguments.only)


if __name__ == "__main__":
    main()
