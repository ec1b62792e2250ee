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
from loopy_dist.engine.sizing import admit_held_outputs
from loopy_dist.engine.stage import POINTS, Findings, Stage, WholeMatrix
from loopy_dist.errors import InputError
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import MATRICES, Matrix
from loopy_dist.graph.rows import tiling_of
from loopy_dist.io.reading import graph_argument
from loopy_dist.results.base import deliver
from loopy_dist.spectra import choose
from loopy_dist.spectra.functions.eigenpairs import sum_over_eigenvalues
from loopy_dist.spectra.functions.errors import audited_solution, result_of_kpm
from loopy_dist.spectra.functions.function import Function, UsersFunction
from loopy_dist.spectra.functions.poles import placeholder_poles, sum_over_poles
from loopy_dist.spectra.functions.problem import (
    USUAL_STEPS,
    FunctionProblem,
    Solver,
    extent_of,
    has_weights,
    null_vectors,
    tightest_extent,
)
from loopy_dist.spectra.functions.quadrature import PAIRS
from loopy_dist.spectra.functions.result import MatrixFunction
from loopy_dist.spectra.functions.survey import take_survey
from loopy_dist.spectra.krylov.products import BUNDLE, Products
from loopy_dist.spectra.methods import Methods, checked_method
from loopy_dist.spectra.problem import DEFAULT_ACCURACY, Problem, Stream, checked_aim
from loopy_dist.spectra.sample import row_norms, rows_or_sample
from loopy_dist.storage.records import Arrays
from loopy_dist.validation import one_of, positive_number, real_grid, whole_number

_METHODS = ("auto", "exact", "regions", "kpm")
_DEFAULT_T = {"heat": 1.0, "exp": 1.0, "log": 0.0, "inverse": 0.0, "count": None}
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
        whose ``.error`` or ``.diagonal_error`` is larger comes with an `AccuracyWarning`.
    eta
        The width of a count's step, ``½ + arctan((t − λ) / eta) / π``. By default it is too narrow
        to matter, unless an eigenvalue lies at ``t``.
    region_size, vectors
        The most nodes in a region; the number of random vectors of KPM. Each implies its method.
    local
        True for the whole diagonal, or the labels of the nodes wanted.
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


def compute_function(
    driver: Driver, points: Stage, survey: Stage | None = None, solution: Stage | None = None
) -> None:
    """Compute a matrix function. A stage is None if the job does not need it.

    The survey estimates the trace from random vectors, and so learns whether KPM or the solver is
    quicker. The solution is the solver's answer. The points are the result, made by `finish`.
    """
    surveyed = driver.run(survey) if survey else {}
    solved = driver.run(solution, surveyed) if solution and not surveyed.get("by_kpm") else {}
    driver.run(points, surveyed, solved)


def finish(
    problem: FunctionProblem, runner: StageRunner, survey: Arrays, solution: Arrays
) -> Findings:
    """The last stage: return the solution with its measured errors, or else KPM's result."""
    if solution and choose.rejects_poles(problem, solution):
        problem = replace(problem, method="kpm", solver=Solver())
        survey = take_survey(problem, runner).totals
    elif solution:
        audited = audited_solution(problem, runner, survey, solution)
        if not choose.rejects_regions(problem, survey, audited.totals):
            return audited
    return result_of_kpm(problem, runner, survey)


