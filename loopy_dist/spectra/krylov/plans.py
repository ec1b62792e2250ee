"""Planning the products: each block's `Operator`, and the rows that it exchanges with others.

The nodes have *positions*, in an order that suits the cache, and a block is a range of them. A
graph with tiles has stored its positions, so a block reads its tiles one by one and needs no array
over the whole graph. Any other graph gets its positions here.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import chain, pairwise
from weakref import WeakKeyDictionary

import numpy as np

from loopy_dist.compiled.arrays import read_only
from loopy_dist.engine.model import Block, Links, Partition, Plan
from loopy_dist.graph.locality import local_order, renumbered
from loopy_dist.graph.matrices import Matrix
from loopy_dist.graph.rows import StoredRows
from loopy_dist.graph.tiles import Tile, by_degree_in_windows, one_if_equal
from loopy_dist.spectra.krylov.operator import ROW_WORK, Operator, Piece, prepare_operator
from loopy_dist.spectra.problem import GROUP, PAIRS
from loopy_dist.spectra.sample import may_be_loaded
from loopy_dist.storage.records import Arrays

_WORK_PER_CALL = 2 * 10**8  # entries that a kernel may multiply before it looks whether to stop
_CHUNKS_AT_ONCE = 64  # that are searched for entries that leave the block

# A job's sketches and stages share one operator in memory, which lasts as long as the job's matrix.
_whole_operators: WeakKeyDictionary[Matrix, dict[bool, Operator]] = WeakKeyDictionary()


def partition_positions(matrix: Matrix, is_factored: bool, blocks: int) -> Partition:
    """Divide the positions into ranges of equal work. `Operator` explains ``is_factored``."""
    rows, common = matrix.rows, {"is_factored": np.array(is_factored)}
    if isinstance(rows, StoredRows) and rows.tiles:
        ends, work = rows.tile_bounds, rows.tile_entries + ROW_WORK * np.diff(rows.tile_bounds)
    else:
        order = common["order"] = _order_of_nodes(matrix)
        ends, work = np.arange(rows.size + 1), np.diff(rows.indptr)[order] + ROW_WORK
    done = np.cumsum(np.r_[0, work])
    bounds = np.interp(np.linspace(0, done[-1], blocks + 1), done, ends).round().astype(np.int64)
    return Partition([{}] * blocks, common | {"bounds": bounds})


def plan_whole(is_factored: bool, block: Block) -> Plan:
    """Plan the whole matrix as one block.

    It has no halo to wait for, so a sweep may take "steps_at_once" steps. There is also room for a
    copy of the weights in single precision, which is quicker to read.
    """
    matrix = block.matrix
    known = _whole_operators.setdefault(matrix, {}) if matrix.rows.is_in_memory else {}
    if is_factored not in known:
        known[is_factored] = _operator(matrix, is_factored, _order_of_nodes(matrix), 0, matrix.size)
    arrays, reported = _arrays(block, known[is_factored], np.zeros(0, np.int32))
    arrays["single_weights"] = read_only(arrays["weights"], "c8" if matrix.parts == 2 else "f4")
    facts = {"steps_at_once": 1 + _WORK_PER_CALL // (matrix.rows.entries + matrix.size)}
    return Plan(arrays, Links.none(1), Links.none(1), reported, facts)


def plan_block(block: Block, *_unused: object) -> Plan:
    """Plan one block. The matrix is symmetric, so it can tell by itself who needs its nodes."""
    bounds, is_factored = block.common["bounds"], bool(block.common["is_factored"])
    first, last = bounds[block.index : block.index + 2].tolist()
    operator = _operator(block.matrix, is_factored, block.common.get("order"), first, last)
    halo, sends = _boundary(operator, first, bounds)
    # Turn positions into rows of a bundle, in place: the own ones, and then the halo's.
    operator.columns[:] -= np.uint32(first)
    for _, columns, outside in _entries_outside(operator, 0):
        positions, which = np.unique(columns[outside] + np.uint32(first), return_inverse=True)
        columns[outside] = (last - first + np.searchsorted(halo, positions))[which]
    slots = np.arange(last - first, last - first + len(halo), dtype=np.uint32)
    receives = Links(np.searchsorted(halo, bounds.astype(halo.dtype)), slots)
    arrays, reported = _arrays(block, operator, halo)
    facts = {"halo": len(halo), "plan_bytes": sum(one.nbytes for one in arrays.values())}
    return Plan(arrays, sends, receives, reported, facts)


def _arrays(block: Block, operator: Operator, halo: np.ndarray) -> tuple[Arrays, np.ndarray]:
    """A plan's arrays, and the nodes and pairs that it reports. ``halo`` has positions."""
    arrays = {name: np.asarray(array) for name, array in operator._asdict().items()}
    arrays["wanted"] = np.flatnonzero(block.wanted(operator.nodes))
    reported = operator.nodes[arrays["wanted"]].astype(np.int64)
    if PAIRS in block.by_node and block.selected is not None:
        # A block reports the pairs whose first node it has. An edge's other end is in its halo.
        pairs, size, parts = block.by_node[PAIRS], block.matrix.size, block.matrix.parts
        held, slot = np.r_[operator.nodes, _nodes_at(block, halo)], np.zeros(size, np.int32)
        slot[held] = np.arange(len(held))
        own = np.flatnonzero(np.isin(pairs[:, 0], operator.nodes))
        arrays["pairs"] = slot[pairs[own]]
        reported = np.append(reported, size + np.add.outer(parts * own, range(parts)))
    if GROUP in block.by_node:
        arrays["group"] = block.by_node[GROUP][operator.nodes]
    return arrays, reported


