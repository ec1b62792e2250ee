"""The middle steps of an import: form the matrix's rows, and write them as a saved graph.

A *slab* is the finished rows of a range of nodes. `assemble` makes the slabs from numbered edges,
`copy_graph` from an existing graph, and `keep_largest` from one component. They wait in scratch,
since the size of every array must be known before its chunks can be written.
"""

import operator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from loopy_dist.compiled.arrays import group_by_key, read_only
from loopy_dist.compiled.jit import kernel
from loopy_dist.engine.model import Shuffled
from loopy_dist.engine.shuffle import joined
from loopy_dist.errors import InputError, Loss, losing
from loopy_dist.graph.components import in_largest_component, label_components, row_ranges
from loopy_dist.graph.graph import Graph, rows_of_graph
from loopy_dist.graph.indexing import gathered, narrowed, offsets, paired, sorted_in_place
from loopy_dist.graph.labels import encode_labels
from loopy_dist.graph.rows import (
    CHUNK,
    Rows,
    Statistics,
    StoredRows,
    fingerprint_of,
    groups,
    largest_modulus,
    real_if_possible,
)
from loopy_dist.graph.tiles import one_if_equal, some_weights
from loopy_dist.importing.numbering import Labels, Numbered, numbered_edges
from loopy_dist.importing.pool import Received, ScratchFolder, Segments, WorkerPool
from loopy_dist.importing.routing import sections
from loopy_dist.io.cells import number_integers
from loopy_dist.io.entries import Entries, symmetric_matrix
from loopy_dist.io.layout import TableLayout
from loopy_dist.io.options import shown
from loopy_dist.io.tables import LineNames, Tally, as_declared
from loopy_dist.storage.arrays import create_array, write_chunks
from loopy_dist.storage.documents import COMPACT_VERSION, read_root
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import Arrays

# The memory that a task needs for each entry that it receives, without weights and with them.
_PATTERN_BYTES = 48
_ENTRY_BYTES = 200


class SlabSummary(NamedTuple):
    rows: int
    entries: int
    loops: int
    largest: float  # the largest modulus of an entry
    is_complex: bool
    weights: list[complex]  # none without entries, one if all are equal, and otherwise two


@dataclass(frozen=True)
class Slabs:
    """A whole graph in scratch."""

    folder: ScratchFolder
    counts: list[SlabSummary]
    labels: Labels

    @property
    def uniform_weight(self) -> float | None:
        """The value of all entries, if they are equal."""
        weights = {weight for counts in self.counts for weight in counts.weights}
        return weights.pop().real if len(weights) == 1 else None

    @property
    def is_complex(self) -> bool:
        return any(counts.is_complex for counts in self.counts)

    def arrays(self) -> dict[str, tuple[Segments, Any]]:
        """The arrays of a saved graph, and their types."""
        rows, entries = [c.rows for c in self.counts], [c.entries for c in self.counts]
        segments = partial(Segments.of, self.folder)
        # A slab's indptr ends with a value that only the last slab does not share with the next.
        indptr = segments("indptr", [*rows[:-1], rows[-1] + 1])
        return {
            "indptr": (replace(indptr, shifts=np.cumsum([0, *entries])), np.int64),
            "indices": (segments("indices", entries), np.int32),
            "data": (segments("data", entries), complex if self.is_complex else float),
            "diagonal": (segments("diagonal", rows), float),
            "strength": (segments("moduli" if self.is_complex else "sums", rows), float),
            "nodes": (self.labels.segments, np.int64 if self.labels.encoding == "integer" else str),
        }


