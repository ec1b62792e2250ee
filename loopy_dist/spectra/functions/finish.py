"""The last stage: nodes are solved one by one where that is needed, and the errors are measured."""

from dataclasses import replace

import numpy as np

from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.stage import Findings
from loopy_dist.reporting import counted, log
from loopy_dist.results.summary import percent
from loopy_dist.spectra.functions.extent import NULL
from loopy_dist.spectra.functions.request import USUAL_STEPS, Request, is_steep
from loopy_dist.spectra.functions.survey import INSTANT, SIGMAS
from loopy_dist.spectra.functions.survey import survey as take_survey
from loopy_dist.spectra.message_passing import NEGLIGIBLE
from loopy_dist.storage.records import Arrays

_WHOLE = 0.1  # eigenvalues: a count with a smaller error bound is exact, and is rounded
_SAMPLED_NODES = 32
_MENDING_SECONDS = 60.0  # for the exact method's smallest entries
_PATIENCE_SECONDS = 600.0  # for all nodes, where the default's regions have failed their audit


def finish(
    request: Request,
    shortfalls: list[np.ndarray],
    runner: StageRunner,
    survey: Arrays,
    solution: Arrays,
) -> Findings:
    """docs/store-format.md lists the findings.

    ``shortfalls`` has what to add for each zero eigenvalue: after KPM, and after the others.
    """
    selected = runner.selected
    totals, local = _measured(request, survey, solution, runner, selected)
    if (shortfall := shortfalls[0 if totals["by_kpm"][0] else 1]).any():
        totals["trace"] = totals["trace"] + request.extent.zeros * shortfall
        for diagonal in local.values():
            diagonal += np.outer(runner.by_node[NULL][selected] ** 2, shortfall)
    if request.function.is_sharp_count and totals["exact"].all():
        totals["trace"] = abs(totals["trace"].round())
    return Findings(totals, local)


def _measured(
    request: Request,
    survey: Arrays,
    found: Arrays,
    runner: StageRunner,
    selected: np.ndarray | None,
) -> Findings:
    if not survey["by_poles"]:
        return _by_kpm(request, survey, runner, selected)
    function = request.function
    scale = _size(request, found["trace"])
    bound = found["floor"] * request.sizes.nodes + found["share"] * found["moduli"]
    aim = request.accuracy * function.scale(found["trace"], found["moduli"])
    if request.is_default and function.call and not request.is_rival_dense and (bound > aim).any():
        log.info("A sum over poles cannot follow f. Method: kpm instead.")
        request = replace(request, method="kpm", rival=None, is_rival_exact=False)
        return _by_kpm(request, take_survey(request, runner).totals, runner, selected)
    totals = {name: found[name] for name in ("trace", "converged", "sweeps")}
    totals |= {
        "error": bound / scale,
        "error_noise": 0 * scale,
        "by_kpm": np.zeros(len(scale), bool),
    }
    is_exact = found["exact"] & (
        bound <= NEGLIGIBLE * function.scale(found["trace"], found["moduli"])
    )
    if function.is_sharp_count:
        is_exact = found["exact"] & (bound <= _WHOLE)
    if not found["exact"]:
        noise = np.hypot(survey["noise"], survey["bias"] / SIGMAS) / scale
        seen = abs(found["trace"] - survey["trace"]) / scale
        totals |= {"error": np.fmax(np.maximum(seen, noise), totals["error"]), "error_noise": noise}
    local = {}
    if selected is not None:
        steps = float(survey.get("steps", USUAL_STEPS))
        local["diagonal"], errors = _audited_diagonal(request, found, steps, runner, selected)
        totals["diagonal_error"], is_exact = errors, is_exact & (errors <= NEGLIGIBLE)
        worst = np.maximum(errors, totals["error"] - SIGMAS * totals["error_noise"]).max()
        may_fall_back = request.method == "auto" and not found["exact"]
        is_affordable = request.seconds(len(selected), steps) <= _PATIENCE_SECONDS
        if may_fall_back and is_affordable and not worst <= request.accuracy:
            log.info(f"Audit: regions are about {percent(worst)} off. Method: kpm instead.")
            return _by_kpm(request, survey, runner, selected)
    if is_exact.all():
        totals |= {name: 0 * scale for name in totals if "error" in name}
    return Findings(totals | {"exact": np.full(len(scale), is_exact.all())}, local)


