"""Users' models: the examples' time per sweep, beside that of built-in percolation.

python -m benchmarks.models [--nodes N] [--data DIR]

The times are the processor's, for one sweep of one grid point, without planning. Percolation's
sweep also carries the mean cluster size.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

import loopy_dist as ld
from benchmarks.harness import print_table
from benchmarks.percolation import read
from examples.ising import ising
from examples.k_core import KCore
from loopy_dist.bond_percolation.model import PercolationModel
from loopy_dist.graph.generators import triangle_graph
from loopy_dist.models.block_model import UserBlockModel

P = np.linspace(0.2, 0.9, 16)
TEMPERATURES = np.linspace(2, 8, 16)
CAP = 16
REPEATS = 3


def sweep_seconds(kind, run):
    """The median over the sweeps of ``run`` in which all columns of a batch still move."""
    plain, seconds = kind.sweep, []

    def timed(self, plan, phase, columns, state, coefficients):
        start = time.thread_time()
        sums = plain(self, plan, phase, columns, state, coefficients)
        if kind is PercolationModel or coefficients is None or coefficients.all():
            seconds.append((time.thread_time() - start) / len(columns))
        return sums

    with mock.patch.object(kind, "sweep", timed):
        for _ in range(REPEATS):
            run(blocks=1, max_sweeps=4, progress=False)
    return np.median(seconds)


def rows(graphs):
    for name, graph in graphs.items():
        for r in (0, 1):
            order = {"r": r, "max_neighborhood": CAP}
            built_in = sweep_seconds(PercolationModel, partial(ld.percolation, graph, P, **order))
            runs = [partial(ising, graph, TEMPERATURES, 0.1, **order)]
            runs += [partial(ld.solve, KCore(3), graph, P)] * (r == 0)
            own = [sweep_seconds(UserBlockModel, run) for run in runs]
            cells = [f"{1e3 * one:.3g} ms ({one / built_in:.1f} times)" for one in own]
            yield name, r, f"{1e3 * built_in:.3g} ms", *cells, *[""] * r


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=100_000)
    parser.add_argument("--data", type=Path, help="the folder of public graphs, to add PGP")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # of the few sweeps
    graphs = {f"triangles, {arguments.nodes:,} nodes": triangle_graph(arguments.nodes)}
    if arguments.data:
        graphs["PGP"] = read(arguments.data, "PGP")
    print_table(["graph", f"r (cap {CAP})", "percolation", "Ising", "3-core"], rows(graphs))


if __name__ == "__main__":
    main()
