"""``method="neighborhoods"``: its model, its stage and the forecast of its cost."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from loopy_dist import rates
from loopy_dist.compiled.arrays import read_only, starts
from loopy_dist.compiled.lanes import LANES, aligned_zeros
from loopy_dist.engine.model import (
    Block,
    Convergence,
    Cost,
    Facts,
    Outputs,
    Plan,
    PlanningShuffle,
)
from loopy_dist.engine.runner import grid_stage
from loopy_dist.engine.stage import Blocks, Fits, Stage
from loopy_dist.graph.rows import ranges
from loopy_dist.neighborhoods import planning
from loopy_dist.neighborhoods.cost import Size, advise, estimate, lane_waste
from loopy_dist.spectra.message_passing import (
    IMAG,
    MOVED,
    OTHER_SCALE,
    SINGLE_MARGIN,
    SINGLE_UNIT,
    SUMS,
    SpectralModel,
    add_group_movement,
    as_complex,
    density_has_converged,
    group_plan,
    has_tiny_eta,
    residual,
    sum_by_key,
)
from loopy_dist.spectra.neighborhoods.compiler import (
    NOTHING,
    Instructions,
    TooDenseError,
    compile_instructions,
)
from loopy_dist.spectra.neighborhoods.sweep import sweep_block
from loopy_dist.spectra.problem import Problem
from loopy_dist.storage.records import Arrays

# Single precision
_FEWEST_MESSAGES = 1e6  # fewer would not repay compiling a second kernel
_RANGE = 1e15  # of η and of the matrix's entries, well within that of single precision
_EARLIER_VERDICTS = 24  # that `has_converged` tries

# The forecast of the sweeps
_TYPICAL_SWEEPS = 20  # assumed where even the sample is too costly to iterate
_MOST_SWEEPS = 1000
_WIRINGS = 3
_SAMPLE_SECONDS = 0.1  # nominal, for iterating one wiring of the sample


@dataclass(frozen=True, kw_only=True)
class NeighborhoodModel(SpectralModel):
    """The `BlockModel` of neighborhoods. Its state is "messages", and "resolvent" by node."""

    r: int
    cap: int | None  # on the size of a neighborhood
    may_be_exact: bool

    phases: ClassVar = 1
    rereads_sent: ClassVar = False

    def plan(self, shuffle: PlanningShuffle) -> None:
        shuffle(partial(planning.request_messages, self.r, self.cap))
        shuffle(_plan_block)

    def begin(self, plan: Plan, phase: int, points: np.ndarray, state: Arrays) -> Arrays:
        slots = int(plan.arrays["slot_start"][-1])
        return {
            "messages": aligned_zeros((slots, 2, len(points)), self.precision),
            "resolvent": aligned_zeros((len(plan.arrays["wanted"]), 2, len(points))),
        }

    def sweep(
        self, plan: Plan, phase: int, points: np.ndarray, state: Arrays, coefficients: Any
    ) -> np.ndarray:
        code, wanted, resolvent = _instructions(plan), plan.arrays["wanted"], state["resolvent"]
        before, z = _sum_by_group(plan, resolvent), self.z[points]
        sums = sweep_block(code, wanted, z, state["messages"], resolvent, state["sent"])
        add_group_movement(plan, sums, _sum_by_group(plan, resolvent), before)
        return sums

    def judge(
        self, phase: int, points: np.ndarray, history: np.ndarray, facts: Facts
    ) -> Convergence:
        converged = has_converged(history, self.tol, self.rounding)
        return Convergence(converged, residual=residual(history))

    def outputs(self, plan: Plan, points: np.ndarray, state: Arrays) -> Outputs:
        z, resolvent = self.z[points], state["resolvent"]
        differences = np.zeros((2, len(z)))
        # A piece's inverse is never formed, so only a second solution can check an exact result.
        if has_tiny_eta(z, self.largest_weight) or (self.may_be_exact and self.r > 0):
            differences = _differences_between_scales(plan, z, state)
        squares = np.einsum("npw,npw->nw", resolvent, resolvent)
        defect = np.sqrt(squares.max(axis=0, initial=0)) * z.imag - 1  # since |G| ≤ 1/η
        trace, by_group = as_complex(resolvent.sum(0)), as_complex(_sum_by_group(plan, resolvent))
        local = as_complex(resolvent[plan.arrays["wanted"]])
        return self._outputs(plan, trace, by_group, local, defect, differences)

    def _loses_no_loop(self, facts: Facts) -> bool:
        return planning.is_exact(facts, self.statistics)


def _plan_block(block: Block, kept: Arrays, received: Mapping[int, Arrays]) -> Plan:
    """The last round of planning: lay out the block's messages, and compile its instructions."""
    layout, _, sends, receives, facts = planning.lay_out(block, kept, received)
    wanted = block.wanted(layout.nodes)
    arrays = {
        **compile_instructions(layout)._asdict(),
        "wanted": wanted,
        **group_plan(block, layout.nodes),
    }
    sends = sends._replace(slots=sends.slots - layout.member_start[-1])
    return Plan(arrays, sends, receives, layout.nodes[wanted], facts)


