"""`matrix_function` and its job: the checked arguments, the stages, and the order of those.

`compute_function` and `finish` are the job itself. `FunctionRequest.prepare` makes its stages
beforehand.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from loopy_dist.engine.driver import Driver
from loopy_dist.engine.job import Job, Program, Request, Start
from loopy_dist.engine.launch import execute
from loopy_dist.engine.run_store import Settings
from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.site import RunOptions
from loopy_dist.engine.stage import POINTS, Blocks, Findings, Stage
from loopy_dist.errors import InputError
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import MATRICES, Matrix
from loopy_dist.graph.rows import tiling_of
from loopy_dist.io.reading import graph_argument
from loopy_dist.memory import free_memory
from loopy_dist.reporting import format_bytes
from loopy_dist.results.base import deliver
from loopy_dist.results.node_errors import DEGREE, IS_EXACT, degrees_of
from loopy_dist.spectra import choose
from loopy_dist.spectra.functions.eigenpairs import sum_over_eigenvalues
from loopy_dist.spectra.functions.entries import Entries, edges_of, weights_at
from loopy_dist.spectra.functions.errors import audited_solution, result_of_kpm
from loopy_dist.spectra.functions.function import Function, UsersFunction
from loopy_dist.spectra.functions.inverse import (
    grounding_stage,
    grounds,
    pairs_stage,
    solve_at_point,
)
from loopy_dist.spectra.functions.poles import placeholder_poles, sum_over_poles
from loopy_dist.spectra.functions.problem import (
    DIAGONAL,
    FunctionProblem,
    Solver,
    extent_of,
    has_weights,
    jacobi_for,
    null_vectors,
)
from loopy_dist.spectra.functions.quadrature import EIGENPAIRS
from loopy_dist.spectra.functions.result import MatrixFunction
from loopy_dist.spectra.functions.sampling import KNOWN, known_part
from loopy_dist.spectra.functions.survey import take_survey
from loopy_dist.spectra.krylov.products import BUNDLE, Products
from loopy_dist.spectra.methods import Methods, checked_method
from loopy_dist.spectra.problem import DEFAULT_ACCURACY, GROUND, PAIRS, Problem, Stream, checked_aim
from loopy_dist.spectra.sample import row_norms, rows_or_sample
from loopy_dist.storage.records import Arrays
from loopy_dist.validation import one_of, positive_number, real_grid, whole_number

METHODS = ("auto", "exact", "regions", "kpm")
_FALLBACK = "-exact"  # ends the names of the stages that replace regions
_DEFAULT_T = {"heat": 1.0, "exp": 1.0, "log": 0.0, "inverse": 0.0, "count": None}
_ARRAYS_BY_POINT, _OTHER_ARRAYS = 10, 40  # of the entries' length, that the driver may hold
# The default width of a count's step, over a typical row's norm:
_EXACT_STEP = 1e-8  # for the sparse exact method
_ROUGH_STEP = 0.05  # times the accuracy, for regions and KPM


def matrix_function(
    graph: Any,
    f: str | Callable[[np.ndarray, float], np.ndarray],
    t: Any = None,
    *,
    matrix: str = "adjacency",
    method: str = "auto",
    accuracy: float | None = None,
    eta: float | None = None,
    region_size: int | None = None,
    vectors: int | None = None,
    local: Any = False,
    edges: bool = False,
    max_sweeps: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    client: Any = None,
    blocks: int | None = None,
    store: Any = None,
    storage_options: Mapping[str, Any] | None = None,
) -> MatrixFunction:
    """The trace of a function of a symmetric or Hermitian matrix, and its diagonal if wanted.

    Parameters
    ----------
    graph
        A `Graph`, a path, a networkx graph, or a scipy or numpy matrix.
    f
        Of an eigenvalue λ: "heat" is ``exp(−tλ)``, "exp" ``exp(tλ)``, "log" ``log(λ + t)``,
        "inverse" ``1 / (λ + t)``, and "count" 1 if ``λ < t``. Or a smooth ``f(λ, t)`` of an array
        and a number. At ``t = 0``, "log" and "inverse" leave out a Laplacian's zero eigenvalues.
    t
        A number or a grid. By default 0 for "log" and "inverse", and else 1; "count" needs one.
    matrix
        "adjacency" (the matrix as given), "laplacian" or "normalized-laplacian".
    method
        "auto" aims at ``accuracy`` in the least time. The others are "exact", "regions" and "kpm".
    accuracy
        The relative error to aim at. If left out it is 0.01, and less where that is cheap. A result
        comes with an `AccuracyWarning` if its trace or its average node or edge is further off, or
        a class of degree three times as far.
    eta
        The width of a count's step, ``½ + arctan((t − λ) / eta) / π``. By default it is too narrow
        to matter, unless an eigenvalue lies at ``t``.
    region_size, vectors
        The most nodes in a region; the number of random vectors of KPM. Each implies its method.
    local
        True for the whole diagonal, or the labels of the nodes wanted.
    edges
        Also give the entries of ``f(A)`` on all edges. It implies ``local=True``.
    max_sweeps, seed, progress, client, blocks, store, storage_options
        As in `spectral_density`.

    Raises
    ------
    InputError
        If ``f`` is singular or overflows anywhere between the lowest and the highest eigenvalue.

    Examples
    --------
    The number of spanning trees is the product of the Laplacian's other eigenvalues, over ``n``.

    >>> import networkx as nx, numpy as np, loopy_dist as ld
    >>> found = ld.matrix_function(nx.complete_graph(5), "log", matrix="laplacian")
    >>> round(np.exp(found.trace[0]) / 5)
    125
    """
    return deliver(MatrixFunction, execute(FunctionRequest.from_call(locals())))


class ExactMethodWanted(Exception):
    """Regions have missed the accuracy, and the exact method is the quickest to replace them."""


def compute_function(driver: Driver, **stages: Stage | None) -> None:
    """Compute a matrix function, and again by the exact method if regions fail."""
    try:
        _run_stages(driver, stages, "")
    except ExactMethodWanted:
        _run_stages(driver, stages, _FALLBACK)


def _run_stages(driver: Driver, stages: Mapping[str, Stage | None], suffix: str) -> None:
    """Run the stages of one method, as far as it has them.

    The survey estimates the trace from random vectors, and so learns whether KPM or the solver is
    quicker. The solution is the solver's answer, for which a Laplacian's pseudoinverse may need a
    grounding. The points are the result, made by `finish`.
    """

    def run(name: str, *inputs: Arrays) -> Arrays:
        stage = stages.get(name + suffix)
        return driver.run(stage, *inputs) if stage else {}

    survey = run("survey")
    solution = {} if survey.get("by_kpm") else run("solution", survey, run("grounding"))
    run("points", survey, solution)


def solve(
    problem: FunctionProblem, regions: Any, runner: StageRunner, survey: Arrays, grounding: Arrays
) -> Findings:
    """The solution by the model ``regions``: at an inverse's own point, or else at fitted poles."""
    if problem.jacobi and (problem.solver.is_exact or survey["is_scaled"]):
        return solve_at_point(problem, regions, runner, grounding)
    return sum_over_poles(replace(problem, jacobi=None), regions, runner, survey)


