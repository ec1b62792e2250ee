"""From the parts of a `Source` to edges.

`read_part` converts each batch of rows to an `EdgeBatch`, on any thread or worker. A `Tally` then
goes through the parts' results in order: it gives errors their true lines, and makes the checks
that need the whole source. `joined_entries` joins the batches in memory for `read_graph`, whereas
`import_graph` shuffles them.
"""

import os
from bisect import bisect_left
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from loopy_dist.errors import InputError
from loopy_dist.graph.labels import label_array
from loopy_dist.io.attributes import dictionary_weights
from loopy_dist.io.cells import (
    TEXT,
    Cells,
    FirstSeen,
    ambiguous_mark,
    distinct_pairs,
    encoded,
    ids_of,
    is_count,
    is_number,
    matching,
    number_integers,
    number_words,
    survey_labels,
)
from loopy_dist.io.columns import NAME_THE_ENDS, SKIP_OR_KEEP
from loopy_dist.io.entries import Entries
from loopy_dist.io.layout import TableLayout
from loopy_dist.io.matrix_market import as_matrix, is_size_line
from loopy_dist.io.options import line_error, naming, shown
from loopy_dist.io.sources import RowBatch, Source
from loopy_dist.io.text import OpenQuote, cells_of
from loopy_dist.reporting import counted
from loopy_dist.storage.records import Arrays

_WEIGHT_HINT = "; correct it, name another column with weight, or pass weight=None"
_BYTES_PER_ROW = 96  # of memory, which `read_graph` needs
_FILE_NOTES = 3  # the most notes about single files that are shown
_MANY_ROWS = 20  # among fewer, one edge may well be apart from all the others
_MAY_BE_A_LABEL = (
    "{} may start a comment or be a label, so the line is ambiguous; put quotes round a label, or "
    "start a comment with '# '"
)
# Two kinds of cell that must not both occur in a source, and the message about the first of them.
# `survey_labels` explains the kinds of label.
_FAULTS = [
    ("missing", "only numbers", "{} stands where a node's number should be"),
    ("rounded", "only numbers", "the id {} has been rounded; save the ids as integers or text"),
    (
        "fraction",
        "only numbers",
        "the node {} is a fraction; if it is a label, pass format='edgelist', or else "
        + NAME_THE_ENDS,
    ),
    ("hidden row", "names", _MAY_BE_A_LABEL),
    ("comment", "tag", _MAY_BE_A_LABEL),
    ("punctuated", "only numbers", "the node {} has stray punctuation; remove it"),
    ("no weight", "weight", "the weight is missing; correct it, or pass weight=None"),
]


@dataclass
class EdgeBatch:
    """The edges of one batch of rows."""

    words: Any  # the distinct labels, by first appearance; None if all are plain integers
    ends: list[np.ndarray]  # two of (edges,): those integers, or else indices into the words
    # Any of "weights", "directed", "times" and "lines". The last count from 1 within the batch.
    values: Arrays = field(default_factory=dict)

    def after(self, lines: int) -> "EdgeBatch":
        """Count the batch's lines on from the ``lines`` that come before it, and return it."""
        if "lines" in self.values:
            self.values["lines"] = self.values["lines"] + np.int64(lines)
        return self


@dataclass
class BatchSummary:
    """What the `Tally` needs to know about one batch of rows."""

    length: int  # in lines
    seen: FirstSeen
    notes: list[str]
    rows: int = 0
    digits: int = 0  # the digits of the longest id, if one is beyond int64


class PartResult(NamedTuple):
    """The result of reading one part."""

    begins: tuple[str, str] | None  # its file's name and unit, if it is the file's first part
    batches: list[tuple[BatchSummary, Any]]  # with what `keep` returned, or None for no rows
    error: InputError | None  # which ended the reading after those batches


# Stands in for the batches of a source or block that has no rows.
NO_EDGES = EdgeBatch(None, [np.empty(0, np.int64)] * 2)


def read_part(part: Any, keep: Callable[[EdgeBatch], Any]) -> PartResult:
    """Convert each batch of a part to edges, and pass those to ``keep``.

    An error is returned and not raised, since only the caller knows how many lines came before.
    """
    begins, batches = (part.name, part.unit) if part.start == 0 else None, []
    try:
        for batch in part.batches():
            summary = BatchSummary(batch.length, {}, batch.notes)
            edges = _edges_of(batch.columns, part.layout, summary) if batch.columns else None
            _note_hidden_rows(batch, edges and edges.words, part.layout, summary.seen)
            batches.append((summary, edges and keep(edges)))
    except InputError as error:
        # A copy, so that no traceback keeps the part's data alive.
        return PartResult(begins, batches, type(error)(*error.args))
    return PartResult(begins, batches, None)


