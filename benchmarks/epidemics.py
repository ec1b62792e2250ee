"""Percolation of sites, weights and seeds: the default, and message passing.

python -m benchmarks.epidemics --data DIR [--parts defaults errors costs]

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
from benchmarks.harness import print_table, sized
from benchmarks.internals import triangle_graph
from benchmarks.percolation import read, solve

MODELS: dict[str, dict[str, Any]] = {
    "bonds": {},
    "sites": {"kind": "site"},
    "contacts": {"weights_as": "contacts"},
}
NETWORKS = sized(["PGP", "cond-mat"], [])
GRID = np.arange(1, 17) / 20
AWAY = 1.5  # errors leave out the points within this factor of the threshold
RANKED_AT, TOP = 0.3, 100
REPEATS = sized(2, 1)


def with_contacts(graph: ld.Graph) -> ld.Graph:
    upper = sp.triu(graph.matrix, 1, format="csr")
    upper.data = np.random.default_rng(0).geometric(0.5, upper.nnz).astype(float)
    return ld.read_graph(upper + upper.T)


def some_nodes(graph: ld.Graph, count: int) -> np.ndarray:
    return np.random.default_rng(0).choice(graph.nodes, count, replace=False)


def infectious(data: Path) -> ld.Graph:
    return ld.read_graph(data / "formats" / "out.sociopatterns-infectious", duplicates="sum")


def defaults(data: Path) -> None:
    """The default and r = 1 on the default grid, against 40,000 other realizations.

    The risks are from the node of highest degree. Each job keeps the better of two runs.
    """

    def rows(name: str, graph: ld.Graph, **model: Any) -> Any:
        outbreak = {"seeds": [graph.nodes[np.diff(graph.matrix.indptr).argmax()]], "local": True}
        long = model | {"realizations": sized(40_000, 100), "seed": 1}
        truth = solve(graph, None, **outbreak, **long)[1]
        influence = solve(graph, [RANKED_AT], influence=True, **long)[1].local_influence[:, 0]
        for label, method in {
            "default": sized({}, {"realizations": 100}),
            "r = 1": {"r": 1},
        }.items():
            jobs = {}, outbreak, {"influence": True}
            rounds = [
                [solve(graph, None, **model, **method, **job) for job in jobs]
                for _ in range(REPEATS)
            ]
            seconds = np.min([[seconds for seconds, _ in one] for one in rounds], axis=0)
            curves, risks, ranking = (result for _, result in rounds[0])
            giant = abs(curves.giant_fraction - truth.giant_fraction).max()
            risk = abs(risks.local_infection_probability - truth.local_infection_probability).max()
            own = ranking.local_influence[:, ranking.p.tolist().index(RANKED_AT)]
            shared = np.intersect1d(np.argsort(-own)[:TOP], np.argsort(-influence)[:TOP])
            times = [f"{one:.2f}" for one in seconds]
            yield name, label, f"{giant:.4f}", f"{risk:.3f}", len(shared), *times

    names = sized(["PGP", "cond-mat", "power grid"], ["PGP"])
    table = [row for name in names for row in rows(name, read(data, name))]
    table += rows("Infectious", infectious(data), weights_as="contacts")
    header = "graph", "method", "largest error of S", "of a node's risk", f"right of the top {TOP}"
    print_table((*header, "curves, s", "risks, s", "influence, s"), table)


def errors(data: Path) -> None:
    """At r = 1, against 20,000 realizations. The outbreak is from one seed."""
    graphs = {"triangles, 30,000 nodes": with_contacts(triangle_graph(sized(30_000, 30)))}
    graphs |= {name: with_contacts(read(data, name)) for name in NETWORKS}
    graphs["Infectious"] = infectious(data)

    def row(name: str, model: str) -> tuple[str, ...]:
        graph, options = graphs[name], MODELS[model]
        threshold = ld.percolation_threshold(graph, r=1, tol=1e-3, progress=False, **options)
        options = options | {"seeds": some_nodes(graph, 1)}
        ours, truth = (
            solve(graph, GRID, **options, **one)[1]
            for one in ({"r": 1}, {"realizations": sized(20_000, 100)})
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
        rounds = [
            [solve(graph, GRID, r=1, local=True, **job)[0] for job in jobs] for _ in range(REPEATS)
        ]
        start = time.perf_counter()
        ld.percolation_threshold(graph, r=1, progress=False)
        plain, *others = *np.min(rounds, axis=0), time.perf_counter() - start
        return [name, f"{plain:.2f}", *(f"{one / plain:.1f}" for one in others)]

    graphs = {name: read(data, name) for name in NETWORKS}
    graphs["triangles, 100,000 nodes"] = triangle_graph(sized(100_000, 30))
    header = "graph", "bonds, s", "sites", "contacts", "one seed", "influence", "threshold"
    print_table(header, (row(name, with_contacts(graph)) for name, graph in graphs.items()))


def main() -> None:
    parts = {part.__name__: part for part in (defaults, errors, costs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds graphs/ and formats/")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    logging.getLogger("loopy_dist").setLevel("ERROR")
    warnings.simplefilter("ignore", ld.AccuracyWarning)
    small = with_contacts(triangle_graph(100))
    for job in ({}, {"influence": True}, {"kind": "site"}):  # loads the kernels
        solve(small, r=1, seeds=[0], local=True, check=True, **job)
    for name in options.parts:
        parts[name](options.data)


if __name__ == "__main__":
    main()
