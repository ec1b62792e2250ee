"""The second stage for a matrix that is small, or would fill in: from all its eigenvalues."""

from functools import partial

import numpy as np

from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.stage import Findings
from loopy_dist.errors import InputError
from loopy_dist.graph.matrices import MatrixRows
from loopy_dist.spectra.eigenvalues import dense_components
from loopy_dist.spectra.functions.function import ROUNDING, SINGULAR_LAPLACIAN
from loopy_dist.spectra.functions.request import Request
from loopy_dist.storage.records import Arrays


def sum_over_eigenvalues(request: Request, runner: StageRunner, _survey: Arrays) -> Findings:
    """The findings are those of `sum_over_poles`, but for a "floor" by node if there are any."""
    (found,) = runner.map(partial(_diagonalize, request, runner.selected), ["eigenvalues"])
    return Findings(found)


def _diagonalize(request: Request, selected: np.ndarray | None, rows: MatrixRows, _: str) -> Arrays:
    function, points = request.function, len(request.function.t)
    place = np.full(len(rows.diagonal), -1)
    if selected is not None:
        place[selected] = np.arange(len(selected))
    diagonal, floor = np.zeros((2, np.count_nonzero(place >= 0), points))
    spectrum, slacks = [], []
    for nodes, matrix in dense_components(rows):
        wanted = place[nodes] >= 0
        values, vectors = (
            np.linalg.eigh(matrix) if wanted.any() else (np.linalg.eigvalsh(matrix), None)
        )
        slack = ROUNDING * abs(values).max()
        spectrum.append(values := _without_rounding(request, values, slack))
        slacks.append(np.where(np.isin(values, [0, *function.t]), 0, slack))
        if vectors is not None:
            sizes, own = abs(vectors[wanted]), function(values)
            with np.errstate(all="ignore"):  # it is refused below
                diagonal[place[nodes[wanted]]] = sizes**2 @ own
                floor[place[nodes[wanted]]] = (2 * sizes + ROUNDING) * ROUNDING @ abs(own)
    values = np.concatenate(spectrum)
    counted = values[values != 0] if function.skips_zeros or request.extent.zeros else values
    ends = np.array([counted.min(), counted.max()]) if len(counted) else np.zeros(2)
    if len(counted):
        function.check_between(*ends)
    own = function(values)
    moved = np.nan_to_num(abs(function(values + np.concatenate(slacks)) - own)).sum(axis=0)
    moduli = abs(own).sum(axis=0)
    findings = {
        "trace": own.sum(axis=0),
        "floor": np.zeros(points),
        "share": moved / function.scale(moduli, moduli),
        "converged": np.ones(points, bool),
        "sweeps": np.zeros(points, np.int64),
        "exact": np.array(True),
        "ends": ends,
        "moduli": moduli,
    }
    return findings if selected is None else findings | {"diagonal": diagonal, "node_floor": floor}


def _without_rounding(request: Request, values: np.ndarray, slack: float) -> np.ndarray:
    """A component's eigenvalues, with those that are 0 or a count's ``t`` exactly so."""
    function, extent = request.function, request.extent
    if function.name == "count":  # the outermost copies of a degenerate level stray further
        wide = slack * len(values) ** 0.5
        for t in function.t:
            values[abs(values - t) <= wide] = t
        values = np.where(abs(values - values.round()) <= wide, values.round(), values)
    for special in (0, *function.t) if function.name == "count" else (0,):
        values[abs(values - special) <= slack] = special
    values = values.clip(min(extent.low, 0), extent.high)
    if extent.zeros:
        values[abs(values).argmin()] = 0
        if function.skips_zeros and extent.low > 0 and np.count_nonzero(values == 0) > 1:
            raise InputError(SINGULAR_LAPLACIAN)
    return values