def assemble(numbered: Numbered, tally: Tally, pool: WorkerPool) -> Slabs:
    """Send every entry to the owners of its two nodes, which form their slabs."""
    run_round, edges, first_rows, labels, (entries, hub), _ = numbered
    layout, folder = tally.layout, ScratchFolder.new(edges.scratch)
    pool.check_nodes(int(first_rows[-1]))
    entry_bytes = _PATTERN_BYTES if layout.is_pattern else _ENTRY_BYTES
    pool.check_hub(entries, entry_bytes, lambda: shown(labels[hub]))
    run_round(partial(send_pairs if layout.is_pattern else send_entries, edges, first_rows))
    edges.clear()
    form = partial(form_rows, layout, labels, tally.line_names)
    replies = run_round(partial(form_pattern if layout.is_pattern else form, folder, first_rows))
    for reply in replies:
        if isinstance(reply, InputError):
            raise reply
    return Slabs(folder, replies, labels)


def send_pairs(
    edges: ScratchFolder, first_rows: np.ndarray, block: int, _: Arrays, received: Received
) -> Shuffled:
    """A round for a graph without weights: send each direction of an edge to its row's owner."""
    arrays, owners = numbered_edges(edges, first_rows, block, received)
    ends = np.stack([arrays["rows"], arrays["columns"]])
    cuts, order = group_by_key(owners.ravel(), len(first_rows) - 1)
    return Shuffled({}, sections(cuts, {"pairs": paired(ends, ends[::-1]).take(order)}))


def form_pattern(
    folder: ScratchFolder, first_rows: np.ndarray, block: int, _: Arrays, received: Received
) -> Shuffled:
    """A round: form this block's slab, in a graph whose entries are all 1."""
    pairs = sorted_in_place(joined(received, "pairs", np.int64))
    if len(repeats := np.flatnonzero(pairs[1:] == pairs[:-1])):
        pairs = np.delete(pairs, repeats)
    first, last = first_rows[block : block + 2].tolist()
    degrees = np.bincount((pairs >> 32) - first, minlength=last - first)
    slab = degrees, pairs.astype(np.int32), np.ones(min(len(pairs), 1))
    return Shuffled({}, {}, write_slab(folder, block, first, *slab))