def _instructions(plan: Plan) -> Instructions:
    return Instructions(*(plan.arrays[name] for name in Instructions._fields))


def _sum_by_group(plan: Plan, resolvent: np.ndarray) -> np.ndarray:
    if groups := len(plan.arrays["group_sizes"]):
        return sum_by_key(plan.arrays["group"], resolvent, groups)
    return resolvent[:0]


def _differences_between_scales(plan: Plan, z: np.ndarray, state: Arrays) -> np.ndarray:
    """Sweep at two scales, and return Σ|Δ Im G| over all nodes and over the wanted ones.

    Each scale takes two sweeps: the first rounds the messages, and the second reads them.
    """
    code, wanted = _instructions(plan), plan.arrays["wanted"]
    results, sent = [], np.empty((len(plan.sends.slots), 2, len(z)))
    for scale in OTHER_SCALE, 1.0:
        scaled = code._replace(
            weight=read_only(code.weight * scale), diagonal=read_only(code.diagonal * scale)
        )
        messages, resolvent = state["messages"] * scale, state["resolvent"] / scale
        for _ in range(2):
            sweep_block(scaled, wanted, z * scale, messages, resolvent, sent)
        results.append(resolvent[:, 1] * scale)
    differences = abs(results[0] - results[1])
    return np.array([differences.sum(axis=0), differences[wanted].sum(axis=0)])


def has_converged(history: np.ndarray, tol: float, rounding: float) -> np.ndarray:
    """`density_has_converged`, for messages whose relative rounding error has this bound.

    A point that waits for others in its batch is swept until only rounding moves it. That movement
    does not decay, so such a point counts as converged if it did at an earlier sweep.
    """
    converged = density_has_converged(history, tol)
    is_only_rounding = history[-1, MOVED] < rounding * -history[-1, IMAG]
    if (is_only_rounding & ~converged).any():
        for sweeps in np.unique(np.geomspace(1, len(history), _EARLIER_VERDICTS).astype(int)):
            converged |= is_only_rounding & density_has_converged(history[:sweeps], tol)
    return converged


def _single_rounding(problem: Problem, size: Size) -> float:
    """The relative error of messages in single precision, if it is harmless and pays. Otherwise 0.

    They halve the memory and the traffic. The arithmetic stays in double precision, and rounding a
    message H changes each of its parts by at most u = 2⁻²⁴ of itself. At a node with diagonal entry
    d and weights w, Cauchy–Schwarz gives |H − d|² ≤ Σw² |Im H| / η. So the change is at most
    u (|d| + √Σw²) / η of the imaginary part of the pivot z − H, and so also of a density.
    """
    matrix, eta = problem.matrix, problem.z.imag.min()
    if size.messages < _FEWEST_MESSAGES or size.may_be_exact(matrix.rows.statistics):
        return 0
    degree = float(np.diff(matrix.rows.indptr).max())
    weight = max(matrix.largest_entry, abs(size.sample.edge_weight).max(initial=0))
    scale = weight * ((degree if matrix.kind == "laplacian" else 1) + degree**0.5)
    is_in_range = eta > 1 / _RANGE and scale < _RANGE and not has_tiny_eta(problem.z, weight)
    bound = float(SINGLE_UNIT * scale / eta)
    return bound if is_in_range and SINGLE_MARGIN * bound <= problem.tol else 0


def neighborhoods_stage(problem: Problem, r: int, cap: int | None) -> Stage:
    """The stage that computes the grid with neighborhoods of order ``r``."""

    def advice(fits: Fits) -> str:
        return advise(r, cap, lambda *options: fits(neighborhoods_cost(problem, *options)))

    matrix = problem.matrix
    size = estimate(matrix, r, cap)
    model = NeighborhoodModel.of(
        problem,
        matrix.largest_entry,
        rounding=_single_rounding(problem, size),
        r=r,
        cap=cap,
        may_be_exact=bool(size.may_be_exact(matrix.rows.statistics)),
    )
    partition = partial(planning.partition_nodes, matrix)
    return grid_stage(Blocks(model, _cost(problem, size), len(problem.z), partition, advice))


def neighborhoods_cost(problem: Problem, r: int, cap: int | None) -> Cost:
    """Forecast the time and memory from a sample of the neighborhoods."""
    return _cost(problem, estimate(problem.matrix, r, cap))


class OperationCounts(NamedTuple):
    """The work and memory of some instructions. Each array has an entry for each system."""

    multiply_adds: np.ndarray  # complex, for one z
    columns: np.ndarray
    bytes: np.ndarray