def _by_kpm(
    request: Request, survey: Arrays, runner: StageRunner, selected: np.ndarray | None
) -> Findings:
    totals, local = {}, {}
    if selected is not None:
        found = request.solve_nodes(runner, selected, survey["ends"], request.tol)
        steep = is_steep(request.function, survey["ends"], request.extent.mean)
        local["diagonal"] = found["sum"]
        totals["diagonal_error"] = _mean_error(request, found["bias"], found["moduli"], steep)
        if len(selected) == request.sizes.nodes:
            trace, bias = found["sum"].sum(axis=0), found["bias"].sum(axis=0)
            survey = {"trace": trace, "bias": bias, "noise": 0 * trace}
    scale, noise = _size(request, survey["trace"]), survey["noise"]
    totals |= {
        "trace": survey["trace"],
        "stderr": np.hypot(noise, survey["bias"] / SIGMAS),
        "error": np.hypot(SIGMAS * noise, survey["bias"]) / scale,
        "error_noise": noise / scale / SIGMAS,
        "by_kpm": np.ones(len(scale), bool),
        "exact": np.zeros(len(scale), bool),
    }
    return Findings(totals, local)


def _audited_diagonal(
    request: Request, found: Arrays, steps: float, runner: StageRunner, selected: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal and its error. Entries that are lost under the floor are solved again."""
    diagonal, ends, is_exact = found["diagonal"].copy(), found["ends"], found["exact"]
    steep = is_steep(
        request.function,
        np.minimum(ends, [0, np.inf]) if request.extent.zeros else ends,
        request.extent.mean,
    )
    sizes = np.where(steep, abs(diagonal), found["moduli"] / request.sizes.nodes)
    floor = found.get("node_floor", 0) + np.broadcast_to(found["floor"], diagonal.shape)
    bounds, aim = floor + found["share"] * sizes, NEGLIGIBLE / 10 if is_exact else request.accuracy
    # Further digits get little more time than the solution took. Wrong entries get more.
    attempts = [(aim, max(INSTANT, request.rival_seconds))]
    if is_exact:
        attempts.append((request.accuracy / 10, max(_MENDING_SECONDS, request.rival_seconds)))
    for aim, seconds in attempts:
        lost = np.flatnonzero(((np.minimum(bounds, floor) > aim * sizes) & steep).any(axis=1))
        if len(lost) and request.seconds(len(lost), 2 * steps) <= seconds:
            budget = request.steps_within(seconds, len(lost))
            mended = request.solve_nodes(runner, selected[lost], ends, aim / 10, budget)
            is_better = mended["bias"] < bounds[lost]
            diagonal[lost] = np.where(is_better, mended["sum"], diagonal[lost])
            bounds[lost] = np.where(is_better, mended["bias"], bounds[lost])
            sizes[lost] = np.where(is_better & steep, mended["moduli"], sizes[lost])
    is_lost = (np.minimum(bounds, floor) > request.accuracy * sizes) & steep
    if count := int(is_lost.any(axis=1).sum()):
        diagonal = np.where(steep, diagonal.clip(0), diagonal)
        log.warning(
            f"The diagonal spans so many decades that the entries of {counted(count, 'node')} are "
            f"too small to resolve: those below {floor[:, steep].max() / request.accuracy:.1g}. "
            "Name those nodes in local, with method='kpm'."
        )
    errors = _mean_error(request, np.minimum(bounds, np.where(steep, sizes, np.inf)), sizes, steep)
    if is_exact:
        return diagonal, errors
    count = min(len(selected), _SAMPLED_NODES // (2 if request.sizes.is_large else 1))
    sample = np.random.default_rng(request.entropy).choice(len(selected), count, replace=False)
    truth = request.solve_nodes(runner, selected[sample], ends, request.tol)
    seen = _mean_error(request, abs(diagonal[sample] - truth["sum"]), truth["moduli"], steep)
    return diagonal, np.maximum(errors, seen)


def _mean_error(
    request: Request, errors: np.ndarray, sizes: np.ndarray, steep: np.ndarray
) -> np.ndarray:
    """Where entries span many decades, each counts by its relative error; else by its own.

    A count's is relative to at least a node's mean share of one eigenvalue.
    """
    if request.function.name == "count":
        sizes = np.maximum(sizes, 1 / request.sizes.nodes)
    errors, sizes = errors * (sizes > 0), np.maximum(sizes, np.finfo(float).tiny)
    with np.errstate(over="ignore"):
        return np.where(
            steep, (errors / sizes).mean(axis=0), errors.sum(axis=0) / sizes.sum(axis=0)
        )


def _size(request: Request, trace: np.ndarray) -> np.ndarray:
    """What a trace's error is relative to. A count's is never less than one eigenvalue."""
    return request.function.scale(trace, np.zeros_like(trace))
