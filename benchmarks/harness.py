"""What the benchmarks share: clusters, peak memory and tables."""

import multiprocessing
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

from distributed import Client, LocalCluster


@contextmanager
def worker_processes(count: int, memory_limit: str = "auto") -> Iterator[Client]:
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=count, memory_limit=memory_limit, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """So that `peak_memory` there belongs to one measurement."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(function, *arguments).result()


def print_table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    header = list(header)
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
