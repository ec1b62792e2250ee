"""Slabs: the finished rows of a range of nodes, as they wait in scratch to be written."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from loopy_dist.graph.rows import compact_csr, largest_modulus, real_if_possible
from loopy_dist.importing.numbering import Labels
from loopy_dist.importing.segments import Folder, Segments


class Counts(NamedTuple):
    rows: int
    entries: int
    loops: int
    largest: float  # entry, in absolute value
    is_complex: bool


@dataclass(frozen=True)
class Slabs:
    """A whole graph in scratch."""

    folder: Folder
    counts: list[Counts]
    labels: Labels

    def segments(self) -> dict[str, Segments]:
        """Each array of a saved graph, by its name."""
        rows, entries = [c.rows for c in self.counts], [c.entries for c in self.counts]
        lengths = {"indices": entries, "data": entries, "diagonal": rows, "strength": rows}
        arrays = {name: Segments.of(self.folder, name, own) for name, own in lengths.items()}
        # A slab's indptr ends with a value that only the last slab does not share with the next.
        indptr = Segments.of(self.folder, "indptr", [*rows[:-1], rows[-1] + 1])
        indptr = indptr.shifted(arrays["indices"].starts)
        return {"indptr": indptr, **arrays, "nodes": self.labels.segments}


def write_slab(
    folder: Folder,
    index: int,
    first_row: int,
    degrees: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    is_complex: bool = False,
) -> Counts:
    """``degrees`` has each row's number of entries, a self-loop's among them.

    A slab without imaginary parts is real, unless the graph is known to be complex.
    """
    if is_complex or np.iscomplexobj(data):
        data = data.astype(complex) if is_complex else real_if_possible(data)
    rows, indptr = len(degrees), np.concatenate([[0], np.cumsum(degrees, dtype=np.int64)])
    own = np.repeat(np.arange(first_row, first_row + rows, dtype=np.int32), degrees)
    loops = np.flatnonzero(indices == own)
    diagonal, others = np.zeros(rows), abs(data) if np.iscomplexobj(data) else np.array(data)
    diagonal[own[loops] - first_row], others[loops] = data[loops].real, 0
    own[:] = 0  # a product adds each row up from left to right, as `MemoryRows.strength` does
    strength = compact_csr(others, own, indptr, 1) @ np.ones(1)
    for name, values in {
        "indptr": indptr,
        "indices": indices.astype(np.int32, copy=False),
        "data": data,
        "diagonal": diagonal,
        "strength": strength,
    }.items():
        folder.write_segment(name, index, values)
    return Counts(rows, len(indices), len(loops), largest_modulus(data), np.iscomplexobj(data))


def read_slab(folder: Folder, index: int) -> tuple[np.ndarray, ...]:
    """A slab's degrees, indices and data."""
    indptr, *rest = (folder.read_segment(name, index) for name in ("indptr", "indices", "data"))
    return np.diff(indptr), *rest
