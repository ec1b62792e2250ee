"""The third step of an import: the owners of each entry's two nodes form their rows."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from loopy_dist.engine.model import Shuffled
from loopy_dist.errors import InputError
from loopy_dist.importing.crew import Crew
from loopy_dist.importing.numbering import (
    Labels,
    Numbered,
    Received,
    indices_by_owner,
    rows_of_ids,
)
from loopy_dist.importing.segments import Folder
from loopy_dist.importing.slabs import Slabs, write_slab
from loopy_dist.io.entries import Entries, symmetric_matrix
from loopy_dist.io.labels import number_integers
from loopy_dist.io.layout import Layout
from loopy_dist.io.options import shown
from loopy_dist.io.tally import Places, Tally, as_declared
from loopy_dist.storage.records import Arrays

# What the owner of a node holds for each of its entries.
PATTERN_BYTES = 48
_ENTRY_BYTES = 200


def assemble(numbered: Numbered, tally: Tally, crew: Crew) -> Slabs:
    shuffle, edges, first_rows, labels, (entries, hub), _ = numbered
    layout, folder = tally.layout, Folder.new(edges.scratch)
    crew.check_nodes(int(first_rows[-1]))
    entry_bytes = PATTERN_BYTES if layout.is_pattern else _ENTRY_BYTES
    crew.check_hub(entries, entry_bytes, lambda: shown(labels[hub]))
    shuffle.run(partial(send_pairs if layout.is_pattern else send_entries, edges, first_rows))
    edges.clear()
    if layout.is_pattern:
        replies = shuffle.run(partial(form_pattern, folder, first_rows))
    else:
        replies = shuffle.run(partial(form_rows, folder, first_rows, layout, labels, tally.places))
    for reply in replies:
        if isinstance(reply, InputError):
            raise reply
    return Slabs(folder, replies, labels)


def send_pairs(
    edges: Folder, first_rows: np.ndarray, block: int, kept: Arrays, received: Received
) -> Shuffled:
    """Send both directions of each edge."""
    arrays, (row_of, owner_of) = edges.read(str(block)), rows_of_ids(kept, received, first_rows)
    ends = np.concatenate([arrays["rows"], arrays["columns"]])
    rows = row_of[ends]
    columns = np.roll(rows, len(rows) // 2)
    shares = indices_by_owner(owner_of[ends]).items()
    return Shuffled({}, {k: {"rows": rows[own], "columns": columns[own]} for k, own in shares})


def form_pattern(
    folder: Folder, first_rows: np.ndarray, block: int, _: Arrays, received: Received
) -> Shuffled:
    """Form the rows of a graph whose entries are all 1."""
    rows, columns = (
        np.concatenate([np.empty(0, np.int32), *(one[end] for one in received.values())])
        for end in ("rows", "columns")
    )
    first, last = first_rows[block : block + 2].tolist()
    rows -= first
    shape = last - first, int(first_rows[-1])
    pattern = sp.coo_array((np.ones(len(rows), bool), (rows, columns)), shape).tocsr()
    del rows, columns
    slab = np.diff(pattern.indptr), pattern.indices, np.broadcast_to(1.0, pattern.nnz)
    return Shuffled({}, {}, write_slab(folder, block, first, *slab))


def send_entries(
    edges: Folder, first_rows: np.ndarray, block: int, kept: Arrays, received: Received
) -> Shuffled:
    """Send each entry to the owners of its nodes, once to each, in the order of the listing."""
    arrays, (row_of, owner_of) = edges.read(str(block)), rows_of_ids(kept, received, first_rows)
    owners = np.column_stack([owner_of[arrays[end]] for end in ("rows", "columns")])
    arrays |= {end: row_of[arrays[end]] for end in ("rows", "columns")}
    nobody = len(first_rows) - 1
    owners[owners[:, 0] == owners[:, 1], 1] = nobody
    shares = {k: ends // 2 for k, ends in indices_by_owner(owners.ravel()).items() if k != nobody}
    sent = {k: {name: a[share] for name, a in arrays.items()} for k, share in shares.items()}
    return Shuffled({}, sent)


def form_rows(
    folder: Folder,
    first_rows: np.ndarray,
    layout: Layout,
    labels: Labels,
    places: Places,
    block: int,
    _: Arrays,
    received: Received,
) -> Shuffled:
    """Apply `read_graph`'s rules to the entries of this block's nodes. Any error is the reply."""
    first, last = first_rows[block : block + 2]
    degrees, indices, data = np.zeros(last - first, np.int64), np.empty(0, np.int32), np.empty(0)
    if received:
        parts = list(received.values())
        arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        nodes, ends = number_integers([arrays.pop(e).astype(np.int64) for e in ("rows", "columns")])
        own = range(*np.searchsorted(nodes, [first, last]))
        named: Any = _Named(labels, nodes)
        entries = Entries(named, *ends, **arrays, place=places, complete=own)  # type: ignore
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
class _Named:
    """Stands in for the labels of some rows, and reads one only when a message needs it."""

    labels: Labels
    rows: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> Any:
        return self.labels[int(self.rows[index])]
