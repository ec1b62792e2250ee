"""Percolation by neighborhoods, as a `BlockModel` that the engine sweeps phase by phase."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from itertools import compress

import numpy as np

from loopy_dist.bond_percolation.message_passing.components import SIMULATED, find_components
from loopy_dist.bond_percolation.message_passing.influence import (
    Nodes,
    begin_adjoints,
    gather_slopes,
    judge_adjoints,
    risk,
    seed_terms,
    send_slopes,
    sum_derivatives,
    sweep_adjoints,
)
from loopy_dist.bond_percolation.message_passing.planning import (
    Options,
    blocks_of,
    kernel_inputs,
    plan_blocks,
    probability_tables,
)
from loopy_dist.bond_percolation.message_passing.sweep import (
    GIANT_ERROR,
    MEMORY,
    ROUNDING,
    ROWS,
    LastUpdate,
    allowed_errors,
    mix,
    mixing_weights,
    sweep_nodes,
    sweep_series,
    verdict,
)
from loopy_dist.bond_percolation.randomness import SAMPLES, site_factor
from loopy_dist.bond_percolation.simulation import Simulation
from loopy_dist.compiled.lanes import LANES, aligned_zeros, whole_lanes
from loopy_dist.engine.model import Convergence, Facts, LocalOutput, Outputs, Plan, PlanningShuffle
from loopy_dist.engine.run_store import Settings
from loopy_dist.engine.runner import grid_stage
from loopy_dist.engine.stage import Stage
from loopy_dist.graph.matrices import Matrix
from loopy_dist.graph.rows import Statistics
from loopy_dist.neighborhoods.planning import is_exact
from loopy_dist.storage.records import Arrays

# The share of tol that sampling may neglect. It is at most 1 / nodes, because an error in a hub's
# H is multiplied by the size of what hangs on the hub.
_NEGLIGIBLE = 1e-3
_SLACK = 0.5  # the share of the allowed error that all nodes together may add by skipping updates
# Where the method is exact, the messages stop changing after as many sweeps as the graph is deep.
# So the first sweeps are not mixed, and aim at a tolerance near rounding.
_EXACT_SWEEPS, _EXACT_TOL = 64, 1e-13
# An outbreak may be as small as its seeds, so its error is bounded as for so many nodes each.
_NODES_PER_SEED = 5
_LEAST_TOL = 1e-14  # for each node, since rounding allows no less
_LASTING = "tails", "vacancy", "own", "seedless", "outbreak", "influence"  # outlive their phase


def message_passing_stage(
    settings: Settings, matrix: Matrix, by_node: Arrays, selected: np.ndarray | None
) -> Stage:
    """The stage that computes the grid by message passing."""
    small = Simulation.of(settings, SAMPLES, matrix)
    model = PercolationModel(small.p, Options.of(settings), matrix.rows.statistics, small)
    return grid_stage(blocks_of(model, matrix, find_components(matrix, by_node), selected))


class _Phase(Enum):
    """The phases in their order. A job has only those that its results need."""

    SMALL = "H(1) and H′(1), iterated from 0"
    SEEDLESS = "the same with z = 0 at the seeds"
    OUTBREAK = "the sums over the seeds, which all blocks need"
    ADJOINTS = "the result's derivative by each message"
    PRESENCE = "its derivative by each node's probability to be present"
    SERIES = "the series of H(z)"


@dataclass(frozen=True)
class PercolationModel:
    """A column is one value of ``p``. `BlockModel` explains the methods."""

    p: np.ndarray
    options: Options
    statistics: Statistics
    small: Simulation  # says how to simulate the small components
    rereads_sent = True

    @property
    def phases(self) -> int:
        return len(self._phases)

    @property
    def _phases(self) -> list[_Phase]:
        seeds, influence = self.options.seeds, self.options.influence
        return list(
            compress(_Phase, [True, seeds, seeds, influence, influence, self.options.max_size])
        )

    @property
    def local_outputs(self) -> Mapping[str, LocalOutput]:
        number = LocalOutput("float64")
        outputs = {"local_giant_probability": number, "local_mean_cluster_size": number}
        if self.options.seeds:
            outputs["local_infection_probability"] = number
        if self.options.influence:
            outputs["local_influence"] = number
        if max_size := self.options.max_size:
            outputs["local_size_distribution"] = LocalOutput("float64", (max_size + 1,))
        return outputs

    def plan(self, shuffle: PlanningShuffle) -> None:
        plan_blocks(shuffle, self.options, self.small)

    def begin(self, plan: Plan, phase: int, points: np.ndarray, state: Arrays) -> Arrays:
        slots, width, p = int(plan.arrays["slots"]), len(points), self.p[points]
        kept = {name: state[name] for name in _LASTING if name in state}
        match self._phases[phase]:
            case _Phase.SMALL:
                return probability_tables(plan, self.options, p) | {
                    "messages": aligned_zeros((slots, 2, width)),
                    "ring": aligned_zeros((MEMORY, slots, 2, width)),
                    "received": aligned_zeros((int(plan.arrays["slot_start"][-1]), 2, width)),
                    "own": aligned_zeros((len(plan.arrays["nodes"]), 2, width)),
                }
            case _Phase.SEEDLESS:  # there is only one fixed point below H, so it starts from H
                state = state | {"seedless": state["own"].copy()}
                if self.options.influence:
                    state["fixed"] = state["messages"][None].copy()
                return state
            case _Phase.OUTBREAK:
                kept |= {name: state[name] for name in state.keys() & {"messages", "fixed"}}
                return kept | {"outbreak": np.zeros((4, len(plan.arrays["seed_counts"]), width))}
            case _Phase.ADJOINTS:
                kept["fixed"] = np.array([*state.get("fixed", ()), state["messages"]])
                nodes = self._nodes(plan, points, state)
                return kept | begin_adjoints(plan, self.options, p, nodes, kept)
            case _Phase.PRESENCE:
                return {name: state[name] for name in state.keys() - {"ring", "gain"}}
        return kept | {"messages": aligned_zeros((slots, self.options.max_size + 1, width))}

    def sweep(
        self,
        plan: Plan,
        phase: int,
        points: np.ndarray,
        state: Arrays,
        coefficients: np.ndarray | None,
    ) -> np.ndarray:
        p, sums = self.p[points], np.zeros((1, len(points)))
        match self._phases[phase]:
            case _Phase.SMALL | _Phase.SEEDLESS as which:
                sums = self._sweep_at_one(plan, which is _Phase.SEEDLESS, p, state, coefficients)
            case _Phase.OUTBREAK:
                sums = self._sum_over_seeds(plan, points, state, coefficients)
            case _Phase.ADJOINTS:
                sums = sweep_adjoints(plan, state, coefficients)
            case _Phase.PRESENCE:
                step = send_slopes if coefficients is None else gather_slopes
                step(plan, self.options, p, state)
            case _Phase.SERIES:
                terms = 1 if coefficients is None else int(coefficients[0, 0])
                self._sweep_series(plan, p, state, terms, np.empty((0, 0, 0)))
        return sums

    def judge(
        self, phase: int, points: np.ndarray, history: np.ndarray, facts: Facts
    ) -> Convergence:
        sweeps, width, tol = len(history), len(points), self.options.tol
        is_unmixed = self._is_exact(facts) and sweeps < _EXACT_SWEEPS
        strictness = min(1, _EXACT_TOL / tol) if is_unmixed else 1
        match self._phases[phase]:
            case _Phase.OUTBREAK:
                is_done = sweeps >= (3 if self.options.influence else 2)
                return Convergence(np.full(width, is_done), coefficients=history[-1])
            case _Phase.ADJOINTS:
                return judge_adjoints(history, tol * strictness, is_unmixed)
            case _Phase.PRESENCE:
                return Convergence(np.full(width, sweeps >= 2), coefficients=history[-1])
            case _Phase.SERIES:
                # The coefficient is the next sweep's number of terms. `outputs` adds the last term.
                is_done = sweeps + 1 >= self.options.max_size
                terms = np.full((1, width), min(sweeps + 1.0, self.options.max_size), float)
                return Convergence(np.full(width, is_done), coefficients=terms)
        nodes = self.statistics.nodes
        allowed = allowed_errors(history[-1], tol, nodes, facts["wanted"])
        is_resolved = history[-1, ROUNDING] <= allowed[1]  # steps of 0 say nothing of rounding
        if seeds := self.options.seeds:
            allowed[0] = allowed[0].clip(max=max(_NODES_PER_SEED * seeds * tol, _LEAST_TOL * nodes))
        allowed *= strictness
        converged, hopeless = verdict(history, allowed)
        converged &= is_resolved
        weights = mixing_weights(history, ~(converged | is_unmixed))
        slack = _SLACK * allowed / max(facts["members"], 1)
        residual = history[-1, GIANT_ERROR] / nodes
        return Convergence(converged, hopeless, np.vstack([slack, weights]), residual)

    def outputs(self, plan: Plan, points: np.ndarray, state: Arrays) -> Outputs:
        nodes, wanted = self._nodes(plan, points, state), plan.arrays["wanted"]
        giant, size = nodes.present * (1 - nodes.small), nodes.present * state["own"][:, 1]
        totals = {
            "giant_fraction": giant.sum(axis=0),
            "mean_cluster_size": size.sum(axis=0),
            "other_giants": giant[plan.arrays["outside"]].sum(axis=0),
        }
        local = {"local_giant_probability": giant[wanted], "local_mean_cluster_size": size[wanted]}
        if self.options.seeds:
            risks = risk(nodes, state["outbreak"]).clip(0, 1)
            totals["outbreak_size"] = risks.sum(axis=0)
            local["local_infection_probability"] = risks[wanted]
        if self.options.influence:
            local["local_influence"] = state["influence"][wanted]
        if max_size := self.options.max_size:
            own = np.zeros((len(wanted), max_size + 1, len(points)))
            self._sweep_series(plan, self.p[points], state, max_size, own)
            own *= nodes.present[:, None]
            own[:, 0] = 1 - nodes.present
            totals["size_distribution"] = own.sum(axis=0).T
            local["local_size_distribution"] = own[wanted].swapaxes(1, 2)
        for name in totals | local:
            if (more := plan.arrays.get(SIMULATED + name)) is None:
                continue
            if name in totals:
                totals[name] += more[points]
            else:
                local[name] = np.concatenate([local[name], more[:, points]])
        return Outputs(totals, local)

    def conclude(self, points: np.ndarray, totals: Arrays, facts: Facts) -> Arrays:
        means = {name: total / self.statistics.nodes for name, total in totals.items()}
        if self.options.seeds:
            means["outbreak_size"] = totals["outbreak_size"]
        if facts["simulated"]:
            means["simulated_nodes"] = np.full(len(points), int(facts["simulated"]))
        if is_exact(facts, self.statistics) and not self._is_exact(facts):
            means["no_giant"] = np.ones(len(points), bool)
        return {**means, "exact": np.full(len(points), self._is_exact(facts))}

    def _is_exact(self, facts: Facts) -> bool:
        """Whether the neighborhoods cover all loops, and nothing is sampled or simulated."""
        return is_exact(facts, self.statistics) and not (facts["merges"] or facts["simulated"])

    def _nodes(self, plan: Plan, points: np.ndarray, state: Arrays) -> Nodes:
        small, seedless = state["own"][:, 0], state.get("seedless", state["own"])[:, 0]
        present = np.outer(
            plan.arrays["own_present"], site_factor(self.options.rule, self.p[points])
        )
        return Nodes(small, seedless, present, plan.arrays["is_seed"], plan.arrays["giant"])

    def _sweep_at_one(
        self,
        plan: Plan,
        is_seedless: bool,
        p: np.ndarray,
        state: Arrays,
        coefficients: np.ndarray | None,
    ) -> np.ndarray:
        """Mix the messages as `judge` has said, and then sweep ``H(1)`` and ``H′(1)``."""
        slack, unmixed = np.zeros((1, 2, len(p))), state["messages"]
        if coefficients is not None:
            slack[0], weights = coefficients[:2], np.array(coefficients[2:], order="C")
            unmixed = state["ring"][mix(state["messages"], state["ring"], weights, True)]
        last = LastUpdate(
            state["seedless" if is_seedless else "own"], state["received"], unmixed, slack
        )
        negligible = min(_NEGLIGIBLE, 1 / self.statistics.nodes) * min(self.options.tol, 1e-3)
        inputs = kernel_inputs(plan, self.options, p, state, negligible=negligible)
        sums = aligned_zeros((whole_lanes(len(p)) // LANES, ROWS, LANES))
        sweep_nodes(
            *inputs, last, plan.arrays["wanted"], plan.arrays["is_seed"] & is_seedless, sums
        )
        return np.hstack(list(sums))[:, : len(p)]

    def _sweep_series(
        self, plan: Plan, p: np.ndarray, state: Arrays, terms: int, own: np.ndarray
    ) -> None:
        parts, work = kernel_inputs(plan, self.options, p, state, terms)
        sweep_series(parts, work, np.zeros((2, len(work.detached)), np.int64), own)

    def _sum_over_seeds(
        self, plan: Plan, points: np.ndarray, state: Arrays, last_sums: np.ndarray | None
    ) -> np.ndarray:
        """One sweep finds the two sums over the seeds, and the next the derivatives by them."""
        nodes, sums = self._nodes(plan, points, state), np.zeros_like(state["outbreak"])
        seeds, counts = nodes.only_seeds(), plan.arrays["seed_counts"]
        sums[:2] = seeds.sum_by_giant(seed_terms(seeds, counts), len(counts))
        if last_sums is not None:
            state["outbreak"][:] = last_sums.reshape(sums.shape)
            if self.options.influence:
                sums[2:] = sum_derivatives(nodes, state["outbreak"][:2])
        return sums.reshape(-1, len(points))
