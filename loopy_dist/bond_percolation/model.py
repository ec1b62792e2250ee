"""Percolation by neighborhoods, as the engine's `BlockModel`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from loopy_dist.bond_percolation.acceleration import MEMORY, mix, mixing_weights
from loopy_dist.bond_percolation.averages import Averaging, new_averaging
from loopy_dist.bond_percolation.binomial import binomial_tails
from loopy_dist.bond_percolation.components import simulate_share
from loopy_dist.bond_percolation.convergence import (
    ROUNDING,
    ROWS,
    allowed_errors,
    has_converged,
    is_hopeless,
)
from loopy_dist.bond_percolation.parts import Parts, plan_parts
from loopy_dist.bond_percolation.series import new_bank, sweep_series
from loopy_dist.bond_percolation.sweep import Recall, sweep_nodes
from loopy_dist.compiled.lanes import LANES, aligned_zeros, whole_lanes
from loopy_dist.engine.model import (
    Block,
    Convergence,
    Facts,
    LocalOutput,
    Outputs,
    Plan,
    PlanningShuffle,
)
from loopy_dist.graph.rows import Statistics
from loopy_dist.neighborhoods.planning import is_exact, lay_out, request_messages
from loopy_dist.storage.records import Arrays

_AT_ONE, _SERIES = range(2)  # the phases
_SIMULATED = "simulated_"  # in a plan, before the name of an output

# Of tol: what a sample may leave out. It is at most 1 / nodes, because an error in a hub's H is
# multiplied by the size of what hangs on the hub.
_NEGLIGIBLE = 1e-3
_SLACK = 0.5  # of the allowed error: what all nodes together may add by skipping a sweep
# Where the method is exact the messages come to rest after as many sweeps as the graph is deep.
# So many are spent on waiting for that, before `tol` has to do.
_EXACT_SWEEPS, _AT_REST = 64, 1e-13


class Options(NamedTuple):
    r: int
    max_neighborhood: int | None
    samples: int
    max_size: int | None
    tol: float
    key: np.uint64  # of all that is random


@dataclass(frozen=True)
class PercolationModel:
    """The first phase finds ``H(1)`` and ``H′(1)``, from 0. With ``max_size`` a second finds the
    series of ``H(z)``. The partition lists the nodes ``outside`` the largest component, and gives
    each block some small components to simulate, whose results are part of its plan.
    """

    p: np.ndarray
    options: Options
    statistics: Statistics
    rereads_sent = True

    @property
    def phases(self) -> int:
        return 2 if self.options.max_size else 1

    @property
    def local_outputs(self) -> Mapping[str, LocalOutput]:
        names = "local_giant_probability", "local_mean_cluster_size"
        outputs = dict.fromkeys(names, LocalOutput("float64"))
        if max_size := self.options.max_size:
            outputs["local_size_distribution"] = LocalOutput("float64", (max_size + 1,))
        return outputs

    def plan(self, shuffle: PlanningShuffle) -> None:
        shuffle(partial(request_messages, self.options.r, self.options.max_neighborhood))
        shuffle(self._plan_block)

    def _plan_block(self, block: Block, kept: Arrays, received: Mapping[int, Arrays]) -> Plan:
        laid = lay_out(block, kept, received)
        parts = plan_parts(laid.layout, self.options.samples, self.options.key)
        simulated = simulate_share(block, self.p, self.options.key, self.options.max_size)
        wanted = block.wanted(parts.nodes)
        factors = 3 * parts.pieces + np.diff(parts.part_start)
        arrays = {
            **parts._asdict(),
            **{_SIMULATED + name: values for name, values in simulated.arrays.items()},
            "wanted": wanted,
            "outside": np.isin(parts.nodes, block.common["outside"]),
            "slots": np.array(laid.slots),
            "most_members": np.array(np.diff(parts.member_start).max(initial=1)),
            "most_factors": np.array(factors.max(initial=1)),
        }
        facts = {
            **laid.facts,
            "joins": laid.facts["joins"] + simulated.joins,
            "wanted": int(wanted.sum()),
            "merges": len(parts.merged),
            "members": len(parts.member_slot),
            "simulated": len(block.share["simulated"]),
        }
        reported = np.concatenate([parts.nodes[wanted], simulated.reported])
        return Plan(arrays, laid.sends, laid.receives, reported, facts)

    def begin(self, plan: Plan, phase: int, points: np.ndarray, state: Arrays) -> Arrays:
        slots, width = int(plan.arrays["slots"]), len(points)
        if phase == _SERIES:
            return {
                "messages": aligned_zeros((slots, self.options.max_size or 0, width)),
                "tails": state["tails"],
                "own": state["own"],
            }
        lengths = plan.arrays["order_lengths"]
        tails = aligned_zeros((int(lengths.sum()), width))
        binomial_tails(lengths, self.p[points], tails)
        return {
            "messages": aligned_zeros((slots, 2, width)),
            "ring": aligned_zeros((MEMORY, slots, 2, width)),
            "last_read": aligned_zeros((int(plan.arrays["slot_start"][-1]), 2, width)),
            "own": aligned_zeros((len(plan.arrays["nodes"]), 2, width)),
            "tails": tails,
        }

    def sweep(
        self,
        plan: Plan,
        phase: int,
        points: np.ndarray,
        state: Arrays,
        coefficients: np.ndarray | None,
    ) -> np.ndarray:
        if phase == _SERIES:
            terms = 1 if coefficients is None else int(coefficients[0, 0])
            self._sweep_series(plan, points, state, terms, np.empty(0, np.int64))
            return np.zeros((1, len(points)))
        slack, unmixed = np.zeros((1, 2, len(points))), state["messages"]
        if coefficients is not None:
            slack[0], weights = coefficients[:2], np.array(coefficients[2:], order="C")
            unmixed = state["ring"][mix(state["messages"], state["ring"], weights)]
        work = self._averaging(plan, points, state)
        recall = Recall(state["own"], state["last_read"], unmixed, slack)
        factors = aligned_zeros((int(plan.arrays["most_factors"]), 2, LANES))
        sums = aligned_zeros((whole_lanes(len(points)) // LANES, ROWS, LANES))
        sweep_nodes(_parts(plan), work, recall, factors, plan.arrays["wanted"], sums)
        return np.hstack(list(sums))[:, : len(points)]

    def judge(
        self, phase: int, points: np.ndarray, history: np.ndarray, facts: Facts
    ) -> Convergence:
        sweeps, width = len(history), len(points)
        if phase == _SERIES:  # the outputs add the last term
            settled = np.full(width, sweeps + 1 >= (self.options.max_size or 0))
            return Convergence(settled, coefficients=np.full((1, width), sweeps + 1.0))
        waiting = self._is_exact(facts) and sweeps < _EXACT_SWEEPS
        allowed = allowed_errors(
            history[-1], self.options.tol, self.statistics.nodes, facts["wanted"]
        )
        is_resolved = history[-1, ROUNDING] <= allowed[1]  # steps of 0 say nothing of rounding
        if waiting:
            allowed *= min(1, _AT_REST / self.options.tol)
        converged = has_converged(history[-1], allowed) & is_resolved
        weights = mixing_weights(history, ~(converged | waiting))
        slack = _SLACK * allowed / max(facts["members"], 1)
        return Convergence(converged, is_hopeless(history), np.vstack([slack, weights]))

    def outputs(self, plan: Plan, points: np.ndarray, state: Arrays) -> Outputs:
        giant, size, wanted = 1 - state["own"][:, 0], state["own"][:, 1], plan.arrays["wanted"]
        totals = {
            "giant_fraction": giant.sum(axis=0),
            "mean_cluster_size": size.sum(axis=0),
            "other_giants": giant[plan.arrays["outside"]].sum(axis=0),
        }
        local = {"local_giant_probability": giant[wanted], "local_mean_cluster_size": size[wanted]}
        if max_size := self.options.max_size:
            place = np.where(wanted, np.cumsum(wanted) - 1, -1)
            sums, values = self._sweep_series(plan, points, state, max_size, place)
            totals["size_distribution"] = np.pad(sums.T, ((0, 0), (1, 0)))
            padding = (0, 0), (0, 0), (1, 0)
            local["local_size_distribution"] = np.pad(values.swapaxes(1, 2), padding)
        for name in totals:
            if _SIMULATED + name in plan.arrays:
                totals[name] = totals[name] + plan.arrays[_SIMULATED + name][points]
        for name in local:
            if _SIMULATED + name in plan.arrays:
                more = plan.arrays[_SIMULATED + name][:, points]
                local[name] = np.concatenate([local[name], more])
        return Outputs(totals, local)

    def conclude(self, points: np.ndarray, totals: Arrays, facts: Facts) -> Arrays:
        means = {name: total / self.statistics.nodes for name, total in totals.items()}
        if facts["simulated"]:
            means["simulated_nodes"] = np.full(len(points), int(facts["simulated"]))
        if is_exact(facts, self.statistics) and not self._is_exact(facts):
            means["no_giant"] = np.ones(len(points), bool)
        return {**means, "exact": np.full(len(points), self._is_exact(facts))}

    def _is_exact(self, facts: Facts) -> bool:
        return is_exact(facts, self.statistics) and not (facts["merges"] or facts["simulated"])

    def _sweep_series(
        self, plan: Plan, points: np.ndarray, state: Arrays, terms: int, place: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        bank = new_bank(terms, int(plan.arrays["most_members"]), int(plan.arrays["most_factors"]))
        sums = np.zeros((terms, len(points)))
        values = np.empty((place.max(initial=-1) + 1, *sums.shape))
        sweep_series(_parts(plan), self._averaging(plan, points, state), bank, place, sums, values)
        return sums, values

    def _averaging(self, plan: Plan, points: np.ndarray, state: Arrays) -> Averaging:
        return new_averaging(
            state["messages"],
            state["tails"],
            self.p[points],
            self.options.samples,
            min(_NEGLIGIBLE, 1 / self.statistics.nodes) * min(self.options.tol, 1e-3),
            int(plan.arrays["most_members"]),
        )


def _parts(plan: Plan) -> Parts:
    return Parts(*(plan.arrays[name] for name in Parts._fields))
