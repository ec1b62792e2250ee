"""Trying a user's model on a sample of neighborhoods, for its mistakes, its forms and its cost."""

import time
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.lanes import LANES
from loopy_dist.engine.model import Cost
from loopy_dist.engine.workers import Call, Workers
from loopy_dist.errors import InputError, Lost, RunError
from loopy_dist.graph.matrices import Matrix
from loopy_dist.models.calling import CheckedModel, Form
from loopy_dist.models.chunks import Chunk, chunks_of, remaining_edges, whole_neighborhoods
from loopy_dist.models.model import Model
from loopy_dist.models.result import check_names
from loopy_dist.models.sweep import CALL_VALUES, chunk_edges, observe, start_messages, sweep
from loopy_dist.neighborhoods.cost import Size
from loopy_dist.neighborhoods.layout import Layout
from loopy_dist.storage.records import Arrays
from loopy_dist.user_code.shipping import Shipment

_TYPICAL_SWEEPS = 50
_TEMPORARIES = 24  # arrays the size of a call's messages, in the model and in `reduce`


class _Sample(NamedTuple):
    updates: list[Chunk]
    wholes: list[Chunk]
    slots: int
    nodes: int


class Trial(NamedTuple):
    message: Form
    observables: dict[str, Form]
    edge_seconds: float  # for one edge of a neighborhood, in one sweep of one grid point
    excerpt: _Sample  # small enough to send to every worker


def try_model(model: Model, sample: Layout, grid: np.ndarray) -> Trial:
    """Run all three methods at a few grid values. Whatever goes wrong is an `InputError`."""
    try:
        return _try(model, sample, grid)
    except RunError as error:
        raise InputError(str(error)) from None


def cost_of(trial: Trial, matrix: Matrix, size: Size, points: int) -> Cost:
    sample, depth = size.sample, trial.message.depth
    remaining = float(size.message_weight @ remaining_edges(sample))
    # Whole pieces are listed twice: for updates, and for observing.
    plan_bytes = 32 * (size.edges + remaining) + 20 * size.messages + 48 * size.pieces
    plan_bytes += 13 * matrix.size
    largest = int(np.diff(sample.member_start[sample.piece_start]).max(initial=0))
    observed = sum(form.depth for form in trial.observables.values())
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


def try_on_workers(shipment: Shipment, trial: Trial, x: np.ndarray, workers: Workers) -> None:
    """Refuse a model that any worker cannot unpack or run."""
    arguments = shipment, trial, x
    with suppress(Lost):  # as does one that joins later, each checks the model when it unpacks it
        replies = workers.run(
            [Call(one.address, _objection, arguments) for one in workers.roster()]
        )
        for objection in filter(None, replies):
            raise InputError(objection)


def _objection(shipment: Shipment, trial: Trial, x: np.ndarray) -> str | None:
    """On a worker: why it cannot run the model, or None."""
    try:
        model = shipment.unpacked()
    except RunError as error:
        return str(error)
    try:
        _run_once(CheckedModel(model, trial.message, trial.observables), trial.excerpt, x)
    except RunError as error:
        return (
            f"the model works here, but on a worker {error}\nGive the workers the libraries and "
            "files that it needs. What is registered with numba, as by register_jitable, does not "
            "travel: use loopy_dist.kernel"
        )
    return None


def _try(model: Model, layout: Layout, grid: np.ndarray) -> Trial:
    x = np.sort(grid)[np.linspace(0, len(grid) - 1, min(len(grid), LANES)).astype(int)]
    first = CheckedModel(model).start(grid)
    message = Form.of(first, first.shape[:-1])
    sample = _Sample(
        updates=list(chunks_of(layout, chunk_edges(message))),
        wholes=list(chunks_of(whole_neighborhoods(layout), chunk_edges(message))),
        slots=int(layout.member_start[-1]) + len(layout.message_slot),
        nodes=len(layout.nodes),
    )
    # A lone point first: it shows up shapes that are right only by chance, and compiles kernels.
    found, _ = _run_once(CheckedModel(model, message), sample, x[:1])
    check_names(type(model).__name__, found)
    observables = {name: Form.of(values) for name, values in found.items()}
    _, seconds = _run_once(CheckedModel(model, message, observables), sample, x)
    edges = sum(len(chunk.weights) for chunk in sample.updates)
    excerpt = sample._replace(updates=sample.updates[:1], wholes=sample.wholes[:1])
    return Trial(message, observables, seconds / len(x) / max(edges, 1), excerpt)


def _run_once(model: CheckedModel, sample: _Sample, x: np.ndarray) -> tuple[Arrays, float]:
    """The observables after one sweep, and the time of that sweep."""
    messages, started = start_messages(model, x, sample.slots), time.thread_time()
    sweep(model, sample.updates, x, messages, np.arange(len(x)), 0.0)
    seconds = time.thread_time() - started
    return observe(model, sample.wholes, x, messages, sample.nodes), seconds
