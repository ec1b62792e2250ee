"""Time and memory of `read_graph` on a large integer edge list, against `pandas.read_csv`.

python -m benchmarks.reading [--lines N]
"""

import argparse
import logging
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from loopy_dist.graph.reading import read_graph

REPEATS = 3
CASES = {  # whether the rows are sorted, and the gap between ids
    "sorted rows": (True, 1),
    "shuffled rows": (False, 1),
    "shuffled rows, ids up to 10¹²": (False, 1_000_003),
}


def write_edges(path: Path, lines: int, is_sorted: bool, gap: int) -> None:
    """Random pairs among a tenth as many nodes."""
    pairs = np.random.default_rng(0).integers(lines // 10, size=(lines, 2))
    if is_sorted:
        pairs = pairs[np.argsort(pairs[:, 0] * lines + pairs[:, 1])]
    with path.open("w") as file:
        for part in np.array_split(pairs * gap, 100):
            file.write("%d %d\n" * len(part) % tuple(part.ravel().tolist()))


def cpu_seconds(function: Callable[[], object]) -> float:
    start = time.process_time()
    function()
    return time.process_time() - start


def peak_bytes(function: Callable[[], object]) -> int:
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, default=10_000_000)
    parser.add_argument("--data", help="not needed: the files are generated")
    lines = parser.parse_args().lines
    logging.getLogger("loopy_dist").setLevel(logging.WARNING)
    print(f"| {lines:,} lines | read_graph | pandas.read_csv | ratio | peak bytes per line |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "edges.txt"
        ours, theirs = partial(read_graph, path), partial(pd.read_csv, path, sep=" ", header=None)
        for name, case in CASES.items():
            write_edges(path, lines, *case)
            times = [(cpu_seconds(ours), cpu_seconds(theirs)) for _ in range(REPEATS)]
            own, rival = np.min(times, axis=0)
            memory = peak_bytes(ours) / lines
            print(f"| {name} | {own:.2f} s | {rival:.2f} s | {own / rival:.2f} | {memory:.0f} |")


if __name__ == "__main__":
    main()
