"""How a source's rows are laid out. It is found once, from the first rows, and holds for all."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from loopy_dist.errors import InputError
from loopy_dist.io.arrow import TEXT
from loopy_dist.io.cells import is_number
from loopy_dist.io.columns import Columns, choose_columns
from loopy_dist.io.declarations import Declarations, find_declarations
from loopy_dist.io.doubts import SKIP_OR_KEEP, Sample, doubt_first_row, doubt_markup
from loopy_dist.io.head import JUDGED_ROWS, Head, usual_width
from loopy_dist.io.header import TITLE_ROWS, Header, find_header
from loopy_dist.io.names import source_and_target
from loopy_dist.io.options import ReadOptions, listed, shown
from loopy_dist.io.splitting import BLANKS, Row, trimmed

Chooser = Callable[[Sample, Declarations, ReadOptions], Columns]

_LEAST_ROW_BYTES = 16


@dataclass(frozen=True)
class Layout:
    options: ReadOptions
    columns: Columns
    names: Row | None  # with those of a dataset's partitions last
    width: int  # without those
    declared: Declarations = field(default_factory=Declarations)
    first_row: Row = field(default_factory=list)
    row_bytes: int = _LEAST_ROW_BYTES  # about
    # The rest is for text.
    separator: str = ""
    top: bytes = b""  # the first file's lines up to its header or its size line
    header_row: Row | None = None  # the last row of that
    first_line: int = 1
    # If only the whole can show that the first row is no edge: its nodes that the head lacks.
    lone_ends: int | None = None
    keeps_tags: bool = False  # a line such as "#cats,ann" is a row

    @property
    def is_pattern(self) -> bool:
        """Whether every listed pair is an edge of weight 1, however and how often it is listed."""
        symmetry, options = self.declared.symmetry, self.options
        if len(self.columns.used) > 2 or symmetry == "skew-symmetric":
            return False
        directed = symmetry == "general" if symmetry else self.declared.directed
        is_mirrored = directed is False or (directed is None and options.symmetrize is None)
        return (is_mirrored or options.symmetrize == "max") and options.duplicates != "sum"

    @property
    def has_numbered_nodes(self) -> bool:
        return bool(self.first_row) and all(is_number(self.first_row[k]) for k in self.columns[:2])

    def disagreement(self, names: Row) -> InputError:
        own = f"has {listed(self.names)}" if self.names else "has no header"
        return InputError(
            f"its columns are {listed(names)}, but the first shard {own}; give all shards the same "
            "columns, in the same order"
        )


def table_layout(
    names: Row,
    own_width: int,
    levels: Row,
    head: list[Any],
    options: ReadOptions,
    choose: Chooser = choose_columns,
) -> Layout:
    """The layout of a table that has names and types, from the start of each Arrow column.

    ``levels`` are the names of its pandas index.
    """
    rows = list(map(list, zip(*map(_as_written, head), strict=True)))
    times = frozenset(k for k, column in enumerate(head) if pa.types.is_temporal(column.type))
    places = frozenset(k for k, name in enumerate(names) if name in levels)
    sample = Sample(rows, len(names), own_width, names, times=times, levels=places)
    return _layout(sample, Declarations(), options, choose)


def text_layout(
    head: Head,
    header: Header,
    partitions: dict[str, str],
    options: ReadOptions,
    choose: Chooser = choose_columns,
) -> Layout:
    """The layout of delimited text, with further columns from its dataset's ``partitions``."""
    declared, names, body = find_declarations(head.comments), header.names, head.rows[header.rows :]
    judged = body[:JUDGED_ROWS]
    filled = max((len(trimmed(row)) for row in judged), default=2)
    width = len(names) if names else min(usual_width(judged) or 2, filled)
    partitions = {key: value for key, value in partitions.items() if key not in (names or ())}
    rows = [[*row[:width], *partitions.values()] for row in body if len(row) >= width]
    if partitions:
        names = [*(names or map(str, range(1, width + 1))), *partitions]
    line = head.lines[header.rows] if body else 1
    sample = Sample(rows, width + len(partitions), width, names, line, head.separator)
    layout = _layout(sample, declared, options, choose)
    ends, lone = layout.columns[:2], None
    if width == 1 and not header.names and options.header is None and sample.holds_words(0):
        raise sample.doubt(f"the first row may be a header or a node; {SKIP_OR_KEEP}")
    if options.format is None:
        doubt_markup(sample, ends)
    if rows and header == Header() and options.header is None and declared.directed is None:
        lone = doubt_first_row(sample, ends, options)
    return replace(
        layout,
        separator=head.separator,
        top=head.top(max(header.line, head.states_separator)),
        header_row=trimmed(head.rows[header.rows - 1]) if header.rows else None,
        first_line=line,
        lone_ends=lone,
        keeps_tags=bool(header.rows) and head.separator != BLANKS and not layout.has_numbered_nodes,
    )


def top_of_shard(text: bytes, layout: Layout, notes: list[str]) -> bytes:
    """What lies above a later shard's rows. It may repeat the first one's header, or have none."""
    if layout.top and text.startswith(layout.top):
        return layout.top
    head, options = Head(text, layout.separator, JUDGED_ROWS), layout.options
    stated = find_declarations(head.comments)
    if stated.directed not in (None, layout.declared.directed) or stated.is_bipartite:
        raise InputError("its comments declare another kind of graph than the first shard's do")
    rows = list(map(trimmed, head.rows[:TITLE_ROWS]))
    if options.header is False or not rows:
        return b""
    if layout.header_row in rows[:1] or (
        layout.header_row in rows and len(rows[0]) != layout.width
    ):
        return head.top(head.lines[rows.index(layout.header_row)])
    own = find_header(head, replace(options, header=None, notes=[]))
    if own.names and own.names == (layout.names or [])[: layout.width]:
        return head.top(own.line)
    if own.names and (layout.names or layout.has_numbered_nodes or source_and_target(own.names)):
        raise layout.disagreement(own.names)
    has_numbers = any(map(is_number, rows[0]))
    if options.header and layout.header_row and not (layout.names and has_numbers):
        raise layout.disagreement(rows[0])
    if (layout.header_row or rows[0] == layout.first_row) and not has_numbers:
        row = shown(layout.separator.join(rows[0]))
        notes.append(f"its first row, {row}, is read as an edge, not as a header")
    return b""


def _layout(
    sample: Sample, declared: Declarations, options: ReadOptions, choose: Chooser
) -> Layout:
    columns = choose(sample, declared, options)
    letters = sum(len("".join(sample.columns[k])) for k in columns[:2])
    row_bytes = max(_LEAST_ROW_BYTES, letters // max(len(sample.rows), 1))
    first_row = sample.rows[0] if sample.rows else []
    return Layout(options, columns, sample.names, sample.own_width, declared, first_row, row_bytes)


def _as_written(column: Any) -> Row:
    """The values as a text file would have them."""
    try:
        return [word or "" for word in column.cast(TEXT).to_pylist()]
    except pa.ArrowException:
        return list(map(str, column.to_pylist()))
