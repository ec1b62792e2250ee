"""The middle steps of an import: form the matrix's rows, and write them as a saved graph.

A *slab* is the finished rows of a range of nodes. `assemble` makes the slabs from numbered edges,
and `copy_graph` from an existing graph. They wait in scratch, since the size of every array must
be known before its chunks can be written.
"""

import operator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from loopy_dist.compiled.arrays import read_only
from loopy_dist.compiled.jit import kernel
from loopy_dist.engine.model import Shuffled
from loopy_dist.engine.shuffle import groups, joined
from loopy_dist.errors import InputError, Loss, losing
from loopy_dist.graph.components import in_largest_component, label_components
from loopy_dist.graph.graph import Graph, rows_of_graph, streamed_fingerprint
from loopy_dist.graph.labels import encode_labels
from loopy_dist.graph.rows import (
    CHUNK,
    Statistics,
    StoredRows,
    largest_modulus,
    real_if_possible,
)
from loopy_dist.graph.tiles import one_if_equal, some_weights
from loopy_dist.importing.indexing import distinct, gathered, grouped, narrowed, offsets, paired
from loopy_dist.importing.numbering import Labels, Numbered, rows_of_ids
from loopy_dist.importing.pool import Received, ScratchFolder, Segments, WorkerPool, sections
from loopy_dist.io.cells import TEXT, number_integers
from loopy_dist.io.entries import Entries, symmetric_matrix
from loopy_dist.io.layout import TableLayout
from loopy_dist.io.options import shown
from loopy_dist.io.tables import LineNames, Tally, as_declared
from loopy_dist.storage.arrays import StoredArray, create_array, write_chunks
from loopy_dist.storage.documents import read_root
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import Arrays

# The memory that a task needs for each entry that it receives, without weights and with them.
_PATTERN_BYTES = 48
_ENTRY_BYTES = 200
ARRAYS = "indptr", "indices", "data", "diagonal", "strength", "nodes"
_TYPES = {"indptr": np.int64, "indices": np.int32, "nodes": np.int64}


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

    def segments(self) -> dict[str, Segments]:
        """The arrays of a saved graph, by their names."""
        rows, entries = [c.rows for c in self.counts], [c.entries for c in self.counts]
        lengths = {"indices": entries, "data": entries, "diagonal": rows, "strength": rows}
        arrays = {name: Segments.of(self.folder, name, own) for name, own in lengths.items()}
        # A slab's indptr ends with a value that only the last slab does not share with the next.
        indptr = Segments.of(self.folder, "indptr", [*rows[:-1], rows[-1] + 1])
        indptr = replace(indptr, shifts=arrays["indices"].starts)
        return {"indptr": indptr, **arrays, "nodes": self.labels.segments}


class Written(NamedTuple):
    """The result of `write_arrays`."""

    attributes: dict[str, Any]  # for the graph's root
    first_size: int  # the nodes in the first node's component
    largest: ScratchFolder  # holds a mask of the largest component, if that was asked for


def assemble(numbered: Numbered, tally: Tally, pool: WorkerPool) -> Slabs:
    """Send every entry to the owners of its two nodes, which form their slabs."""
    shuffle, edges, first_rows, labels, (entries, hub), _ = numbered
    layout, folder = tally.layout, ScratchFolder.new(edges.scratch)
    pool.check_nodes(int(first_rows[-1]))
    entry_bytes = _PATTERN_BYTES if layout.is_pattern else _ENTRY_BYTES
    pool.check_hub(entries, entry_bytes, lambda: shown(labels[hub]))
    shuffle.run(partial(send_pairs if layout.is_pattern else send_entries, edges, first_rows))
    edges.clear()
    if layout.is_pattern:
        replies = shuffle.run(partial(form_pattern, folder, first_rows))
    else:
        replies = shuffle.run(
            partial(form_rows, folder, first_rows, layout, labels, tally.line_names)
        )
    for reply in replies:
        if isinstance(reply, InputError):
            raise reply
    return Slabs(folder, replies, labels)


