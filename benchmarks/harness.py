"""What the benchmarks share: sizes, clusters, fresh processes and tables.

With ``LOOPY_DIST_SMALL=1`` every benchmark runs at a tiny size and starts as few processes as it
can. That shows that it works, and its figures mean nothing.
"""

import multiprocessing
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from distributed import Client, LocalCluster

SMALL = bool(os.environ.get("LOOPY_DIST_SMALL"))

Size = TypeVar("Size")


def sized(full: Size, small: Size) -> Size:
    return small if SMALL else full


@contextmanager
def worker_processes(count: int, memory_limit: str = "auto") -> Iterator[Client]:
    """A client on ``count`` workers of one thread each. A small run keeps them in this process."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    options |= {
        "protocol": "tcp",
        "processes": not SMALL,
        "memory_limit": sized(memory_limit, None),
    }
    with (
        LocalCluster(n_workers=count, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call ``function`` in a new process, whose peak memory then belongs to one measurement."""
    if SMALL:
        return function(*arguments)
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(function, *arguments).result()


def print_table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is ready."""
    header = list(header)
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
