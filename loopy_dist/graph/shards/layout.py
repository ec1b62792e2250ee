"""What the columns of a source mean, found by `read_graph`'s own detection on its first rows."""

import csv
import io
import re
from dataclasses import dataclass, field, replace
from typing import Any

from loopy_dist.errors import InputError
from loopy_dist.graph.readers.body import Body, body_of
from loopy_dist.graph.readers.cells import is_number
from loopy_dist.graph.readers.declarations import Declarations, find_declarations
from loopy_dist.graph.readers.detection import binary_format, marked_format, table_format
from loopy_dist.graph.readers.document import Document, Rows, first_rows, trimmed
from loopy_dist.graph.readers.edge_list import (
    direction_column,
    has_dictionaries,
    imaginary_columns,
    may_name_weights,
    read_edge_list,
    weight_column,
)
from loopy_dist.graph.readers.ends import find_ends
from loopy_dist.graph.readers.hashtags import with_hashtags
from loopy_dist.graph.readers.heading import Heading, find_heading, source_and_target
from loopy_dist.graph.readers.matrix_market import Coordinates, find_banner, find_coordinates
from loopy_dist.graph.readers.names import weight_name
from loopy_dist.graph.readers.options import ReadOptions, line_error, listed, shown
from loopy_dist.graph.readers.table import Table

_TOP_BYTES = 1 << 16
_ABOUT_THE_FIRST_ROW = re.compile(r"line \d+ is ")
_TIGHT_COMMENT = re.compile(rb"^[ \t]*[#%]\w", re.M)


