"""The time of `read_graph` on a large integer edge list, against `pandas.read_csv`.

python -m benchmarks.reading [--lines N]
"""

import argparse
import logging
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from loopy_dist.io.reading import read_graph

REPEATS = 3
CASES = {  # the separator, and the gap between ids
    "commas": (",", 1),
    "runs of blanks": ("   ", 1),
    "tabs, ids up to 10¹²": ("\t", 1_000_003),
}


def write_edges(path: Path, lines: int, separator: str, gap: int) -> None:
    """Random pairs among a tenth as many nodes."""
    pairs = np.random.default_rng(0).integers(lines // 10, size=(lines, 2))
    with path.open("w") as file:
        for part in np.array_split(pairs * gap, 100):
            file.write(f"%d{separator}%d\n" * len(part) % tuple(part.ravel().tolist()))


def seconds(function: Callable[[], object]) -> tuple[float, float]:
    """On the clock, and of the processors."""
    start, used = time.perf_counter(), time.process_time()
    function()
    return time.perf_counter() - start, time.process_time() - used


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, default=10_000_000)
    parser.add_argument("--data", help="not needed: the files are generated")
    lines = parser.parse_args().lines
    logging.getLogger("loopy_dist").setLevel(logging.WARNING)
    print(f"| {lines:,} lines | read_graph | its processor time | pandas.read_csv | ratio |")
    print("|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "edges.txt"
        for name, (separator, gap) in CASES.items():
            write_edges(path, lines, separator, gap)
            pattern = separator if len(separator) == 1 else r"\s+"
            jobs = partial(read_graph, path), partial(pd.read_csv, path, sep=pattern, header=None)
            times = [list(map(seconds, jobs)) for _ in range(REPEATS)]
            (own, used), (rival, _) = np.min(times, axis=0)
            print(f"| {name} | {own:.2f} s | {used:.2f} s | {rival:.2f} s | {own / rival:.2f} |")


if __name__ == "__main__":
    main()