def send_pairs(
    edges: ScratchFolder, first_rows: np.ndarray, block: int, kept: Arrays, received: Received
) -> Shuffled:
    """A round for a graph without weights: send each direction of an edge to its row's owner."""
    arrays, (row_of, owner_of) = edges.read(str(block)), rows_of_ids(kept, received, first_rows)
    ends = np.concatenate([arrays["rows"], arrays["columns"]])
    rows = gathered(row_of, ends)
    pairs = paired(rows, np.roll(rows, len(rows) // 2))
    cuts, pairs = grouped(gathered(owner_of, ends), len(first_rows) - 1, pairs)
    return Shuffled({}, sections(cuts, {"pairs": pairs}, {}))


def form_pattern(
    folder: ScratchFolder, first_rows: np.ndarray, block: int, _: Arrays, received: Received
) -> Shuffled:
    """A round: form this block's slab, in a graph whose entries are all 1."""
    pairs = distinct(joined(received, "pairs", np.int64))
    first, last = first_rows[block : block + 2].tolist()
    degrees = np.bincount((pairs >> 32) - first, minlength=last - first)
    slab = degrees, pairs.astype(np.int32), np.ones(min(len(pairs), 1))
    return Shuffled({}, {}, write_slab(folder, block, first, *slab))


def send_entries(
    edges: ScratchFolder, first_rows: np.ndarray, block: int, kept: Arrays, received: Received
) -> Shuffled:
    """A round: send each entry once to each owner of its nodes, in the order of the source."""
    arrays, (row_of, owner_of) = edges.read(str(block)), rows_of_ids(kept, received, first_rows)
    owners = np.column_stack([owner_of[arrays[end]] for end in ("rows", "columns")])
    arrays |= {end: row_of[arrays[end]] for end in ("rows", "columns")}
    nobody = len(first_rows) - 1
    owners[owners[:, 0] == owners[:, 1], 1] = nobody
    shares = {k: ends // 2 for k, ends in groups(owners.ravel()) if k != nobody}
    sent = {k: {name: a[share] for name, a in arrays.items()} for k, share in shares.items()}
    return Shuffled({}, sent)


def form_rows(
    folder: ScratchFolder,
    first_rows: np.ndarray,
    layout: TableLayout,
    labels: Labels,
    line_names: LineNames,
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
    counts: list[SlabSummary] = []
    lengths: list[int] = []
    pool.check_nodes(rows.size)
    if isinstance(rows, StoredRows):
        nodes, encoding = None, (read_root(rows.location) or {}).get("labels", "")
    else:
        nodes, encoding = encode_labels(graph.nodes)

    for first in range(0, rows.size, CHUNK):
        last = first + CHUNK
        indptr = rows.read("indptr", first, last + 1)
        names = rows.read("nodes", first, last) if nodes is None else nodes[first:last]
        degrees = np.diff(indptr)
        hub = int(degrees.argmax())
        pool.check_hub(int(degrees[hub]), _PATTERN_BYTES, partial(shown, names[hub]))
        labels: Any = names if encoding == "integer" else pa.array(names.tolist(), TEXT)
        folder.write_segment("nodes", len(lengths), labels)
        lengths.append(len(names))
        cuts = np.unique(indptr[:-1] // (2 * pool.block_rows), return_index=True)[1]
        for low, high in pairwise([*cuts.tolist(), len(degrees)]):
            span = int(indptr[low]), int(indptr[high])
            slab = degrees[low:high], rows.read("indices", *span), rows.read("data", *span)
            counts.append(write_slab(folder, len(counts), first + low, *slab))
    return Slabs(folder, counts, Labels(Segments.of(folder, "nodes", lengths), encoding))


def write_slab(
    folder: ScratchFolder,
    index: int,
    first_row: int,
    degrees: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    is_complex: bool = False,
) -> SlabSummary:
    """Write a slab's segment of every array. ``degrees`` count self-loops too.

    ``data`` may be one value for all. A slab without imaginary parts is stored as real, unless the
    graph ``is_complex``.
    """
    if is_complex or np.iscomplexobj(data):
        data = data.astype(complex) if is_complex else real_if_possible(data)
    data, indptr, indices = one_if_equal(data), offsets(degrees), read_only(indices, np.int32)
    summands = read_only(abs(data) if np.iscomplexobj(data) else data, np.float64)
    loops, strength = _loops_and_strengths(int(first_row), indptr, indices, summands)
    diagonal = np.zeros(len(degrees))
    looped = np.flatnonzero(loops >= 0)
    diagonal[looped] = some_weights(data, loops[looped]).real
    for name, values in {
        "indptr": indptr,
        "indices": indices,
        "data": data,
        "diagonal": narrowed(diagonal),
        "strength": narrowed(strength),
    }.items():
        folder.write_segment(name, index, values)
    weights = [*data[:1], *data[data != data[:1]][:1]]
    largest, is_complex = largest_modulus(data), np.iscomplexobj(data)
    return SlabSummary(len(degrees), len(indices), len(looped), largest, is_complex, weights)


@kernel
def _loops_and_strengths(
    first_row: int, indptr: np.ndarray, indices: np.ndarray, summands: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's entry on the diagonal or −1, and the sum of its other entries' ``summands``.

    It adds from left to right, as `MemoryRows.strength` does.
    """
    loops, strength = np.full(len(indptr) - 1, -1), np.zeros(len(indptr) - 1)
    for row in range(len(loops)):
        total = 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            if indices[entry] == first_row + row:
                loops[row] = entry
            else:
                total += summands[min(entry, len(summands) - 1)]
        strength[row] = total
    return loops, strength


def read_slab(folder: ScratchFolder, index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A slab's degrees, indices and data."""
    indptr, indices, data = (
        folder.read_segment(name, index) for name in ("indptr", "indices", "data")
    )
    return np.diff(indptr), indices, np.broadcast_to(data, indices.shape)


def write_arrays(slabs: Slabs, location: Location, pool: WorkerPool, with_mask: bool) -> Written:
    """Write the arrays of a saved graph, and then find its components and its fingerprint."""
    rows, entries, loops, largest, are_complex, _ = zip(*slabs.counts, strict=True)
    folder, weight = ScratchFolder.new(slabs.folder.scratch), slabs.uniform_weight
    if any(are_complex) and not all(are_complex):
        firsts = np.cumsum([0, *rows[:-1]]).tolist()
        calls = [(slabs.folder, folder, *one) for one in enumerate(firsts)]
        slabs = Slabs(folder, list(pool.map(make_complex, calls)), slabs.labels)
    _copy_segments(slabs, location, pool)
    draft = draft_rows(location, Statistics(sum(rows), 0, 0, "", 0), weight)
    tasks = [
        (count_components, draft, folder if with_mask else None),
        (streamed_fingerprint, draft),
    ]
    (components, first_size), digest = pool.map(operator.call, tasks)
    edges = (sum(entries) - sum(loops)) // 2
    statistics = Statistics(sum(rows), edges, components, digest, max(largest), any(are_complex))
    attributes = {"census": statistics.census(), "labels": slabs.labels.encoding}
    return Written(attributes | {"uniform_weight": weight}, first_size, folder)


def draft_rows(location: Location, statistics: Statistics, weight: float | None) -> StoredRows:
    """The rows of the unfinished store."""
    return StoredRows(location, "", statistics, uniform_weight=weight, is_draft=True)


def verify_checksums(location: Location, name: str) -> None:
    """The task that tests all checksums of an array, since a crash may have damaged a draft."""
    with losing(Loss.INPUTS):
        array = StoredArray(location, name)
        for first in range(0, len(array), CHUNK):
            array[first : first + CHUNK]


def count_components(rows: StoredRows, largest: ScratchFolder | None) -> tuple[int, int]:
    """The task that counts the components, and writes a mask of the largest if asked to."""
    labels = label_components(rows)
    if largest is not None:
        largest.write("mask", {"bits": np.packbits(in_largest_component(labels))})
    return int(labels.max()) + 1, int(np.count_nonzero(labels == 0))


def keep_largest(slabs: Slabs, mask: ScratchFolder, pool: WorkerPool) -> Slabs:
    """Drop all components but the largest, of which `write_arrays` has left a ``mask``."""
    folder, labels = ScratchFolder.new(slabs.folder.scratch), slabs.labels
    firsts = enumerate(slabs.segments()["diagonal"].starts[:-1])
    counts = list(pool.map(filter_slab, [(slabs.folder, folder, mask, *one) for one in firsts]))
    indices = range(len(labels.segments.starts) - 1)
    lengths = list(pool.map(filter_labels, [(labels.segments, folder, mask, k) for k in indices]))
    slabs.folder.clear()
    return Slabs(folder, counts, Labels(Segments.of(folder, "nodes", lengths), labels.encoding))


def filter_slab(
    old: ScratchFolder, new: ScratchFolder, mask: ScratchFolder, index: int, first_row: int
) -> SlabSummary:
    """The task that rewrites a slab with only the nodes in the mask, renumbered."""
    degrees, indices, data = read_slab(old, index)
    kept_before = _kept_before(mask)
    is_kept = np.diff(kept_before[first_row : first_row + len(degrees) + 1]) > 0
    entries = np.repeat(is_kept, degrees)
    slab = degrees[is_kept], kept_before[indices[entries]], data[entries]
    return write_slab(new, index, int(kept_before[first_row]), *slab)


def filter_labels(labels: Segments, new: ScratchFolder, mask: ScratchFolder, index: int) -> int:
    """The task that rewrites a segment of labels likewise. Returns its new length."""
    start, stop = labels.starts[index : index + 2]
    if start == stop:
        return 0
    values, is_kept = labels.read(start, stop), np.diff(_kept_before(mask)[start : stop + 1]) > 0
    values = values[is_kept] if isinstance(values, np.ndarray) else values.filter(pa.array(is_kept))
    new.write_segment("nodes", index, values)
    return len(values)


def _kept_before(mask: ScratchFolder) -> np.ndarray:
    """For each node, the number of kept nodes before it. For a kept node, that is its new row."""

    def count() -> np.ndarray:
        bits = np.unpackbits(mask.read("mask")["bits"])
        counts = np.zeros(len(bits) + 1, np.int32)
        counts[1:] = bits
        return np.cumsum(counts, out=counts)

    return mask.cached("mask", count)


def make_complex(old: ScratchFolder, new: ScratchFolder, index: int, first_row: int) -> SlabSummary:
    """The task that rewrites a slab as complex, because another slab is. Its strengths change."""
    return write_slab(new, index, first_row, *read_slab(old, index), is_complex=True)


def _copy_segments(slabs: Slabs, location: Location, pool: WorkerPool) -> None:
    """Create the arrays in the store, and have the workers fill them from the slabs."""
    calls = []
    for name, segments in slabs.segments().items():
        is_text = name == "nodes" and slabs.labels.encoding != "integer"
        is_complex = name == "data" and any(counts.is_complex for counts in slabs.counts)
        dtype = str if is_text else complex if is_complex else _TYPES.get(name, np.float64)
        constant, length = slabs.uniform_weight if name == "data" else None, len(segments)
        create_array(location, name, (length,), dtype, (CHUNK,), None, not is_text, constant)
        if constant is None:
            # A task writes the chunks that begin in one segment.
            cuts = np.unique((-(-segments.starts // CHUNK) * CHUNK).clip(max=length)).tolist()
            calls += [(location, segments, *span, dtype) for span in pairwise(cuts)]
    list(pool.map(write_range, calls))


def write_range(location: Location, segments: Segments, start: int, stop: int, dtype: Any) -> None:
    """The task that copies a range of whole chunks from scratch to an array of the store."""
    values = segments.read(start, stop)
    if dtype is str:
        values, dtype = values.to_numpy(zero_copy_only=False), np.dtypes.StringDType()
    segments.folder.scratch.cache()  # raises if the import has ended
    with losing(Loss.PLAN):
        write_chunks(location, segments.name, slice(start, stop), values.astype(dtype, copy=False))
