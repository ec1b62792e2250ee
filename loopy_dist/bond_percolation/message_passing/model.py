"""Percolation by neighborhoods, as the engine's `BlockModel`."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum
from functools import partial
from typing import Any

import numpy as np

from loopy_dist import rates
from loopy_dist.bond_percolation.message_passing.averages import (
    Averaging,
    Unequal,
    bank_rows,
    binomial_tails,
    new_averaging,
    new_bank,
)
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
from loopy_dist.bond_percolation.message_passing.parts import member_bounds
from loopy_dist.bond_percolation.message_passing.planning import (
    SIMULATED,
    Components,
    Options,
    find_components,
    partition_beside,
    parts_of,
    plan_blocks,
    unequal_of,
    vacancy_table,
    with_simulations,
)
from loopy_dist.bond_percolation.message_passing.sampling import order_lengths
from loopy_dist.bond_percolation.message_passing.sweep import (
    GIANT_ERROR,
    MEMORY,
    ROUNDING,
    ROWS,
    Recall,
    allowed_errors,
    has_converged,
    is_hopeless,
    mix,
    mixing_weights,
    sweep_nodes,
    sweep_series,
)
from loopy_dist.bond_percolation.randomness import site_factor
from loopy_dist.compiled.lanes import LANES, aligned_zeros, whole_lanes
from loopy_dist.engine.model import (
    Convergence,
    Cost,
    Facts,
    LocalOutput,
    Outputs,
    Plan,
    PlanningShuffle,
)
from loopy_dist.engine.run_store import Settings
from loopy_dist.engine.runner import grid_stage
from loopy_dist.engine.stage import Blocks, Fits, Stage
from loopy_dist.graph.matrices import Matrix
from loopy_dist.graph.rows import Statistics
from loopy_dist.neighborhoods.cost import Size, advise, estimate, lane_waste
from loopy_dist.neighborhoods.planning import is_exact
from loopy_dist.storage.records import Arrays

# Of tol: what a sample may leave out. It is at most 1 / nodes, because an error in a hub's H is
# multiplied by the size of what hangs on the hub.
_NEGLIGIBLE = 1e-3
_SLACK = 0.5  # of the allowed error: what all nodes together may add by skipping a sweep
# Where the method is exact the messages come to rest after as many sweeps as the graph is deep.
# So many are spent on waiting for that, before `tol` has to do.
_EXACT_SWEEPS, _AT_REST = 64, 1e-13
_SEED_SHARE = 5  # an outbreak may be as small as its seeds, so `tol` counts so many nodes for each
_LEAST_TOL = 1e-14  # for each node, since rounding allows no less
_FINDINGS = "tails", "vacancy", "own", "seedless", "outbreak", "influence"  # outlive their phase


class _Phase(Enum):
    SMALL = "H(1) and H′(1), from 0"
    SEEDLESS = "the same with z = 0 at the seeds"
    OUTBREAK = "sums over the seeds, for all blocks to know"
    ADJOINTS = "what each message does to the result"
    PRESENCE = "what each node's chance does to it"
    SERIES = "the series of H(z)"


@dataclass(frozen=True)
class PercolationModel:
    """The partition lists the nodes ``outside`` the largest component, and gives each block some
    small components to simulate, whose results are part of its plan.
    """

    p: np.ndarray
    options: Options
    statistics: Statistics
    rereads_sent = True

    @property
    def phases(self) -> int:
        return len(self._phases)

    @property
    def _phases(self) -> list[_Phase]:
        seeds, adjoints = self.options.seeds, self.options.influence
        needed = True, seeds, seeds, adjoints, adjoints, self.options.max_size
        return [phase for phase, is_needed in zip(_Phase, needed, strict=True) if is_needed]

    @property
    def local_outputs(self) -> Mapping[str, LocalOutput]:
        names = ["local_giant_probability", "local_mean_cluster_size"]
        names += ["local_infection_probability"] * bool(self.options.seeds)
        names += ["local_influence"] * self.options.influence
        outputs = dict.fromkeys(names, LocalOutput("float64"))
        if max_size := self.options.max_size:
            outputs["local_size_distribution"] = LocalOutput("float64", (max_size + 1,))
        return outputs

    def plan(self, shuffle: PlanningShuffle) -> None:
        plan_blocks(shuffle, self.options, self.p)

    def begin(self, plan: Plan, phase: int, points: np.ndarray, state: Arrays) -> Arrays:
        slots, width, p = int(plan.arrays["all_slots"]), len(points), self.p[points]
        found = {name: state[name] for name in _FINDINGS if name in state}
        match self._phases[phase]:
            case _Phase.SMALL:
                tails = aligned_zeros((int(plan.arrays["order_lengths"].sum()), width))
                binomial_tails(plan.arrays["order_lengths"], p, tails)
                if self.options.is_unequal:
                    found["vacancy"] = vacancy_table(plan, self.options, p)
                return found | {
                    "messages": aligned_zeros((slots, 2, width)),
                    "ring": aligned_zeros((MEMORY, slots, 2, width)),
                    "last_read": aligned_zeros((int(plan.arrays["slot_start"][-1]), 2, width)),
                    "own": aligned_zeros((len(plan.arrays["nodes"]), 2, width)),
                    "tails": tails,
                }
            case _Phase.SEEDLESS:  # below H there is one fixed point, so it may start from there
                earlier = (
                    {"fixed": state["messages"][None].copy()} if self.options.influence else {}
                )
                return state | earlier | {"seedless": state["own"].copy()}
            case _Phase.OUTBREAK:
                found |= {name: state[name] for name in state.keys() & {"messages", "fixed"}}
                return found | {"outbreak": np.zeros((4, len(plan.arrays["seed_counts"]), width))}
            case _Phase.ADJOINTS:
                found["fixed"] = state["messages"][None]
                if "fixed" in state:
                    found["fixed"] = np.concatenate([state["fixed"], found["fixed"]])
                nodes = self._nodes(plan, points, state)
                return found | begin_adjoints(plan, self.options, p, nodes, found)
            case _Phase.PRESENCE:
                return {name: state[name] for name in state.keys() - {"ring", "gain"}}
        return found | {"messages": aligned_zeros((slots, self.options.max_size or 0, width))}

    def sweep(
        self,
        plan: Plan,
        phase: int,
        points: np.ndarray,
        state: Arrays,
        coefficients: np.ndarray | None,
    ) -> np.ndarray:
        match self._phases[phase]:
            case _Phase.SMALL | _Phase.SEEDLESS as which:
                return self._sweep_at_one(plan, which, points, state, coefficients)
            case _Phase.OUTBREAK:
                return self._sum_over_seeds(plan, points, state, coefficients)
            case _Phase.ADJOINTS:
                return sweep_adjoints(plan, state, coefficients)
            case _Phase.PRESENCE:
                step = send_slopes if coefficients is None else gather_slopes
                step(plan, self.options, self.p[points], state)
            case _Phase.SERIES:
                terms = 1 if coefficients is None else int(coefficients[0, 0])
                self._sweep_series(plan, points, state, terms, np.empty(0, np.int64))
        return np.zeros((1, len(points)))

    def judge(
        self, phase: int, points: np.ndarray, history: np.ndarray, facts: Facts
    ) -> Convergence:
        sweeps, width = len(history), len(points)
        waiting = self._is_exact(facts) and sweeps < _EXACT_SWEEPS
        strictness = min(1, _AT_REST / self.options.tol) if waiting else 1
        match self._phases[phase]:
            case _Phase.OUTBREAK:
                settled = np.full(width, sweeps >= 2 + self.options.influence)
                return Convergence(settled, coefficients=history[-1])
            case _Phase.ADJOINTS:
                return judge_adjoints(history, self.options.tol * strictness, waiting)
            case _Phase.PRESENCE:
                return Convergence(np.full(width, sweeps >= 2), coefficients=history[-1])
            case _Phase.SERIES:  # the outputs add the last term
                settled = np.full(width, sweeps + 1 >= (self.options.max_size or 0))
                return Convergence(settled, coefficients=np.full((1, width), sweeps + 1.0))
        nodes, tol = self.statistics.nodes, self.options.tol
        allowed = allowed_errors(history[-1], tol, nodes, facts["wanted"])
        is_resolved = history[-1, ROUNDING] <= allowed[1]  # steps of 0 say nothing of rounding
        if seeds := self.options.seeds:
            allowed[0] = np.minimum(allowed[0], max(_SEED_SHARE * seeds * tol, _LEAST_TOL * nodes))
        allowed *= strictness
        converged = has_converged(history[-1], allowed) & is_resolved
        weights = mixing_weights(history, ~(converged | waiting))
        slack = _SLACK * allowed / max(facts["members"], 1)
        residual = history[-1, GIANT_ERROR] / nodes
        return Convergence(converged, is_hopeless(history), np.vstack([slack, weights]), residual)

    def outputs(self, plan: Plan, points: np.ndarray, state: Arrays) -> Outputs:
        nodes, wanted = self._nodes(plan, points, state), plan.arrays["wanted"]
        giant, size = 1 - nodes.small, state["own"][:, 1]
        if self.options.rule.has_absence:
            giant, size = nodes.present * giant, nodes.present * size
        totals = {
            "giant_fraction": giant.sum(axis=0),
            "mean_cluster_size": size.sum(axis=0),
            "other_giants": giant[plan.arrays["outside"]].sum(axis=0),
        }
        local = {"local_giant_probability": giant[wanted], "local_mean_cluster_size": size[wanted]}
        if self.options.seeds:
            risks = risk(nodes, state["outbreak"][:2]).clip(0, 1)
            totals["outbreak_size"] = risks.sum(axis=0)
            local["local_infection_probability"] = risks[wanted]
        if self.options.influence:
            local["local_influence"] = state["influence"][wanted]
        if max_size := self.options.max_size:
            place = np.where(wanted, np.cumsum(wanted) - 1, -1)
            sums, values = self._sweep_series(plan, points, state, max_size, place)
            absent = 1 - nodes.present
            totals["size_distribution"] = np.vstack([absent.sum(axis=0), sums]).T
            values = np.concatenate([absent[wanted, None], values], axis=1)
            local["local_size_distribution"] = values.swapaxes(1, 2)
        for name in totals:
            if SIMULATED + name in plan.arrays:
                totals[name] = totals[name] + plan.arrays[SIMULATED + name][points]
        for name in local:
            if SIMULATED + name in plan.arrays:
                more = plan.arrays[SIMULATED + name][:, points]
                local[name] = np.concatenate([local[name], more])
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
        return is_exact(facts, self.statistics) and not (facts["merges"] or facts["simulated"])

    def _nodes(self, plan: Plan, points: np.ndarray, state: Arrays) -> Nodes:
        small, seedless = state["own"][:, 0], state.get("seedless", state["own"])[:, 0]
        present = np.broadcast_to(1.0, small.shape)
        if self.options.is_unequal:
            present = np.outer(
                plan.arrays["own_present"], site_factor(self.options.rule, self.p[points])
            )
        return Nodes(small, seedless, present, plan.arrays["is_seed"], plan.arrays["giant"])

    def _sweep_at_one(
        self,
        plan: Plan,
        phase: _Phase,
        points: np.ndarray,
        state: Arrays,
        mixing: np.ndarray | None,
    ) -> np.ndarray:
        slack, unmixed = np.zeros((1, 2, len(points))), state["messages"]
        if mixing is not None:
            slack[0], weights = mixing[:2], np.array(mixing[2:], order="C")
            unmixed = state["ring"][mix(state["messages"], state["ring"], weights, True)]
        own = state["own" if phase is _Phase.SMALL else "seedless"]
        recall = Recall(own, state["last_read"], unmixed, slack)
        factors = aligned_zeros((int(plan.arrays["most_factors"]), 2, LANES))
        sums = aligned_zeros((whole_lanes(len(points)) // LANES, ROWS, LANES))
        is_silent, wanted = (
            plan.arrays["is_seed"] & (phase is _Phase.SEEDLESS),
            plan.arrays["wanted"],
        )
        work, unequal = self._averaging(plan, points, state)
        sweep_nodes(parts_of(plan), work, unequal, recall, factors, wanted, is_silent, sums)
        return np.hstack(list(sums))[:, : len(points)]

    def _sum_over_seeds(
        self, plan: Plan, points: np.ndarray, state: Arrays, last_sums: np.ndarray | None
    ) -> np.ndarray:
        """One sweep finds the seeds' sums, and the next the outbreak's derivatives by them."""
        nodes, sums = self._nodes(plan, points, state), np.zeros_like(state["outbreak"])
        seeds, counts = nodes.only_seeds(), plan.arrays["seed_counts"]
        sums[:2] = seeds.sum_by_giant(seed_terms(seeds, counts), len(counts))
        if last_sums is not None:
            state["outbreak"][:] = last_sums.reshape(sums.shape)
            if self.options.influence:
                sums[2:] = sum_derivatives(nodes, state["outbreak"][:2])
        return sums.reshape(-1, len(points))

    def _sweep_series(
        self, plan: Plan, points: np.ndarray, state: Arrays, terms: int, place: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        bank = new_bank(terms, int(plan.arrays["most_members"]), int(plan.arrays["most_factors"]))
        sums = np.zeros((terms, len(points)))
        values = np.empty((place.max(initial=-1) + 1, *sums.shape))
        present = np.array(self._nodes(plan, points, state).present[: len(place)], order="C")
        work, unequal = self._averaging(plan, points, state)
        sweep_series(parts_of(plan), work, unequal, bank, present, place, sums, values)
        return sums, values

    def _averaging(
        self, plan: Plan, points: np.ndarray, state: Arrays
    ) -> tuple[Averaging, Unequal | None]:
        options, p, most_members = self.options, self.p[points], int(plan.arrays["most_members"])
        negligible = min(_NEGLIGIBLE, 1 / self.statistics.nodes) * min(options.tol, 1e-3)
        work = new_averaging(
            state["messages"], state["tails"], p, options.samples, negligible, most_members
        )
        if not options.is_unequal:
            return work, None
        return work, unequal_of(plan, options, p, state["vacancy"], negligible)


# The message-passing job: its partition, what it will need, and what to do if that is too much.

_TYPICAL_SWEEPS = 15


def neighborhoods_work(
    matrix: Matrix, found: Components, p: np.ndarray, options: Options, selected: np.ndarray | None
) -> Blocks:
    size = estimate(matrix, options.r, options.max_neighborhood)
    rows = np.empty(0, np.int64) if selected is None else selected
    wanted_small = int(np.isin(found.small, rows).sum())

    def cost(size: Size, options: Options) -> Cost:
        messages = _cost(matrix.size, len(p), len(rows), size, options)
        return with_simulations(messages, found, wanted_small, len(p), options.max_size)

    def advice(fits: Fits) -> str:
        def order_fits(r: int, cap: int | None) -> bool:
            return fits(cost(estimate(matrix, r, cap), options))

        cures = []
        for name in ("samples", "max_size"):
            value: Any = getattr(options, name) or 0
            while value and not fits(cost(size, options._replace(**{name: value}))):
                value //= 2
            if value:
                cures.append(f"use {name}={value}")
        if not cures or (options.r > 0 and order_fits(0, None)):
            cures.append(advise(options.r, options.max_neighborhood, order_fits))
        return ", or ".join(cures)

    model = PercolationModel(p, options, matrix.rows.statistics)
    partition = partial(partition_beside, matrix, found, options.r, options.max_neighborhood)
    return Blocks(model, cost(size, options), len(p), partition, advice)


def _cost(nodes: int, points: int, selected: int, size: Size, options: Options) -> Cost:
    sample, terms = size.sample, float(options.max_size or 0)
    weight = np.concatenate([size.piece_weight, size.loss_weight])
    members, sampled = (float(weight @ bound) for bound in member_bounds(sample))
    merges = sampled * options.samples
    plan_bytes = 8 * merges + 12 * members + 40 * size.messages + 30 * nodes

    if options.influence:  # sampled parts keep their edges
        edges = size.piece_weight @ np.diff(sample.edge_start) * members / max(size.messages, 1)
        plan_bytes += 8 * edges
    if options.is_unequal:
        plan_bytes += 4 * merges + 16 * members + 20 * size.messages

    most_members = int(np.diff(sample.member_start).max(initial=1))
    most_factors = 5 * int(np.diff(sample.member_start[sample.piece_start]).max(initial=1))
    tails = order_lengths(int(np.diff(sample.edge_start).max(initial=0))).sum()
    depth = 2 * (2 + MEMORY) + terms
    # Each further fixed point takes about as long as the first.
    systems = 1 + bool(options.seeds)
    solves = systems * (1 + options.has_adjoints) * (2 if options.is_unequal else 1)
    state = depth * size.messages + tails + (3 + 9 * bool(options.seeds)) * nodes
    if options.rule.is_weighted:  # at worst, all weights differ
        state += min(size.piece_weight @ np.diff(sample.edge_start), size.messages)
    if options.has_adjoints:
        state += systems * ((6 + MEMORY) * size.messages + 2 * members + 8 * nodes)
    work_space = 8 * LANES * max(terms, 4) * bank_rows(most_members, most_factors)

    sweep = rates.PERCOLATION_PER_MESSAGE * size.messages + rates.PERCOLATION_PER_MERGE * (
        merges + 4 * members
    )
    products = 2 * merges + 3 * (size.messages + members)
    seconds = (
        solves * _TYPICAL_SWEEPS * sweep
        + rates.PERCOLATION_PER_TERM * products * (terms + 3) ** 2 * terms / 6
    )
    waste = lane_waste(points)
    return Cost(
        plan_bytes=plan_bytes,
        planning_bytes=max(size.planning_bytes, size.layout_bytes + 2 * plan_bytes),
        state_bytes=float(8 * (state + 2 * selected * terms)),
        seconds=waste * seconds / LANES
        + (size.planning_seconds + rates.PERCOLATION_PER_DRAWN_MERGE * merges) / points,
        indivisible_bytes=work_space,
        most_blocks=nodes,
        unevenness=size.unevenness,
        sweeps=waste * Cost.sweeps,
    )


def message_passing_stage(
    settings: Settings, matrix: Matrix, by_node: Arrays, selected: np.ndarray | None
) -> Stage:
    found, p = find_components(matrix, by_node), np.array(settings["p"])
    return grid_stage(neighborhoods_work(matrix, found, p, Options.of(settings), selected))
