"""The time of `read_graph` on a large integer edge list, against `pandas.read_csv`.

python -m benchmarks.reading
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

import loopy_dist as ld
from benchmarks.harness import print_table, sized

LINES = sized(10_000_000, 1000)
REPEATS = sized(3, 1)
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
    """The wall time and the processor time."""
    start, used = time.perf_counter(), time.process_time()
    function()
    return time.perf_counter() - start, time.process_time() - used


def row(name: str, path: Path) -> tuple[str, ...]:
    separator, gap = CASES[name]
    write_edges(path, LINES, separator, gap)
    pattern = separator if len(separator) == 1 else r"\s+"
    jobs = partial(ld.read_graph, path), partial(pd.read_csv, path, sep=pattern, header=None)
    times = [list(map(seconds, jobs)) for _ in range(REPEATS)]
    (own, used), (rival, _) = np.min(times, axis=0)
    return name, f"{own:.2f} s", f"{used:.2f} s", f"{rival:.2f} s", f"{own / rival:.2f}"


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    logging.getLogger("loopy_dist").setLevel(logging.WARNING)
    header = f"{LINES:,} lines", "read_graph", "its processor time", "pandas.read_csv", "ratio"
    with tempfile.TemporaryDirectory() as folder:
        print_table(header, (row(name, Path(folder) / "edges.txt") for name in CASES))


if __name__ == "__main__":
    main()
