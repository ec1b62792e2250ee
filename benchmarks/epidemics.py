"""Percolation of sites, weights and seeds: errors, costs, and risks against simulation.

python -m benchmarks.epidemics --data DIR [--parts errors costs risks]

A graph that has no weights gets a geometric number of contacts on each edge, two on average.
"""

import argparse
import logging
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import loopy_dist as ld
from benchmarks.harness import print_table
from benchmarks.percolation import read, solve
from loopy_dist.graph.generators import triangle_graph

MODELS: dict[str, dict[str, Any]] = {
    "bonds": {},
    "sites": {"kind": "site"},
    "contacts": {"weights_as": "contacts"},
}
GRID = np.arange(1, 17) / 20
AWAY = 1.5  # from the threshold, as a factor
RISK_GRID, RISK_SEEDS = np.array([0.2, 0.3, 0.4, 0.5]), 10


def with_contacts(graph: ld.Graph) -> ld.Graph:
    upper = sp.triu(graph.matrix, 1, format="csr")
    upper.data = np.random.default_rng(0).geometric(0.5, upper.nnz).astype(float)
    return ld.read_graph(upper + upper.T)


def some_nodes(graph: ld.Graph, count: int) -> np.ndarray:
    return np.random.default_rng(0).choice(graph.nodes, count, replace=False)


def errors(data: Path) -> None:
    """At r = 1, against 20,000 realizations. The outbreak is from one seed."""
    graphs = {"triangles, 30,000 nodes": with_contacts(triangle_graph(30_000))}
    graphs |= {name: with_contacts(read(data, name)) for name in ("PGP", "cond-mat")}
    meetings = data / "formats" / "out.sociopatterns-infectious"
    graphs["Infectious"] = ld.read_graph(meetings, duplicates="sum")

    def row(name: str, model: str) -> tuple[str, ...]:
        graph, options = graphs[name], MODELS[model]
        threshold = ld.percolation_threshold(graph, tol=1e-3, progress=False, **options)
        options = options | {"seeds": some_nodes(graph, 1)}
        ours, truth = (
            solve(graph, GRID, **options, **one)[1] for one in ({}, {"realizations": 20_000})
        )
        away = abs(np.log(GRID / threshold)) > np.log(AWAY)
        giant = abs(ours.giant_fraction - truth.giant_fraction)[away].max()
        gaps = abs(ours.outbreak_size / truth.outbreak_size - 1) * away
        at, noise = gaps.argmax(), truth.outbreak_size_stderr / truth.outbreak_size
        outbreak = f"{gaps[at]:.1%} ± {noise[at]:.1%} at p = {GRID[at]:g}"
        return (
            name,
            model,
            f"{threshold:.3g}",
            f"{giant:.4f}",
            f"{np.median(gaps[away]):.1%}",
            outbreak,
        )

    header = (
        "graph",
        "model",
        "threshold",
        "largest error of S",
        "median of the outbreak",
        "largest",
    )
    print_table(header, (row(name, model) for name in graphs for model in list(MODELS)[1:]))


def costs(data: Path) -> None:
    """At r = 1 and 16 points, with every node's results. Each job keeps the better of two runs."""

    def row(name: str, graph: ld.Graph) -> list[str]:
        jobs = [*MODELS.values(), {"seeds": some_nodes(graph, 1)}, {"influence": True}]
        rounds = [[solve(graph, GRID, local=True, **job)[0] for job in jobs] for _ in range(2)]
        start = time.perf_counter()
        ld.percolation_threshold(graph, progress=False)
        plain, *others = *np.min(rounds, axis=0), time.perf_counter() - start
        return [name, f"{plain:.2f}", *(f"{one / plain:.1f}" for one in others)]

    graphs = {name: read(data, name) for name in ("PGP", "cond-mat")}
    graphs["triangles, 100,000 nodes"] = triangle_graph(100_000)
    header = "graph", "bonds, s", "sites", "contacts", "one seed", "influence", "threshold"
    print_table(header, (row(name, with_contacts(graph)) for name, graph in graphs.items()))


def risks(data: Path) -> None:
    """Errors are root mean squares over nodes and points. Two simulations measure their noise."""

    def rows(name: str, count: int, orders: range) -> Any:
        graph = read(data, name)
        seeds = some_nodes(graph, RISK_SEEDS)

        def risk(**options: Any) -> tuple[float, np.ndarray]:
            seconds, result = solve(graph, RISK_GRID, seeds=seeds, local=True, **options)
            return seconds, result.local_infection_probability

        def error(found: np.ndarray) -> float:
            return np.sqrt(np.mean((found - one) * (found - other)))

        one, other = (risk(realizations=count, seed=seed)[1] for seed in (1, 2))
        variance = count * np.mean((one - other) ** 2) / 2
        for r in orders:
            seconds, found = risk(r=r)
            needed = max(round(variance / error(found) ** 2), 1)
            rival, simulated = risk(realizations=needed, seed=3)
            sizes = f"{error(found):.4f}", f"{needed:,}", f"{error(simulated):.4f}"
            yield name, r, f"{seconds:.2f}", *sizes, f"{rival:.2f}", f"{rival / seconds:.2f}"

    header = "graph", "r", "seconds", "error", "realizations for that", "their error", "seconds"
    table = [*rows("PGP", 20_000, range(3)), *rows("DBLP", 1_500, range(2))]
    print_table((*header, "simulation / message passing"), table)


def main() -> None:
    parts = {part.__name__: part for part in (errors, costs, risks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds graphs/ and formats/")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    logging.getLogger("loopy_dist").setLevel("ERROR")
    warnings.simplefilter("ignore", ld.AccuracyWarning)
    small = with_contacts(triangle_graph(100))
    for job in ({}, {"influence": True}, {"kind": "site"}):  # loads the kernels
        solve(small, seeds=[0], local=True, check=True, **job)
    for name in options.parts:
        parts[name](options.data)


if __name__ == "__main__":
    main()
