"""Users' models: the examples' time per sweep, and communities beside plain numpy.

python -m benchmarks.models [--data DIR]

In the first table the times are the processor's, for one sweep of one grid point, without planning.
Built-in percolation's sweep also carries the mean cluster size. In the second they are for the
whole call, from the graph's matrix to the marginals, without compiling.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import loopy_dist as ld
from benchmarks.harness import print_table, sized
from benchmarks.internals import sweep_seconds, triangle_graph
from benchmarks.percolation import read
from examples.communities import communities
from examples.ising import ising
from examples.k_core import KCore
from tests.reference.communities import belief_propagation, overlap, planted_partition

P = np.linspace(0.2, 0.9, 16)
TEMPERATURES = np.linspace(2, 8, 16)
CAP = 16
REPEATS = sized(3, 1)
NODES = sized(100_000, 60)
# The number of groups, the mean degree, and the strength, as for `planted_partition`.
PARTITIONS = [(2, 3, 1.4), (2, 3, 1.1), (2, 3, 0.8), (2, 8, -1.4), (3, 6, 1.5), (3, 6, 0.8)]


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


def timed(function, *arguments, **options):
    """The result, and the least elapsed and processor seconds of a few calls."""
    seconds = []
    for _ in range(REPEATS):
        started = np.array([time.perf_counter(), time.process_time()])
        result = function(*arguments, **options)
        seconds.append([time.perf_counter(), time.process_time()] - started)
    return result, "{:.2f} s ({:.2f})".format(*np.min(seconds, axis=0))


def community_rows():
    for q, degree, strength in PARTITIONS:
        matrix, affinity, groups = planted_partition(NODES, q, degree, strength)
        ours, our_time = timed(communities, matrix, affinity, progress=False)
        (theirs, sweeps), their_time = timed(belief_propagation, matrix, affinity)
        yield (
            f"{q} groups, c = {degree}, λ√c = {strength}",
            f"{overlap(ours.local_marginal[:, 0], groups):.3f}",
            ours.sweeps[0],
            our_time,
            f"{overlap(theirs, groups):.3f}",
            sweeps,
            their_time,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder of public graphs, to add PGP")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # so few sweeps do not converge
    graphs = {f"triangles, {NODES:,} nodes": triangle_graph(NODES)}
    if arguments.data:
        graphs["PGP"] = read(arguments.data, "PGP")
    print_table(["graph", f"r (cap {CAP})", "percolation", "Ising", "3-core"], rows(graphs))
    columns = "sweeps", "time (processor)"
    header = f"{NODES:,} nodes", "overlap", *columns, "numpy's overlap", *columns
    print_table(header, community_rows())


if __name__ == "__main__":
    main()
