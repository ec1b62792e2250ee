"""A matrix function's stages, and the choice of the method that KPM is weighed against."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from loopy_dist.engine import job as jobs
from loopy_dist.engine.driver import Driver
from loopy_dist.engine.job import Job, Program, Start
from loopy_dist.engine.run_store import Settings
from loopy_dist.engine.site import RunOptions
from loopy_dist.engine.sizing import admit_held_outputs
from loopy_dist.engine.stage import POINTS, Blocks, Stage, WholeMatrix
from loopy_dist.errors import InputError
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import MATRICES, Matrix, MatrixRows
from loopy_dist.graph.rows import tiling_of
from loopy_dist.io.reading import graph_argument
from loopy_dist.spectra.eigenvalues import dense_cost, dense_stage
from loopy_dist.spectra.exact import ExactAnalysis
from loopy_dist.spectra.functions.dense import sum_over_eigenvalues
from loopy_dist.spectra.functions.extent import (
    Extent,
    extent_of,
    has_weights,
    null_vectors,
    within_discs,
)
from loopy_dist.spectra.functions.finish import finish
from loopy_dist.spectra.functions.function import Function, UsersFunction
from loopy_dist.spectra.functions.levels import CLEAR, NearLevels
from loopy_dist.spectra.functions.poles import sum_over_poles
from loopy_dist.spectra.functions.quadrature import PAIRS
from loopy_dist.spectra.functions.request import SOLUTION, SURVEY, USUAL_STEPS, Request
from loopy_dist.spectra.functions.survey import survey
from loopy_dist.spectra.methods import Methods, checked_method
from loopy_dist.spectra.problem import Problem, Stream, checked_aim
from loopy_dist.spectra.sample import may_be_loaded, row_norms, rows_or_sample
from loopy_dist.storage.records import Arrays
from loopy_dist.validation import one_of, positive_number, real_grid, whole_number

_POLES, _POLES_PER_DECADE = 24, 5  # a forecast for all t together
_STEP_POLES = 46  # for each t of a count
_CHEAP, _CHEAP_WITH_AIM = 1.0, 0.1  # seconds within which the exact answer is always taken
_POLES_OVERHEAD = 0.5  # seconds for the survey and the fit, within which dense eigenvalues win
_WITHOUT_POLES = 60.0  # the same for a function that oscillates
_INSTANT_FOR_NODES = 60.0  # seconds within which the exact diagonal is taken before that of regions
_FEW_NODES = 256  # that are solved one by one without a look at the regions
_EXACT_STEP = 1e-8  # a count's default eta, over a row's length
_ROUGH_STEP = 0.05  # the same for other methods, times the accuracy
_METHODS = ("auto", "exact", "regions", "kpm")
_DEFAULT_T = {"heat": 1.0, "exp": 1.0, "log": 0.0, "inverse": 0.0, "count": None}
_SCALES = 1e-60, 1e60


def compute_function(
    driver: Driver, survey: Stage | None, solution: Stage | None, points: Stage
) -> None:
    """Compute a matrix function: survey it by random vectors, solve it, and measure the errors."""
    surveyed = driver.run(survey) if survey else {"by_poles": np.array(True)}
    solved: Arrays = {}
    if solution and surveyed["by_poles"]:
        solved = driver.run(solution, surveyed)
    driver.run(points, surveyed, solved)


@dataclass(frozen=True, kw_only=True)
class FunctionRequest(jobs.Request):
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
        f, t, eta, matrix = call["f"], call["t"], call["eta"], call["matrix"]
        name = "callable" if callable(f) else one_of("f, unless it is a callable,", f, _DEFAULT_T)
        if t is None and (t := _DEFAULT_T.get(name, 1.0)) is None:
            raise InputError("f='count' needs t, the value below which eigenvalues are counted")
        if eta is not None and name != "count":
            raise InputError("eta is the width of the step of f='count': leave it out")
        grid, accuracy = real_grid("t", t), checked_aim(call["accuracy"], 1)[0]
        arguments: Settings = {
            "function": name,
            "t": grid.tolist(),
            "matrix": one_of("matrix", matrix, MATRICES),
            "seed": whole_number("seed", call["seed"], 0),
            **({} if accuracy is None else {"accuracy": accuracy}),
            **({} if eta is None else {"eta": positive_number("eta", eta)}),
            **checked_method(call, _METHODS),
        }
        graph = graph_argument(call["graph"])
        operator = Matrix(rows_of_graph(graph), matrix)
        operator.check()
        operator.note_conventions()
        if operator.largest_entry and not _SCALES[0] < operator.largest_entry < _SCALES[1]:
            raise InputError(
                "the largest entry must lie between {:g} and {:g}: scale the matrix".format(
                    *_SCALES
                )
            )
        code = None
        if callable(f):
            code = UsersFunction(f, grid, _probes(extent_of(operator)), call["store"])
            arguments["function_fingerprint"] = code.digest
        return Job(cls(**arguments), graph, RunOptions.of(call), code=code)

    def prepare(self, job: Job, start: Start) -> Program:
        matrix, stored = Matrix(rows_of_graph(job.graph), self.matrix), start.settings
        if stored and start.results_of(POINTS) is not None:
            return Program(stored, matrix)
        extent = extent_of(matrix)
        function = Function(self.function, tuple(self.t), 0, self.matrix != "adjacency", job.code)
        if self.matrix == "adjacency" and matrix.has_zero_row_sums:
            function.check_between(0, 0)
        elif extent.zeros:
            counted = tuple(t for t in function.t if t or not function.skips_zeros)
            replace(function, t=counted).check_between(0, 0)
        plan = Stages(matrix, function, within_discs(extent, matrix), self.arguments, start)
        settings = stored or self.arguments | {"points": len(self.t)} | plan.resolve()
        stages = plan.stages(settings, start.max_sweeps)
        by_node = null_vectors(matrix) if extent.zeros else {}
        return Program(settings, matrix, stages, compute_function, by_node)


def _probes(extent: Extent) -> np.ndarray:
    """Values of λ at every scale that the spectrum may have."""
    sizes = extent.radius * np.geomspace(1e-9, 1, 400)
    return np.r_[-sizes, sizes, extent.mean - sizes, extent.mean + sizes].clip(*extent[:2])


class Stages:
    def __init__(
        self, matrix: Matrix, function: Function, extent: Extent, arguments: Settings, start: Start
    ) -> None:
        self._matrix, self._function, self._extent = matrix, function, extent
        self._arguments, self._start = arguments, start
        self._accuracy = arguments.get("accuracy", Problem.accuracy)
        self._wanted = 0 if start.selected is None else len(start.selected)
        admit_held_outputs(8.0 * self._wanted * len(function.t))
        poles = _POLES + _POLES_PER_DECADE * int(
            np.ptp(np.log10([abs(t) for t in function.t if t] or 1))
        )
        poles = _STEP_POLES * len(function.t) if function.name == "count" else poles
        z = np.full(poles, 1j * extent.radius)  # only their number matters
        self._problem = Problem(matrix, z, 1e-3, arguments["seed"], start.selected, self._accuracy)
        self._methods = Methods(self._problem, start.fits)
        self._sizes = self._methods.products.sizes

    def resolve(self) -> Settings:
        """The "method", perhaps a "rival" if that stays "auto", and a count's "eta" or "margin"."""
        method = self._arguments["method"]
        settings = self._choose() if method == "auto" else {"method": method}
        if has_weights(self._matrix.rows):
            settings["weighted"] = True
        by_poles = settings.get("rival", settings["method"])
        work = self._work(by_poles) if by_poles in ("exact", "regions") else None
        if by_poles == "regions" and self._matrix.rows.tiles:
            settings["tiling"] = tiling_of(self._matrix.rows)
        if self._function.name == "count" and "eta" not in self._arguments:
            is_exact = work is not None and _is_exact(work)
            if work is not None and is_exact:
                settings["margin"] = (
                    _EXACT_STEP * self._row_length * isinstance(work.layout, Blocks)
                )
            if not is_exact or settings["method"] == "auto":
                settings["eta"] = _ROUGH_STEP * self._accuracy * self._row_length
        return settings

    def stages(self, settings: Settings, max_sweeps: int) -> dict[str, Stage | None]:
        method = settings["method"]
        rival = settings.get("rival", method if method in ("exact", "regions") else None)
        if rival == "regions" and settings.get("tiling") != tiling_of(self._matrix.rows):
            raise InputError(
                "the store's run began on this graph with other tiles, and so with other "
                "regions: give it the saved graph that it had, or choose another store"
            )
        work = self._work(rival) if rival else None
        has_tails, margin = "eta" in self._arguments, settings.get("margin", 0.0)
        sharp = replace(self._function, has_tails=has_tails)
        if "margin" in settings:  # so that an eigenvalue at t is not counted
            sharp = replace(sharp, eta=margin, t=tuple(t - CLEAR * margin for t in sharp.t))
        rough = replace(self._function, eta=settings.get("eta", 0), has_tails=has_tails)
        function = rough if "eta" in settings else sharp
        is_dense = work is not None and isinstance(work.layout, WholeMatrix)
        request = Request(
            function,
            self._extent,
            self._sizes,
            self._problem.entropy(Stream.METHOD),
            self._accuracy,
            "accuracy" in settings,
            method,
            rival,
            0.0 if work is None else work.seconds,
            work is not None and _is_exact(work),
            is_dense,
            settings.get("vectors"),
            self._arguments["method"] == "auto",
        )
        stages: dict[str, Stage | None] = {"survey": None, "solution": None}
        if method == "auto" or not is_dense:
            stages["survey"] = self._of_products(SURVEY, partial(survey, request), request)
        if work is not None:
            by_poles = replace(request, function=sharp) if "margin" in settings else request
            near = NearLevels(sharp, self._function.t, self._extent.zeros) if margin else None
            solution = self._solution(work, by_poles, near, max_sweeps)
            # Its sweeps remember their own results, and max_sweeps may have changed.
            stages["solution"] = replace(solution, name=SOLUTION, has_nodes=True, is_outdated=True)
        steps = function, sharp if "margin" in settings else function
        compute = partial(finish, request, [self._zero_shortfall(one) for one in steps])
        return stages | {"points": self._of_products(POINTS, compute, request)}

    def _zero_shortfall(self, step: Function) -> np.ndarray:
        """What a count's default step misses of the eigenvalue 0, which a Laplacian has exactly."""
        if not step.is_sharp_count or not self._extent.zeros:
            return np.zeros(len(step.t))
        return (np.array(self._function.t) > 0) - step([0])[0]

    def _choose(self) -> Settings:
        """Only the survey can tell what KPM will cost, so the last word may be left to it."""
        nodes, wanted = self._matrix.size, self._wanted
        cheap = _CHEAP_WITH_AIM if "accuracy" in self._arguments else _CHEAP
        if self._exact_seconds(cheap) <= cheap:
            return {"method": "exact", "reason": "the exact answer is cheap"}
        if self._oscillates and self._small_dense and self._start.fits(self._small_dense):
            return {"method": "exact", "reason": "f oscillates, which makes other methods slow"}
        bundle = USUAL_STEPS * self._sizes.product_seconds
        by_kpm = bundle / 8 * (wanted + min(nodes, 100 / (nodes * self._accuracy**2)))
        if wanted > _FEW_NODES and self._exact_seconds(_INSTANT_FOR_NODES) <= min(
            by_kpm, _INSTANT_FOR_NODES
        ):
            return {"method": "exact", "reason": "the exact answer is cheap"}
        is_strict = self._accuracy < 1e-4  # regions would hardly pass
        limit = max(_INSTANT_FOR_NODES, by_kpm if is_strict or wanted <= _FEW_NODES else 0)
        if self._exact_seconds(limit) <= limit:
            return {"method": "auto", "rival": "exact"}
        if wanted > _FEW_NODES and self._start.fits(self._methods.regions().cost):
            return {"method": "auto", "rival": "regions"}
        return {"method": "kpm", "reason": "other methods would take far longer"}

    def _exact_seconds(self, limit: float) -> float:
        """Infinite if they exceed the limit, or the method does not fit."""
        if not may_be_loaded(self._matrix):
            return np.inf
        cost = self._small_dense or ExactAnalysis(self._problem, self._methods.cutter).cost(limit)
        return cost.seconds * len(self._problem.z) if cost and self._start.fits(cost) else np.inf

    @cached_property
    def _small_dense(self) -> Any:
        """The cost of dense eigenvalues, if poles would be slower to get started, or would fail."""
        if not may_be_loaded(self._matrix):
            return None
        cost = dense_cost(self._problem, np.bincount(self._methods.cutter.component))
        limit = _WITHOUT_POLES if self._oscillates else _POLES_OVERHEAD
        return cost if cost.seconds * len(self._problem.z) <= limit else None

    @cached_property
    def _oscillates(self) -> bool:
        return self._function.oscillates_between(self._extent.low, self._extent.high)

    def _work(self, method: str) -> Stage:
        size = self._arguments.get("region_size")
        if self._small_dense and (method == "exact" or not self._matrix.rows.statistics.edges):
            return dense_stage(self._problem, self._small_dense)
        if method == "regions":
            return self._methods.regions(size).stage()
        return ExactAnalysis(self._problem, self._methods.cutter).stage()

    @property
    def _row_length(self) -> float:
        """A typical row's, without its diagonal entry: the scale of the spectrum's structure."""
        edges = rows_or_sample(self._matrix).edges
        lengths = row_norms(MatrixRows(edges, np.zeros(edges.shape[0])))
        return float(np.median(lengths[lengths > 0])) if edges.nnz else self._extent.radius

    def _solution(
        self, work: Stage, request: Request, near: NearLevels | None, max_sweeps: int
    ) -> Stage:
        if isinstance(work.layout, WholeMatrix):
            return replace(work, compute=partial(sum_over_eigenvalues, request))
        model: Any = work.layout.model
        compute = partial(sum_over_poles, request, near, model, max_sweeps)
        return Stage(compute, work.layout, work.seconds)

    def _of_products(self, name: str, compute: Any, request: Request) -> Stage:
        """A stage of products with the matrix: whole on each worker if it fits, else in blocks."""
        sizes, is_survey = self._sizes, name == SURVEY
        vectors = 16 if is_survey else self._wanted * (request.method == "kpm")
        seconds = request.seconds(vectors, USUAL_STEPS)
        task_bytes = 8.0 * sizes.parts * sizes.nodes * (4 * PAIRS if is_survey else 40)
        layout = self._methods.products.layout(task_bytes, depth=PAIRS if is_survey else 1)
        return Stage(compute, layout, seconds, name, has_nodes=True)


def _is_exact(work: Stage) -> bool:
    return isinstance(work.layout, WholeMatrix) or getattr(work.layout.model, "exact", False)