# The boundary of a block.


def _boundary(operator: Operator, first: int, bounds: np.ndarray) -> tuple[np.ndarray, Links]:
    """The ascending positions of a block's halo, and the rows that it sends to each other block."""
    halos, size = [], len(operator.nodes)
    sent: list[list[np.ndarray]] = [[] for _ in bounds[1:]]
    for chunks, columns, outside in _entries_outside(operator, first):
        (run, row, _), (end, *_) = chunks[[0, -1]].tolist()
        lengths = np.repeat(operator.lengths[run:end], operator.counts[run:end])
        tails = np.repeat(np.arange(row, row + len(lengths), dtype=np.int32), lengths)[outside]
        halos.append(_distinct(columns[outside]))
        pairs = _distinct((np.searchsorted(bounds, columns[outside], "right") - 1) * size + tails)
        start = np.searchsorted(pairs, size * np.arange(len(bounds)))
        for peer in np.flatnonzero(np.diff(start)).tolist():
            sent[peer].append(
                (pairs[start[peer] : start[peer + 1]] - peer * size).astype(np.uint32)
            )
    halo = np.concatenate(halos)
    del halos
    start = np.cumsum([0, *(sum(map(len, own)) for own in sent)])
    slots = np.concatenate([halo[:0], *chain.from_iterable(sent)])
    del sent
    return _distinct(halo), Links(start, slots)


