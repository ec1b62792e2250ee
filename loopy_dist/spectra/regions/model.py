"""Regions as the engine sees them. The exact method is the case in which no node is shared."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from loopy_dist.compiled.arrays import read_only
from loopy_dist.compiled.cells import gather_from_lanes, lanes_of, spread_over_lanes
from loopy_dist.compiled.lanes import aligned_zeros
from loopy_dist.engine.model import (
    Convergence,
    Facts,
    LocalOutput,
    Outputs,
    Plan,
    PlanningRound,
    PlanningShuffle,
)
from loopy_dist.linalg.inversion import new_workspace
from loopy_dist.linalg.schedule import Schedule
from loopy_dist.spectra.convergence import (
    IMAG,
    MOVED,
    REAL,
    SUMS,
    WANTED_IMAG,
    WANTED_MOVED,
    density_has_converged,
    residual,
)
from loopy_dist.spectra.eigenvalues import resolvents, unpacked
from loopy_dist.spectra.groups import group_results, group_totals, watch_groups
from loopy_dist.spectra.message_passing import (
    OTHER_SCALE,
    SINGLE_UNIT,
    is_delicate,
    judge_rounding,
    significant,
)
from loopy_dist.spectra.regions.blocks import plan_block
from loopy_dist.spectra.regions.sweep import State, Wiring, add_copies, fill_relays, sweep_regions
from loopy_dist.storage.records import Arrays

_PLUNGING = 1 / 3  # a sweep's movement, against that of the one before
_FASTEST = 1 / 4  # that is believed to last: a slower mode may lie under the first ones
_SAFETY = 6


@dataclass(frozen=True)
class RegionModel:
    z: np.ndarray
    tol: float
    nodes: int
    largest_weight: float
    components: int
    exact: bool  # regions and shared nodes are known to form a forest before the planning
    phases: int  # 0 if no node is shared
    rounds: tuple[PlanningRound, ...] = (plan_block,)
    rounding: float = 0  # if not 0, the bound on that of single precision, which is then used
    rereads_sent = True

    @property
    def local_outputs(self) -> Mapping[str, LocalOutput]:
        return {"local_resolvent": LocalOutput("complex128")}

    def plan(self, shuffle: PlanningShuffle) -> None:
        for function in self.rounds:
            shuffle(function)

    def begin(self, plan: Plan, phase: int, points: np.ndarray, state: Arrays) -> Arrays:
        """Regions that share no node are solved here, once."""
        arrays, width = plan.arrays, len(points)
        foreign = len(plan.receives.slots) + len(arrays["relay_slot"])
        lengths = {
            "sigma": len(arrays["copy_slot"]),
            "messages": len(arrays["first_foreign"]) - 1 + foreign,
            "traces": len(arrays["open"]),
            "local": len(arrays["wanted_column"]),
            "by_group": len(arrays["group_sizes"]),
        }
        single = ("sigma", "messages") if self.rounding else ()
        state = {
            name: aligned_zeros((rows, 2, width), np.float32 if name in single else np.float64)
            for name, rows in lengths.items()
        }
        state["defect"] = np.zeros((1, width))
        # Starting from zero would make every level of a region as sharp as η.
        state["sigma"][:, 1] = -0.5 * np.sqrt(arrays["coupling"])[:, None]
        _add_up_messages(plan, state)
        scratch = {**state, "traces": aligned_zeros((len(arrays["closed"]), 2, width))}
        state["settled"] = _solve(plan, arrays["closed"], self.z[points], scratch)
        state["settled"][[MOVED, WANTED_MOVED]] = 0
        state["settled_groups"] = state["by_group"].copy()
        return state

    def sweep(
        self,
        plan: Plan,
        phase: int,
        points: np.ndarray,
        state: Arrays,
        coefficients: np.ndarray | None,
    ) -> np.ndarray:
        _complete(state)
        if is_delicate(self.z[points], self.largest_weight):
            _add_up_messages(plan, state)  # running sums keep the rounding of their largest term
        before, state["by_group"] = state["by_group"], state["settled_groups"].copy()
        sums = _solve(plan, plan.arrays["open"], self.z[points], state)
        if len(before):
            watch_groups(sums, state["by_group"], before, plan.arrays["group_sizes"])
        if len(plan.arrays["relay_slot"]):
            relays = (read_only(plan.arrays[name]) for name in ("relay_slot", "relay_without"))
            fill_relays(_wiring(plan), *relays, state["messages"])
        return state["settled"] + sums

    def judge(
        self, phase: int, points: np.ndarray, history: np.ndarray, facts: Facts
    ) -> Convergence:
        hopeless = ~np.isfinite(history[-1]).all(axis=0)
        converged = density_has_converged(history, self.tol) | _has_plunged(history, self.tol)
        if self.rounding and len(history) > 1:
            converged |= _is_only_rounding(history[-1], self.rounding)
        return Convergence(converged & ~hopeless, hopeless, residual=residual(history))

    def outputs(self, plan: Plan, points: np.ndarray, state: Arrays) -> Outputs:
        state = state or self.begin(plan, 0, points, state)
        _complete(state)
        real, imag = state["settled"][[REAL, IMAG]] + state["traces"].sum(axis=0)
        sums = np.zeros((SUMS, len(points)))
        if is_delicate(self.z[points], self.largest_weight):
            sums = self._rounding(plan, points, state)
        local = np.empty((len(state["local"]), len(points)), complex)
        local.real, local.imag = state["local"][:, 0], state["local"][:, 1]
        totals = group_totals(state["by_group"], plan.arrays["group_sizes"])
        totals |= {"trace": real + 1j * imag, "rounding": sums.T}
        totals["defect"] = significant(state["defect"][0], self.rounding)
        for component in unpacked(plan.arrays):
            trace, of_groups, of_nodes = resolvents(component, self.z[points])
            totals["trace"] += trace
            if len(of_groups):
                totals["group_resolvent"][:, component["groups"]] += of_groups.T
            local = np.concatenate([local, of_nodes])
        return Outputs(totals, {"local_resolvent": local})

    def conclude(self, points: np.ndarray, totals: Arrays, facts: Facts) -> Arrays:
        exact = form_a_forest(facts["regions"], facts["members"], self.nodes, self.components)
        flags = self._flags(points, totals, exact and not self.rounding)
        return {"resolvent": totals["trace"] / self.nodes} | flags | group_results(totals)

    def _flags(self, points: np.ndarray, totals: Arrays, is_exact: bool) -> Arrays:
        return judge_rounding(totals, self.z[points], self.tol, self.largest_weight, is_exact)

    def _rounding(self, plan: Plan, points: np.ndarray, state: Arrays) -> np.ndarray:
        """The sums of a sweep, where "moved" is what rounding alone does to the densities."""
        regions = np.arange(len(plan.arrays["first_copy"]) - 1)
        trials = []
        for scale in 1.0, OTHER_SCALE:
            trial = {name: array.copy() for name, array in state.items()}
            trial["traces"] = aligned_zeros((len(regions), 2, len(points)))
            sums = _solve(plan, regions, self.z[points], trial, scale)
            trials.append(trial)
        for row, name in (MOVED, "traces"), (WANTED_MOVED, "local"):
            sums[row] = np.abs(trials[0][name][:, 1] - trials[1][name][:, 1]).sum(axis=0)
        return sums


def form_a_forest(regions: float, members: float, nodes: int, components: int) -> bool:
    """Whether the graph that joins each region to its members' nodes has no cycle."""
    return members == nodes + regions - components


