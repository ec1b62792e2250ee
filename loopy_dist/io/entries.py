"""From listed edges to a symmetric matrix: the rules for repeats, zeros and direction.

An *arc* is a directed edge. A pair of nodes is sorted by its *key*, ``row << 32 | column``.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from loopy_dist.errors import InputError
from loopy_dist.graph.rows import compact_csr, real_if_possible
from loopy_dist.io.options import ReadOptions, shown

ROUNDING = 1e-11  # values closer than this, relative to their scale, are one value
_SYMMETRIZE = "pass symmetrize='max', 'mean' or 'sum'"


@dataclass(frozen=True)
class Entries:
    """Edges or matrix entries as their source lists them, with any repeats."""

    labels: np.ndarray  # (nodes,) from `label_array`
    rows: np.ndarray  # (entries,) indices into labels
    columns: np.ndarray  # (entries,)
    weights: np.ndarray | None = None  # (entries,) float64 or complex; None if the source has none
    lines: np.ndarray | None = None  # (entries,) where a text file lists each
    directed: np.ndarray | bool | None = None  # for all entries or for each; None if not stated
    rounding: float = ROUNDING  # larger for a matrix in single precision
    place: Callable[[int], str] = "line {}".format  # names one of `lines` in a message
    complete: range | None = None  # in an import: the nodes whose entries are all here

    @property
    def is_complex(self) -> bool:
        return self.weights is not None and np.iscomplexobj(self.weights)

    def select(self, kept: np.ndarray) -> "Entries":
        """The entries that a mask or an array of indices chooses."""
        arrays: dict[str, Any] = {
            name: value[kept]
            for name, value in vars(self).items()
            if name != "labels" and isinstance(value, np.ndarray)
        }
        return replace(self, **arrays)

    def keys(self, ordered: bool) -> np.ndarray:
        """Each entry's key. Unless the pairs are ``ordered``, the lower node counts as the row."""
        ends = self.rows, self.columns
        return _keys(*ends) if ordered else _keys(np.minimum(*ends), np.maximum(*ends))

    def pair(self, row: int, column: int) -> str:
        """The labels of two nodes, for a message."""
        return f"({shown(self.labels[row])}, {shown(self.labels[column])})"

    def error(self, entry: int, cause: str) -> InputError:
        """An error that names the line of an entry."""
        place = "" if self.lines is None else f"{self.place(self.lines[entry])}: "
        return InputError(place + cause)


def symmetric_matrix(entries: Entries, options: ReadOptions) -> sp.csr_array:
    """The symmetric or Hermitian matrix that the entries stand for under these options."""
    if entries.weights is not None:
        _require_finite(entries, entries.weights)
        entries = replace(entries, weights=(weights := real_if_possible(entries.weights)))
        if options.weight is None:
            entries = replace(entries.select(weights != 0), weights=None)
    if entries.is_complex:
        if "max" in (options.symmetrize, options.duplicates):
            raise InputError("complex weights have no 'max': use 'sum', or weight=None")
        entries = replace(entries, directed=True)  # an edge without a direction has no phase
    directed = options.symmetrize is not None if entries.directed is None else entries.directed
    with np.errstate(over="ignore", invalid="ignore"):
        if not np.any(directed) and entries.weights is None and options.duplicates != "sum":
            return _pattern(entries, options)
        if not np.any(directed):
            matrix = _mirrored(_merged(entries, options, ordered=False))
        elif np.all(directed):
            matrix = _from_arcs(entries, options)
        else:
            matrix = _from_arcs_and_edges(entries, np.asarray(directed), options)
    if not np.isfinite(matrix.data).all():
        raise InputError("the weights add up to infinity, and must be finite: scale them down")
    return matrix


def added_repeats(entries: Entries, options: ReadOptions) -> Entries:
    """Add up the entries that have the same row and column. Each sum keeps the first one's line."""
    assert entries.weights is not None
    keys = entries.keys(ordered=True)
    if np.diff(np.sort(keys)).all():
        return entries
    _require_finite(entries, entries.weights)
    _, earliest, sums = _combined(
        entries, keys, entries.weights, replace(options, duplicates="sum")
    )
    return replace(entries.select(earliest), weights=sums)


