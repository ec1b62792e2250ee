"""An end of the spectrum by shift-and-invert iteration, where Lanczos's would take too long.

Lanczos's iteration needs about √κ steps to tell an end from a pole of f at the relative distance
1/κ. A matrix that the sparse exact method can factor needs a few factorizations, whatever κ is.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from loopy_dist.engine.model import NodeValues, Plan
from loopy_dist.engine.workers import raise_if_stopped
from loopy_dist.spectra.functions.extent import COMPONENT, NULL, Extent
from loopy_dist.spectra.functions.function import ROUNDING, Function
from loopy_dist.spectra.krylov.operator import Operator, rows_of
from loopy_dist.spectra.krylov.products import operator_of
from loopy_dist.storage.records import Arrays

_FIRST_OFFSET = 1e-10  # of the shift from the bound, which may be an eigenvalue, over the radius
_TOL = 0.01  # of an eigenvalue's distance from the shift
_MARGIN = 5 * _TOL  # the share of that distance that the next shift keeps


def close_bound(
    function: Function,
    extent: Extent,
    by_node: NodeValues,
    plan: Plan,
    item: tuple[int, float, float, float],
) -> Arrays:
    """A "bound" on one end of the spectrum that is close enough for a fit of the function.

    The item has the end (0 for the lower one), a loose bound on it, and the least and the
    greatest Ritz value so far. A Laplacian's zeros are left out. A singular function is refused.
    """
    end, bound, *seen = item
    slack = ROUNDING * max(map(abs, seen))
    if extent.zeros and not end:
        bound = min(bound, 0)  # so that the first shift cannot fall on the zeros
    bound += (1 if end else -1) * _FIRST_OFFSET * extent.radius
    while True:
        seen[end] = nearest = _nearest_eigenvalue(operator_of(plan), bound, extent, by_node)
        bound = nearest + _MARGIN * (bound - nearest)
        if abs(bound - nearest) <= slack:
            seen[end] = bound = nearest if abs(nearest) > slack else 0.0
        function.check_between(*seen)
        if bound == seen[end] or function.is_close_bound(bound, *seen):
            return {"bound": np.array(bound)}


def _nearest_eigenvalue(
    operator: Operator, shift: float, extent: Extent, by_node: NodeValues
) -> float:
    edges, diagonal = rows_of(operator)
    shifted = sp.csc_array(edges + sp.diags_array(diagonal - shift))
    factors = splu(shifted, "MMD_AT_PLUS_A", 0.001, options={"SymmetricMode": True})

    def without_null_part(vector: np.ndarray) -> np.ndarray:
        if not extent.zeros:
            return vector
        component, null = (by_node[name][operator.nodes] for name in (COMPONENT, NULL))
        return vector - null * np.bincount(component, null * vector)[component]

    def solve(vector: np.ndarray) -> np.ndarray:
        raise_if_stopped()
        return without_null_part(factors.solve(without_null_part(vector)))

    inverse = LinearOperator(shifted.shape, solve, dtype=shifted.dtype)
    start = np.random.default_rng(0).standard_normal(len(diagonal))
    (largest,) = eigsh(inverse, 1, v0=start, tol=_TOL, return_eigenvectors=False)
    return shift + 1 / float(largest)