def _has_plunged(history: np.ndarray, tol: float) -> np.ndarray:
    """Regions mostly converge so fast that three sweeps show the rate, and bound what is left.

    The trace's last step may be small by chance, so its step before and the regions' own
    movement set a floor under it.
    """
    if len(history) < 3:
        return np.zeros(history.shape[2], bool)
    recent, now = history[-3:], history[-1]
    steps = np.abs(np.diff(recent[:, REAL] + 1j * recent[:, IMAG], axis=0))
    with np.errstate(divide="ignore", invalid="ignore"):
        moved = recent[:, [MOVED, WANTED_MOVED]]
        rate = np.fmax.reduce(moved[1:] / moved[:-1], axis=(0, 1))
        step = np.max([steps[1], rate * steps[0] / 2, now[MOVED] / 10], axis=0)
        lasting = np.maximum(rate, _FASTEST)
        tail = _SAFETY * lasting / (1 - lasting)
        return (
            (rate <= _PLUNGING)
            & (tail * step <= tol * -now[IMAG])
            & (tail * now[WANTED_MOVED] <= tol * -now[WANTED_IMAG])
        )


def _is_only_rounding(sums: np.ndarray, rounding: float) -> np.ndarray:
    """Whether a sweep moved no more than single precision does, which never dies out."""
    share = rounding + 4 * SINGLE_UNIT * abs(sums[REAL]) / np.maximum(-sums[IMAG], 1e-300)
    return (sums[[MOVED, WANTED_MOVED]] <= share * -sums[[IMAG, WANTED_IMAG]]).all(axis=0)


def _complete(state: Arrays) -> None:
    """Add the arrays that a checkpoint from an earlier release lacks."""
    state.setdefault("defect", np.zeros((1, state["local"].shape[2])))
    for name in "by_group", "settled_groups":
        state.setdefault(name, state["local"][:0].copy())


def _add_up_messages(plan: Plan, state: Arrays) -> None:
    add_copies(read_only(plan.arrays["copy_slot"]), state["sigma"], state["messages"])


def _wiring(plan: Plan) -> Wiring:
    return Wiring(*(read_only(plan.arrays[name]) for name in Wiring._fields))


def _solve(
    plan: Plan, regions: np.ndarray, z: np.ndarray, state: Arrays, scale: float = 1.0
) -> np.ndarray:
    """Solve some regions and return a sweep's sums. The state keeps the largest defect so far."""
    dtype = state["sigma"].dtype
    cells = spread_over_lanes(z, lanes_of(dtype), plan.arrays["weights"])
    sums = np.zeros((len(cells), SUMS, lanes_of(dtype)))
    defects = np.zeros((len(cells), 1, lanes_of(dtype)), dtype)
    if len(regions):
        schedule = Schedule(*(read_only(plan.arrays[name]) for name in Schedule._fields))
        sweep_regions(
            schedule,
            _wiring(plan),
            read_only(regions),
            cells,
            scale,
            State(*(state[name] for name in State._fields)),
            new_workspace(schedule, dtype),
            sums,
            defects,
        )
    defect = gather_from_lanes(defects, len(z), plan.arrays["weights"])
    np.maximum(state["defect"], defect, out=state["defect"])
    return gather_from_lanes(sums, len(z), plan.arrays["weights"])