def _edges_of(columns: dict[int, Cells], layout: TableLayout, summary: BatchSummary) -> EdgeBatch:
    """Convert a batch's cells to edges, and fill in its ``summary``."""
    first, second = (columns[end] for end in layout.columns[:2])
    summary.rows = len(first)
    if layout.declared.is_matrix:
        nodes = layout.declared.nodes[0] or 2**31 - 1
        ids = [cells.node_numbers(nodes) + np.int64(1) for cells in (first, second)]
    else:
        ids = [ids_of(first), ids_of(second)]
    if all(isinstance(end, np.ndarray) for end in ids):
        edges = EdgeBatch(None, ids)
    else:
        edges = EdgeBatch(*distinct_pairs(*ids))
        _survey(edges, first.lines, layout, summary)
    if not layout.is_pattern:
        edges.values = _values(columns, layout, summary) | {"lines": first.lines}
    return edges


def _survey(
    edges: EdgeBatch, lines: np.ndarray, layout: TableLayout, summary: BatchSummary
) -> None:
    """Record the kinds of label in a batch of edges, and refuse a header among its rows."""
    options = layout.options
    # Words come in the order of their first rows, so a running maximum finds those.
    highest = np.maximum.accumulate(np.maximum(*edges.ends))
    labels = Cells(edges.words, lines[np.searchsorted(highest, np.arange(len(edges.words)))])
    labels.refuse(~labels.are_filled(), "a node's label is missing")
    is_named = bool(layout.names or options.columns or options.format)
    summary.digits = survey_labels(labels, summary.seen, allows_fractions=is_named)
    if layout.separator and options.header is not False and "names" in summary.seen:
        patterns, cause = ["[Ss]ource", "[Tt]arget"], "a second table starts"
        if layout.header_row and layout.names:
            patterns = [rf"\Q{layout.names[k]}\E" for k in layout.columns[:2]]
            cause = "the header is repeated"
        first, second = (matching(edges.words, pattern) for pattern in patterns)
        if (is_header := first[edges.ends[0]] & second[edges.ends[1]]).any():
            raise line_error(
                lines[is_header.argmax()], f"{cause} here; keep one table, with one header"
            )


def _note_hidden_rows(batch: RowBatch, words: Any, layout: TableLayout, seen: FirstSeen) -> None:
    """Record comments that have an edge's width, and so may be rows with a label such as #cats.

    ``words`` are the batch's labels, if they are text. A "hidden row" is very likely to be an edge.
    """
    first_line = min((cells.lines[0] for cells in batch.columns.values()), default=0)
    labels = set(words.to_pylist()) if batch.comments and words is not None else set()
    for line, comment in batch.comments.items():
        cells = cells_of(comment, layout.separator)
        if len(cells) != layout.width or not (bare := cells[0].lstrip("#%/ ")):
            continue
        is_linked = not labels.isdisjoint(cells)
        if comment[1:2].isspace():  # "# ann,bob" may also be an edge that was commented out
            is_hidden = is_linked and bare not in labels
        else:
            is_hidden = is_linked or line > first_line or "tag" in seen or cells[1][:1] in "#%"
            seen.setdefault("comment", (line, cells[0]))
        if is_hidden:
            seen.setdefault("hidden row", (line, cells[0]))


def _values(columns: dict[int, Cells], layout: TableLayout, summary: BatchSummary) -> Arrays:
    """The `EdgeBatch.values` that the layout's further columns hold."""
    chosen, values = layout.columns, {}
    if chosen.attributes is not None:
        values["weights"] = dictionary_weights(
            columns[chosen.attributes], layout.options, summary.notes
        )
    if chosen.weight is not None:
        cells = columns[chosen.weight]
        if cells.are_filled().any():
            cells.note(summary.seen, "weight")
            values["weights"] = cells.numbers("the weight", _WEIGHT_HINT, summary.seen)
        else:  # a column that is empty throughout, as Gephi writes one, holds no weights
            cells.note(summary.seen, "no weight")
            values["weights"] = np.ones(len(cells))
    if chosen.imaginary is not None:
        parts = columns[chosen.imaginary].numbers("the imaginary part", "", summary.seen)
        values["weights"] = values["weights"] + 1j * parts
    if chosen.direction is not None:
        said = pc.coalesce(columns[chosen.direction].words.cast(TEXT), pa.scalar("", TEXT))
        values["directed"] = matching(said, "(?i:directed|true|1)")
    if chosen.time is not None:
        values["times"] = columns[chosen.time].numbers("the time")
    return values


@dataclass
class LineNames:
    """Turns a line number that counts through all files into a file's name and its own line."""

    starts: list[int] = field(default_factory=list)  # the lines before each file
    names: list[tuple[str, str]] = field(default_factory=list)  # its name, and "line" or "row"

    def __call__(self, line: int) -> str:
        file = bisect_left(self.starts, line) - 1
        return "{}, {} {}".format(*self.names[file], line - self.starts[file])


