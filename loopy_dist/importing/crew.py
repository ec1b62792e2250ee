"""The workers of an import: their memory, their tasks, and another try when work is lost."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import cycle, islice
from typing import Any, TypeVar

import dask.config

from loopy_dist.engine.workers import Call, Workers, limit_losses
from loopy_dist.errors import InputError, Loss, Lost, RunError
from loopy_dist.reporting import format_bytes, log
from loopy_dist.validation import optional_whole_number

T = TypeVar("T")

ROW_BYTES = 500  # the most that a task holds for each row of its block, without the labels' text
_MOST_BLOCK_ROWS = 1 << 21  # larger blocks sort more slowly
_NODE_BYTES = 6  # held for each node of the whole graph, while components are found
_TASKS_PER_THREAD = 8  # between looks at the replies, so that bad input is found early


@dataclass(frozen=True)
class Crew:
    workers: Workers
    announce: Callable[[str], None]  # takes the name of each step as it begins

    @property
    def memory(self) -> float:
        """The bytes that any one task may fill."""
        return min(worker.memory / worker.threads for worker in self.workers.roster())

    @property
    def threads(self) -> int:
        return sum(worker.threads for worker in self.workers.roster())

    @property
    def block_rows(self) -> int:
        """The number of edges for a task to hold."""
        setting = "loopy-dist.import-edges"
        given = optional_whole_number(setting, dask.config.get(setting, None), 1)
        return given or max(1, min(int(self.memory / ROW_BYTES), _MOST_BLOCK_ROWS))

    def placement(self, blocks: int) -> list[str]:
        roster = self.workers.roster()
        turns = range(max(worker.threads for worker in roster))
        threads = [worker.address for turn in turns for worker in roster if turn < worker.threads]
        return list(islice(cycle(threads), blocks))

    def map(self, function: Callable[..., T], arguments: Sequence[tuple[Any, ...]]) -> Iterator[T]:
        """Each call's reply, in order. A call may run twice."""
        count = _TASKS_PER_THREAD * self.threads
        for first in range(0, len(arguments), count):
            calls = [Call(None, function, own) for own in arguments[first : first + count]]
            yield from retrying(partial(self.workers.run, calls))

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        return next(self.map(function, [arguments]))

    def wait_until_idle(self) -> None:
        """Wait for the tasks that are still running, by giving every thread one more."""
        threads = self.threads
        task = threading.Barrier(threads).wait if self.workers.in_process else int
        with suppress(RunError):
            self.workers.run([Call(worker, task, ()) for worker in self.placement(threads)])

    def check_nodes(self, nodes: int) -> None:
        if nodes >= 2**31:
            raise InputError(f"the graph has {nodes:,} nodes, and the limit is 2³¹ − 1")
        if nodes * _NODE_BYTES > (room := min(one.memory for one in self.workers.roster())):
            raise InputError(
                f"the graph's {nodes:,} nodes need {format_bytes(nodes * _NODE_BYTES)} on a "
                f"worker, and one can use {format_bytes(room)}: raise the workers' memory limit"
            )

    def check_hub(self, entries: int, entry_bytes: int, label: Callable[[], str]) -> None:
        """Refuse a node whose own entries are too many for a task."""
        if entries * entry_bytes > self.memory:
            raise InputError(
                f"the node {label()} is a hub with {entries:,} entries, which need about "
                f"{format_bytes(entries * entry_bytes)}, and a worker's thread can use "
                f"{format_bytes(self.memory)}: raise the workers' memory limit, or remove the node"
            )


def retrying(work: Callable[[], T], up_to: Loss = Loss.STATE) -> T:
    """Do the work again after each loss that is no graver than ``up_to``."""
    losses = 0
    while True:
        try:
            return work()
        except Lost as lost:
            if lost.what > up_to:
                raise
            limit_losses(losses := losses + 1, "a step of the import", lost)
            log.warning(f"Repeating a step of the import: {lost.reason}.")
