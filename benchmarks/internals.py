"""Every use that the benchmarks make of the package's private names.

The public API does not tell the time inside a kernel, a count of operations or the length of a
series. When the package is rearranged, this is the only benchmark file that has to follow.
"""

import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps
from typing import Any
from unittest import mock

import numpy as np

from loopy_dist.bond_percolation.model import PercolationModel
from loopy_dist.graph.generators import triangle_graph
from loopy_dist.memory import peak_memory
from loopy_dist.models.block_model import UserBlockModel
from loopy_dist.neighborhoods import planning
from loopy_dist.spectra.krylov.chebyshev import sum_series, terms_needed
from loopy_dist.spectra.neighborhoods import method as neighborhoods

__all__ = [
    "multiply_adds",
    "peak_memory",
    "start_timing",
    "stop_timing",
    "sum_series",
    "sweep_seconds",
    "terms_needed",
    "triangle_graph",
]

_patches = ExitStack()
_spent: Counter = Counter()


def start_timing() -> None:
    """Start to time the planning and the sweeps of the neighborhood method in this process."""
    stop_timing()
    for name, owner, attribute in (
        ("request", planning, "request_messages"),
        ("plan", neighborhoods, "_plan_block"),
        ("sweep", neighborhoods.NeighborhoodModel, "sweep"),
    ):
        timed = _timed(name, getattr(owner, attribute))
        _patches.enter_context(mock.patch.object(owner, attribute, timed))


def stop_timing() -> Counter:
    """Undo `start_timing`, and return what it has measured.

    "request", "plan" and "sweep" are seconds, and "plan calls" and "sweep calls" are counts.
    "point sweeps" is the number of grid points, summed over all sweeps.
    """
    _patches.close()
    spent = _spent.copy()
    _spent.clear()
    return spent


def _timed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def call(*arguments: Any) -> Any:
        start = time.perf_counter()
        result = function(*arguments)
        _spent[name] += time.perf_counter() - start
        _spent[f"{name} calls"] += 1
        if name == "sweep":
            _spent["point sweeps"] += len(arguments[3])
        return result

    return call


def multiply_adds(run: Callable[[], Any]) -> float:
    """The complex multiply-adds for one sweep and point of ``run``, a spectrum in one block."""
    compile_instructions, compiled = neighborhoods.compile_instructions, []

    def keep(layout: Any) -> Any:
        compiled.append(compile_instructions(layout))
        return compiled[-1]

    with mock.patch.object(neighborhoods, "compile_instructions", keep):
        run()
    return neighborhoods.count_operations(compiled[0]).multiply_adds.sum()


def sweep_seconds(run: Callable[[], Any], is_built_in: bool) -> float:
    """The median processor time for one sweep and point of percolation or of a user's model.

    A user's model skips converged points, so only the sweeps in which none has converged count.
    """
    model = PercolationModel if is_built_in else UserBlockModel
    sweep, seconds = model.sweep, []

    def timed(self: Any, plan: Any, phase: int, columns: Any, state: Any, coefficients: Any) -> Any:
        start = time.thread_time()
        sums = sweep(self, plan, phase, columns, state, coefficients)
        if is_built_in or coefficients is None or coefficients.all():
            seconds.append((time.thread_time() - start) / len(columns))
        return sums

    with mock.patch.object(model, "sweep", timed):
        run()
    return float(np.median(seconds))