class Tally:
    """The totals of a source, from the results of all its parts in order.

    Making one raises the error of the first bad row, or of a check on the whole source.
    """

    def __init__(self, source: Source, results: Iterable[PartResult]) -> None:
        self.name, self.layout, self.line_names = source.name, source.layout, LineNames()
        self.rows = self.digits = self._lines = 0
        self.seen: FirstSeen = {}
        self.kept: list[tuple[Any, int]] = []  # for each batch, with the lines before it
        self._file_notes: list[tuple[str, str]] = []
        for begins, batches, error in results:
            if begins:
                self.line_names.starts.append(self._lines)
                self.line_names.names.append(begins)
            for summary, kept in batches:
                self._add(summary, kept)
            if error:
                with naming(*self.line_names.names[-1], self._lines - self.line_names.starts[-1]):
                    raise error
        self._check()

    @classmethod
    def of(cls, source: Source, read: Callable[[Source], Iterable[PartResult]]) -> "Tally":
        """Read a source. If a part ends inside a quoted cell, read each file as one part."""
        try:
            return cls(source, read(source))
        except OpenQuote:
            return cls(source, read(source.unsplit()))

    def notes(self) -> list[str]:
        """The remarks for the user on how the source was read."""
        is_one = len(self.line_names.names) == 1
        files = list(dict.fromkeys(n if is_one else f"{file}: {n}" for file, n in self._file_notes))
        notes = [*self.layout.options.notes, *files[:_FILE_NOTES]]
        if (more := len(files) - _FILE_NOTES) > 0:
            notes.append(f"{counted(more, 'more note')} on other files")
        if "names" in self.seen and self.layout.has_numbered_nodes:
            notes.append(self._at("names", "{} is read as a node, though others are numbers"))
        if {"names", "comment"} <= self.seen.keys():
            notes.append(self._at("comment", "{} has an edge's width, but is skipped as a comment"))
        return list(dict.fromkeys(notes))

    def check_first_row(self, nodes: int, is_apart: Callable[[], bool] = bool) -> None:
        """Refuse a first row that may be a header or a line of sizes, now that all rows are known.

        ``nodes`` is the number of nodes. ``is_apart`` tells whether the first edge is the only one
        that is not connected to the rest.
        """
        layout, later = self.layout, self.rows - 1
        if layout.first_row_evidence is None:
            return
        row, (largest, lone_ends) = layout.first_row, layout.first_row_evidence
        cause = f"it may be a header or give sizes, or be an edge; {SKIP_OR_KEEP}"
        if "text" in self.seen:
            is_doubtful = later >= _MANY_ROWS and not any(map(is_number, row[2:])) and is_apart()
        elif is_doubtful := all(map(is_count, row)):
            first, second = (int(row[end]) for end in layout.columns[:2])
            if second == later > _MANY_ROWS:  # ids with gaps may exceed their number
                is_doubtful = first >= min(largest, nodes - lone_ends)
            else:
                may_count = len(row) == 2 and 2 * second >= later
                is_doubtful = may_count and is_size_line(first, second, later, largest)
            is_square = len(row) == 3 and first == second >= max(largest, 2)
            if is_square and int(row[2]) >= later > 1 and layout.options.format is None:
                is_doubtful = True
                cause = (
                    "it may be a self-loop, or the size line of a matrix, which may be truncated; "
                    "pass format='edgelist' or format='matrix-market'"
                )
        if is_doubtful:
            text = shown(layout.separator.join(row))
            raise InputError(f"{self.line_names(layout.first_line)}: {text} is ambiguous: {cause}")

    def _add(self, summary: BatchSummary, kept: Any) -> None:
        self.digits = max(self.digits, summary.digits)
        for kind, (line, word) in summary.seen.items():
            self.seen.setdefault(kind, (self._lines + line, word))
        self._file_notes += [(self.line_names.names[-1][0], note) for note in summary.notes]
        if summary.rows:
            self.kept.append((kept, self._lines))
        self.rows, self._lines = self.rows + summary.rows, self._lines + summary.length

    def _at(self, kind: str, text: str) -> str:
        """A message about the first cell of a kind, with its file and line."""
        line, word = self.seen[kind]
        return f"{self.line_names(line)}: {text.format(shown(word))}"

    def _check(self) -> None:
        kinds = self.seen.keys() | ({"only numbers"} if "names" not in self.seen else set())
        for kind, beside, cause in _FAULTS:
            if {kind, beside} <= kinds:
                raise InputError(self._at(kind, cause))
        if fault := ambiguous_mark(self.seen, self.layout.separator):
            raise InputError(f"{self.line_names(fault[0])}: {fault[1]}")
        with naming(self.name):
            self.layout.declared.check_rows(self.rows)
            if not self.rows and not self.layout.declared.is_matrix:
                raise InputError(
                    "the graph is empty: it lists no edges; if labels start with # or %, put "
                    "quotes round them"
                )