def _cost(problem: Problem, size: Size) -> Cost:
    matrix = problem.matrix
    state_bytes = (8 if _single_rounding(problem, size) else 16) * size.messages + 16 * matrix.size
    try:
        code = compile_instructions(size.sample)
    except TooDenseError:
        return Cost(size.layout_bytes, size.planning_bytes, state_bytes, math.inf, math.inf)
    # How many of the graph's systems each system of the sample represents.
    remains = code.loss_system != NOTHING
    systems = np.concatenate([code.system_start[:-1], code.loss_system[remains]])
    weight = np.bincount(systems, np.concatenate([size.piece_weight, size.loss_weight[remains]]))
    counts = count_operations(code)
    plan_bytes = weight @ counts.bytes + 24 * size.messages + 30 * matrix.size
    plan_bytes += 8 * matrix.parts * size.edges + 4 * size.pieces
    system_seconds = rates.PIECE_SECONDS_PER_MULTIPLY_ADD * counts.multiply_adds
    system_seconds += rates.PIECE_SECONDS_PER_COLUMN * counts.columns
    sweep_seconds = weight @ system_seconds + rates.SPECTRAL_MESSAGE_SECONDS * size.messages
    sweeps = _expected_sweeps(problem, size, code, matrix.parts * LANES * system_seconds.sum())
    sweeps *= lane_waste(len(problem.z))
    front_size, members, _, most_systems = code.most.tolist()
    return Cost(
        plan_bytes=plan_bytes,
        planning_bytes=size.planning_bytes + 1.5 * plan_bytes,
        state_bytes=state_bytes,
        seconds=sweeps * matrix.parts * sweep_seconds + size.planning_seconds / len(problem.z),
        indivisible_bytes=16 * LANES * (front_size**2 / 2 + members + max(members, most_systems)),
        unevenness=size.unevenness,
        messages=size.messages,
        sweeps=sweeps,
        rereads_sent=False,
    )


def _expected_sweeps(
    problem: Problem, size: Size, code: Instructions, sweep_seconds: float
) -> float:
    """Estimate the mean number of sweeps for a point, by iterating the sample at a few points.

    No constant will do: cliques need two, and a regular graph or a wheel needs about 7 / η.
    """
    if not size.messages:
        return 2
    z = problem.z[((np.arange(LANES) + 0.5) * len(problem.z) / LANES).astype(int)]
    most = int(min(_MOST_SWEEPS, _SAMPLE_SECONDS / sweep_seconds))
    needed = np.full(LANES, max(most, _TYPICAL_SWEEPS))
    nodes = len(code.diagonal)
    wanted = read_only(np.zeros(nodes, bool))
    # Wire the sample in several ways and take the least, since one may converge slowly by chance.
    for seed in range(_WIRINGS):
        wired, history = _rewired(code, size.stand_ins(seed)), np.zeros((most, SUMS, LANES))
        messages, resolvent = (
            np.zeros((len(wired.message_slot), 2, LANES)),
            np.zeros((nodes, 2, LANES)),
        )
        for sweep in range(1, most + 1):
            history[sweep - 1] = sweep_block(wired, wanted, z, messages, resolvent, messages[:0])
            needed[density_has_converged(history[:sweep], problem.tol) & (sweep < needed)] = sweep
            if sweep >= needed.max():
                break
        if needed.mean() <= _TYPICAL_SWEEPS:
            break
    return float(needed.mean())


def _rewired(code: Instructions, stand_ins: np.ndarray) -> Instructions:
    """The sample's instructions, with each message sent to all the members that it represents."""
    slots = np.argsort(stand_ins, kind="stable")
    copied, loss_start = stand_ins[slots], code.loss_start.astype(np.int64)
    losses = ranges(loss_start[copied], loss_start[copied + 1])
    return code._replace(
        message_start=read_only(np.searchsorted(copied, code.message_start), np.uint32),
        message_slot=read_only(slots, np.uint32),
        loss_start=read_only(starts(np.diff(loss_start)[copied]), np.uint32),
        loss_whole=read_only(code.loss_whole[losses]),
        loss_system=read_only(code.loss_system[losses]),
    )


def count_operations(code: Instructions) -> OperationCounts:
    """Count the work and the memory of each system."""
    entries = code.column_entries.astype(np.float64)
    first = code.system_column.astype(np.int64)

    def by_system(by_column: np.ndarray) -> np.ndarray:
        before = np.concatenate([[0], np.cumsum(by_column)])
        return before[first + code.system_columns] - before[first]

    zeroed = np.diff(code.zeroed_start)
    own_bytes = np.where(zeroed > 0, 4.0 * zeroed, by_system(9 + 6 * entries))
    # One product for each entry's factor, and one for each update.
    return OperationCounts(
        by_system(entries * (entries + 3) / 2), code.system_columns, 16 + own_bytes
    )
