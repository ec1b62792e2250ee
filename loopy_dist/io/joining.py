"""All pieces of a source joined in memory, for `read_graph`."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow.compute as pc

from loopy_dist.errors import InputError
from loopy_dist.graph.labels import label_array
from loopy_dist.io.arrow import encoded
from loopy_dist.io.entries import Entries
from loopy_dist.io.labels import number_integers, number_words
from loopy_dist.io.layout import Layout
from loopy_dist.io.options import shown
from loopy_dist.io.pieces import Piece, joined_values, joined_words
from loopy_dist.io.sources import Source
from loopy_dist.io.tally import Reading, Tally, as_declared, read_part

BATCH_BYTES = 1 << 22
_BYTES_PER_ROW = 32  # in proportion to the limit on a text file's size


def joined_entries(source: Source) -> tuple[Entries, Tally]:
    tally, layout = Tally.of(source, _read_parts), source.layout
    pieces = [piece for piece, _ in tally.kept]
    for piece, lines_before in tally.kept:
        if "lines" in piece.values:
            piece.values["lines"] = piece.values["lines"] + lines_before
    tally.kept.clear()
    values = joined_values(pieces)
    labels, ends = _numbered(pieces, "words" in tally.seen, layout)
    if layout.declared.is_bipartite:
        labels, ends = _as_two_sides(labels, ends, layout)
    else:
        labels, ends = _with_isolated(labels, ends, max(layout.declared.nodes), layout)
    times = values.pop("times", None)
    entries = Entries(labels, *ends, **values, place=tally.places)  # type: ignore[arg-type, misc]
    entries = as_declared(entries, layout)
    if layout.declared.is_dynamic and entries.weights is not None:
        entries = _last_state(entries, times, layout)
    return entries, tally


def _read_parts(source: Source) -> list[Reading]:
    """Read the parts on threads, up to the first that has an error.

    A generator would leave its threads for the garbage collector to join, which can deadlock.
    """
    rows, limit = 0, source.layout.options.limits.file_bytes() // _BYTES_PER_ROW

    def counted(piece: Piece) -> Piece:
        nonlocal rows
        if (rows := rows + len(piece.ends[0])) > limit:
            raise InputError("the edges do not fit in memory; use import_graph")
        return piece

    readings = []
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for reading in pool.map(partial(read_part, keep=counted), source.parts):
            readings.append(reading)
            if reading.error:
                pool.shutdown(cancel_futures=True)
                break
    return readings


def _numbered(
    pieces: list[Piece], has_words: bool, layout: Layout
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The labels, and each end's indices into them."""
    if not pieces:
        return np.empty(0, np.int64), [np.empty(0, np.int32)] * 2
    if not has_words:
        return number_integers([np.concatenate([one.ends[k] for one in pieces]) for k in (0, 1)])
    words, ends = joined_words(pieces)
    labels, rows = number_words(words)
    if isinstance(labels[0], str):  # where two differ only in case, width or punctuation, say so
        lower = pc.utf8_lower(pc.utf8_normalize(words, "NFKC"))
        folded = encoded(pc.utf8_ltrim(pc.utf8_trim(lower, " .,;:"), "0"))[1]
        if (is_repeat := folded != np.arange(len(folded))).any():
            one, other = labels[[is_repeat.argmax(), folded[is_repeat.argmax()]]]
            layout.options.notes.append(
                f"{shown(one)} and {shown(other)} are read as different nodes"
            )
    return labels, [rows[end] for end in ends]


def _with_isolated(
    labels: np.ndarray, ends: list[np.ndarray], nodes: int, layout: Layout
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Add those of the declared ``nodes`` that no edge names."""
    declared, options, ids = layout.declared, layout.options, None
    if len(labels) >= nodes and not declared.is_matrix:
        return labels, ends
    if labels.dtype.kind == "i":
        lowest, highest = labels[[0, -1]].tolist() if len(labels) else (1, 0)
        ids = declared.all_ids(lowest, highest, nodes, options.limits)
    if ids is None:
        options.notes.append(f"it declares {nodes:,} nodes, but only those with edges are kept")
        return labels, ends
    if not declared.is_matrix:
        options.notes.append(f"declared nodes without edges: {nodes - len(labels):,}")
    rows = (labels - ids.start).astype(np.int32)
    return np.arange(ids.start, ids.stop, dtype=np.int64), [rows[end] for end in ends]


def _as_two_sides(
    labels: np.ndarray, ends: list[np.ndarray], layout: Layout
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Give each column of a bipartite file nodes of its own."""
    names: list[str] = []
    rows = []
    for side, end, nodes in zip(("left", "right"), ends, layout.declared.nodes, strict=True):
        used, indices = number_integers([end])
        own, indices = _with_isolated(labels[used], indices, nodes, layout)
        rows.append(indices[0] + len(names))
        names += [f"{side}:{label}" for label in own]
    layout.options.notes.append("bipartite, so the two columns number different nodes")
    return label_array(names), rows


def _last_state(events: Entries, times: np.ndarray | None, layout: Layout) -> Entries:
    """The edges that are left at the end of a dynamic file, where +1 adds one and -1 removes it."""
    changes = np.asarray(events.weights)
    if (is_odd := abs(changes) != 1).any():
        raise events.error(int(is_odd.argmax()), "in a dynamic file the third column is +1 or -1")
    ends = np.array([events.rows, events.columns], np.int64)
    first, second = ends if events.directed else np.sort(ends, axis=0)
    pairs = first << 32 | second
    order = np.lexsort([pairs] if times is None else [times, pairs])
    last = order[np.diff(pairs[order], append=-1) != 0]
    kept = np.sort(last[changes[last] > 0])
    layout.options.notes.append(
        f"dynamic, so this is its last state ({len(last) - len(kept):,} removed)"
    )
    return replace(events.select(kept), weights=None)
