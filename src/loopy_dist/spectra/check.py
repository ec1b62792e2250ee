"""``check=True``: an independent estimate by KPM, to set beside any method's result."""

from dataclasses import replace
from functools import partial

import numpy as np

from loopy_dist.engine.direct import Findings, Mapper, MapReduce
from loopy_dist.spectra.kpm.estimates import Sampling, estimate_trace, solve_nodes
from loopy_dist.spectra.kpm.expansion import Expansion
from loopy_dist.spectra.kpm.method import KpmAnalysis
from loopy_dist.spectra.problem import Problem

_TARGET = 0.005  # half the error that the default method aims at
_LOOSEST_TOL = 1e-3
_SAMPLED_NODES = 16
_VECTOR_STREAM, _NODE_STREAM = 1, 2  # of random numbers; method="kpm" draws from stream 0


def check_work(problem: Problem) -> MapReduce:
    """Its totals are "resolvent", "stderr" and "vectors", and with selected rows also
    "sampled_rows" and their "sampled_resolvent" (nodes, points).
    """
    analysis = KpmAnalysis(replace(problem, tol=min(problem.tol, _LOOSEST_TOL)))
    expansion = analysis.expansion
    seconds = expansion.seconds(analysis.vectors_for(_TARGET))
    if problem.selected is not None:
        seconds += expansion.for_unit_vectors().seconds(_SAMPLED_NODES)
    reduce = partial(_reduce, expansion, analysis.sampling(_TARGET, _VECTOR_STREAM))
    return analysis.job(reduce, seconds, "leave out check")


def _reduce(
    expansion: Expansion, sampling: Sampling, mapper: Mapper, selected: np.ndarray | None
) -> Findings:
    trace = estimate_trace(mapper, expansion, sampling)
    totals = {
        "resolvent": trace.resolvent,
        "stderr": trace.stderr,
        "vectors": np.array(trace.vectors),
    }
    if selected is not None:
        random = np.random.default_rng([sampling.seed, _NODE_STREAM])
        rows = np.sort(random.choice(selected, min(len(selected), _SAMPLED_NODES), replace=False))
        totals["sampled_rows"] = rows
        totals["sampled_resolvent"] = solve_nodes(mapper, expansion, rows)[1]
    return Findings(totals)