def send_entries(
    edges: ScratchFolder, first_rows: np.ndarray, block: int, _: Arrays, received: Received
) -> Shuffled:
    """A round: send each entry once to each owner of its nodes, in the order of the source."""
    arrays, owners = numbered_edges(edges, first_rows, block, received)
    nobody = len(first_rows) - 1
    owners[1, owners[0] == owners[1]] = nobody
    shares = {k: ends // 2 for k, ends in groups(owners.T.ravel()) if k != nobody}
    sent = {k: {name: a[share] for name, a in arrays.items()} for k, share in shares.items()}
    return Shuffled({}, sent)


def form_rows(
    layout: TableLayout,
    labels: Labels,
    line_names: LineNames,
    folder: ScratchFolder,
    first_rows: np.ndarray,
    block: int,
    _: Arrays,
    received: Received,
) -> Shuffled:
    """A round: form this block's slab by `read_graph`'s rules. An `InputError` is the reply."""
    first, last = first_rows[block : block + 2]
    degrees, indices, data = np.zeros(last - first, np.int64), np.empty(0, np.int32), np.empty(0)
    if received:
        parts = list(received.values())
        arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        nodes, ends = number_integers([arrays.pop(e).astype(np.int64) for e in ("rows", "columns")])
        own = range(*np.searchsorted(nodes, [first, last]))
        named: Any = _LazyLabels(labels, nodes)
        entries = Entries(named, *ends, **arrays, place=line_names, complete=own)  # type: ignore
        layout = replace(layout, options=replace(layout.options, notes=[]))
        try:
            matrix = symmetric_matrix(as_declared(entries, layout), layout.options)
        except InputError as error:
            return Shuffled({}, {}, InputError(*error.args))
        matrix = matrix[own.start : own.stop]
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        degrees[nodes[own.start : own.stop] - first] = np.diff(matrix.indptr)
        indices, data = nodes[matrix.indices], matrix.data
    return Shuffled({}, {}, write_slab(folder, block, first, degrees, indices, data))


@dataclass(frozen=True)
class _LazyLabels:
    """Stands in for the labels of some rows, and reads one only when a message needs it."""

    labels: Labels
    rows: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> Any:
        return self.labels[int(self.rows[index])]


def copy_graph(graph: Graph, folder: ScratchFolder, pool: WorkerPool) -> Slabs:
    """Cut an existing graph into slabs. The caller does so, since the workers may not see it."""
    rows = rows_of_graph(graph)
    pool.check_nodes(rows.size)
    if isinstance(rows, StoredRows):
        nodes, encoding = None, (read_root(rows.location) or {}).get("labels", "")
    else:
        nodes, encoding = encode_labels(graph.nodes)
    counts = []
    for index, (first, indptr) in enumerate(row_ranges(rows, 2 * pool.block_rows)):
        last, degrees = first + len(indptr) - 1, np.diff(indptr)
        labels = rows.read("nodes", first, last) if nodes is None else nodes[first:last]
        pool.check_hub(int(degrees.max()), _PATTERN_BYTES, partial(shown, labels[degrees.argmax()]))
        folder.write_segment("nodes", index, labels)
        counts.append(write_slab(folder, index, first, *read_slab(rows, first, last)))
    return _labelled_slabs(folder, counts, encoding)


def keep_largest(rows: StoredRows, slabs: Slabs, pool: WorkerPool) -> Slabs:
    """New slabs with only the largest component, from the rows that ``slabs`` were written to."""
    folder = ScratchFolder.new(slabs.folder.scratch)
    slabs.folder.clear()
    pool.call(number_largest, rows, folder)
    spans = pairwise(np.cumsum([0, *(counts.rows for counts in slabs.counts)]))
    counts = pool.map(filter_slab, [(rows, folder, k, *span) for k, span in enumerate(spans)])
    return _labelled_slabs(folder, list(counts), slabs.labels.encoding)


def number_largest(rows: StoredRows, folder: ScratchFolder) -> None:
    """The task that counts the largest component's nodes before each node: their new rows."""
    counts = np.zeros(rows.size + 1, np.int32)
    counts[1:] = in_largest_component(label_components(rows))
    folder.share("kept", np.cumsum(counts, out=counts))


def filter_slab(
    rows: StoredRows, folder: ScratchFolder, index: int, first: int, last: int
) -> SlabSummary:
    """The task that makes a slab of the largest component's nodes in a range of rows."""
    degrees, indices, data = read_slab(rows, first, last)
    kept_before = folder.shared("kept")
    is_kept = np.diff(kept_before[first : last + 1]) > 0
    entries = np.flatnonzero(np.repeat(is_kept, degrees))
    folder.write_segment("nodes", index, rows.read("nodes", first, last)[is_kept])
    slab = degrees[is_kept], gathered(kept_before, indices[entries]), some_weights(data, entries)
    return write_slab(folder, index, kept_before[first], *slab)


def _labelled_slabs(folder: ScratchFolder, counts: list[SlabSummary], encoding: str) -> Slabs:
    """Slabs each of which has its own segment of labels."""
    labels = Segments.of(folder, "nodes", [own.rows for own in counts])
    return Slabs(folder, counts, Labels(labels, encoding))


def read_slab(rows: Rows, first: int, last: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The degrees, indices and data of a range of rows. The data may be one value for all."""
    indptr = rows.read("indptr", first, last + 1)
    start, stop = indptr[0], indptr[-1]
    data = rows.read("data", start, min(start + 1, stop) if rows.uniform_weight else stop)
    return np.diff(indptr), rows.read("indices", start, stop), data


def write_slab(
    folder: ScratchFolder,
    index: int,
    first_row: int,
    degrees: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
) -> SlabSummary:
    """Write a slab's segment of every array. ``degrees`` count self-loops too.

    ``data`` may be one value for all. The strengths are written both as "sums" and as sums of
    "moduli", since it is not yet known whether any slab is complex.
    """
    data, indptr = one_if_equal(real_if_possible(data)), offsets(degrees)
    add_up = partial(_row_sums, int(first_row), indptr, read_only(indices, np.int32))
    diagonal, sums = add_up(read_only(data.real))
    moduli = sums if np.array_equal(data, abs(data)) else add_up(read_only(abs(data)))[1]
    for name, values in {
        "indptr": indptr,
        "indices": indices,
        "data": data,
        "diagonal": narrowed(diagonal),
        "sums": narrowed(sums),
        "moduli": narrowed(moduli),
    }.items():
        folder.write_segment(name, index, values)
    return SlabSummary(
        rows=len(degrees),
        entries=len(indices),
        loops=int(np.count_nonzero(diagonal)),
        largest=largest_modulus(data),
        is_complex=np.iscomplexobj(data),
        weights=[*data[:1], *data[data != data[:1]][:1]],
    )


@kernel
def _row_sums(
    first_row: int, indptr: np.ndarray, indices: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's value on the diagonal, and the sum of its other ``values``.

    It adds from left to right, as `MemoryRows.strength` does.
    """
    diagonal, sums = np.zeros(len(indptr) - 1), np.zeros(len(indptr) - 1)
    for row in range(len(sums)):
        total = 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            value = values[min(entry, len(values) - 1)]
            if indices[entry] == first_row + row:
                diagonal[row] = value
            else:
                total += value
        sums[row] = total
    return diagonal, sums


def write_arrays(slabs: Slabs, location: Location, pool: WorkerPool) -> tuple[StoredRows, int]:
    """Write the arrays of a saved graph, and then find its components and its fingerprint.

    Returns its rows, and the number of nodes in the first node's component.
    """
    nodes, entries, loops, largest, *_ = zip(*slabs.counts, strict=True)
    weight, calls = slabs.uniform_weight, []
    for name, (segments, dtype) in slabs.arrays().items():
        constant, length = weight if name == "data" else None, int(segments.starts[-1])
        create_array(location, name, (length,), dtype, (CHUNK,), None, dtype is not str, constant)
        if constant is None:
            # A task writes the chunks that begin in one segment.
            cuts = np.unique((-(-segments.starts // CHUNK) * CHUNK).clip(max=length)).tolist()
            calls += [(location, name, segments, *span) for span in pairwise(cuts)]
    list(pool.map(write_range, calls))
    edges = (sum(entries) - sum(loops)) // 2
    known = Statistics(sum(nodes), edges, 0, "", max(largest), slabs.is_complex)
    rows = draft_rows(location, known, weight)
    tasks = [(count_components, rows), (fingerprint_of, rows)]
    (components, first_size), fingerprint = pool.map(operator.call, tasks)
    statistics = replace(known, components=components, fingerprint=fingerprint)
    return replace(rows, statistics=statistics), first_size


def draft_rows(location: Location, statistics: Statistics, weight: float | None) -> StoredRows:
    """The rows of the unfinished store."""
    return StoredRows(location, "", statistics, version=COMPACT_VERSION, uniform_weight=weight)


def write_range(location: Location, name: str, segments: Segments, start: int, stop: int) -> None:
    """The task that copies a range of whole chunks from scratch to an array of the store."""
    values = segments.read(start, stop)
    segments.folder.scratch.cache()  # raises if the import has ended
    with losing(Loss.PLAN):
        write_chunks(location, name, slice(start, stop), values)


def count_components(rows: StoredRows) -> tuple[int, int]:
    """The task that counts the components, and the nodes in the first."""
    labels = label_components(rows)
    return int(labels.max()) + 1, int(np.count_nonzero(labels == 0))


def verify_checksums(rows: StoredRows, name: str) -> None:
    """The task that reads all of an array, since a crash may have damaged a draft."""
    for _ in rows.slabs(name):
        pass
