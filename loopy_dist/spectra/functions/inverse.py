"""The solver for ``(A + t)⁻¹`` and for resistances: regions or elimination at the one point −t.

It serves a matrix that is known to be definite, so the elimination is stable in real arithmetic.
The messages start from Σ = 0, which grounds the graph far away, and rise to the least fixed point.

A Laplacian at ``t = 0`` is singular. Where regions break loops, that far ground remains, and their
diagonal stands for that of the pseudoinverse. A component in which they break none is *grounded*
at one node instead. That changes no resistance, and one linear solve corrects the other entries.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from loopy_dist import rates
from loopy_dist.engine.model import Block, Cost, NodeValues, Plan
from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.stage import Findings, Stage, WholeMatrix
from loopy_dist.engine.workers import raise_if_stopped
from loopy_dist.errors import InputError, RunError
from loopy_dist.graph.matrices import Matrix
from loopy_dist.graph.rows import MemoryRows
from loopy_dist.results.node_errors import DEGREE
from loopy_dist.spectra.functions.entries import Entries
from loopy_dist.spectra.functions.function import SINGULAR_LAPLACIAN
from loopy_dist.spectra.functions.poles import PoleModel
from loopy_dist.spectra.functions.problem import COMPONENT, DIAGONAL, NULL, FunctionProblem
from loopy_dist.spectra.message_passing import NEGLIGIBLE, OTHER_SCALE
from loopy_dist.spectra.problem import GROUND, IS_GROUNDED, PAIRS
from loopy_dist.spectra.regions.cut import LARGEST_IN_TILE, Cutter
from loopy_dist.storage.records import Arrays

_EPSILON = float(np.finfo(float).eps)
_SAFETY = 4  # on the difference between two roundings of the same elimination
_SOLVES_AT_ONCE = 16
_FACTOR_BYTES = 4  # of scipy's factors and their making, over the plan of the same elimination
_BYTES_PER_GROUNDED_ENTRY = 400  # in components that are known to be cheap to eliminate


@dataclass(frozen=True, repr=False, kw_only=True)
class PointModel(PoleModel):
    """Regions at the real point of an inverse, with the job's grounds."""

    def begin(self, plan: Plan, phase: int, points: np.ndarray, state: Arrays) -> Arrays:
        return super().begin(_grounded(plan), phase, points, state)

    def sweep(
        self, plan: Plan, phase: int, points: np.ndarray, state: Arrays, coefficients: Any
    ) -> np.ndarray:
        return super().sweep(_grounded(plan), phase, points, state, coefficients)

    def _first_damping(self, coupling: np.ndarray) -> np.ndarray:
        return np.zeros(len(coupling))


def _grounded(plan: Plan) -> Plan:
    diagonal = plan.arrays.get("grounded_diagonal", plan.arrays["diagonal"])
    return replace(plan, arrays=plan.arrays | {"diagonal": diagonal})


def solve_at_point(
    problem: FunctionProblem, regions: Any, runner: StageRunner, grounding: Arrays
) -> Findings:
    """The solution, by the `RegionModel` ``regions``. `audited_solution` lists its findings."""
    entries, nodes = Entries(problem, runner.selected, runner.by_node), problem.sizes.nodes
    z = -np.array(problem.function.t, complex)
    model = PointModel.like(
        regions, problem, z=z, allowed=np.zeros(1), relative=10 * problem.pole_tol
    )

    def solve(scale: float) -> tuple[Arrays, np.ndarray]:
        """The sweep's results, and the entries of the inverse followed by its mean diagonal."""
        found = runner.sweep(replace(model, scale=scale), 1)
        values = entries.of_resolvent(found["local_resolvent"], 0) if len(entries) else np.zeros(0)
        return found, -np.append(values, found["resolvent"]).real

    # Rounding the diagonal adds a leak of up to ε times each node's strength. The bound on its
    # effect is far too high on a long path or at a weak edge, so a second solve may measure it.
    found, values = solve(1)
    sizes = np.append(entries.with_edges(abs(values[: entries.squares])), abs(values[-1]))
    leak = _EPSILON * nodes * (problem.extent.mean + problem.function.t[0])
    bounds = leak * sizes * (sizes + sizes[-1])
    # The elimination's own check counts where rounding cannot explain it.
    defect = found["defect"][0] * (found["defect"][0] > (bounds / sizes).max())
    if defect > problem.accuracy:
        raise RunError('the elimination failed its own check: use method="kpm"')
    if not (bounds <= NEGLIGIBLE / 10 * sizes).all():
        measured = _SAFETY * (abs(solve(OTHER_SCALE)[1] - values) + _EPSILON * sizes)
        bounds = np.fmin(bounds, measured)
    if problem.solver.is_exact and not (bounds <= sizes / 2).all():
        raise InputError(SINGULAR_LAPLACIAN)
    bounds = np.maximum(bounds, defect * sizes)

    trace, values = nodes * values[-1:], values[:-1]
    if grounding:
        trace -= grounding["means"].sum()
        values += entries.projection(runner.by_node, grounding["image"], grounding["means"])
    flags = {name: found[name] for name in ("converged", "sweeps", "exact")}
    of_trace = {"trace": trace, "moduli": abs(trace), "bound": nodes * bounds[-1:]}
    return Findings(flags | of_trace | {"entries": values[:, None], "floor": bounds[:-1, None]})


# Grounding a Laplacian.


