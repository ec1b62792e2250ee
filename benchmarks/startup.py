"""How long a small command takes, against importing the libraries that it rests on.

python -m benchmarks.startup
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import networkx as nx

IMPORTS = "import distributed, numba, zarr, scipy.sparse"
COMMANDS = (
    "--help",
    "spectrum karate.txt",
    "spectrum karate.txt -r 1",
    "percolation karate.txt",
    "spectrum karate.txt --plot picture.png --overwrite",
)


def seconds(arguments: list[str], folder: str, environment: dict[str, str]) -> float:
    start = time.perf_counter()
    finished = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    if finished.returncode not in (0, 3):
        raise SystemExit(finished.stderr)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="unused; every benchmark takes it")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--cold", action="store_true", help="also time a run that must compile")
    options = parser.parse_args()
    print(
        "| loopy-dist ... | later runs, s | imports, s | ratio |" + " first run, s |" * options.cold
    )
    print("|---" * (4 + options.cold) + "|")
    with tempfile.TemporaryDirectory() as folder:
        nx.write_edgelist(nx.karate_club_graph(), Path(folder) / "karate.txt", data=False)
        for number, command in enumerate(COMMANDS):
            environment = dict(os.environ)
            if options.cold:
                environment["NUMBA_CACHE_DIR"] = str(Path(folder) / f"kernels-{number}")
            run = ["-m", "loopy_dist", *command.split()]
            first = seconds(run, folder, environment)
            # In turns, so that both meet the same load.
            pairs = [
                [seconds(one, folder, environment) for one in (run, ["-c", IMPORTS])]
                for _ in range(options.repeats)
            ]
            later, imports = map(min, zip(*pairs, strict=True))
            row = f"| `{command}` | {later:.2f} | {imports:.2f} | {later / imports:.1f} |"
            print(row + f" {first:.0f} |" * options.cold, flush=True)
    print(f"\nImports: `{IMPORTS}`. Least of {options.repeats} runs, on 34 nodes.")


if __name__ == "__main__":
    main()
