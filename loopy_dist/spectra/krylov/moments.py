"""Chebyshev moments ``vᵀ T_n(H) v`` of a bundle of vectors, where ``H = (A − centre) / radius``.

A *bundle* is a C-contiguous (nodes, parts, vectors) array, with real and perhaps imaginary parts.
Kernels load each row as one value of lanes, and take their number as the length of ``width``.

Under a cap, ``A`` is ``S (A − x₀) S + x₀``, and a bundle holds ``S v``. A product then only
multiplies each finished row by its ``S²``: no weight changes, and no neighbor's ``S`` is needed.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from loopy_dist.compiled.arrays import read_only
from loopy_dist.compiled.cells import weight_times
from loopy_dist.compiled.jit import inline, kernel, unsigned
from loopy_dist.compiled.lanes import aligned_zeros, as_row, load_row, prefetch, store_row
from loopy_dist.engine.workers import raise_if_stopped
from loopy_dist.spectra.krylov.hubs import Cap
from loopy_dist.spectra.krylov.operator import LOOKAHEAD, Operator

_SHORT_SUM = 64  # terms added up in the vectors' own precision
_ONE = unsigned(1)  # unsigned indices need no test for wrapping round
_ENTRIES_PER_CALL = 10**8  # between looks at the moments' growth, and for a stop


class Scaling(NamedTuple):
    """What turns an operator into ``(A − centre) * factor``, where ``A`` may be capped."""

    factor: float
    pivot: float  # the cap's centre, x₀
    shift: float  # (x₀ − centre) * factor
    per_offset: float  # 1/S² is the largest of 1, this times the diagonal's distance from x₀,
    per_square: float  # and this times the row's squares

    @classmethod
    def of(cls, operator: Operator, cap: Cap | None, centre: float, factor: float) -> "Scaling":
        if cap is None:
            return cls(float(factor), float(centre), 0.0, 0.0, 0.0)
        shift, per_square = (cap.centre - centre) * factor, (operator.unit / cap.size) ** 2
        return cls(*map(float, (factor, cap.centre, shift, 1 / cap.size, per_square)))

    def shrinking(self, operator: Operator) -> np.ndarray:
        """Each row's ``1/S²``."""
        by_diagonal = abs(operator.diagonal - self.pivot) * self.per_offset
        return np.maximum(
            1, np.maximum(by_diagonal, operator.squares * np.float64(self.per_square))
        )


