"""``check=True``: an independent estimate by KPM, to set beside any method's result."""

from dataclasses import replace
from functools import partial

import numpy as np

from loopy_dist.engine.job import Findings, Mapper, MapReduce, Solver
from loopy_dist.reporting import format_duration, log
from loopy_dist.spectra.krylov.by_group import GroupSampling, estimate_groups
from loopy_dist.spectra.krylov.estimates import (
    Sampling,
    estimate_trace,
    solve_nodes,
    with_raised_cap,
)
from loopy_dist.spectra.krylov.expansion import Expansion
from loopy_dist.spectra.krylov.method import KpmAnalysis
from loopy_dist.spectra.problem import DEFAULT_ACCURACY, Stream

_NOISE = 0.6  # of the accuracy, at most
_GROUP_NOISE = 2  # times as much
_LOOSEST_TOL = 1e-3
_SAMPLED_NODES = 16
_UNCAPPED_SECONDS = 10.0  # beyond which the sampled nodes too are solved with the hubs capped
_NODE_BIAS = 0.02  # the most that their densities may move when the cap is raised for the last time
_NOTICE_SECONDS = 60.0


def check_work(kpm: KpmAnalysis) -> MapReduce:
    """The check's stage. Its results are "resolvent", "stderr" and "vectors".

    With selected rows it adds "sampled_rows" and their "sampled_resolvent" (nodes, points),
    and with groups their "group_resolvent" and "group_stderr".
    """
    problem, target = kpm.problem, _NOISE * min(kpm.problem.accuracy, DEFAULT_ACCURACY)
    analysis = kpm.on_grid(problem.z, min(problem.tol, _LOOSEST_TOL))
    vectors = analysis.vectors_for(target)
    sampling, seconds = analysis.sampling(target, vectors, Stream.CHECK), analysis.seconds(vectors)
    rows = for_nodes = None
    if (selected := problem.selected) is not None:
        random = np.random.default_rng(problem.entropy(Stream.CHECKED_NODES))
        rows = np.sort(random.choice(selected, min(len(selected), _SAMPLED_NODES), replace=False))
        if analysis.for_nodes.seconds(len(rows)) <= _UNCAPPED_SECONDS:
            for_nodes = analysis.for_nodes
        passes = 1 if for_nodes or not analysis.expansion.cap else 4
        seconds += passes * (for_nodes or analysis.expansion).for_unit_vectors().seconds(len(rows))
    by_group = (
        analysis.by_group(sampling._replace(target=_GROUP_NOISE * target))
        if problem.groups
        else None
    )
    seconds += by_group[1].seconds(by_group[0]) if by_group else 0
    reduce = partial(_reduce, analysis.expansion, sampling, rows, for_nodes, by_group)
    work = analysis.job(reduce, seconds, "leave out check", by_group[0] if by_group else None)
    if seconds > _NOTICE_SECONDS:
        log.info(f"The check by KPM will take roughly {format_duration(seconds)} of one core.")
    return replace(work, name="check")


def _reduce(
    expansion: Expansion,
    sampling: Sampling,
    rows: np.ndarray | None,
    for_nodes: Expansion | None,
    by_group: tuple[Expansion, GroupSampling] | None,
    mapper: Mapper | Solver,
    _: np.ndarray | None,
) -> Findings:
    trace = estimate_trace(mapper, expansion, sampling)
    totals = {
        "resolvent": trace.resolvent,
        "stderr": trace.stderr,
        "vectors": np.array(trace.vectors),
    }
    if rows is not None:
        totals["sampled_rows"] = rows
        totals["sampled_resolvent"] = _settled_nodes(mapper, for_nodes or trace.expansion, rows)
    if by_group:
        found = estimate_groups(mapper, *by_group)
        totals |= {name: found[name] for name in ("group_resolvent", "group_stderr")}
    return Findings(totals)


def _settled_nodes(mapper: Mapper | Solver, expansion: Expansion, rows: np.ndarray) -> np.ndarray:
    """The rows' resolvents, under a cap so high that raising it has ceased to matter."""
    local = solve_nodes(mapper, expansion, rows)[1]
    while expansion.cap is not None and (wider := with_raised_cap(mapper, expansion, 4)):
        expansion, before, local = wider, local, solve_nodes(mapper, wider, rows)[1]
        if abs((local - before).imag).sum() <= _NODE_BIAS * abs(local.imag).sum():
            break
    return local
