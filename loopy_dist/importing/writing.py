"""The last step of an import: the workers write the slabs as a saved graph's arrays."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from loopy_dist.errors import Loss, losing
from loopy_dist.graph.components import in_largest_component, label_components
from loopy_dist.graph.graph import streamed_fingerprint
from loopy_dist.graph.rows import CHUNK, Statistics, StoredRows
from loopy_dist.importing.crew import Crew
from loopy_dist.importing.numbering import Labels
from loopy_dist.importing.segments import Folder, Segments
from loopy_dist.importing.slabs import Counts, Slabs, read_slab, write_slab
from loopy_dist.storage.arrays import create_array, write_chunks
from loopy_dist.storage.location import Location

_PATTERN = ("indptr", "indices")
_TYPES = {"indptr": np.int64, "indices": np.int32, "nodes": np.int64}


class Components(NamedTuple):
    number: int
    first_size: int  # of the first node's
    largest: Folder  # has a mask of the largest, if that was asked for


def find_components(slabs: Slabs, location: Location, crew: Crew, with_mask: bool) -> Components:
    """Write the arrays that say which edges there are, and let a worker read through them."""
    _write_arrays(slabs, _PATTERN, location, crew)
    folder = Folder.new(slabs.folder.scratch)
    draft = _draft(location, len(slabs.labels.segments))
    return Components(*crew.call(count_components, draft, folder if with_mask else None), folder)


def keep_largest(slabs: Slabs, components: Components, location: Location, crew: Crew) -> Slabs:
    """Drop all other components from the slabs, and from the arrays that are written."""
    folder, mask, labels = Folder.new(slabs.folder.scratch), components.largest, slabs.labels
    firsts = enumerate(slabs.segments()["diagonal"].starts[:-1])
    counts = list(crew.map(filter_slab, [(slabs.folder, folder, mask, *one) for one in firsts]))
    indices = range(len(labels.segments.starts) - 1)
    lengths = list(crew.map(filter_labels, [(labels.segments, folder, mask, k) for k in indices]))
    slabs.folder.clear()
    slabs = Slabs(folder, counts, Labels(Segments.of(folder, "nodes", lengths), labels.encoding))
    _write_arrays(slabs, _PATTERN, location, crew)
    return slabs


def finish_arrays(slabs: Slabs, components: int, location: Location, crew: Crew) -> StoredRows:
    """Write the arrays that `find_components` did not."""
    rows, entries, loops, largest, are_complex = zip(*slabs.counts, strict=True)
    if any(are_complex) and not all(are_complex):
        folder, firsts = Folder.new(slabs.folder.scratch), np.cumsum([0, *rows[:-1]]).tolist()
        calls = [(slabs.folder, folder, *one) for one in enumerate(firsts)]
        slabs = Slabs(folder, list(crew.map(make_complex, calls)), slabs.labels)
    _write_arrays(slabs, tuple(slabs.segments().keys() - _PATTERN), location, crew)
    draft = _draft(location, sum(rows))
    digest = crew.call(streamed_fingerprint, draft)
    edges = (sum(entries) - sum(loops)) // 2
    statistics = Statistics(sum(rows), edges, components, digest, max(largest), any(are_complex))
    return replace(draft, statistics=statistics)


def make_complex(old: Folder, new: Folder, index: int, first_row: int) -> Counts:
    return write_slab(new, index, first_row, *read_slab(old, index), is_complex=True)  # type: ignore


def _draft(location: Location, nodes: int) -> StoredRows:
    return StoredRows(location, "", Statistics(nodes, 0, 0, "", 0), is_draft=True)


def _write_arrays(slabs: Slabs, names: tuple[str, ...], location: Location, crew: Crew) -> None:
    calls, arrays = [], slabs.segments()
    for name in names:
        segments, is_text = arrays[name], name == "nodes" and slabs.labels.encoding != "integer"
        is_complex = name == "data" and any(counts.is_complex for counts in slabs.counts)
        dtype = str if is_text else complex if is_complex else _TYPES.get(name, np.float64)
        create_array(location, name, (len(segments),), dtype, (CHUNK,))
        # A task writes the chunks that begin in one segment.
        cuts = np.unique((-(-segments.starts // CHUNK) * CHUNK).clip(max=len(segments))).tolist()
        calls += [(location, segments, cuts[k], cuts[k + 1]) for k in range(len(cuts) - 1)]
    list(crew.map(write_range, calls))


def write_range(location: Location, segments: Segments, start: int, stop: int) -> None:
    values = segments.read(start, stop)
    if not isinstance(values, np.ndarray):
        values = values.to_numpy(zero_copy_only=False).astype(np.dtypes.StringDType())
    segments.folder.scratch.cache()  # raises if the import has ended
    with losing(Loss.PLAN):
        write_chunks(location, segments.name, slice(start, stop), values)


def count_components(rows: StoredRows, largest: Folder | None) -> tuple[int, int]:
    labels = label_components(rows)
    if largest is not None:
        largest.write("mask", {"bits": np.packbits(in_largest_component(labels))})
    return int(labels.max()) + 1, int(np.count_nonzero(labels == 0))


def filter_slab(old: Folder, new: Folder, mask: Folder, index: int, first_row: int) -> Counts:
    degrees, indices, data = read_slab(old, index)
    kept_before = _kept_before(mask)
    is_kept = np.diff(kept_before[first_row : first_row + len(degrees) + 1]) > 0
    entries = np.repeat(is_kept, degrees)
    slab = degrees[is_kept], kept_before[indices[entries]], data[entries]
    return write_slab(new, index, int(kept_before[first_row]), *slab)


def filter_labels(labels: Segments, new: Folder, mask: Folder, index: int) -> int:
    start, stop = labels.starts[index : index + 2]
    if start == stop:
        return 0
    values, is_kept = labels.read(start, stop), np.diff(_kept_before(mask)[start : stop + 1]) > 0
    values = values[is_kept] if isinstance(values, np.ndarray) else values.filter(pa.array(is_kept))
    new.write_segment("nodes", index, values)
    return len(values)


def _kept_before(mask: Folder) -> np.ndarray:
    """For each node, how many before it are kept: its new row, if it is kept too."""

    def count() -> np.ndarray:
        bits = np.unpackbits(mask.read("mask")["bits"])
        counts = np.zeros(len(bits) + 1, np.int32)
        counts[1:] = bits
        return np.cumsum(counts, out=counts)

    return mask.scratch.cache().once(mask.name, count)
