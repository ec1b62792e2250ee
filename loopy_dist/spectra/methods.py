"""The spectral methods: their options, what each would cost, and the stage that runs each.

To add a method, name it and its options in the two tables, and return its stage from
`Methods.stage`. If the default is to consider it, also give it a `Candidate`, for choose.py.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

from loopy_dist.engine.model import Cost
from loopy_dist.engine.run_store import Settings
from loopy_dist.engine.sizing import exchange_factor, least_memory
from loopy_dist.engine.stage import Fits, Stage, WholeMatrix
from loopy_dist.errors import InputError
from loopy_dist.graph.rows import tiling_of
from loopy_dist.spectra.exact import ExactAnalysis, least_seconds
from loopy_dist.spectra.krylov.method import KpmAnalysis
from loopy_dist.spectra.krylov.products import Products
from loopy_dist.spectra.neighborhoods.method import neighborhoods_stage
from loopy_dist.spectra.problem import Problem
from loopy_dist.spectra.regions.cut import Cutter
from loopy_dist.spectra.regions.method import RegionAnalysis
from loopy_dist.spectra.sample import echo_time
from loopy_dist.validation import one_of, optional_whole_number

METHODS = ("auto", "neighborhoods", "regions", "exact", "kpm")
# Each option's method, and its least value.
_OPTIONS = {
    "r": ("neighborhoods", 0),
    "max_neighborhood": ("neighborhoods", 1),
    "region_size": ("regions", 2),
    "vectors": ("kpm", 1),
}
_MOST_VECTORS = 10**6


def checked_method(call: Mapping[str, Any], allowed: Collection[str] = METHODS) -> Settings:
    """The "method" of a call, which one of its options may imply, and the options given."""
    method = one_of("method", call["method"], allowed)
    options, cause = {}, f"method={method!r}"
    for name, (its_method, least) in _OPTIONS.items():
        if (value := optional_whole_number(name, call.get(name), least)) is None:
            continue
        if method == "auto":
            method, cause = its_method, name
        elif method != its_method:
            raise InputError(
                f"{name} is an option of method={its_method!r} and conflicts with {cause}: "
                "leave one out"
            )
        options[name] = value
    if options.get("vectors", 0) > _MOST_VECTORS:
        raise InputError(
            f"vectors must be at most {_MOST_VECTORS:,}, not {options['vectors']:,}: their noise "
            "falls only as the root of their number. Give an accuracy, or use method='exact'"
        )
    if method == "neighborhoods":
        options.setdefault("r", 1)
    return {"method": method, **options}


class Candidate(NamedTuple):
    """A method's forecast for a problem. The defaults describe one that cannot do it at all."""

    method: str
    seconds: float = math.inf  # for the whole grid, on one nominal core
    bytes: float = math.inf
    is_exact: bool = False
    fits: bool = False  # in the workers' memory

    @property
    def usable_seconds(self) -> float:
        """Its time, or infinity if it does not fit."""
        return self.seconds if self.fits else math.inf


class Methods:
    """The methods for one problem. Each analyses the matrix once, when it is first asked."""

    def __init__(self, problem: Problem, fits: Fits, is_plain: bool = False) -> None:
        self.problem, self.fits = problem, fits
        self.products = Products(problem.matrix, fits, is_plain)
        self._regions: dict[int | None, RegionAnalysis] = {}

    def stage(self, settings: Settings) -> Stage:
        """The stage that computes the grid by ``settings["method"]``, with its options."""
        match settings["method"]:
            case "neighborhoods":
                cap = settings.get("max_neighborhood")
                return neighborhoods_stage(self.problem, settings["r"], cap)
            case "regions":
                if settings.get("tiling") != tiling_of(self.problem.matrix.rows):
                    raise InputError(
                        "the store's run began on this graph with other tiles, and so with other "
                        "regions: give it the saved graph that it had, or choose another store"
                    )
                return self.regions(settings.get("region_size")).stage()
            case "exact":
                return ExactAnalysis(self.problem, self.cutter, "reason" in settings).stage()
            case "kpm":
                return self.kpm.method_stage(settings.get("vectors"))
        raise NotImplementedError(f"Methods.stage has no case for {settings['method']!r}")

    def exact_candidate(self, limit: float = math.inf) -> Candidate:
        """The exact method. Its analysis gives up once the time is known to exceed ``limit``."""
        if not self.problem.matrix.rows.tiles and least_seconds(self.problem) <= limit:
            analysis = ExactAnalysis(self.problem, self.cutter, is_default=True)
            if cost := analysis.cost(limit):
                return self._candidate("exact", cost, is_exact=True)
        return Candidate("exact", is_exact=True)

    def regions_candidate(self) -> Candidate:
        analysis = self.regions()
        return self._candidate("regions", analysis.cost, analysis.is_exact)

    def kpm_candidate(self) -> Candidate:
        try:
            stage = self.kpm.method_stage()
        except InputError:  # it would need too many terms, or too long for its nodes
            return Candidate("kpm")
        layout = stage.layout
        if isinstance(layout, WholeMatrix):
            needed = layout.worker_bytes + layout.task_bytes
            return Candidate("kpm", stage.seconds, needed, fits=True)
        seconds = stage.seconds * self.kpm_exchange_factor
        return Candidate("kpm", seconds, least_memory(layout.cost), fits=self.fits(layout))

    @property
    def kpm_exchange_factor(self) -> float:
        """How many times longer KPM takes on blocks, because they exchange their halos."""
        sizes, expansion = self.products.sizes, self.kpm.expansion
        width = expansion.width_for(self.kpm.vectors_for(self.problem.accuracy))
        per_vector = expansion.seconds(width) / (width * expansion.terms / 2)
        cost = replace(sizes.cost_on_blocks(expansion.dtype), seconds=per_vector)
        return exchange_factor(cost, max(2, self.problem.matrix.rows.tiles))

    @cached_property
    def kpm(self) -> KpmAnalysis:
        """KPM's bounds on the spectrum, which serve the choice, the audit and the check alike."""
        return KpmAnalysis(self.problem, self.products)

    @cached_property
    def cutter(self) -> Cutter:
        """The matrix's elimination orders and its cuts into regions."""
        return Cutter(self.problem.matrix)

    @cached_property
    def echo_time(self) -> float:
        """The time that a wave needs to cross the graph and return, which limits an audit's η."""
        return echo_time(self.problem.matrix)

    def regions(self, region_size: int | None = None) -> RegionAnalysis:
        cutter = None if self.problem.matrix.rows.tiles else self.cutter
        analysis = RegionAnalysis(self.problem, cutter, region_size)
        return self._regions.setdefault(region_size, analysis)

    def _candidate(self, method: str, cost: Cost, is_exact: bool) -> Candidate:
        running = cost.plan_bytes + cost.state_bytes + cost.indivisible_bytes
        exchange = exchange_factor(cost, self.problem.matrix.rows.tiles or 1)
        seconds = cost.seconds * len(self.problem.z) * exchange
        needed = max(running, cost.planning_bytes)
        return Candidate(method, seconds, needed, is_exact, self.fits(cost))
