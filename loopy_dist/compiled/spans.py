"""Reading and writing a batch's state in kernels, one cell's worth of grid points at a time.

An array of complex numbers is (rows, 2, width), with real and imaginary parts on the middle axis
and the batch's grid points on the last. Lanes past the last point are read as 0 and never written,
so it does not matter what is computed in them. A `Span` holds arrays without counting references to
them, so only an `in_place_kernel` and its parts may make one.
"""

from typing import Any, NamedTuple

import numpy as np

from loopy_dist.compiled.cells import lanes_in, lanes_per_point, load_points, on_diagonal
from loopy_dist.compiled.jit import inline, signed
from loopy_dist.compiled.lanes import imag, real, store_first, to_complex


class Span(NamedTuple):
    """The grid points of a batch that fit in one cell."""

    first: int
    points: int
    width: int  # of the batch
    weights: np.ndarray  # only for its type, which says whether a point takes one lane or two
    cells: np.ndarray  # only for its type, which gives the number of lanes


def as_one_row(z: np.ndarray) -> np.ndarray:
    """Grid points as an array from which `read` takes them, in row 0."""
    return np.array([[z.real, z.imag]])


@inline
def span_starts(width: int, weights: np.ndarray, cells: np.ndarray) -> range:
    """The first point of each span of a batch."""
    return range(0, width, lanes_in(cells) // lanes_per_point(weights))


@inline
def span_from(first: int, width: int, weights: np.ndarray, cells: np.ndarray) -> Span:
    points = min(width - first, lanes_in(cells) // lanes_per_point(weights))
    return Span(first, points, width, weights, cells)


@inline
def read_real(array: np.ndarray, row: int, span: Span) -> Any:
    """Load a span of one row of a real array, which is (rows, width)."""
    return load_points(array, row * span.width + span.first, span.points, span.cells)


@inline
def write_real(array: np.ndarray, row: int, span: Span, value: Any) -> None:
    store_first(array, row * span.width + span.first, span.points, value)


@inline
def add_real(array: np.ndarray, row: int, span: Span, value: Any) -> None:
    write_real(array, row, span, read_real(array, row, span) + value)


@inline
def read(array: np.ndarray, row: int, span: Span) -> Any:
    """Load a span of one row of a complex array, as the cell of a diagonal entry."""
    at = 2 * signed(row)
    value = to_complex(read_real(array, at, span), read_real(array, at + 1, span))
    return on_diagonal(value, span.weights)


@inline
def write(array: np.ndarray, row: int, span: Span, value: Any) -> None:
    at = 2 * signed(row)
    write_real(array, at, span, real(value))
    write_real(array, at + 1, span, imag(value))
