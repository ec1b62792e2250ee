"""What a method that passes no messages supplies: a plain map-reduce over the whole graph."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from loopy_dist.graph.matrices import Matrix, MatrixRows
from loopy_dist.storage.records import Arrays


class Mapper(Protocol):
    @property
    def threads(self) -> int:
        """Tasks that can run at once. Results must not depend on it beyond rounding."""

    def map(self, task: Callable[[Any, Any], Arrays], items: Sequence[Any]) -> Iterator[Arrays]:
        """``task(prepared, item)`` for each item, on the workers, in order.

        ``task`` and the items are small and picklable, and an item's ``repr`` identifies it: a
        resumed run takes from the store what it had finished.
        """


class Findings(NamedTuple):
    totals: Arrays  # each (points, ...), among them boolean "exact"; for a check, any arrays
    local: Mapping[str, Any] = {}  # each (selected nodes, points, ...)


@dataclass(frozen=True)
class MapReduce:
    """``prepare`` and ``reduce`` are small and picklable: module functions or partials of them."""

    matrix: Matrix
    prepare: Callable[[MatrixRows], Any]  # once per worker, on the whole matrix
    reduce: Callable[[Mapper, Any], Findings]  # on the driver, with the selected rows, or see Audit
    worker_bytes: float  # for what `prepare` returns
    task_bytes: float
    seconds: float  # on one nominal core, in all