def as_declared(entries: Entries, layout: TableLayout) -> Entries:
    """Give the entries the direction and the symmetry that their source declares."""
    if layout.declared.is_matrix:
        return as_matrix(entries, layout.declared.symmetry, layout.options)
    if layout.columns.direction is None:
        return replace(entries, directed=layout.declared.directed)
    return entries


def joined_entries(source: Source) -> tuple[Entries, Tally]:
    """Read all parts of a source on threads, and join their edges."""
    tally, layout = Tally.of(source, _read_parts), source.layout
    batches = [batch.after(lines) for batch, lines in tally.kept] or [NO_EDGES]
    tally.kept.clear()
    values = joined_values(batches)
    labels, ends = _numbered(batches, layout)
    if layout.declared.is_bipartite:
        labels, ends = _as_two_sides(labels, ends, layout)
    else:
        labels, ends = _with_isolated(labels, ends, max(layout.declared.nodes), layout)
    times = values.pop("times", values.get("lines"))
    entries = Entries(labels, *ends, **values, place=tally.line_names)  # type: ignore[arg-type, misc]
    entries = as_declared(entries, layout)
    if layout.declared.is_dynamic and entries.weights is not None:
        entries = _last_state(entries, times, layout)
    return entries, tally


def joined_words(batches: list[EdgeBatch]) -> tuple[Any, list[np.ndarray]]:
    """All labels of some batches in order of first appearance, and each end's indices into them."""
    spelled = [distinct_pairs(*p.ends) if p.words is None else (p.words, p.ends) for p in batches]
    words, indices = encoded(pa.concat_arrays([own for own, _ in spelled]))
    maps = np.split(indices, np.cumsum([len(own) for own, _ in spelled]))
    pairs = list(zip(maps, spelled, strict=False))
    return words, [np.concatenate([to[ends[k]] for to, (_, ends) in pairs]) for k in (0, 1)]


def joined_values(batches: list[EdgeBatch]) -> Arrays:
    return {key: np.concatenate([one.values[key] for one in batches]) for key in batches[0].values}


def _read_parts(source: Source) -> list[PartResult]:
    """Read the parts on threads, up to the first that has an error.

    This is no generator, because that would leave its threads for the garbage collector to join,
    which can deadlock.
    """
    rows, limit = 0, source.layout.options.limits.memory / _BYTES_PER_ROW

    def within_limit(edges: EdgeBatch) -> EdgeBatch:
        nonlocal rows
        if (rows := rows + len(edges.ends[0])) > limit:
            raise InputError("the edges do not fit in memory; use import_graph")
        return edges

    results = []
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for result in pool.map(partial(read_part, keep=within_limit), source.parts):
            results.append(result)
            if result.error:
                pool.shutdown(cancel_futures=True)
                break
    return results


def _numbered(batches: list[EdgeBatch], layout: TableLayout) -> tuple[np.ndarray, list[np.ndarray]]:
    """The labels of all batches, and each end's indices into them."""
    if all(batch.words is None for batch in batches):
        return number_integers([np.concatenate([one.ends[k] for one in batches]) for k in (0, 1)])
    words, ends = joined_words(batches)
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
    labels: np.ndarray, ends: list[np.ndarray], nodes: int, layout: TableLayout
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Add those of the declared ``nodes`` that have no edge, and renumber the ends."""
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
    labels: np.ndarray, ends: list[np.ndarray], layout: TableLayout
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Give the two columns of a bipartite file separate nodes, such as left:1 and right:1."""
    names: list[str] = []
    rows = []
    for side, end, nodes in zip(("left", "right"), ends, layout.declared.nodes, strict=True):
        used, indices = number_integers([end])
        own, indices = _with_isolated(labels[used], indices, nodes, layout)
        rows.append(indices[0] + len(names))
        names += [f"{side}:{label}" for label in own]
    layout.options.notes.append("bipartite, so the two columns number different nodes")
    return label_array(names), rows


def _last_state(events: Entries, times: Any, layout: TableLayout) -> Entries:
    """The edges that are left at the end of a dynamic file, where +1 adds one and -1 removes it."""
    changes = np.asarray(events.weights)
    if (is_odd := abs(changes) != 1).any():
        raise events.error(int(is_odd.argmax()), "in a dynamic file the third column is +1 or -1")
    backwards = np.argsort(times, kind="stable")[::-1]
    _, latest = np.unique(events.keys(bool(events.directed))[backwards], return_index=True)
    last = backwards[latest]
    kept = np.sort(last[changes[last] > 0])
    layout.options.notes.append(
        f"dynamic, so this is its last state ({len(last) - len(kept):,} removed)"
    )
    return replace(events.select(kept), weights=None)