def grounds(matrix: Matrix, by_node: Arrays, is_exact: np.ndarray) -> Arrays:
    """The values by node `GROUND` and `IS_GROUNDED`. Each component's ground is at its largest hub.

    Regions ground the components in which they are exact. The workers cut a graph with tiles, so
    there they ground the trees, and all that are small enough to become a single region.
    """
    component, diagonal = by_node[COMPONENT], by_node[DIAGONAL]
    if matrix.rows.tiles:
        sizes = np.bincount(component)
        is_tree = np.bincount(component, by_node[DEGREE]) == 2 * (sizes - 1)
        is_exact = is_exact | (is_tree | (sizes <= LARGEST_IN_TILE))[component]
    descending = np.argsort(-diagonal, kind="stable")
    hubs = descending[np.unique(component[descending], return_index=True)[1]]
    ground = np.zeros(matrix.size)
    ground[hubs] = np.where(diagonal > 0, diagonal, matrix.largest_entry or 1)[hubs]
    return {GROUND: ground, IS_GROUNDED: is_exact}


def grounding_stage(by_node: Arrays, cost: Cost | None) -> dict[str, Stage]:
    """The stage that finds the "image" and "means" of `Entries.projection`, if any is grounded.

    ``cost`` is that of the solver if it is exact, and so grounds all components.
    """
    lengths = by_node[DEGREE] + 1
    entries = float(lengths.sum(where=by_node[IS_GROUNDED] | bool(cost)))
    if not entries:
        return {}
    needed, seconds = _BYTES_PER_GROUNDED_ENTRY * entries, rates.CUT_SECONDS_PER_EDGE * entries
    if cost:
        needed, seconds = needed + _FACTOR_BYTES * cost.plan_bytes, cost.seconds
    layout = WholeMatrix(partial(_factor, bool(cost)), needed, 0)
    return {"grounding": Stage(_find_image, layout, seconds, "grounding")}


def _factor(grounds_all: bool, block: Block) -> Callable[[np.ndarray], np.ndarray]:
    """On a worker: factor the grounded components. Returns a solver for arrays of all nodes."""
    nodes = np.flatnonzero(block.by_node[IS_GROUNDED] | grounds_all)
    edges, diagonal = block.matrix.take(nodes)
    grounded = edges[:, nodes] + sp.diags_array(diagonal + block.by_node[GROUND][nodes])
    cutter = Cutter(Matrix(MemoryRows(grounded)))
    order = cutter.whole_components(np.full(len(cutter.component_sizes), np.inf))[0].nodes
    try:
        factors = splu(
            grounded[order][:, order].tocsc(), "NATURAL", 0, options={"SymmetricMode": True}
        )
    except RuntimeError:  # a pivot is 0
        raise InputError(SINGULAR_LAPLACIAN) from None

    def solve(vectors: np.ndarray) -> np.ndarray:
        solution = np.zeros(vectors.shape)
        solution[nodes[order]] = factors.solve(vectors[nodes[order]])
        return solution

    return solve


def _find_image(runner: StageRunner) -> Findings:
    (found,) = runner.map(partial(_solve_null, runner.by_node), ["null vectors"])
    return Findings(found)


def _solve_null(by_node: NodeValues, solve: Callable[[np.ndarray], np.ndarray], _: str) -> Arrays:
    image = solve(null := by_node[NULL])
    return {"image": image, "means": np.bincount(by_node[COMPONENT], null * image)}


# Exact resistances between nodes that need not be neighbors. Those are not on the factor's pattern.


def pairs_stage(problem: FunctionProblem, cost: Cost) -> Stage:
    """The stage that gives the solution by one linear solve for each pair."""
    sizes = problem.sizes
    needed = (
        _BYTES_PER_GROUNDED_ENTRY * (sizes.entries + sizes.nodes) + _FACTOR_BYTES * cost.plan_bytes
    )
    layout = WholeMatrix(partial(_factor, True), needed, 32.0 * _SOLVES_AT_ONCE * sizes.nodes)
    return Stage(partial(_find_pairs, problem), layout, problem.solver.seconds, "solution")


def _find_pairs(problem: FunctionProblem, runner: StageRunner, *_: Arrays) -> Findings:
    step = max(_SOLVES_AT_ONCE, int(problem.pairs / max(problem.solver.seconds, 1)))
    shares = [slice(first, first + step) for first in range(0, problem.pairs, step)]
    found = runner.map(partial(_solve_pairs, runner.by_node), shares)
    values, bounds = np.hstack([one["values"] for one in found])[..., None]
    no_trace = dict.fromkeys(("trace", "moduli", "bound"), np.zeros(1))
    return Findings(no_trace | {"entries": values, "floor": bounds})


def _solve_pairs(
    by_node: NodeValues, solve: Callable[[np.ndarray], np.ndarray], share: slice
) -> Arrays:
    """The task: some pairs' resistances, and bounds on their rounding errors."""
    pairs, diagonal, found = by_node[PAIRS][share], by_node[DIAGONAL], []
    for first in range(0, len(pairs), _SOLVES_AT_ONCE):
        raise_if_stopped()
        tails, heads = pairs[first : first + _SOLVES_AT_ONCE].T
        columns = np.arange(len(tails))
        currents = np.zeros((len(diagonal), len(tails)))
        currents[tails, columns], currents[heads, columns] = 1, -1
        potentials = solve(currents)
        leaked = _EPSILON * diagonal @ potentials**2
        found.append([potentials[tails, columns] - potentials[heads, columns], leaked])
    return {"values": np.hstack(found)}
