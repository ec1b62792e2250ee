"""A spectrum's job: its checked arguments, its stages, and the order in which they run.

`compute_spectrum` is the job itself. `SpectrumRequest.prepare` makes its stages beforehand.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopy_dist.engine.driver import Driver
from loopy_dist.engine.job import Job, Program, Request, Start
from loopy_dist.engine.run_store import Settings
from loopy_dist.engine.site import RunOptions
from loopy_dist.engine.stage import POINTS, Stage
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import MATRICES, Matrix
from loopy_dist.graph.rows import tiling_of
from loopy_dist.graph.selection import Grouping
from loopy_dist.io.reading import graph_argument
from loopy_dist.reporting import log
from loopy_dist.results.node_errors import DEGREE, IS_EXACT, degrees_of
from loopy_dist.spectra import choose
from loopy_dist.spectra.audit import audit_stages, points_in_common
from loopy_dist.spectra.grid import checked_grid, complete_grid
from loopy_dist.spectra.methods import Methods, checked_method
from loopy_dist.spectra.problem import DEFAULT_ACCURACY, GROUP, Problem, checked_aim, settings_after
from loopy_dist.spectra.reference import check_stage
from loopy_dist.validation import one_of, whole_number


def compute_spectrum(
    driver: Driver,
    trial: Stage | None = None,
    audit: Stage | None = None,
    method: Stage | None = None,
    fallback: Stage | None = None,
    check: Stage | None = None,
) -> None:
    """Compute a spectrum. A stage is None if the job does not need it, or has finished it.

    Inexact message passing is audited first if the job aims at an accuracy, as the default does.
    Regions also are whenever that is cheap. The trial runs the method at a few points, and the
    audit compares those with KPM. If it is too far off, the fallback computes the grid instead.
    Otherwise the method does, and takes over those of the trial's points that are on the grid.
    """
    if trial and audit and method:
        verdict = driver.run(audit, tried := driver.run(trial))
        if verdict["rejected"] and fallback:
            driver.run(fallback)
        else:
            driver.run(method, trial.name, points_in_common(method, trial, tried["converged"]))
    elif method:
        driver.run(method)
    if check:
        driver.run(check)


@dataclass(frozen=True, kw_only=True)
class SpectrumRequest(Request):
    """The arguments of `spectral_density`."""

    kind = "spectrum"

    x: list[float] | str | None = None
    eta: list[float] | None = None
    matrix: str
    method: str
    tol: float
    seed: int
    accuracy: float | None = None
    r: int | None = None
    max_neighborhood: int | None = None
    region_size: int | None = None
    vectors: int | None = None
    groups: str | None = None  # a digest of each node's group

    @classmethod
    def from_call(cls, call: Mapping[str, Any]) -> Job:
        x, eta = checked_grid(call["x"], call["eta"])
        accuracy, tol = checked_aim(call["accuracy"], call["tol"])
        seed, kind = (
            whole_number("seed", call["seed"], 0),
            one_of("matrix", call["matrix"], MATRICES),
        )
        method = checked_method(call)
        graph = graph_argument(call["graph"])
        matrix = Matrix(rows_of_graph(graph), kind)
        matrix.check()
        matrix.note_conventions()
        digest, by_node, others = None, {}, {}
        if call["groups"] is not None:
            grouping = Grouping.of(graph, call["groups"])
            digest, by_node = grouping.fingerprint, {GROUP: grouping.of_row}
            others = {"groups": {"labels": grouping.labels.tolist(), "encoding": grouping.encoding}}
        request = cls(
            x=x,
            eta=eta,
            matrix=kind,
            tol=tol,
            seed=seed,
            accuracy=accuracy,
            groups=digest,
            **method,
        )
        return Job(request, graph, RunOptions.of(call), by_node, others)

    def prepare(self, job: Job, start: Start) -> Program:
        matrix, stored = Matrix(rows_of_graph(job.graph), self.matrix), start.settings
        settings = stored or self._settings_with_grid(job, matrix)
        problem = Problem(
            matrix,
            z=np.array(settings["x"]) + 1j * np.array(settings["eta"]),
            tol=self.tol,
            seed=self.seed,
            selected=start.selected,
            accuracy=self.accuracy or DEFAULT_ACCURACY,
            group_sizes=np.bincount(job.by_node[GROUP]) if self.groups else None,
        )
        methods = Methods(problem, start.fits)
        if not stored:
            if self.method == "auto":
                settings |= choose.choose_for_density(methods)
                log.info(f"Method: {settings['method']} ({settings['reason']}).")
            if settings["method"] == "regions" and matrix.rows.tiles:
                settings["tiling"] = tiling_of(matrix.rows)
        stages = _stages_of_the_points(methods, settings, start, job.options.check)
        if job.options.check and not start.results_of("check"):
            stages["check"] = check_stage(methods.kpm)
        by_node = {DEGREE: degrees_of(matrix.rows)} if problem.wanted and stages else {}
        if problem.wanted and "audit" in stages and settings["method"] == "regions":
            by_node[IS_EXACT] = methods.regions(settings.get("region_size")).exact_nodes()
        return Program(settings, matrix, stages, compute_spectrum, by_node)

    def _settings_with_grid(self, job: Job, matrix: Matrix) -> Settings:
        """The arguments, with x and eta for every point, and the groups' labels."""
        x, eta = complete_grid(matrix, self.x, self.eta, job.options)
        grid = {"x": x.tolist(), "eta": eta.tolist(), "points": len(x)}
        return self.arguments | job.other_arguments | grid


def _stages_of_the_points(
    methods: Methods, settings: Settings, start: Start, has_check: bool
) -> dict[str, Stage]:
    """The stages of `compute_spectrum` that are left to do, except for the check."""
    verdict, has_fallback = start.results_of("audit"), "fallback" in settings
    if start.results_of(POINTS) is not None:
        if verdict or start.finished_without("audit"):
            return {}
    elif verdict and "inconclusive" in verdict and not has_fallback:
        verdict = None  # the trial had not converged, and may now have more sweeps
    method = methods.stage(settings_after(verdict, settings))

    # Do not switch method once points are stored, as by a call that had no room for the audit.
    is_too_late = has_fallback and start.has_begun(POINTS) and not start.has_begun("audit")
    if verdict or is_too_late:
        return {"method": method}
    fallback = methods.stage(settings | settings["fallback"]) if has_fallback else None
    stages = audit_stages(
        methods, method, settings, fallback.seconds if fallback else math.inf, has_check
    )
    if not stages or not start.fits(stages["audit"].layout):
        return {"method": method}
    return stages | {"method": method} | ({"fallback": fallback} if fallback else {})
