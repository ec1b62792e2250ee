"""The trial: running a user's model on a sample of neighborhoods, before the job starts.

It finds most mistakes before a store is made, learns the forms of the message and the observables,
and times a sweep for the forecast.
"""

import time
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.lanes import LANES
from loopy_dist.engine.model import Cost
from loopy_dist.engine.workers import Call, Workers
from loopy_dist.errors import InputError, Lost, RunError
from loopy_dist.graph.matrices import Matrix
from loopy_dist.models.block_model import (
    CALL_VALUES,
    chunk_edges,
    model_inputs,
    start_messages,
    sweep,
)
from loopy_dist.models.chunks import Chunk, chunks_of, remaining_edges, whole_neighborhoods
from loopy_dist.models.model import CheckedModel
from loopy_dist.models.result import check_names
from loopy_dist.neighborhoods.cost import Size
from loopy_dist.neighborhoods.layout import Layout
from loopy_dist.user_code.shipping import UserCode

_TYPICAL_SWEEPS = 50
_TEMPORARIES = 24  # arrays the size of a call's messages, in the model and in `reduce`


class _Sample(NamedTuple):
    """Some neighborhoods, ready for a sweep."""

    updates: list[Chunk]  # of their messages
    wholes: list[Chunk]  # of their nodes, for observing
    slots: int


class Trial(NamedTuple):
    model: CheckedModel  # which now knows the forms of its message and its observables
    edge_seconds: float  # for one edge of a neighborhood, in one sweep of one grid point


def try_model(code: UserCode, layout: Layout, grid: np.ndarray, workers: Workers) -> Trial:
    """Run all three methods on a sample, here and on each worker. Raises `InputError`."""
    if not workers.in_process:
        _ = code.packed  # now, before the model can set attributes of its own
    x = np.sort(grid)[np.linspace(0, len(grid) - 1, min(len(grid), LANES)).astype(int)]
    try:
        model = CheckedModel(code, grid)
        most_edges = chunk_edges(model.message)
        sample = _Sample(
            updates=list(chunks_of(layout, most_edges)),
            wholes=list(chunks_of(whole_neighborhoods(layout), most_edges)),
            slots=int(layout.member_start[-1]) + len(layout.message_slot),
        )
        # One point first. That exposes shapes that are right only by chance, and compiles the
        # model's kernels before the sweep that is timed.
        _run_once(model, sample, x[:1])
        check_names(type(code.value).__name__, model.observables)
        seconds = _run_once(model, sample, x)
    except RunError as error:
        raise InputError(str(error)) from None
    if not workers.in_process:
        arguments = model, _Sample(sample.updates[:1], sample.wholes[:1], sample.slots), grid[:1]
        calls = [Call(one.address, _failure_on_worker, arguments) for one in workers.roster()]
        # A worker may leave meanwhile. One that joins later still checks the code's digest.
        with suppress(Lost):
            for failure in filter(None, workers.run(calls)):
                raise InputError(failure)
    edges = sum(len(chunk.weights) for chunk in sample.updates)
    return Trial(model, seconds / len(x) / max(edges, 1))


def cost_of(trial: Trial, matrix: Matrix, size: Size, points: int) -> Cost:
    """Forecast the memory and time of a run, by scaling the sample up to the whole graph."""
    sample, depth = size.sample, trial.model.message.depth
    remaining = float(size.message_weight @ remaining_edges(sample))
    # Whole pieces are listed twice: for updates, and for observing.
    plan_bytes = 32 * (size.edges + remaining) + 20 * size.messages + 48 * size.pieces
    plan_bytes += 13 * matrix.size
    largest = int(np.diff(sample.member_start[sample.piece_start]).max(initial=0))
    observed = sum(form.depth for form in trial.model.observables.values())
    sweep_seconds = trial.edge_seconds * (size.edges + remaining)
    return Cost(
        plan_bytes=plan_bytes,
        planning_bytes=size.planning_bytes + 2 * plan_bytes,
        state_bytes=16 * (depth * size.messages + observed * matrix.size),  # old and new
        seconds=_TYPICAL_SWEEPS * sweep_seconds + size.planning_seconds / points,
        indivisible_bytes=8 * _TEMPORARIES * max(CALL_VALUES, LANES * depth * largest),
        unevenness=size.unevenness,
        messages=size.messages,
        sweeps=_TYPICAL_SWEEPS,
    )


def _failure_on_worker(model: CheckedModel, sample: _Sample, x: np.ndarray) -> str | None:
    """Why this worker cannot unpack or run the model; None if it can."""
    try:
        _ = model.code.value
    except RunError as error:
        return str(error)
    try:
        _run_once(model, sample, x)
    except RunError as error:
        return (
            f"the model works here, but on a worker {error}\nGive the workers the libraries and "
            "files that it needs. What is registered with numba, as by register_jitable, does not "
            "travel: use loopy_dist.kernel"
        )
    return None


def _run_once(model: CheckedModel, sample: _Sample, x: np.ndarray) -> float:
    """Start, sweep once and observe. Returns the processor time of the sweep."""
    messages, columns = start_messages(model, x, sample.slots), np.arange(len(x))
    started = time.thread_time()
    sweep(model, sample.updates, x, messages, columns, 0.0)
    seconds = time.thread_time() - started
    for _, some, neighborhoods in model_inputs(model, sample.wholes, messages, columns):
        model.observe(neighborhoods, x[some])
    return seconds