def finish(
    problem: FunctionProblem, runner: StageRunner, survey: Arrays, solution: Arrays
) -> Findings:
    """The last stage: return the solution with its measured errors, or else KPM's result."""
    if not survey.get("is_scaled", True) and not (solution and problem.solver.is_exact):
        problem = replace(problem, jacobi=None)
    if solution and choose.rejects_poles(problem, solution):
        problem = replace(problem, method="kpm", solver=Solver())
        survey = take_survey(problem, runner).totals
    elif solution:
        audited = audited_solution(problem, runner, survey, solution)
        if (method := choose.replacement_of_regions(problem, survey, audited.totals)) is None:
            return audited
        if method == "exact":
            raise ExactMethodWanted
    return result_of_kpm(problem, runner, survey)


@dataclass(frozen=True, kw_only=True)
class FunctionRequest(Request):
    """The arguments of `matrix_function`."""

    kind = "function"
    _finish = staticmethod(finish)  # the function of the last stage

    function: str  # f, or "callable"
    t: list[float]
    matrix: str
    method: str
    seed: int
    accuracy: float | None = None
    eta: float | None = None
    region_size: int | None = None
    vectors: int | None = None
    function_fingerprint: str | None = None  # of a callable
    edges: bool | None = None

    @classmethod
    def from_call(cls, call: Mapping[str, Any]) -> Job:
        f, t, eta = call["f"], call["t"], call["eta"]
        name = "callable" if callable(f) else one_of("f, unless it is a callable,", f, _DEFAULT_T)
        if t is None and (t := _DEFAULT_T.get(name, 1.0)) is None:
            raise InputError("f='count' needs t, the value below which eigenvalues are counted")
        if eta is not None and name != "count":
            raise InputError("eta is the width of the step of f='count': leave it out")
        if not isinstance(edges := call["edges"], bool | np.bool_):
            raise InputError(f"edges must be True or False, not {edges!r}")
        if edges and not isinstance(call["local"], bool | np.bool_ | None):
            raise InputError("edges=True gives all nodes and all edges: leave out local")
        request = cls(
            edges=True if edges else None,
            function=name,
            t=real_grid("t", t).tolist(),
            accuracy=checked_aim(call["accuracy"], 1)[0],
            matrix=one_of("matrix", call["matrix"], MATRICES),
            seed=whole_number("seed", call["seed"], 0),
            eta=None if eta is None else positive_number("eta", eta),
            **checked_method(call, METHODS),
        )
        graph, code = graph_argument(call["graph"]), None
        matrix = Matrix(rows_of_graph(graph), request.matrix)
        matrix.check()
        matrix.note_conventions()
        check_range(matrix)
        if callable(f):
            code = UsersFunction(f, request.t, _eigenvalues_at_all_scales(matrix), call["store"])
            request = replace(request, function_fingerprint=code.digest)
        options = RunOptions.of({**call, "local": True} if edges else call)
        return Job(request, graph, options, code=code)

    def prepare(self, job: Job, start: Start) -> Program:
        matrix, stored = Matrix(rows_of_graph(job.graph), self.matrix), start.settings
        if stored and start.results_of(POINTS) is not None:
            return Program(stored, matrix)
        pairs, has_edges = self._pairs(job, matrix)
        problem, methods = self._problem(job, matrix, start, len(pairs), has_edges)
        settings = stored or self._settings(problem, methods)

        # The solver is a spectral method. `_solver_stages` reuses its layout and its forecast.
        of_spectrum, solver = choose.solver_for_function(problem, methods, settings)
        problem = replace(
            problem,
            function=replace(problem.function, eta=settings.get("eta", 0)),
            margin=settings.get("margin", 0),
            method=settings["method"],
            solver=solver,
        )
        by_node = _values_by_node(problem, methods, settings.get("region_size"), pairs)

        fallback = {}
        if "second" in settings:
            stage, solver = choose.solver_for_function(
                problem, methods, settings | {"rival": "exact"}
            )
            exact = replace(problem, method="exact", solver=solver)
            fallback = _as_fallback(self._stages(exact, stage, methods.products, by_node))
            if all(start.fits(one.layout) for one in fallback.values()):
                problem = replace(problem, exact_seconds=solver.seconds)
            else:
                fallback = {}
        stages = self._stages(problem, of_spectrum, methods.products, by_node) | fallback
        in_words = problem.method
        if problem.method == "auto":
            in_words = f"{settings['rival']}, or kpm if its first vectors show that it is quicker"
        return Program(settings, matrix, stages, compute_function, by_node, in_words)

    def _stages(
        self,
        problem: FunctionProblem,
        of_spectrum: Stage | None,
        products: Products,
        by_node: Arrays,
    ) -> dict[str, Stage]:
        """The stages that the problem's method needs, by their names in `_run_stages`."""
        stages, vector_bytes = {}, 8.0 * problem.sizes.parts * problem.sizes.nodes
        if problem.method == "auto" or problem.solver_needs_survey:
            # Its tasks have room for four arrays of eigenvectors.
            layout = products.layout(4 * EIGENPAIRS * vector_bytes, depth=EIGENPAIRS)
            seconds = problem.seconds(2 * BUNDLE, problem.usual_steps)
            stages["survey"] = Stage(partial(take_survey, problem), layout, seconds, "survey-trace")
        if of_spectrum:
            stages |= _solver_stages(problem, of_spectrum, by_node)
        # Its tasks have room for six bundles of vectors, and for samples of all entries.
        task_bytes = 6 * BUNDLE * vector_bytes + 48 * problem.entries
        layout = products.layout(task_bytes, depth=2 * BUNDLE if problem.entries > BUNDLE else 1)
        stages["points"] = Stage(partial(self._finish, problem), layout, _finish_seconds(problem))
        return {
            name: replace(stage, has_nodes=True, edge_rows=problem.edge_rows)
            for name, stage in stages.items()
        }

    def _pairs(self, job: Job, matrix: Matrix) -> tuple[np.ndarray, bool]:
        """The wanted pairs of rows, and whether they are all the edges."""
        if not self.edges:
            return np.zeros((0, 2), np.int32), False
        admit_entries(matrix.parts * matrix.rows.statistics.edges, len(self.t), "edges")
        return edges_of(matrix), True

    def _problem(
        self, job: Job, matrix: Matrix, start: Start, pairs: int, has_edges: bool
    ) -> tuple[FunctionProblem, Methods]:
        """The problem, with its method still open, and the methods that can find its resolvents."""
        function = Function(
            self.function, tuple(self.t), self.matrix != "adjacency", job.code, self.eta is not None
        )
        extent, accuracy = extent_of(matrix), self.accuracy or DEFAULT_ACCURACY
        if extent.zeros or (self.matrix == "adjacency" and matrix.has_zero_row_sums):
            function.check_at_zero()
        jacobi, is_resistance = jacobi_for(function, matrix, extent), self.kind == "resistance"
        resolvents = Problem(
            matrix,
            placeholder_poles(function, extent)[: 1 if jacobi else None],
            tol=1e-3,
            seed=self.seed,
            selected=start.selected,
            accuracy=accuracy,
            on_edges="" if not has_edges else "resistances" if is_resistance else "entries",
            is_real=jacobi is not None,
        )
        wanted = 0 if is_resistance else resolvents.wanted
        admit_entries(wanted, len(self.t), "nodes")
        methods = Methods(resolvents, start.fits, is_plain=True)
        problem = FunctionProblem(
            function,
            extent,
            methods.products.sizes,
            wanted,
            resolvents.entropy(Stream.METHOD),
            self.vectors,
            accuracy,
            has_aim=self.accuracy is not None,
            is_default=self.method == "auto",
            max_sweeps=start.max_sweeps,
            pairs=pairs,
            has_edges=has_edges,
            is_resistance=is_resistance,
            jacobi=jacobi,
        )
        return problem, methods

    def _settings(self, problem: FunctionProblem, methods: Methods) -> Settings:
        """The arguments, with the default's choice of method and what it depends on."""
        settings, matrix = self.arguments | {"points": len(self.t)}, methods.problem.matrix
        if problem.function.is_sharp_count:
            # A typical row's norm is the scale of the spectrum's structure.
            norms = row_norms(rows_or_sample(matrix))
            scale = float(np.median(norms[norms > 0])) if norms.any() else problem.extent.radius
            settings |= {
                "margin": _EXACT_STEP * scale,
                "eta": _ROUGH_STEP * problem.accuracy * scale,
            }
        if problem.is_default:
            settings |= choose.choose_for_function(problem, methods)
        if has_weights(rows := matrix.rows):
            settings["weighted"] = True
        if rows.tiles and settings.get("rival", settings["method"]) == "regions":
            settings["tiling"] = tiling_of(rows)
        return settings