def _entries_outside(operator: Operator, first: int) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield a few chunks at a time, their columns, and the places of those that leave the block.

    The columns of the block's own rows begin at ``first``.
    """
    for low in range(0, len(operator.chunks) - 1, _CHUNKS_AT_ONCE):
        chunks = operator.chunks[low : low + _CHUNKS_AT_ONCE + 1]
        columns = operator.columns[chunks[0, 2] : chunks[-1, 2]]
        # The columns are unsigned, so the difference is large for those before the block too.
        yield chunks, columns, np.flatnonzero(columns - np.uint32(first) >= len(operator.nodes))


def _distinct(values: np.ndarray) -> np.ndarray:
    """`np.unique` by sorting in place, which is quicker than its hash table and needs less room."""
    values.sort()
    return np.concatenate([values[:1], values[1:][values[1:] != values[:-1]]])


# Reading rows by position.


def _operator(
    matrix: Matrix, is_factored: bool, order: np.ndarray | None, first: int, last: int
) -> Operator:
    """The rows at a range of positions, from ``order`` or the tiles. Columns are positions too."""
    rows, dtype = matrix.rows, complex if matrix.parts == 2 else float
    source = Matrix(rows) if is_factored else matrix  # whose weights are quicker to form
    if order is not None:
        piece = _piece_in_order(source, order, first, last)
        return prepare_operator([piece], last - first, len(piece.columns), dtype, is_factored)
    assert isinstance(rows, StoredRows)
    low = min(bisect_right(rows.tile_bounds, first), rows.tiles) - 1
    high = max(bisect_left(rows.tile_bounds, last), low + 1)  # an empty range takes one too
    pieces = (_piece_of_tile(source, rows.tile(index), first, last) for index in range(low, high))
    most_entries = rows.tile_entries[low:high].sum()
    return prepare_operator(pieces, last - first, most_entries, dtype, is_factored)


def _order_of_nodes(matrix: Matrix) -> np.ndarray:
    """The node at each position, in a graph without tiles. A very large one keeps its own order."""
    rows, order = matrix.rows, np.arange(matrix.size, dtype=np.int32)
    if may_be_loaded(matrix):
        order = local_order(rows.indptr, rows.read("indices"))
    return order[by_degree_in_windows(np.diff(rows.indptr)[order])]


def _piece_in_order(matrix: Matrix, order: np.ndarray, first: int, last: int) -> Piece:
    """The rows at a range of positions, given the node at every position."""
    nodes, positions = order[first:last], np.empty(len(order), np.int32)
    positions[order] = np.arange(len(order), dtype=np.int32)
    ascending = np.flatnonzero((first <= positions) & (positions < last))
    edges, diagonal = matrix.take(ascending)
    rows = np.empty(len(nodes), np.int32)
    rows[positions[ascending] - first] = np.arange(len(nodes), dtype=np.int32)
    if len(weights := one_if_equal(edges.data)) > 1:
        weights = edges[rows].data
    return Piece(
        nodes, *renumbered(edges.indptr, edges.indices, rows, positions), weights, diagonal[rows]
    )


def _piece_of_tile(matrix: Matrix, tile: Tile, first: int, last: int) -> Piece:
    """A tile's rows that lie in a range of positions."""
    low, high = np.searchsorted(tile.positions[: tile.size], [first, last]).tolist()
    indptr, strength = tile.indptr[low : high + 1], tile.strength[low:high]
    entries = slice(indptr[0], indptr[-1])
    columns = tile.columns[entries]
    near = far = weights = tile.weights[entries] if len(tile.weights) > 1 else tile.weights
    if matrix.kind == "normalized-laplacian":
        near, far = np.repeat(strength, np.diff(indptr)), tile.strength[columns]
    return Piece(
        tile.nodes[low:high],
        indptr - indptr[0],
        tile.positions[columns],
        matrix.weights_from(weights, near, far)[: len(columns)],
        matrix.diagonal_from(tile.diagonal[low:high], strength),
    )


def _nodes_at(block: Block, positions: np.ndarray) -> np.ndarray:
    """The nodes at some ascending positions."""
    rows = block.matrix.rows
    if not rows.tiles:
        return block.common["order"][positions] if len(positions) else positions
    assert isinstance(rows, StoredRows)
    bounds, nodes = rows.tile_bounds, np.empty(len(positions), np.int32)
    for tile, (low, high) in enumerate(pairwise(np.searchsorted(positions, bounds))):
        if low < high:
            nodes[low:high] = rows.tiling.order(tile)["nodes"][positions[low:high] - bounds[tile]]
    return nodes
