"""A batch of rows as edges: ids and weights."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from loopy_dist.io.arrow import TEXT, encoded, matching
from loopy_dist.io.attributes import dictionary_weights
from loopy_dist.io.cells import Cells, Seen
from loopy_dist.io.head import cells_of
from loopy_dist.io.labels import distinct_pairs, ids_of, survey_labels
from loopy_dist.io.layout import Layout
from loopy_dist.io.options import line_error
from loopy_dist.io.parts import Batch
from loopy_dist.storage.records import Arrays

_HINT = "; mend it, name another column with weight, or pass weight=None"


@dataclass
class Findings:
    """What a piece shows, and only all pieces together can judge."""

    length: int  # in lines
    seen: Seen
    notes: list[str]
    rows: int = 0
    digits: int = 0  # of the longest whole number, if one is beyond int64
    largest: float = -np.inf  # among the plain integers
    largest_after_first: float = -np.inf


@dataclass
class Piece:
    words: Any  # the distinct labels, by first appearance; None if all are plain integers
    ends: list[np.ndarray]  # two of (edges,): those integers, or else indices into the words
    # Any of "weights", "directed", "times" and "lines". The last count from 1 within the piece.
    values: Arrays = field(default_factory=dict)


def piece_of(batch: Batch, layout: Layout) -> tuple[Findings, Piece | None]:
    findings = Findings(batch.length, {}, batch.notes)
    if not batch.columns:
        _note_hidden_rows(batch.comments, None, 0, layout, findings)
        return findings, None
    first, second = (batch.columns[end] for end in layout.columns[:2])
    findings.rows = len(first)
    if layout.declared.is_matrix:
        nodes = layout.declared.nodes[0] or 2**31 - 1
        ids = [cells.node_numbers(nodes) + np.int64(1) for cells in (first, second)]
    else:
        ids = [ids_of(first), ids_of(second)]
    if all(isinstance(end, np.ndarray) for end in ids):
        piece = Piece(None, ids)
        if layout.lone_ends is not None:
            findings.largest_after_first = max(int(end[1:].max(initial=0)) for end in ids)
            findings.largest = max(findings.largest_after_first, *(int(end[0]) for end in ids))
    else:
        piece = Piece(*distinct_pairs(*ids))
        _survey(piece, first.lines, layout, findings)
    _note_hidden_rows(batch.comments, piece.words, first.lines[0], layout, findings)
    if not layout.is_pattern:
        piece.values = _values(batch.columns, layout, findings) | {"lines": first.lines}
    return findings, piece


def joined_words(pieces: list[Piece]) -> tuple[Any, list[np.ndarray]]:
    """The pieces' labels as words by first appearance, and each end's indices into them."""
    spelled = [distinct_pairs(*p.ends) if p.words is None else (p.words, p.ends) for p in pieces]
    words, indices = encoded(pa.concat_arrays([own for own, _ in spelled]))
    maps = np.split(indices, np.cumsum([len(own) for own, _ in spelled]))
    pairs = list(zip(maps, spelled, strict=False))
    return words, [np.concatenate([to[ends[k]] for to, (_, ends) in pairs]) for k in (0, 1)]


def joined_values(pieces: list[Piece]) -> Arrays:
    names = pieces[0].values if pieces else ()
    return {name: np.concatenate([piece.values[name] for piece in pieces]) for name in names}


def _survey(piece: Piece, lines: np.ndarray, layout: Layout, findings: Findings) -> None:
    """Note the kinds of a piece's words, and refuse a header among its rows."""
    options = layout.options
    # Words come in the order of their first rows, so a running maximum finds those.
    highest = np.maximum.accumulate(np.maximum(*piece.ends))
    labels = Cells(piece.words, lines[np.searchsorted(highest, np.arange(len(piece.words)))])
    labels.refuse(~labels.are_filled(), "a node's label is missing")
    is_named = bool(layout.names or options.columns or options.format)
    findings.digits = survey_labels(labels, findings.seen, allows_fractions=is_named)
    if layout.separator and options.header is not False and "names" in findings.seen:
        names = (
            [layout.names[k] for k in layout.columns[:2]]
            if layout.header_row and layout.names
            else None
        )
        patterns = [rf"\Q{name}\E" for name in names] if names else ["[Ss]ource", "[Tt]arget"]
        first, second = (matching(piece.words, pattern) for pattern in patterns)
        if (is_header := first[piece.ends[0]] & second[piece.ends[1]]).any():
            cause = "the header is repeated" if names else "a second table starts"
            raise line_error(
                lines[is_header.argmax()], f"{cause} here; keep one table, with one header"
            )


def _note_hidden_rows(
    comments: dict[int, str], words: Any, first_line: int, layout: Layout, findings: Findings
) -> None:
    """Note a comment that has an edge's width, and so may be the edge of a label such as #cats."""
    labels = set(words.to_pylist()) if comments and words is not None else set()
    for line, comment in comments.items():
        cells = cells_of(comment, layout.separator)
        if len(cells) != layout.width or not (bare := cells[0].lstrip("#%/ ")):
            continue
        is_linked = not labels.isdisjoint(cells)
        if comment[1:2].isspace():  # "# ann,bob" may also be an edge that was commented out
            is_hidden = is_linked and bare not in labels
        else:
            is_hidden = (
                is_linked or line > first_line or "tag" in findings.seen or cells[1][:1] in "#%"
            )
            findings.seen.setdefault("comment", (line, cells[0]))
        if is_hidden:
            findings.seen.setdefault("hidden row", (line, cells[0]))


def _values(columns: dict[int, Cells], layout: Layout, findings: Findings) -> Arrays:
    chosen, values = layout.columns, {}
    if chosen.attributes is not None:
        values["weights"] = dictionary_weights(
            columns[chosen.attributes], layout.options, findings.notes
        )
    if chosen.weight is not None:
        cells = columns[chosen.weight]
        if cells.are_filled().any():
            cells.note(findings.seen, "weight", np.ones(1))
            values["weights"] = cells.numbers("the weight", _HINT, findings.seen)
        else:  # a column that is empty throughout, as Gephi writes one, holds no weights
            cells.note(findings.seen, "no weight", np.ones(1))
            values["weights"] = np.ones(len(cells))
    if chosen.imaginary is not None:
        parts = columns[chosen.imaginary].numbers("the imaginary part", "", findings.seen)
        values["weights"] = values["weights"] + 1j * parts
    if chosen.direction is not None:
        said = pc.coalesce(columns[chosen.direction].words.cast(TEXT), pa.scalar("", TEXT))
        values["directed"] = matching(said, "(?i:directed|true|1)")
    if chosen.time is not None:
        values["times"] = columns[chosen.time].numbers("the time")
    return values