def check_range(matrix: Matrix) -> None:
    """Refuse a matrix whose entries could overflow or underflow on the way."""
    if matrix.largest_entry and not 1e-60 < matrix.largest_entry < 1e60:
        raise InputError("the largest entry must lie between 1e-60 and 1e+60: scale the matrix")


def admit_entries(count: int, points: int, noun: str) -> None:
    """Refuse so many entries at each of the points, if the driver has no memory to work on them."""
    needed = 8.0 * count * (_ARRAYS_BY_POINT * points + _OTHER_ARRAYS)
    if needed > (room := free_memory()):
        cure = (
            "name fewer nodes in local" if noun == "nodes" else "ask only for some nodes or pairs"
        )
        raise InputError(
            f"the results for {count:,} {noun} would take {format_bytes(8.0 * count * points)}, "
            f"and {format_bytes(needed)} while they are computed, where {format_bytes(room)} of "
            f"memory is free: {cure}" + (", or take fewer points" if points > 1 else "")
        )


def _values_by_node(
    problem: FunctionProblem, methods: Methods, region_size: int | None, pairs: np.ndarray
) -> Arrays:
    """What the stages need to know about the graph, since the driver does not hold it."""
    matrix, solver = methods.problem.matrix, problem.solver
    by_node = null_vectors(matrix) if problem.extent.zeros else {}
    is_grounded = problem.jacobi and problem.omits_zeros and problem.method != "kpm"
    if not (problem.entries or is_grounded):
        return by_node
    by_node[DEGREE], is_exact = degrees_of(matrix.rows), np.full(matrix.size, solver.is_exact)
    if problem.pairs:
        by_node[PAIRS] = pairs
    if problem.method != "kpm" and not solver.is_exact:
        by_node[IS_EXACT] = is_exact = methods.regions(region_size).exact_nodes()
    if problem.jacobi:
        diagonal = np.concatenate([*matrix.diagonal_in_pieces()]) + problem.jacobi.t
        by_node[DIAGONAL] = diagonal
        entries = Entries(problem, methods.problem.selected, by_node)
        by_node[KNOWN] = known_part(
            entries, weights_at(matrix, pairs), diagonal, problem.jacobi.least
        )
        if is_grounded and not solver.is_dense:
            by_node |= grounds(matrix, by_node, is_exact)
    return by_node