class Unsplittable(InputError):
    """A file that has a meaning only as a whole."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"{what} cannot be read in pieces; read it as one file with read_graph and import the "
            "Graph, or save it as Parquet or as a plain list of edges"
        )


@dataclass(frozen=True)
class Layout:
    origin: str  # the name of the file that it was found in
    options: ReadOptions
    width: int
    names: list[str] | None = None
    ends: tuple[int, int] = (0, 1)
    weight: int | None = None
    direction: tuple[int, set[str]] | None = None  # as from `direction_column`
    imaginary: tuple[int, ...] = ()  # the column of imaginary parts, if any
    empty: tuple[int, ...] = ()  # a column that would hold the weights, if it held anything
    # The rest is for text.
    separator: str = ","
    preamble: bytes = b""  # all that lies above the first edge
    heading: Heading = Heading(0, None)  # noqa: RUF009
    sample: Rows = field(default_factory=list)
    declared: Declarations = field(default_factory=Declarations)
    matrix: Coordinates | None = None
    is_first_row_in_doubt: bool = False  # only the whole can show that it is no edge
    may_hide_tags: bool = False  # a comment in the preamble could be the edge of a #label

    @property
    def used(self) -> list[int]:
        """The columns that are read."""
        optional = [self.weight, self.direction and self.direction[0]]
        return sorted({*self.ends, *self.imaginary, *self.empty, *optional} - {None})  # type: ignore

    @property
    def is_pattern(self) -> bool:
        """Whether every listed pair is an edge of weight 1, however and how often it is listed."""
        symmetry = self.matrix and self.matrix.symmetry
        if self.weight is not None or self.direction or symmetry == "skew-symmetric":
            return False
        directed = symmetry == "general" if symmetry else self.declared.directed
        is_mirrored = directed is False or (directed is None and self.options.symmetrize is None)
        return (
            is_mirrored or self.options.symmetrize == "max"
        ) and self.options.duplicates != "sum"

    def disagreement(self, names: list[str]) -> InputError:
        own = f"has {listed(self.names)}" if self.names else "has no header"
        return InputError(
            f"its columns are {listed(names)}, but {self.origin} {own}; give all shards the same "
            "columns, in the same order"
        )


def table_layout(origin: str, names: list[str], rows: list[Any], options: ReadOptions) -> Layout:
    """The layout of a table with named columns, from its first rows."""
    if len(names) < 2:
        raise InputError(f"an edge needs two nodes, but the columns are [{listed(names)}]")
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_ALL, lineterminator="\n").writerows(
        ["" if cell is None else " ".join(str(cell)[:200].split("\n")) for cell in row]
        for row in rows
    )
    table = Table.cut(text.getvalue().replace("\0", "").encode(errors="replace"), ",")
    if not len(table):
        raise InputError("the graph is empty: the table lists no edges")
    body = Body(table, len(names), names, first_rows(table))
    return _columns(origin, body, find_ends(body, False, options), options)


def text_layout(
    origin: str, head: bytes, suffix: str, is_whole: bool, options: ReadOptions
) -> Layout:
    """The layout of delimited text or Matrix Market, from its first lines."""
    if not head or head.isspace():
        raise InputError("the file is empty")
    document = Document(head, suffix)
    name = options.format or binary_format(head, suffix) or marked_format(head)
    name = name or table_format(document, options)
    if name == "matrix-market":
        options.refuse_unused("this file (Matrix Market)", "format")
        return _matrix_layout(origin, head, document, options)
    if name != "edgelist":
        raise Unsplittable(f"the format {name!r}")
    options.refuse_unused("this file (edge list)", "format", "weight", "header", "columns")
    declared = find_declarations(document.comments)
    if declared.is_bipartite or declared.is_dynamic:
        raise Unsplittable("a bipartite or dynamic KONECT file")
    # For its refusals and notes. Its lines count through several files, and what it finds
    # nowhere else in a part may well be in the whole.
    read_edge_list(document, trial := replace(options, notes=[]), is_whole)
    notes = (note for note in trial.notes if is_whole or not _ABOUT_THE_FIRST_ROW.match(note))
    options.notes.extend(re.sub(r"^line \d+: ", "", note) for note in notes)
    heading = find_heading(document, options)
    body = body_of(document.table.rows(heading.first_row), heading)
    ends = find_ends(body, declared.directed is not None, options)
    if has_dictionaries(body, ends) and options.weight is not None:
        raise Unsplittable("unless weight=None, a list with dictionaries of attributes")
    first_line = with_hashtags(body, heading, ends, options).table.lines[0]
    preamble = _lines_above(head, first_line)
    is_bare = heading.names is None and options.header is None and declared.directed is None
    return replace(
        _columns(origin, body, ends, options),
        separator=document.separator,
        preamble=preamble,
        heading=heading,
        sample=body.sample,
        declared=declared,
        is_first_row_in_doubt=is_bare and not is_whole,
        may_hide_tags=not is_whole and not heading.line and bool(_TIGHT_COMMENT.search(preamble)),
    )


def top_length(text: bytes, layout: Layout) -> int:
    """The bytes above a later shard's edges. It may repeat the first one's header, or have none.

    Doubts about its first row are added to the layout's notes.
    """
    if layout.matrix is not None:
        if find_banner(text):
            raise InputError(f"{layout.origin} is a Matrix Market file too; import one at a time")
        return 0
    if layout.preamble and text.startswith(layout.preamble):
        return len(layout.preamble)
    top = text[: text.find(b"\n", _TOP_BYTES) + 1 or None]
    if marked_format(top):
        raise InputError("only lists of edges can be shards, and this is none; read it on its own")
    document, options = Document(top, ""), replace(layout.options, notes=[])
    stated = find_declarations(document.comments)
    if stated.directed not in (None, layout.declared.directed) or stated.is_bipartite:
        raise InputError(f"its comments declare another kind of graph than {layout.origin} does")
    if options.header is False or not document.sample:
        return 0
    first = trimmed(document.sample[0])
    if layout.names and first in (layout.names, layout.names[1:] * (not layout.names[0])):
        return len(_lines_above(text, document.table.lines[0] + 1))
    heading = find_heading(document, replace(options, header=None))
    if heading.names and heading.names == layout.names:
        return len(_lines_above(text, heading.line + 1))
    is_numbered = layout.sample and all(is_number(layout.sample[0][end]) for end in layout.ends)
    if heading.names and (layout.names or is_numbered or source_and_target(heading.names)):
        raise layout.disagreement(heading.names)
    if options.header and layout.heading.first_row:
        if layout.names is None:
            cause = f"it is ambiguous whether this is an edge, or a title as in {layout.origin}"
            raise line_error(document.table.lines[0], f"{cause}; remove the titles")
        if not any(map(is_number, first)):
            raise layout.disagreement(first)
    may_be_header = layout.heading.first_row or [first] == layout.sample[:1]
    if may_be_header and layout.sample and not any(map(is_number, first)):
        row = shown(layout.separator.join(first))
        layout.options.notes.append(f"its first row, {row}, is read as an edge, not as a header")
    return 0


def _columns(origin: str, body: Body, ends: tuple[int, int], options: ReadOptions) -> Layout:
    weight = None if options.weight is None else weight_column(body, ends, options)
    if weight in ends:
        raise InputError(f"weight names column {weight + 1}, which holds nodes")
    layout = Layout(origin, options, body.width, body.names, ends, weight)
    if body.names and options.weight == "auto":
        others = {k: name for k, name in enumerate(body.names) if k not in ends}
        parts = tuple(imaginary_columns(body, ends, options))
        usual = weight_name([name for k, name in others.items() if k not in parts], options)
        likely = [k for k, name in others.items() if weight is None and may_name_weights(name)]
        likely += [k for k, name in others.items() if name == usual and k != weight]
        empty = tuple(k for k in likely if not body.table.column(k).are_filled().any())
        layout = replace(layout, imaginary=parts, empty=empty)
    return replace(layout, direction=direction_column(body, ends))


def _matrix_layout(origin: str, head: bytes, document: Document, options: ReadOptions) -> Layout:
    if (matrix := find_coordinates(document, options)) is None:
        raise Unsplittable("a Matrix Market file without coordinates or without a size")
    return Layout(
        origin,
        options,
        matrix.width,
        weight=2 if matrix.has_values else None,
        imaginary=(3,) * (matrix.width == 4),
        separator=document.separator,
        preamble=_lines_above(head, matrix.first_line),
        matrix=matrix,
    )


def _lines_above(text: bytes, line: int) -> bytes:
    return b"".join(above + b"\n" for above in text.split(b"\n", line - 1)[: line - 1])
