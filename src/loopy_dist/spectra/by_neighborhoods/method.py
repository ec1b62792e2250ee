"""The neighborhood method's job, and what it will cost."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.lanes import LANES
from loopy_dist.engine.model import Demand, MessagePassing
from loopy_dist.engine.request import Fits
from loopy_dist.graph.rows import ranges
from loopy_dist.neighborhoods.cost import advise, estimate
from loopy_dist.neighborhoods.planning import partition_nodes
from loopy_dist.spectra.by_neighborhoods.compiler import TooDenseError, compile_program
from loopy_dist.spectra.by_neighborhoods.model import NeighborhoodSpectra
from loopy_dist.spectra.by_neighborhoods.program import NOTHING, Program
from loopy_dist.spectra.problem import Problem

_TYPICAL_SWEEPS = 20
# On a nominal core, for one grid point of a full set of lanes.
_MULTIPLY_ADD_SECONDS = 1.2e-10
_COLUMN_SECONDS = 2.5e-9
_MESSAGE_SECONDS = 2.5e-9


class Counts(NamedTuple):
    """Each by system."""

    multiply_adds: np.ndarray  # complex, for one z
    columns: np.ndarray
    bytes: np.ndarray


def neighborhoods_work(problem: Problem, r: int, cap: int | None) -> MessagePassing:
    def advice(fits: Fits) -> str:
        return advise(r, cap, lambda *options: fits(neighborhoods_demand(problem, *options)))

    matrix = problem.matrix
    model = NeighborhoodSpectra(
        problem.z, r, cap, problem.tol, matrix.rows.census, matrix.largest_entry
    )
    demand = neighborhoods_demand(problem, r, cap)
    return MessagePassing(model, matrix, demand, partial(partition_nodes, matrix), advice)


def neighborhoods_demand(problem: Problem, r: int, cap: int | None) -> Demand:
    matrix = problem.matrix
    size = estimate(matrix, r, cap)
    state_bytes = 16 * (size.messages + matrix.size)
    try:
        program = compile_program(size.sample)
    except TooDenseError:
        return Demand(size.layout_bytes, size.planning_bytes, state_bytes, math.inf, math.inf)
    weight, counts = _system_weights(program, size.piece_weight, size.loss_weight), count(program)
    plan_bytes = weight @ counts.bytes + 32 * size.messages + 8 * size.edges + 30 * matrix.size
    sweep_seconds = (
        _MULTIPLY_ADD_SECONDS * (weight @ counts.multiply_adds)
        + _COLUMN_SECONDS * (weight @ counts.columns)
        + _MESSAGE_SECONDS * size.messages
    )
    seats, members, _, systems = program.most.tolist()
    return Demand(
        plan_bytes=plan_bytes,
        planning_bytes=size.planning_bytes + 1.5 * plan_bytes,
        state_bytes=state_bytes,
        seconds=_TYPICAL_SWEEPS * sweep_seconds + size.planning_seconds / len(problem.z),
        indivisible_bytes=16 * LANES * (seats**2 / 2 + members + max(members, systems)),
        unevenness=size.unevenness,
        messages=size.messages,
    )


def count(program: Program) -> Counts:
    entries = program.column_entries.astype(np.float64)
    first = program.system_column.astype(np.int64)

    def by_system(by_column: np.ndarray) -> np.ndarray:
        before = np.concatenate([[0], np.cumsum(by_column)])
        return before[first + program.system_columns] - before[first]

    zeroed = np.diff(program.zeroed_start)
    own_bytes = np.where(zeroed > 0, 4.0 * zeroed, by_system(9 + 6 * entries))
    # One product for each entry's factor, and one for each update.
    return Counts(by_system(entries * (entries + 3) / 2), program.system_columns, 16 + own_bytes)


def _system_weights(
    program: Program, piece_weight: np.ndarray, loss_weight: np.ndarray
) -> np.ndarray:
    """How many of the graph's systems each one of a sample stands for."""
    first = program.system_start[:-1].astype(np.int64)
    weight = np.zeros(len(program.system_column))
    weight[ranges(first, first + program.pieces)] = piece_weight
    own_first = np.repeat(first, np.diff(program.loss_start[program.message_start]))
    remains = program.loss_system != NOTHING
    np.add.at(weight, (own_first + program.loss_system)[remains], loss_weight[remains])
    return weight