@dataclass(frozen=True, kw_only=True)
class FunctionRequest(Request):
    """The arguments of `matrix_function`."""

    kind = "function"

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

    @classmethod
    def from_call(cls, call: Mapping[str, Any]) -> Job:
        f, t, eta = call["f"], call["t"], call["eta"]
        name = "callable" if callable(f) else one_of("f, unless it is a callable,", f, _DEFAULT_T)
        if t is None and (t := _DEFAULT_T.get(name, 1.0)) is None:
            raise InputError("f='count' needs t, the value below which eigenvalues are counted")
        if eta is not None and name != "count":
            raise InputError("eta is the width of the step of f='count': leave it out")
        request = cls(
            function=name,
            t=real_grid("t", t).tolist(),
            accuracy=checked_aim(call["accuracy"], 1)[0],
            matrix=one_of("matrix", call["matrix"], MATRICES),
            seed=whole_number("seed", call["seed"], 0),
            eta=None if eta is None else positive_number("eta", eta),
            **checked_method(call, _METHODS),
        )
        graph, code = graph_argument(call["graph"]), None
        matrix = Matrix(rows_of_graph(graph), request.matrix)
        matrix.check()
        matrix.note_conventions()
        if matrix.largest_entry and not 1e-60 < matrix.largest_entry < 1e60:
            raise InputError("the largest entry must lie between 1e-60 and 1e+60: scale the matrix")
        if callable(f):
            code = UsersFunction(f, request.t, _eigenvalues_at_all_scales(matrix), call["store"])
            request = replace(request, function_fingerprint=code.digest)
        return Job(request, graph, RunOptions.of(call), code=code)

    def prepare(self, job: Job, start: Start) -> Program:
        matrix, stored = Matrix(rows_of_graph(job.graph), self.matrix), start.settings
        if stored and start.results_of(POINTS) is not None:
            return Program(stored, matrix)
        problem, methods = self._problem(job, matrix, start)
        settings = stored or self._settings(problem, methods)

        # The solver is a spectral method. `_solution_stage` reuses its layout and its forecast.
        stage, solver = choose.solver_for_function(problem, methods, settings)
        if problem.function.is_sharp_count and not stored:
            settings |= _step_widths(matrix, problem.accuracy, settings["method"], solver)
        function = replace(problem.function, eta=settings.get("eta", 0))
        problem = replace(problem, function=function, method=settings["method"], solver=solver)

        stages = {}
        if problem.method == "auto" or not solver.is_dense:
            stages["survey"] = _survey_stage(problem, methods.products)
        if stage:
            margin = settings.get("margin", 0)
            stages["solution"] = _solution_stage(problem, stage, margin, start.max_sweeps)
        stages["points"] = _points_stage(problem, methods.products)
        by_node = null_vectors(matrix) if problem.extent.zeros else {}
        return Program(settings, matrix, stages, compute_function, by_node)

    def _problem(self, job: Job, matrix: Matrix, start: Start) -> tuple[FunctionProblem, Methods]:
        """The problem, with its method still open, and the methods that can find its resolvents."""
        function = Function(
            self.function, tuple(self.t), self.matrix != "adjacency", job.code, self.eta is not None
        )
        extent, accuracy = tightest_extent(matrix), self.accuracy or DEFAULT_ACCURACY
        if extent.zeros or (self.matrix == "adjacency" and matrix.has_zero_row_sums):
            function.check_at_zero()
        z = placeholder_poles(function, extent)
        resolvents = Problem(matrix, z, 1e-3, self.seed, start.selected, accuracy)
        admit_held_outputs(8.0 * resolvents.wanted * len(self.t))
        methods = Methods(resolvents, start.fits)
        problem = FunctionProblem(
            function,
            extent,
            methods.products.sizes,
            resolvents.wanted,
            resolvents.entropy(Stream.METHOD),
            self.vectors,
            accuracy,
            has_aim=self.accuracy is not None,
            is_default=self.method == "auto",
        )
        return problem, methods

    def _settings(self, problem: FunctionProblem, methods: Methods) -> Settings:
        """The arguments, with the default's choice of method and what it depends on."""
        settings, rows = self.arguments | {"points": len(self.t)}, methods.problem.matrix.rows
        if problem.is_default:
            settings |= choose.choose_for_function(problem, methods)
        if has_weights(rows):
            settings["weighted"] = True
        if rows.tiles and settings.get("rival", settings["method"]) == "regions":
            settings["tiling"] = tiling_of(rows)
        return settings


def _survey_stage(problem: FunctionProblem, products: Products) -> Stage:
    """The stage that estimates the trace from random vectors and extreme eigenpairs."""
    vector_bytes = 8.0 * problem.sizes.parts * problem.sizes.nodes
    layout = products.layout(4 * PAIRS * vector_bytes, depth=PAIRS)  # four arrays of eigenvectors
    seconds = problem.seconds(2 * BUNDLE, USUAL_STEPS)
    return Stage(partial(take_survey, problem), layout, seconds, "survey-trace", has_nodes=True)


def _solution_stage(
    problem: FunctionProblem, of_spectrum: Stage, margin: float, max_sweeps: int
) -> Stage:
    """The stage that sums f over eigenvalues, or resolvents over the poles of a fit to f.

    It runs in every call, since max_sweeps may have risen. Its sweeps remember their results.
    """
    layout, compute = of_spectrum.layout, partial(sum_over_eigenvalues, problem)
    if not isinstance(layout, WholeMatrix):
        compute = partial(sum_over_poles, problem, layout.model, margin, max_sweeps)
    return Stage(compute, layout, of_spectrum.seconds, "solution", has_nodes=True, is_outdated=True)


def _points_stage(problem: FunctionProblem, products: Products) -> Stage:
    """The stage that gives the result and its errors, from the solver's answer or by KPM.

    Its tasks have room for five bundles of vectors.
    """
    vector_bytes = 8.0 * problem.sizes.parts * problem.sizes.nodes
    seconds = problem.seconds(problem.wanted if problem.method == "kpm" else 0, USUAL_STEPS)
    return Stage(partial(finish, problem), products.layout(5 * BUNDLE * vector_bytes), seconds)


def _step_widths(matrix: Matrix, accuracy: float, method: str, solver: Solver) -> Settings:
    """The default widths of a count's step: "margin" for an exact solver, and "eta" for others.

    They are fractions of a typical row's norm, which is the scale of the spectrum's structure.
    """
    norms = row_norms(rows_or_sample(matrix))
    scale = float(np.median(norms[norms > 0])) if norms.any() else tightest_extent(matrix).radius
    widths = {}
    if solver.is_exact:
        widths["margin"] = 0.0 if solver.is_dense else _EXACT_STEP * scale
    if method == "auto" or not solver.is_exact:
        widths["eta"] = _ROUGH_STEP * accuracy * scale
    return widths


def _eigenvalues_at_all_scales(matrix: Matrix) -> np.ndarray:
    """Values of λ within the spectrum's bounds, at which a callable's fingerprint samples it."""
    extent = extent_of(matrix)
    sizes = extent.radius * np.geomspace(1e-9, 1, 400)
    return np.r_[-sizes, sizes, extent.mean - sizes, extent.mean + sizes].clip(*extent[:2])
