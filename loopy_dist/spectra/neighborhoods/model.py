"""The neighborhood method as a model for the engine."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from loopy_dist.compiled.arrays import read_only
from loopy_dist.compiled.lanes import aligned_zeros
from loopy_dist.engine.model import (
    Block,
    Convergence,
    Facts,
    Links,
    LocalOutput,
    Outputs,
    Plan,
    PlanningShuffle,
)
from loopy_dist.graph.rows import Statistics
from loopy_dist.neighborhoods import planning
from loopy_dist.spectra.convergence import MOVED, SUMS, WANTED_MOVED, residual
from loopy_dist.spectra.groups import group_plan, group_results, group_totals, watch_groups
from loopy_dist.spectra.message_passing import OTHER_SCALE, is_delicate, judge_rounding, significant
from loopy_dist.spectra.neighborhoods.compiler import compile_program
from loopy_dist.spectra.neighborhoods.joining import join_programs
from loopy_dist.spectra.neighborhoods.precision import has_converged
from loopy_dist.spectra.neighborhoods.program import Program
from loopy_dist.spectra.neighborhoods.sweep import sweep_block
from loopy_dist.storage.records import Arrays


@dataclass(frozen=True)
class NeighborhoodSpectra:
    z: np.ndarray
    r: int
    cap: int | None
    tol: float
    statistics: Statistics
    largest_weight: float
    rounding: float = 0  # from `single_rounding`; 0 keeps messages in double precision
    may_be_exact: bool = False

    phases: ClassVar = 1
    local_outputs: ClassVar = {"local_resolvent": LocalOutput("complex128")}
    rereads_sent: ClassVar = False

    def plan(self, shuffle: PlanningShuffle) -> None:
        shuffle(partial(planning.request_messages, self.r, self.cap))
        shuffle(_plan_block)

    def join(self, parts: list[Plan]) -> Plan:
        sends, receives = [part.sends for part in parts], [part.receives for part in parts]
        arrays = join_programs(list(map(_program, parts)), sends, receives)._asdict()
        for name in "wanted", "group":
            arrays[name] = read_only(np.concatenate([part.arrays[name] for part in parts]))
        arrays["group_sizes"] = parts[0].arrays["group_sizes"]
        reported = np.concatenate([part.reported for part in parts])
        return Plan(arrays, Links.none(1), Links.none(1), reported)

    def begin(self, plan: Plan, phase: int, points: np.ndarray, state: Arrays) -> Arrays:
        kind = np.float32 if self.rounding else np.float64
        return {
            "messages": aligned_zeros((int(plan.arrays["slot_start"][-1]), 2, len(points)), kind),
            "resolvent": aligned_zeros((len(plan.arrays["wanted"]), 2, len(points))),
        }

    def sweep(
        self,
        plan: Plan,
        phase: int,
        points: np.ndarray,
        state: Arrays,
        coefficients: np.ndarray | None,
    ) -> np.ndarray:
        wanted, z = plan.arrays["wanted"], self.z[points]
        program = _program(plan)
        messages = state["messages"][: program.slot_start[-1]]  # older checkpoints have more
        before = _by_group(plan, state)
        sums = sweep_block(program, wanted, z, messages, state["resolvent"], state["sent"])
        if len(before):
            watch_groups(sums, _by_group(plan, state), before, plan.arrays["group_sizes"])
        return sums

    def judge(
        self, phase: int, points: np.ndarray, history: np.ndarray, facts: Facts
    ) -> Convergence:
        converged = has_converged(history, self.tol, self.rounding)
        return Convergence(converged, residual=residual(history))

    def outputs(self, plan: Plan, points: np.ndarray, state: Arrays) -> Outputs:
        total, local = state["resolvent"].sum(axis=0), state["resolvent"][plan.arrays["wanted"]]
        rounding = np.zeros((SUMS, len(points)))
        # A piece's inverse is never formed, so only a second solution can check an exact result.
        if is_delicate(self.z[points], self.largest_weight) or (self.may_be_exact and self.r > 0):
            rounding = _rounding(plan, self.z[points], state)
        totals = {"trace": total[0] + 1j * total[1], "rounding": rounding.T}
        squares = np.einsum("npw,npw->nw", state["resolvent"], state["resolvent"])
        largest = np.sqrt(squares.max(axis=0, initial=0))
        totals["defect"] = significant(
            largest * self.z[points].imag - 1, self.rounding
        )  # |G| ≤ 1/η
        totals |= group_totals(_by_group(plan, state), plan.arrays["group_sizes"])
        return Outputs(totals, {"local_resolvent": local[:, 0] + 1j * local[:, 1]})

    def conclude(self, points: np.ndarray, totals: Arrays, facts: Facts) -> Arrays:
        is_exact = planning.is_exact(facts, self.statistics) and not self.rounding
        return {
            "resolvent": totals["trace"] / self.statistics.nodes,
            **judge_rounding(totals, self.z[points], self.tol, self.largest_weight, is_exact),
            **group_results(totals),
        }


def _plan_block(block: Block, kept: Arrays, received: Mapping[int, Arrays]) -> Plan:
    layout, _, sends, receives, facts = planning.lay_out(block, kept, received)
    wanted = block.wanted(layout.nodes)
    arrays = {
        **compile_program(layout)._asdict(),
        "wanted": wanted,
        **group_plan(block, layout.nodes),
    }
    sends = sends._replace(slots=sends.slots - layout.member_start[-1])
    return Plan(arrays, sends, receives, layout.nodes[wanted], facts)


def _by_group(plan: Plan, state: Arrays) -> np.ndarray:
    """The sum of the block's resolvents in each group."""
    group, groups, own = plan.arrays["group"], len(plan.arrays["group_sizes"]), state["resolvent"]
    if not groups:
        return own[:0]
    members = sp.csc_array(
        (np.ones(len(group)), group, np.arange(len(group) + 1)), (groups, len(group))
    )
    return (members @ own.reshape(len(own), 2 * own.shape[2])).reshape(groups, 2, -1)


def _program(plan: Plan) -> Program:
    return Program(*(plan.arrays[name] for name in Program._fields))


def _rounding(plan: Plan, z: np.ndarray, state: Arrays) -> np.ndarray:
    """Two more sweeps at each of two scales: the first rounds messages, the second reads them."""
    program, wanted = _program(plan), plan.arrays["wanted"]
    trials, sent = [], np.empty((len(plan.sends.slots), 2, len(z)))
    for scale in (OTHER_SCALE, 1.0):
        scaled = program._replace(
            weight=read_only(program.weight * scale), diagonal=read_only(program.diagonal * scale)
        )
        messages, resolvent = state["messages"] * scale, state["resolvent"] / scale
        for _ in range(2):
            sums = sweep_block(scaled, wanted, z * scale, messages, resolvent, sent)
        trials.append(resolvent[:, 1] * scale)
    errors = np.abs(trials[0] - trials[1])
    sums[MOVED], sums[WANTED_MOVED] = errors.sum(axis=0), errors[wanted].sum(axis=0)
    return sums
