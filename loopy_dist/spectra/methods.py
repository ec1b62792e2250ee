"""A spectral job's stages, from its settings.

A method is imported only when it runs, which keeps a small job's start short.
"""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

from loopy_dist.engine.job import POINTS, AnyStage, MapReduce, MessagePassing, Settings
from loopy_dist.engine.launch import Start
from loopy_dist.errors import InputError
from loopy_dist.graph.rows import tiling_of
from loopy_dist.spectra.bounds import may_be_loaded
from loopy_dist.spectra.problem import Problem, has_an_aim, settings_after

if TYPE_CHECKING:
    from loopy_dist.spectra.krylov.method import KpmAnalysis
    from loopy_dist.spectra.regions.cut import Cutter
    from loopy_dist.spectra.regions.method import RegionAnalysis
    from loopy_dist.spectra.regions.tiled_method import TiledAnalysis


class Methods:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._tiled: dict[int | None, TiledAnalysis] = {}

    @cached_property
    def kpm(self) -> "KpmAnalysis":
        """Its look at the spectrum serves the choice of a method, the audit and the check alike."""
        from loopy_dist.spectra.krylov.method import KpmAnalysis

        return KpmAnalysis(self.problem)

    @cached_property
    def cutter(self) -> "Cutter":
        """The matrix's orderings and cuts, shared by the choice of a method and by the run."""
        from loopy_dist.spectra.regions.cut import Cutter

        return Cutter(self.problem.matrix)

    def regions(self, region_size: int | None = None) -> "RegionAnalysis | TiledAnalysis":
        """What to expect of regions. The choice of a method and the run share one cut."""
        from loopy_dist.spectra.regions.method import RegionAnalysis
        from loopy_dist.spectra.regions.tiled_method import TiledAnalysis

        if not self.problem.matrix.rows.tiles:
            return RegionAnalysis(self.problem, self.cutter, region_size)
        return self._tiled.setdefault(region_size, TiledAnalysis(self.problem, region_size))

    @cached_property
    def echo_time(self) -> float:
        from loopy_dist.spectra.echo import echo_time

        return echo_time(self.problem.matrix)

    def placed(self, stage: AnyStage, start: Start) -> AnyStage:
        """The stage, moved onto blocks if it is KPM's and the workers cannot hold the matrix."""
        if not isinstance(stage, MapReduce):
            return stage
        if may_be_loaded(self.problem.matrix) and start.has_room_for(stage):
            return stage
        from loopy_dist.spectra.krylov.whole import prepare

        return self.kpm.on_blocks(stage) if stage.prepare is prepare else stage

    def work(self, settings: Settings) -> MessagePassing | MapReduce:
        match settings["method"]:
            case "neighborhoods":
                from loopy_dist.spectra.neighborhoods.method import neighborhoods_work

                cap = settings.get("max_neighborhood")
                return neighborhoods_work(self.problem, settings["r"], cap)
            case "regions":
                if settings.get("tiling") != tiling_of(self.problem.matrix.rows):
                    raise InputError(
                        "the store's run began on this graph with other tiles, and so with other "
                        "regions: give it the saved graph that it had, or choose another store"
                    )
                return self.regions(settings.get("region_size")).work()
            case "exact":
                from loopy_dist.spectra.exact import ExactAnalysis

                return ExactAnalysis(self.problem, self.cutter, "reason" in settings).work()
            case _:
                return self.kpm.work(settings.get("vectors"))

    def audit(
        self, settings: Settings, work: MessagePassing
    ) -> tuple[MessagePassing, MapReduce] | None:
        """The trial and its audit, for the default and ``accuracy``, or for regions if cheap."""
        is_required = has_an_aim(settings)
        if getattr(work.model, "exact", False):
            return None
        if not is_required and settings["method"] != "regions":
            return None

        from loopy_dist.spectra.audit import optional_audit, required_audit

        seconds = work.cost.seconds * len(self.problem.z)
        fallback = settings.get("fallback", {}).get("method")
        if is_required:
            plan = required_audit(self, seconds, has_fallback=fallback is not None)
        else:
            plan = optional_audit(self, seconds)
        return plan.audit(work, fallback) if plan else None


def stages_left(methods: Methods, settings: Settings, start: Start, check: bool) -> list[AnyStage]:
    """What is left to do: a trial and its audit, the grid points, and the check.

    The audit comes first, because it may reject the method for its fallback.
    """
    stages: list[AnyStage] = []
    points_left, audit = start.results_of(POINTS) is None, start.results_of("audit")
    if points_left and audit and "inconclusive" in audit and "fallback" not in settings:
        audit = None  # more sweeps may settle it now
    if points_left or not (audit or start.finished_without("audit")):
        stages = [work := methods.work(settings_after(audit, settings))]
        # Points from a call that had no room for the audit must not pass for the fallback's.
        is_late = start.has_begun(POINTS) and not start.has_begun("audit")
        is_due = not audit and not (is_late and "fallback" in settings)
        first = is_due and isinstance(work, MessagePassing) and methods.audit(settings, work)
        if first and start.has_room_for(methods.placed(first[1], start)):
            if "fallback" in settings:
                fallback = methods.work(settings | settings["fallback"])
                stages = [
                    replace(work, only_if=("audit", "rejected", False)),
                    replace(fallback, only_if=("audit", "rejected", True)),
                ]
            stages = [*first, *stages]
    if check and not start.results_of("check"):
        from loopy_dist.spectra.check import check_work

        stages.append(check_work(methods.kpm))
    return [methods.placed(stage, start) for stage in stages]
