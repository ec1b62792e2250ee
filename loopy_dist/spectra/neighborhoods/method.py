"""The neighborhood method's job, and what it will cost."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.arrays import read_only
from loopy_dist.compiled.lanes import LANES, aligned_zeros
from loopy_dist.engine.model import Cost
from loopy_dist.engine.runner import grid_stage
from loopy_dist.engine.stage import Blocks, Fits, Stage
from loopy_dist.graph.rows import ranges
from loopy_dist.neighborhoods.cost import Size, advise, estimate, lane_waste
from loopy_dist.neighborhoods.planning import partition_nodes
from loopy_dist.spectra.convergence import SUMS, density_has_converged
from loopy_dist.spectra.neighborhoods.compiler import TooDenseError, compile_program
from loopy_dist.spectra.neighborhoods.model import NeighborhoodSpectra
from loopy_dist.spectra.neighborhoods.precision import single_rounding
from loopy_dist.spectra.neighborhoods.program import NOTHING, Program
from loopy_dist.spectra.neighborhoods.sweep import sweep_block
from loopy_dist.spectra.problem import Problem

_TYPICAL_SWEEPS = 20  # where even the sample is too costly to iterate
_MOST_SWEEPS = 1000
_WIRINGS = 3
_TRIAL_SECONDS = 0.1  # nominal, for iterating one wiring of the sample
# On a nominal core, for one grid point of a full set of lanes.
_MULTIPLY_ADD_SECONDS = 1.2e-10
_COLUMN_SECONDS = 2.5e-9
_MESSAGE_SECONDS = 2.5e-9


class Counts(NamedTuple):
    """Each by system."""

    multiply_adds: np.ndarray  # complex, for one z
    columns: np.ndarray
    bytes: np.ndarray


def neighborhoods_stage(problem: Problem, r: int, cap: int | None) -> Stage:
    def advice(fits: Fits) -> str:
        return advise(r, cap, lambda *options: fits(neighborhoods_cost(problem, *options)))

    matrix = problem.matrix
    size = estimate(matrix, r, cap)
    statistics, rounding = matrix.rows.statistics, single_rounding(problem, size)
    may_be_exact = bool(size.may_be_exact(statistics))
    model = NeighborhoodSpectra(
        problem.z, r, cap, problem.tol, statistics, matrix.largest_entry, rounding, may_be_exact
    )
    cost = _cost(problem, size)
    return grid_stage(Blocks(model, cost, len(problem.z), partial(partition_nodes, matrix), advice))


def neighborhoods_cost(problem: Problem, r: int, cap: int | None) -> Cost:
    return _cost(problem, estimate(problem.matrix, r, cap))


def _cost(problem: Problem, size: Size) -> Cost:
    matrix = problem.matrix
    state_bytes = (8 if single_rounding(problem, size) else 16) * size.messages + 16 * matrix.size
    try:
        program = compile_program(size.sample)
    except TooDenseError:
        return Cost(size.layout_bytes, size.planning_bytes, state_bytes, math.inf, math.inf)
    weight, counts = _system_weights(program, size.piece_weight, size.loss_weight), count(program)
    plan_bytes = weight @ counts.bytes + 24 * size.messages + 30 * matrix.size
    plan_bytes += 8 * matrix.parts * size.edges
    system_seconds = _MULTIPLY_ADD_SECONDS * counts.multiply_adds + _COLUMN_SECONDS * counts.columns
    sweep_seconds = weight @ system_seconds + _MESSAGE_SECONDS * size.messages
    sweep_seconds *= matrix.parts
    sweeps = _trial_sweeps(problem, size, program, matrix.parts * LANES * system_seconds.sum())
    sweeps *= lane_waste(len(problem.z))
    front_size, members, _, systems = program.most.tolist()
    return Cost(
        plan_bytes=plan_bytes,
        planning_bytes=size.planning_bytes + 1.5 * plan_bytes,
        state_bytes=state_bytes,
        seconds=sweeps * sweep_seconds + size.planning_seconds / len(problem.z),
        indivisible_bytes=16 * LANES * (front_size**2 / 2 + members + max(members, systems)),
        unevenness=size.unevenness,
        messages=size.messages,
        sweeps=sweeps,
        rereads_sent=False,
    )


def _trial_sweeps(problem: Problem, size: Size, program: Program, sweep_seconds: float) -> float:
    """The sweeps that a point needs on average, counted on the sample at a few of the points.

    No constant will do: cliques need two, and a regular graph or a wheel needs about 7 / η.
    """
    if not size.messages:
        return 2
    z = problem.z[((np.arange(LANES) + 0.5) * len(problem.z) / LANES).astype(int)]
    most = int(min(_MOST_SWEEPS, _TRIAL_SECONDS / sweep_seconds))
    needed = np.full(LANES, max(most, _TYPICAL_SWEEPS))
    # A miniature may by chance have a loop that rings on. What is slow in the graph is so in all.
    for seed in range(_WIRINGS):
        wired = _rewired(program, size.stand_ins(seed))
        for sweep, converged in enumerate(_iterate(wired, z, problem.tol, most), 1):
            needed[converged & (sweep < needed)] = sweep
            if sweep >= needed.max():
                break
        if needed.mean() <= _TYPICAL_SWEEPS:
            break
    return float(needed.mean())


def _iterate(program: Program, z: np.ndarray, tol: float, most: int) -> Iterator[np.ndarray]:
    """After each sweep, which points have converged."""
    wanted = read_only(np.zeros(len(program.diagonal), bool))
    messages = aligned_zeros((len(program.message_slot), 2, len(z)))
    resolvent, history = aligned_zeros((len(wanted), 2, len(z))), np.zeros((most, SUMS, len(z)))
    for sweep in range(most):
        history[sweep] = sweep_block(program, wanted, z, messages, resolvent, messages[:0])
        yield density_has_converged(history[: sweep + 1], tol)


def _rewired(program: Program, stand_ins: np.ndarray) -> Program:
    """The sample's program, with each message sent to all the members that it stands in for."""
    slots = np.argsort(stand_ins, kind="stable")
    copied, loss_start = stand_ins[slots], program.loss_start.astype(np.int64)
    losses = ranges(loss_start[copied], loss_start[copied + 1])
    arrays = {
        "message_start": np.searchsorted(copied, program.message_start),
        "message_slot": slots,
        "loss_start": np.concatenate([[0], np.cumsum(np.diff(loss_start)[copied])]),
        "loss_piece": program.loss_piece[losses],
        "loss_system": program.loss_system[losses],
    }
    return program._replace(**{name: read_only(one, np.uint32) for name, one in arrays.items()})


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
