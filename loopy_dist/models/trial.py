"""The trial: running a user's model on a sample of neighborhoods, before the job starts.

It finds most mistakes before a store is made, learns the forms of the message and the observables,
and times a sweep for the forecast.
"""

import time
from contextlib import suppress

import numpy as np

from loopy_dist.compiled.lanes import LANES
from loopy_dist.engine.model import Cost, Links, Plan
from loopy_dist.engine.workers import Call, Workers
from loopy_dist.errors import InputError, Lost, RunError
from loopy_dist.models.block_model import CALL_VALUES, UserBlockModel
from loopy_dist.models.chunks import remaining_edges
from loopy_dist.models.result import check_names
from loopy_dist.neighborhoods.cost import Size

_TYPICAL_SWEEPS = 50
_TEMPORARIES = 24  # arrays the size of a call's messages, in the model and in `reduce`


def try_model(model: UserBlockModel, size: Size, workers: Workers) -> float:
    """Run all the model's methods on a sample, here and on each worker.

    Returns the seconds for one edge of a neighborhood, in one sweep of one grid point.
    """
    points, plan = len(model.grid), _plan_sample(model, size)
    columns = np.argsort(model.grid)[np.linspace(0, points - 1, min(points, LANES)).astype(int)]
    # One point first. That exposes shapes that are right only by chance, and compiles the model's
    # kernels before the sweep that is timed.
    _run_once(model, plan, columns[:1])
    check_names(model.model.code.value, model.model.observables)
    seconds = _run_once(model, plan, columns)
    if not workers.in_process:
        arguments = model, _plan_sample(model, size, chunks=1), columns[:1]
        calls = [Call(one.address, _failure_on_worker, arguments) for one in workers.roster()]
        # A worker may leave meanwhile. One that joins later still checks the code's digest.
        with suppress(Lost):
            for failure in filter(None, workers.run(calls)):
                raise InputError(failure)
    return seconds / len(columns) / max(len(plan.arrays.get("update_weights", ())), 1)


def cost_of(model: UserBlockModel, edge_seconds: float, size: Size) -> Cost:
    """Forecast the memory and time of a run, by scaling the sample up to the whole graph."""
    sample, depth = size.sample, model.model.message.depth
    nodes, edges = model.statistics.nodes, model.statistics.edges
    remaining = float(size.message_weight @ remaining_edges(sample))
    # Whole pieces are listed twice: for updates, and for observing.
    plan_bytes = 32 * (size.edges + remaining) + 28 * size.messages + 48 * size.pieces
    plan_bytes += 21 * nodes
    largest = int(np.diff(sample.member_start[sample.piece_start]).max(initial=0))
    observed = 0
    for method, forms in ("summands", model.model.sums), *model.model.observables.items():
        rows = edges if method == "observe_edges" else nodes
        if model.reports_edges:
            rows = nodes + edges
        observed += rows * sum(form.depth for form in forms.values())
    sweep_seconds = edge_seconds * (size.edges + remaining)
    return Cost(
        plan_bytes=plan_bytes,
        planning_bytes=size.planning_bytes + 2 * plan_bytes,
        state_bytes=16 * (depth * size.messages + observed),  # old and new
        seconds=_TYPICAL_SWEEPS * sweep_seconds + size.planning_seconds / len(model.grid),
        indivisible_bytes=8 * _TEMPORARIES * max(CALL_VALUES, LANES * depth * largest),
        unevenness=size.unevenness,
        messages=size.messages,
        sweeps=_TYPICAL_SWEEPS,
    )


def _plan_sample(model: UserBlockModel, size: Size, chunks: int | None = None) -> Plan:
    """The sample as a lone block, which reports nothing."""
    arrays, links = model.plan_arrays(size.sample, size.ends, chunks), Links.none(1)
    return Plan(arrays, links, links, np.zeros(0))


def _failure_on_worker(model: UserBlockModel, plan: Plan, columns: np.ndarray) -> str | None:
    """Why this worker cannot unpack or run the model; None if it can."""
    try:
        _ = model.model.code.value
    except RunError as error:
        return str(error)
    try:
        _run_once(model, plan, columns)
    except RunError as error:
        return (
            f"the model works here, but on a worker {error}\nGive the workers the libraries and "
            "files that it needs. What is registered with numba, as by register_jitable, does not "
            "travel: use loopy_dist.kernel"
        )
    return None


def _run_once(model: UserBlockModel, plan: Plan, columns: np.ndarray) -> float:
    """Start, sweep once and observe. Returns the processor time of the sweep."""
    state, started = model.begin(plan, 0, columns, {}), time.thread_time()
    model.sweep(plan, 0, columns, state, None)
    seconds = time.thread_time() - started
    for method in model.model.observables:
        model.observe(method, plan, state, model.grid[columns])
    return seconds
