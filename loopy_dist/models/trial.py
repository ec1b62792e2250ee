"""Trying a user's model on a sample of neighborhoods, for its mistakes, its forms and its cost."""

import time
from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.lanes import LANES
from loopy_dist.engine.model import Cost
from loopy_dist.errors import InputError, RunError
from loopy_dist.graph.matrices import Matrix
from loopy_dist.models.calling import CheckedModel, Form
from loopy_dist.models.chunks import chunks_of, remaining_edges, whole_neighborhoods
from loopy_dist.models.model import Model
from loopy_dist.models.result import check_names
from loopy_dist.models.sweep import CALL_VALUES, chunk_edges, observe, start_messages, sweep
from loopy_dist.neighborhoods.cost import Size
from loopy_dist.neighborhoods.layout import Layout

_TYPICAL_SWEEPS = 50
_TEMPORARIES = 24  # arrays the size of a call's messages, in the model and in `reduce`


class Trial(NamedTuple):
    message: Form
    observables: dict[str, Form]
    edge_seconds: float  # for one edge of a neighborhood, in one sweep of one grid point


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


def _try(model: Model, sample: Layout, grid: np.ndarray) -> Trial:
    x = np.sort(grid)[np.linspace(0, len(grid) - 1, min(len(grid), LANES)).astype(int)]
    first = CheckedModel(model).start(grid)
    message = Form.of(first, first.shape[:-1])
    checked, most = CheckedModel(model, message), chunk_edges(message)
    chunks = list(chunks_of(sample, most))
    slots = sample.member_start[-1] + len(sample.message_slot)
    # A lone point first: it shows up shapes that are right only by chance, and compiles kernels.
    for some in (x[:1], x):
        messages, started = start_messages(checked, some, slots), time.thread_time()
        sweep(checked, chunks, some, messages, np.arange(len(some)), 0.0)
        seconds = (time.thread_time() - started) / len(some)
        whole = chunks_of(whole_neighborhoods(sample), most)
        found = observe(checked, whole, some, messages, len(sample.nodes))
        check_names(type(model).__name__, found)
        observables = {name: Form.of(values) for name, values in found.items()}
        checked = CheckedModel(model, message, observables)
    edges = sum(len(chunk.weights) for chunk in chunks)
    return Trial(message, observables, seconds / max(edges, 1))