def _solver_stages(
    problem: FunctionProblem, of_spectrum: Stage, by_node: Arrays
) -> dict[str, Stage]:
    """The stage that finds the solution, after any grounding.

    It runs in every call, since max_sweeps may have risen. Its sweeps remember their results.
    """
    layout, compute, stages = of_spectrum.layout, partial(sum_over_eigenvalues, problem), {}
    if isinstance(layout, Blocks):
        if problem.pairs and not problem.has_edges:
            return {"solution": pairs_stage(problem, layout.cost)}
        compute = partial(solve, problem, layout.model)
        if GROUND in by_node and not problem.is_resistance:
            stages = grounding_stage(by_node, layout.cost if problem.solver.is_exact else None)
    solution = Stage(compute, layout, of_spectrum.seconds, "solution", is_outdated=True)
    return stages | {"solution": solution}


def _finish_seconds(problem: FunctionProblem) -> float:
    """The forecast for the last stage: KPM's single solves, or the repair of regions."""
    if problem.method == "kpm":
        return problem.seconds(problem.entries, problem.usual_steps)
    if problem.solver.is_exact or not problem.entries:
        return 0
    return choose.repair_seconds(problem, problem.usual_steps) / (3 if problem.jacobi else 1)


def _as_fallback(stages: dict[str, Stage]) -> dict[str, Stage]:
    """Give stages names of their own. They are unlikely to run, and add nothing to the forecast."""
    return {
        name + _FALLBACK: replace(one, name=name if name == POINTS else name + _FALLBACK, seconds=0)
        for name, one in stages.items()
    }


def _eigenvalues_at_all_scales(matrix: Matrix) -> np.ndarray:
    """Values of λ within the spectrum's bounds, at which a callable's fingerprint samples it."""
    extent = extent_of(matrix)
    sizes = extent.radius * np.geomspace(1e-9, 1, 400)
    return np.r_[-sizes, sizes, extent.mean - sizes, extent.mean + sizes].clip(*extent[:2])