def _require_finite(entries: Entries, weights: np.ndarray) -> None:
    if not (finite := np.isfinite(weights)).all():
        bad = int(np.argmin(finite))
        value = "NaN" if np.isnan(weights[bad]) else "infinite"
        pair = entries.pair(entries.rows[bad], entries.columns[bad])
        cause = f"the weight of {pair} is {value}, and must be a finite number"
        if (entries.rows == entries.columns)[~finite].all():
            cause += "; only the diagonal is at fault, so put 0 there if there are no self-loops"
        raise entries.error(bad, cause)


def _keys(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    keys = np.left_shift(rows, 32, dtype=np.int64)
    keys |= columns
    return keys


def _merged(entries: Entries, options: ReadOptions, ordered: bool) -> sp.csr_array:
    """A matrix with one value for each pair of nodes, with repeats combined as the options say.

    Unless the pairs are ``ordered``, (i, j) repeats (j, i), and the matrix is upper triangular.
    """
    keys, weights = entries.keys(ordered), entries.weights
    if weights is None:
        keys, counts = np.unique(keys, return_counts=True)
        _note_repeats(len(entries.rows) - len(keys), options)
        weights = counts.astype(float) if options.duplicates == "sum" else np.ones(len(keys))
    elif (keys[1:] <= keys[:-1]).any():
        keys, _, weights = _combined(entries, keys, weights, options)
    return _from_keys(keys, weights, len(entries.labels))


def _pattern(entries: Entries, options: ReadOptions) -> sp.csr_array:
    """The symmetric matrix of undirected edges without weights.

    Sorting the keys of both directions at once is faster than `_merged` and a transposition.
    """
    rows, columns = entries.rows, entries.columns
    keys = np.concatenate([_keys(rows, columns), _keys(columns, rows)])
    if len(keys):
        keys.partition(len(rows))  # so that two threads can each sort a half
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(np.ndarray.sort, np.split(keys, 2)))
    matrix = _from_keys(keys, np.ones(len(keys)), len(entries.labels))
    matrix.sum_duplicates()
    matrix.data[:] = 1
    _note_repeats(len(rows) - (matrix.nnz + int(matrix.trace())) // 2, options)
    return matrix


def _from_keys(keys: np.ndarray, data: np.ndarray, size: int) -> sp.csr_array:
    """A CSR matrix from ascending keys and their values."""
    indptr = np.searchsorted(keys, np.arange(size + 1) << 32)
    return compact_csr(data, keys.astype(np.int32), indptr, size)


def _note_repeats(repeats: int, options: ReadOptions) -> None:
    if repeats:
        verb = "added up" if options.duplicates == "sum" else "merged"
        options.notes.append(
            f"{repeats:,} repeated {'entry' if repeats == 1 else 'entries'} {verb}"
        )


def _combined(
    entries: Entries, keys: np.ndarray, weights: np.ndarray, options: ReadOptions
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Combine the weights of the entries that have equal keys, as ``duplicates`` says.

    Returns the distinct keys in ascending order, and the first entry and the weight of each.
    """
    keys, pairs = np.unique(keys, return_inverse=True)
    _note_repeats(len(pairs) - len(keys), options)
    earliest = np.full(len(keys), len(pairs))
    np.minimum.at(earliest, pairs, np.arange(len(pairs)))
    combined = weights[earliest]
    if options.duplicates == "max":
        np.maximum.at(combined, pairs, weights)
    elif options.duplicates == "sum":
        combined[:] = 0
        np.add.at(combined, pairs, weights)  # in the listed order, whatever the other pairs
    elif options.duplicates == "error" and len(keys) < len(pairs):
        differs = abs(weights - combined[pairs]) > entries.rounding * abs(weights)
        if differs.any():
            second = int(differs.argmax())
            raise _conflict(entries, earliest[pairs[second]], second)
    return keys, earliest, combined


def _conflict(entries: Entries, first: int, second: int) -> InputError:
    """The error for two entries that give one pair different weights."""
    assert entries.weights is not None
    earlier = "earlier" if entries.lines is None else f"on {entries.place(entries.lines[first])}"
    is_reverse = entries.directed is None and entries.rows[first] != entries.rows[second]
    return entries.error(
        second,
        f"the pair {entries.pair(entries.rows[second], entries.columns[second])} has weight "
        f"{entries.weights[second]}, but {entries.weights[first]} {earlier}; pass "
        "duplicates='sum', 'max' or 'first', or weight=None to ignore the weights"
        + (f"; if the graph is directed, {_SYMMETRIZE}" if is_reverse else ""),
    )


def _mirrored(upper: sp.csr_array) -> sp.csr_array:
    """The symmetric matrix with this upper triangle."""
    lower = upper.T.tocsr()
    lower.data[lower.indptr[1:][upper.diagonal() != 0] - 1] = 0  # a row ends at its diagonal
    return upper + lower


def _from_arcs(entries: Entries, options: ReadOptions) -> sp.csr_array:
    """The matrix of directed entries, symmetrized as the options say or else checked to be so."""
    matrix = _merged(entries, options, ordered=True)
    transpose = matrix.T.tocsr().conj(copy=False)
    if options.symmetrize == "sum":
        return matrix + transpose
    difference = matrix - transpose
    if difference.nnz == 0:
        return matrix
    if options.symmetrize == "max":
        largest = matrix.maximum(transpose)
        if lost := ((abs(matrix) + abs(transpose)).nnz - largest.nnz) // 2:
            options.notes.append(f"symmetrize='max' dropped {lost:,} negative one-way entries")
        return largest
    if options.symmetrize is None:
        _require_symmetric(entries, matrix, difference.tocoo())
    return matrix / 2 + transpose / 2


def _require_symmetric(entries: Entries, matrix: sp.csr_array, difference: sp.coo_array) -> None:
    """Refuse a matrix if its ``difference`` from its conjugate transpose is more than rounding."""
    # Rounding is judged against the two rows, so that a large entry elsewhere hides nothing.
    largest = abs(matrix).max(axis=1).toarray().ravel()
    if entries.complete is not None:  # the other rows are judged where they are complete
        largest[: entries.complete.start] = largest[entries.complete.stop :] = np.inf
    scale = np.minimum(largest[difference.row], largest[difference.col])
    beyond = np.flatnonzero(abs(difference.data) > entries.rounding * scale)
    if not len(beyond):
        return
    row, column = difference.row[beyond[0]], difference.col[beyond[0]]
    if matrix[row, column] == 0:
        row, column = column, row
    found = f"{entries.pair(row, column)} is {matrix[row, column]}, but "
    other = f"{entries.pair(column, row)} is {matrix[column, row]}"
    cause = f"the graph is directed, or its matrix is not symmetric: {found}{other}; {_SYMMETRIZE}"
    if np.iscomplexobj(matrix.data):
        other = "the diagonal must be real" if row == column else f"{other}, not its conjugate"
        cause = (
            f"the matrix is complex and not Hermitian: {found}{other}; symmetrize='sum' adds the "
            "conjugate transpose, and 'mean' averages with it"
        )
    raise entries.error(int(np.argmax((entries.rows == row) & (entries.columns == column))), cause)


def _from_arcs_and_edges(
    entries: Entries, directed: np.ndarray, options: ReadOptions
) -> sp.csr_array:
    """The matrix of a mixed graph: the arcs are symmetrized, and then count as further edges."""
    arcs, edges = entries.select(directed), entries.select(~directed)
    paired = sp.triu(_from_arcs(arcs, options), format="coo")
    weights = np.ones(len(edges.rows)) if edges.weights is None else edges.weights
    both = Entries(
        entries.labels,
        np.concatenate([edges.rows, paired.row]),
        np.concatenate([edges.columns, paired.col]),
        np.concatenate([weights, paired.data]),
        directed=False,
    )
    # Merge the edges alone first, only so that a conflict among them is reported with its line.
    _merged(edges, replace(options, notes=[]), ordered=False)
    return _mirrored(_merged(both, options, ordered=False))
