"""Every use that the benchmarks make of the package's private names.

The public API does not tell the time inside a kernel, a count of operations or the length of a
series. When the package is rearranged, this is the only benchmark file that has to follow.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import wraps
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest import mock

import numpy as np

from loopy_dist import rates, read_graph
from loopy_dist.bond_percolation.message_passing.model import PercolationModel
from loopy_dist.compiled.lanes import aligned_zeros
from loopy_dist.engine import sizing
from loopy_dist.engine.cluster import ClusterWorkers
from loopy_dist.engine.exchange import copy_messages
from loopy_dist.engine.model import Block
from loopy_dist.engine.sweeping import BatchRunner
from loopy_dist.engine.workers import Call, ThreadWorkers
from loopy_dist.graph.generators import triangle_graph
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import Matrix
from loopy_dist.memory import peak_memory
from loopy_dist.models.block_model import UserBlockModel
from loopy_dist.neighborhoods import planning
from loopy_dist.spectra.krylov.chebyshev import sum_series, terms_needed
from loopy_dist.spectra.krylov.operator import Scaling, multiply
from loopy_dist.spectra.krylov.plans import plan_whole
from loopy_dist.spectra.krylov.products import operator_of
from loopy_dist.spectra.methods import Methods
from loopy_dist.spectra.neighborhoods import method as neighborhoods
from loopy_dist.spectra.problem import Problem
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import read_record, write_record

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


def one_sweep_in_each_task() -> Any:
    """A context in which every sweep waits for the scheduler."""
    return mock.patch.object(BatchRunner, "_can_wait_for_each_other", return_value=False)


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


def stored_rates() -> dict[str, float]:
    return {name: value for name, value in vars(rates).items() if name.isupper()}


class _Forecast(Exception):
    """Ends a job as soon as its time has been forecast, and carries the seconds."""


def _forecast_seconds(call: Callable[[], Any]) -> float:
    """The forecast of a public function's call, for one core. The job does not run."""

    def stop(seconds: float, *_: Any) -> None:
        raise _Forecast(seconds)

    with mock.patch.object(sizing, "announce", stop):
        try:
            call()
        except _Forecast as forecast:
            return forecast.args[0]
    raise AssertionError("the job ended without a forecast")


def operation_counts(call: Callable[[], Any]) -> dict[str, float]:
    """The derivative of a job's forecast by each rate that it reads."""
    stored, read = stored_rates(), set()

    class Watched(ModuleType):
        def __getattribute__(self, name: str) -> Any:
            read.add(name)
            return super().__getattribute__(name)

    rates.__class__ = Watched
    try:
        seconds = _forecast_seconds(call)
    finally:
        rates.__class__ = ModuleType
    counts = {}
    for name in read & stored.keys():
        step = 1e-6 * stored[name]  # too small to change any choice
        with mock.patch.object(rates, name, stored[name] + step):
            counts[name] = max(_forecast_seconds(call) - seconds, 0) / step
    return counts


def idle_tasks(rounds: int, tasks: int, client: Any = None) -> float:
    """The wall time for so many rounds of empty tasks, each of which waits for the round before."""
    workers = ClusterWorkers(client) if client else ThreadWorkers()
    calls = [Call(worker.address, int, ()) for worker in workers.roster()[:tasks]]
    workers.run(calls, {})
    start = time.perf_counter()
    for _ in range(rounds):
        workers.run(calls, {})
    return time.perf_counter() - start


def ways_to_move(messages: np.ndarray, folder: Path) -> dict[str, Callable[[], Any]]:
    """Calls that write, read and copy the messages, by the name of their rate."""
    location, target = Location.parse(folder / "store"), np.ones_like(messages)
    slots = np.random.default_rng(0).permutation(len(messages)).astype(np.uint32)
    return {
        "STORE_WRITE_SECONDS": lambda: write_record(location, "outbox", {"messages": messages}),
        "STORE_READ_SECONDS": lambda: read_record(location, "outbox"),
        "COPY_SECONDS": lambda: copy_messages(messages, slots, target, None),
    }


def kpm_sketch(adjacency: Any) -> tuple[Callable[[], Any], int]:
    """A call that makes KPM's analysis of a matrix, and the entries that its forecast counts."""
    matrix = Matrix(rows_of_graph(read_graph(adjacency)))
    problem = Problem(matrix, np.linspace(-3, 3, 100) + 0.1j, tol=1e-3, seed=0, selected=None)
    return lambda: Methods(problem, lambda _: True).kpm, matrix.rows.entries + 8 * matrix.size


def chebyshev_moments(
    edges: Any, kind: str, bounds: tuple[float, float], terms: int
) -> Callable[[int], Iterator[np.ndarray]]:
    """A function that yields each node's ``v_i (T_n v)_i``, averaged over 16 random vectors.

    It takes their seed, and uses our KPM's kernel in single precision.
    """
    matrix = Matrix(rows_of_graph(read_graph(edges)), kind)
    size, (low, high) = matrix.size, bounds
    operator = operator_of(plan_whole(False, Block(0, 1, matrix, {}, {}, None)), np.float32)
    order = np.argsort(operator.nodes)

    def moments(seed: int) -> Iterator[np.ndarray]:
        signs = np.random.default_rng(seed).choice(np.float32([-1, 1]), (size, 16))
        state = {
            name: aligned_zeros((size, 1, 16), np.float32) for name in ("messages", "previous")
        }
        state["messages"][:, 0] = signs
        for term in range(terms):
            yield np.einsum("ij,ij->i", signs, state["messages"][:, 0]).take(order) / 16
            factor = (4 if term else 2) / (high - low)
            multiply(operator, Scaling.of(operator, None, (low + high) / 2, factor), state)

    return moments
