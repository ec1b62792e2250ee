"""The ``info`` command: a graph's size, and what each spectral method would cost."""

import inspect
import math
from typing import Any

from loopy_dist.cli.jobs import graph_of, matrix_of, spectrum_grid
from loopy_dist.cli.output import Flags
from loopy_dist.engine.site import RunOptions
from loopy_dist.engine.sizing import Capacity, least_memory
from loopy_dist.engine.stage import Fits
from loopy_dist.engine.workers import ThreadWorkers
from loopy_dist.reporting import counted, format_bytes, format_duration
from loopy_dist.results import summary
from loopy_dist.spectra.api import spectral_density
from loopy_dist.spectra.choose import obstacle_to_choosing, quickest_for_density
from loopy_dist.spectra.grid import checked_grid, complete_grid
from loopy_dist.spectra.methods import Candidate, Methods
from loopy_dist.spectra.neighborhoods.method import neighborhoods_cost
from loopy_dist.spectra.problem import DEFAULT_ACCURACY, Problem, checked_aim

_ORDERS = (0, 1, 2)
_COUNTED = ("node", "edge", "component")


def describe(flags: Flags) -> dict[str, Any]:
    """What ``--json`` prints. A time, memory or error that cannot be estimated is None."""
    graph = graph_of(flags)
    matrix = matrix_of(flags, graph)
    asked = checked_grid(spectrum_grid(flags, graph, RunOptions()), flags.get("eta"))
    x, eta = complete_grid(matrix, *asked, RunOptions())
    defaults = inspect.signature(spectral_density).parameters
    accuracy, tol = checked_aim(flags.get("accuracy"), defaults["tol"].default)
    seed = defaults["seed"].default
    problem = Problem(matrix, x + 1j * eta, tol, seed, None, accuracy or DEFAULT_ACCURACY)
    methods = Methods(problem, local_fits())
    if obstacle := obstacle_to_choosing(problem):
        choice = {"method": "none", "reason": obstacle}
        candidates = [Candidate("exact", is_exact=True), Candidate("regions"), Candidate("kpm")]
    else:
        choice = quickest_for_density(methods)
        candidates = [
            methods.exact_candidate(),
            methods.regions_candidate(),
            methods.kpm_candidate(),
        ]
    statistics = matrix.rows.statistics
    return {
        "nodes": statistics.nodes,
        "edges": statistics.edges,
        "components": statistics.components,
        "spectrum": {
            "matrix": matrix.kind,
            "range": [float(x[0]), float(x[-1])],
            "points": len(x),
            "eta": float(eta[0]),
            "auto": choice["method"],
            "reason": choice["reason"],
            "methods": [
                *(_forecast(candidate, problem.accuracy) for candidate in candidates),
                *(_neighborhoods_forecast(methods, r) for r in _ORDERS),
            ],
        },
    }


def as_text(description: dict[str, Any]) -> str:
    """The description as a table for people to read."""

    def row(*cells: str) -> str:
        return "  {:<22}{:>14}{:>10}{:>16}  {}".format(*cells).rstrip()

    spectrum = description["spectrum"]
    low, high = spectrum["range"]
    lines = [
        ", ".join(counted(description[f"{noun}s"], noun) for noun in _COUNTED),
        "",
        f"Estimates for the {spectrum['matrix']} spectrum at "
        f"{counted(spectrum['points'], 'point')} from {low:.4g} to {high:.4g}, "
        f"eta = {spectrum['eta']:.3g}:",
        row("method", "on one core", "memory", "expected error", ""),
    ]
    for cost in spectrum["methods"]:
        seconds, size, error = cost["seconds"], cost["bytes"], cost["error"]
        lines.append(
            row(
                summary.method_name(cost),
                "-" if seconds is None else format_duration(seconds),
                "-" if size is None else format_bytes(size),
                "-" if error is None else summary.percent(error) if error else "exact",
                "" if cost["fits"] else "too much for this machine",
            )
        )
    return "\n".join([*lines, "", f"The default takes {spectrum['auto']}: {spectrum['reason']}."])


def local_fits() -> Fits:
    """A test of whether a job would fit this machine, with no client and no store."""
    workers = ThreadWorkers()
    return Capacity(workers.roster(), workers.task_seconds, None).fits


def _neighborhoods_forecast(methods: Methods, r: int) -> dict[str, Any]:
    problem = methods.problem
    cost = neighborhoods_cost(problem, r, None)
    seconds, size = cost.seconds * len(problem.z), least_memory(cost)
    candidate = Candidate("neighborhoods", seconds, size, fits=methods.fits(cost))
    return _forecast(candidate, problem.accuracy) | {"r": r}


def _forecast(candidate: Candidate, accuracy: float) -> dict[str, Any]:
    """A candidate as JSON values. Only an audit could tell the error of message passing."""
    method, seconds, size, is_exact, fits = candidate
    error = 0.0 if is_exact else None
    if method == "kpm" and math.isfinite(seconds):
        error = accuracy
    return {
        "method": method,
        "seconds": float(seconds) if math.isfinite(seconds) else None,
        "bytes": float(size) if math.isfinite(size) else None,
        "error": error,
        "fits": bool(fits),
    }