def chebyshev_moments(
    operator: Operator,
    cap: Cap | None,
    centre: float,
    radius: float,
    bundle: np.ndarray,
    count: int,
    exits: Sequence[int] = (),
    suffice: Callable[[np.ndarray], bool] = bool,
) -> np.ndarray | None:
    """At least ``count`` moments of a whole matrix, as (moments, vectors). Overwrites ``bundle``.

    None if they grow, which means that an eigenvalue lies outside the interval. It stops at the
    first of the ``exits`` at which the moments ``suffice``. Each is 3 more than a multiple of 4.
    """
    kind = np.result_type(bundle, 1j) if bundle.shape[1] == 2 else bundle.dtype
    operator = operator._replace(weights=read_only(operator.weights, kind))
    first, later = (Scaling.of(operator, cap, centre, factor / radius) for factor in (1, 2))
    products = np.zeros((2 * steps_for(count) + 1, bundle.shape[2]))
    products[0] = squared_lengths(operator, first, bundle)
    current = aligned_zeros(bundle.shape, bundle.dtype)
    advance(operator, first, current, bundle, products[1:3])
    rows_per_call = 4 * (1 + _ENTRIES_PER_CALL // (len(operator.columns) + len(bundle)))
    stops = sorted({*range(3, len(products), rows_per_call), *exits, len(products)})
    for done, end in pairwise(stops):
        raise_if_stopped()
        if done in exits and suffice(moments_of(products[:done])):
            return moments_of(products[:done])
        advance(operator, later, bundle, current, products[done:end])
        if have_grown(products[done:end], products[0]):
            return None
    return moments_of(products)


def steps_for(moments: float) -> int:
    return int(moments) // 2 + 1


def have_grown(products: np.ndarray, lengths: np.ndarray) -> bool:
    """Whether some of `advance`'s products exceed the vectors' first squared lengths."""
    return not (abs(products) <= 1.1 * lengths).all()


def moments_of(products: np.ndarray) -> np.ndarray:
    """From rows that are ``|T_k v|²`` for ``n = 2k``, and ``T_k v · T_{k+1} v`` for ``2k + 1``."""
    moments = products.copy()
    moments[2::2] = 2 * products[2::2] - products[0]
    moments[3::2] = 2 * products[3::2] - products[1]
    return moments


def squared_lengths(operator: Operator, scaling: Scaling, bundle: np.ndarray) -> np.ndarray:
    """``|v|²`` of each vector, over the operator's rows."""
    own = bundle[: len(operator.diagonal)]
    return np.einsum("ipj,ipj,i->j", own, own, scaling.shrinking(operator), dtype=np.float64)


def advance(
    operator: Operator,
    scaling: Scaling,
    previous: np.ndarray,
    current: np.ndarray,
    products: np.ndarray,
) -> None:
    """Replace ``previous`` by the scaled matrix times ``current``, less itself; then swap the two.

    That is done once for every two rows of ``products``, which get the new vectors' overlap with
    the current ones, and their squared lengths.
    """
    nodes, parts, vectors = current.shape
    by_part = np.zeros((len(products), parts * vectors))
    rows = (bundle.reshape(nodes, parts * vectors) for bundle in (previous, current))
    _advance(operator, scaling, *rows, by_part, (0,) * (parts * vectors))
    products[:] = by_part.reshape(-1, parts, vectors).sum(axis=1)


@kernel
def _advance(
    matrix: Operator,
    scaling: Scaling,
    previous: np.ndarray,
    current: np.ndarray,
    products: np.ndarray,
    width: Any,
) -> None:
    nodes, gain = len(matrix.diagonal), scaling.factor * matrix.unit
    is_capped = scaling.per_offset > 0
    for row in range(0, len(products), 2):
        overlap = norm = as_row(products, 0.0, width)
        for first in range(0, nodes, _SHORT_SUM):
            short_overlap = short_norm = as_row(current, 0.0, width)
            for node in range(unsigned(first), unsigned(min(first + _SHORT_SUM, nodes))):
                own, before = load_row(current, node, width), load_row(previous, node, width)
                new = _row_times(matrix, node, current, as_row(products, 0.0, width), width)
                offset = matrix.diagonal[node] - scaling.pivot
                by_edges = matrix.squares[node] * scaling.per_square if is_capped else 0.0
                if is_capped and (abs(offset) * scaling.per_offset > 1 or by_edges > 1):
                    shrinking = max(abs(offset) * scaling.per_offset, by_edges)
                    rest = (scaling.factor / shrinking * offset + scaling.shift) * own - before
                    new = gain / shrinking * new + rest
                    weighted = shrinking * new
                else:
                    rest = (scaling.factor * offset + scaling.shift) * own - before
                    weighted = new = gain * new + rest
                store_row(previous, node, new)
                short_overlap += weighted * own
                short_norm += weighted * new
            overlap += short_overlap
            norm += short_norm
        store_row(products, row, overlap)
        store_row(products, row + 1, norm)
        previous, current = current, previous


@inline
def _row_times(matrix: Operator, node: Any, bundle: np.ndarray, precise: Any, width: Any) -> Any:
    """One row of the matrix, without its diagonal entry, times the bundle.

    A hub's row is added up in the double-precision zeros ``precise``, a stretch at a time.
    """
    first, last = matrix.start[node], matrix.start[node + _ONE]
    if last - first <= _SHORT_SUM:
        return _entries_times(matrix, first, last, bundle, width)
    while first < last:
        end = min(first + unsigned(_SHORT_SUM), last)
        precise += _entries_times(matrix, first, end, bundle, width)
        first = end
    return as_row(bundle, precise, width)


@inline
def _entries_times(matrix: Operator, first: Any, last: Any, bundle: np.ndarray, width: Any) -> Any:
    even = odd = as_row(bundle, 0.0, width)  # two sums, so that neither waits for the other
    while first + _ONE < last:
        even = _add_entry(even, matrix, first, bundle, width)
        odd = _add_entry(odd, matrix, first + _ONE, bundle, width)
        first += _ONE + _ONE
    if first < last:
        even = _add_entry(even, matrix, first, bundle, width)
    return even + odd


@inline
def _add_entry(total: Any, matrix: Operator, entry: Any, bundle: np.ndarray, width: Any) -> Any:
    prefetch(bundle, matrix.columns[entry + unsigned(LOOKAHEAD)] * unsigned(len(width)))
    weight = matrix.weights[entry * unsigned(len(matrix.weights) > 1)]
    row = load_row(bundle, matrix.columns[entry], width)
    return total + weight_times(weight, row)
