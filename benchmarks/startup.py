"""How long a small command takes, against importing the libraries that it rests on.

python -m benchmarks.startup [--cold]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import networkx as nx

from benchmarks.harness import print_table, sized

IMPORTS = "import distributed, numba, zarr, scipy.sparse"
COMMANDS = (
    "--help",
    "spectrum karate.txt",
    "spectrum karate.txt -r 1",
    "percolation karate.txt",
    "spectrum karate.txt --plot picture.png --overwrite",
)[: sized(None, 2)]
REPEATS = sized(5, 1)


def seconds(arguments: list[str], folder: str, environment: dict[str, str]) -> float:
    start = time.perf_counter()
    finished = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    if finished.returncode not in (0, 3):
        raise SystemExit(finished.stderr)
    return time.perf_counter() - start


def row(command: str, folder: str, is_cold: bool) -> list[str]:
    environment = dict(os.environ)
    if is_cold:
        environment["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(dir=folder)
    run = ["-m", "loopy_dist", *command.split()]
    first = seconds(run, folder, environment)
    # The two take turns, so that both meet the same load.
    pairs = [
        [seconds(one, folder, environment) for one in (run, ["-c", IMPORTS])]
        for _ in range(REPEATS)
    ]
    later, imports = map(min, zip(*pairs, strict=True))
    cells = [f"`{command}`", f"{later:.2f}", f"{imports:.2f}", f"{later / imports:.1f}"]
    return [*cells, f"{first:.0f}"] if is_cold else cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cold", action="store_true", help="also time a run that must compile")
    is_cold = parser.parse_args().cold
    header = ["loopy-dist ...", "later runs, s", "imports, s", "ratio"]
    if is_cold:
        header.append("first run, s")
    with tempfile.TemporaryDirectory() as folder:
        nx.write_edgelist(nx.karate_club_graph(), Path(folder) / "karate.txt", data=False)
        print_table(header, (row(command, folder, is_cold) for command in COMMANDS))
    print(f"\nImports: `{IMPORTS}`. Least of {REPEATS} runs, on 34 nodes.")


if __name__ == "__main__":
    main()
