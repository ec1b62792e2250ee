"""A matrix function's stages, and the choice of the method that KPM is weighed against."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from loopy_dist.engine.admission import admit_held_outputs
from loopy_dist.engine.job import POINTS, AnyStage, MapReduce, MessagePassing, Procedure, Settings
from loopy_dist.engine.launch import Start
from loopy_dist.errors import InputError
from loopy_dist.graph.matrices import Matrix, MatrixRows
from loopy_dist.graph.rows import tiling_of
from loopy_dist.neighborhoods.planning import partition_nodes
from loopy_dist.spectra.bounds import may_be_loaded
from loopy_dist.spectra.exact import ExactAnalysis
from loopy_dist.spectra.exact_dense import dense_cost, dense_work
from loopy_dist.spectra.functions.dense import sum_over_eigenvalues
from loopy_dist.spectra.functions.extent import Extent, has_weights
from loopy_dist.spectra.functions.finish import finish
from loopy_dist.spectra.functions.function import Function
from loopy_dist.spectra.functions.levels import CLEAR, NearLevels
from loopy_dist.spectra.functions.poles import sum_over_poles
from loopy_dist.spectra.functions.quadrature import PAIRS
from loopy_dist.spectra.functions.request import SOLUTION, SURVEY, USUAL_STEPS, Request
from loopy_dist.spectra.functions.survey import survey
from loopy_dist.spectra.krylov.block_driver import procedure_of, rough_expansion
from loopy_dist.spectra.krylov.hubs import row_sizes
from loopy_dist.spectra.krylov.whole import prepare
from loopy_dist.spectra.methods import Methods
from loopy_dist.spectra.problem import Problem, Stream
from loopy_dist.spectra.sample import rows_or_sample

_POLES, _POLES_PER_DECADE = 24, 5  # a forecast for all t together
_STEP_POLES = 46  # for each t of a count
_CHEAP, _CHEAP_WITH_AIM = 1.0, 0.1  # seconds within which the exact answer is always taken
_POLES_OVERHEAD = 0.5  # seconds for the survey and the fit, within which dense eigenvalues win
_WITHOUT_POLES = 60.0  # the same for a function that oscillates
_INSTANT_FOR_NODES = 60.0  # seconds within which the exact diagonal is taken before that of regions
_FEW_NODES = 256  # that are solved one by one without a look at the regions
_EXACT_STEP = 1e-8  # a count's default eta, over a row's length
_ROUGH_STEP = 0.05  # the same for other methods, times the accuracy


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
        self._methods = Methods(self._problem)
        self._sizes = rough_expansion(matrix, extent.low, extent.high)
        self._partition = partial(partition_nodes, matrix)  # one object, so that stages share it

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
            if is_exact:
                settings["margin"] = (
                    _EXACT_STEP * self._row_length * isinstance(work, MessagePassing)
                )
            if not is_exact or settings["method"] == "auto":
                settings["eta"] = _ROUGH_STEP * self._accuracy * self._row_length
        return settings

    def stages(self, settings: Settings, max_sweeps: int) -> list[AnyStage]:
        start, method = self._start, settings["method"]
        if start.results_of(POINTS) is not None:
            return []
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
        request = Request(
            function,
            self._extent,
            self._sizes,
            self._problem.entropy(Stream.METHOD),
            self._accuracy,
            "accuracy" in settings,
            method,
            rival,
            0.0 if work is None else self._seconds(work),
            work is not None and _is_exact(work),
            isinstance(work, MapReduce),
            settings.get("vectors"),
            self._arguments["method"] == "auto",
        )
        has_survey = method == "auto" or not isinstance(work, MapReduce)
        stages: list[AnyStage] = []
        if has_survey and start.results_of(SURVEY) is None:
            stages.append(self._of_products(SURVEY, partial(survey, request), request))
        if work is not None:
            condition = (SURVEY, "by_poles", True) if has_survey else None
            by_poles = replace(request, function=sharp) if "margin" in settings else request
            near = NearLevels(sharp, self._function.t, self._extent.zeros) if margin else None
            solution = self._solution(work, by_poles, near, max_sweeps)
            stages.append(
                replace(solution, name=SOLUTION, only_if=condition, wanted_nodes=self._wanted)
            )
        steps = function, sharp if "margin" in settings else function
        reduce = partial(finish, request, has_survey, [self._zero_shortfall(one) for one in steps])
        return [*stages, self._of_products(POINTS, reduce, request)]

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

    def _work(self, method: str) -> MessagePassing | MapReduce:
        size = self._arguments.get("region_size")
        if self._small_dense and (method == "exact" or not self._matrix.rows.statistics.edges):
            return dense_work(self._problem, self._small_dense)
        if method == "regions":
            return self._methods.regions(size).work()
        return ExactAnalysis(self._problem, self._methods.cutter).work()

    def _seconds(self, work: MessagePassing | MapReduce) -> float:
        return (
            work.seconds
            if isinstance(work, MapReduce)
            else work.cost.seconds * len(self._problem.z)
        )

    @property
    def _row_length(self) -> float:
        """A typical row's, without its diagonal entry: the scale of the spectrum's structure."""
        edges = rows_or_sample(self._matrix).edges
        lengths = row_sizes(MatrixRows(edges, np.zeros(edges.shape[0])), 0)[1]
        return float(np.median(lengths[lengths > 0])) if edges.nnz else self._extent.radius

    def _solution(
        self,
        work: MessagePassing | MapReduce,
        request: Request,
        near: NearLevels | None,
        max_sweeps: int,
    ) -> AnyStage:
        if isinstance(work, MapReduce):
            return replace(work, reduce=partial(sum_over_eigenvalues, request))
        model: Any = work.model
        reduce = partial(sum_over_poles, request, near, model, work.cost, max_sweeps)
        parts = work.matrix, model, work.cost, work.partition, work.advice
        return Procedure(*parts, reduce, len(self._problem.z), self._seconds(work))

    def _of_products(self, name: str, reduce: Any, request: Request) -> AnyStage:
        """A stage of products with the matrix: whole on each worker if it fits, else in blocks."""
        sizes, is_survey = self._sizes, name == SURVEY
        vectors = 16 if is_survey else self._wanted * (request.method == "kpm")
        seconds = request.seconds(vectors, USUAL_STEPS)
        held = 40.0 * sizes.parts * (sizes.entries + sizes.nodes)
        task_bytes = 8.0 * sizes.parts * sizes.nodes * (4 * PAIRS if is_survey else 40)
        stage: AnyStage = MapReduce(self._matrix, prepare, reduce, held, task_bytes, seconds)
        if sizes.is_large or not self._start.has_room_for(stage):
            stage = replace(
                procedure_of(self._matrix, sizes, reduce, seconds), partition=self._partition
            )
            if is_survey:  # eigenpairs have more vectors in one column than a usual batch has
                deep = replace(stage.cost, state_bytes=stage.cost.state_bytes * PAIRS)
                stage = (
                    replace(stage, cost=deep, usual_columns=1) if self._start.fits(deep) else stage
                )
        return replace(stage, name=name, wanted_nodes=self._wanted)


def _is_exact(work: MessagePassing | MapReduce) -> bool:
    return isinstance(work, MapReduce) or getattr(work.model, "exact", False)
