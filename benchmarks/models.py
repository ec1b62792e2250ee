"""Users' models: the examples' time per sweep, beside that of built-in percolation.

python -m benchmarks.models [--data DIR]

The times are the processor's, for one sweep of one grid point, without planning. Percolation's
sweep also carries the mean cluster size.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import loopy_dist as ld
from benchmarks.harness import print_table, sized
from benchmarks.internals import sweep_seconds, triangle_graph
from benchmarks.percolation import read
from examples.ising import ising
from examples.k_core import KCore

P = np.linspace(0.2, 0.9, 16)
TEMPERATURES = np.linspace(2, 8, 16)
CAP = 16
REPEATS = sized(3, 1)
NODES = sized(100_000, 60)


def few_sweeps(job):
    for _ in range(REPEATS):
        job(blocks=1, max_sweeps=4, progress=False)


def rows(graphs):
    for name, graph in graphs.items():
        for r in (0, 1):
            order = {"r": r, "max_neighborhood": CAP}
            job = partial(ld.percolation, graph, P, **order)
            built_in = sweep_seconds(partial(few_sweeps, job), is_built_in=True)
            jobs = [partial(ising, graph, TEMPERATURES, 0.1, **order)]
            if r == 0:  # the k-core is written for plain edges only
                jobs.append(partial(ld.solve, KCore(3), graph, P))
            cells = ["", ""]
            for column, job in enumerate(jobs):
                own = sweep_seconds(partial(few_sweeps, job), is_built_in=False)
                cells[column] = f"{1e3 * own:.3g} ms ({own / built_in:.1f} times)"
            yield name, r, f"{1e3 * built_in:.3g} ms", *cells


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of public graphs, to add PGP")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # so few sweeps do not converge
    graphs = {f"triangles, {NODES:,} nodes": triangle_graph(NODES)}
    if arguments.data:
        graphs["PGP"] = read(arguments.data, "PGP")
    print_table(["graph", f"r (cap {CAP})", "percolation", "Ising", "3-core"], rows(graphs))


if __name__ == "__main__":
    main()
