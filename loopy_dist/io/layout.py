"""The layout of a table of edges: its title, header and columns.

It is found once, from the first rows, and then holds for every part and shard.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pyarrow as pa

from loopy_dist.errors import InputError
from loopy_dist.io.cells import TEXT, counts_from, is_count, is_number
from loopy_dist.io.columns import (
    SKIP_OR_KEEP,
    Columns,
    Sample,
    choose_columns,
    doubt_first_row,
    doubt_markup,
)
from loopy_dist.io.names import (
    Declarations,
    find_declarations,
    find_name,
    is_default,
    is_weight,
    named_pairs,
    normalized,
    source_and_target,
)
from loopy_dist.io.options import ReadOptions, line_error, listed, shown
from loopy_dist.io.text import (
    BLANKS,
    JUDGED_ROWS,
    TITLE_ROWS,
    Head,
    Row,
    cells_of,
    trimmed,
    usual_width,
)

# A function like `choose_columns`.
Chooser = Callable[[Sample, Declarations, ReadOptions], Columns]

_LEAST_ROW_BYTES = 16
_NOT_NAMES = {"nan", "na", "n/a", "null", "none", "inf", "-inf", "infinity", "-", "?"}


class Header(NamedTuple):
    """The title and the header of a text table."""

    rows: int = 0  # above the data; 0 if the names are in a comment
    names: Row | None = None
    line: int = 0  # of the names, or the last of a title


@dataclass(frozen=True)
class TableLayout:
    """All that a worker needs to know in order to read any part of a table."""

    options: ReadOptions
    columns: Columns
    names: Row | None  # of the columns, with a dataset's partitions last
    width: int  # the number of columns, without the partitions
    declared: Declarations
    first_row: Sequence[str] = ()
    row_bytes: int = _LEAST_ROW_BYTES  # an estimate of a row's size
    # The rest is for text.
    separator: str = ""
    top: bytes = b""  # the first file's lines up to its header or its size line
    header_row: Row | None = None  # the last row of that
    first_line: int = 1
    # If the first row may yet prove to be a header: what `doubt_first_row` has found.
    first_row_evidence: tuple[int, int] | None = None

    @property
    def is_pattern(self) -> bool:
        """Whether the matrix is 1 at every listed pair, whatever the direction and the repeats."""
        symmetry, options = self.declared.symmetry, self.options
        if len(self.columns.used) > 2 or symmetry == "skew":
            return False
        directed = symmetry == "general" if symmetry else self.declared.directed
        is_mirrored = directed is False or (directed is None and options.symmetrize is None)
        return (is_mirrored or options.symmetrize == "max") and options.duplicates != "sum"

    @property
    def has_numbered_nodes(self) -> bool:
        return bool(self.first_row) and all(is_number(self.first_row[k]) for k in self.columns[:2])

    @property
    def keeps_tags(self) -> bool:
        """Whether a line such as "#cats,ann" is a row, and no comment."""
        return bool(self.header_row) and self.separator != BLANKS and not self.has_numbered_nodes

    def disagreement(self, names: Row) -> InputError:
        """The error for a shard whose columns have other ``names`` than the first shard's."""
        own = f"has {listed(self.names)}" if self.names else "has no header"
        return InputError(
            f"its columns are {listed(names)}, but the first shard {own}; give all shards the same "
            "columns, in the same order"
        )


def table_layout(
    names: Row,
    own_width: int,
    levels: Row,
    batches: list[list[Any]],
    options: ReadOptions,
    choose: Chooser = choose_columns,
) -> TableLayout:
    """The layout of a table with names and types, from ``batches`` of its first Arrow columns.

    ``own_width`` counts the columns that are no partitions, and ``levels`` names a pandas index.
    """
    rows = [list(row) for batch in batches for row in zip(*map(_as_written, batch), strict=True)]
    times = [k for k, column in enumerate(batches[0]) if pa.types.is_temporal(column.type)]
    sample = Sample(
        rows, len(names), own_width, names, times=times, levels=set(levels) & set(names)
    )
    columns = choose(sample, Declarations(), options)
    letters = sum(len(row[end]) for row in rows for end in columns[:2])
    row_bytes = max(_LEAST_ROW_BYTES, letters // max(len(rows), 1))
    return TableLayout(
        options, columns, names, own_width, Declarations(), sample.first_row, row_bytes
    )


def text_layout(
    head: Head,
    header: Header,
    partitions: dict[str, str],
    options: ReadOptions,
    choose: Chooser = choose_columns,
) -> TableLayout:
    """The layout of delimited text. Its dataset's ``partitions`` are further columns."""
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
    columns, evidence = choose(sample, declared, options), None
    if options.format is None:
        doubt_markup(sample, columns[:2])
    if options.header is None and not header.names:
        if width == 1 and sample.columns[0].holds_words:
            raise sample.doubt(f"the first row may be a header or a node; {SKIP_OR_KEEP}")
        if rows and not header.rows and declared.directed is None:
            evidence = doubt_first_row(sample, columns[:2], options)
    return TableLayout(
        options,
        columns,
        names,
        width,
        declared,
        sample.first_row,
        separator=head.separator,
        top=head.top(header.line),
        header_row=trimmed(head.rows[header.rows - 1]) if header.rows else None,
        first_line=line,
        first_row_evidence=evidence,
    )


def top_of_shard(text: bytes, layout: TableLayout, notes: list[str]) -> bytes:
    """The lines above a later shard's rows. It may repeat the first shard's header or have none.

    Refuses a shard whose header or declarations differ from the first one's.
    """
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


def _as_written(column: Any) -> Row:
    """An Arrow column's values as a text file would have them."""
    try:
        return [word or "" for word in column.cast(TEXT).to_pylist()]
    except pa.ArrowException:
        return list(map(str, column.to_pylist()))


def find_header(head: Head, options: ReadOptions) -> Header:
    """Find the header and any title above it.

    The header is the first row with known names. Failing that, it is the last leading row that is
    unlike the data, or else a comment. A row that does not fit the columns is only a title.
    """
    if options.header is False or not head.rows:
        return Header()
    rows = head.rows[:JUDGED_ROWS]
    index = _named_row(rows, options)
    if index is None and options.header and (found := _commented_names(head, options)):
        return found
    if index is None:
        index = 0 if _lacks_index_name(head, 0) else _unlike_row(rows)
    if index is None and not options.header:
        return _commented_names(head, options) or Header()
    index = index or 0
    body = rows[index + 1 :] or [rows[index]]
    names = rows[index][: max(len(trimmed(row)) for row in rows[index:])]
    if _lacks_index_name(head, index):
        names = ["", *names]
    widths = usual_width(body), usual_width(list(map(trimmed, body)))
    is_title = not named_pairs(names) and (len(names) not in widths or names.count("") > 1)
    is_title |= all(map(is_count, names)) and not counts_from(names, 0)  # a line of sizes
    if skipped := index + is_title:
        options.notes.append(f"the title, up to line {head.lines[skipped - 1]}, is skipped")
    return Header(index + 1, None if is_title else names, head.lines[index])


def _is_asked_for(names: Row, options: ReadOptions) -> bool:
    """Whether a row has all the names that the option ``columns`` gives."""
    wanted = [name for name in options.columns or () if not str(name).isdigit()]
    return bool(wanted) and all(find_name(str(name), names) for name in wanted)


def _labels(rows: list[Row]) -> set[str]:
    return {word for row in rows for word in row if word}


def _named_row(rows: list[Row], options: ReadOptions) -> int | None:
    """The index of the row whose names, such as source and target, prove it to be the header."""
    for index, row in enumerate(rows[:TITLE_ROWS]):
        if all(map(is_number, row)):
            break
        body = rows[index + 1 :]
        fits = not index or not body or len(trimmed(row)) <= max(map(len, body))
        is_named = source_and_target(row) or _is_asked_for(row, options)
        titles = _labels([title[:2] for title in rows[:index]])
        if fits and is_named and titles.isdisjoint(_labels(body)):
            return index
    return None


def _unlike_row(rows: list[Row]) -> int | None:
    """The index of the last leading row that is unlike the rest, such as words above numbers."""
    lower = rows[max(1, len(rows) // 2) :]
    if not (width := usual_width(lower)):
        return None
    lower = [row for row in lower if len(row) == width]
    numeric = [k for k in range(width) if 2 * sum(is_number(row[k]) for row in lower) > len(lower)]
    if _is_from_pandas(rows[0], numeric):
        return 0
    found, has_numbered_nodes = None, numeric[:2] == [0, 1]
    for index, row in enumerate(rows[: min(TITLE_ROWS, len(rows) - 1)]):
        labels = _labels(rows[index + 1 :])
        is_new = labels.isdisjoint(row[:2])
        if has_numbered_nodes:
            is_whole = len(row) == width
            is_unlike = not is_number(row[0]) and (
                not is_whole or (is_new and not is_number(row[1]))
            )
        elif numeric:
            above = [row[k].lower() for k in numeric if k < len(row)]
            is_unlike = is_new and not any(is_number(word) or word in _NOT_NAMES for word in above)
        else:
            is_unlike = not index and is_new and _names_a_pair(row, labels)
        if not is_unlike:
            break
        if has_numbered_nodes or len(row) == width:
            found = index
            if len(row) == width > 2 and any(map(is_weight, row)):  # what follows is no title
                break
    return found


def _is_from_pandas(row: Row, numeric: list[int]) -> bool:
    """Whether a row is a pandas header: an index without a name, or columns called 0, 1, 2."""
    if row[0] == "" and len(row) > 2 and all(row[1:]):
        return counts_from(row[1:], 0) or not any(map(is_number, row))
    return len(row) > 1 and counts_from(row, 0) and not {0, 1} & set(numeric)


def _names_a_pair(row: Row, labels: set[str]) -> bool:
    """Whether a row such as "protein1 protein2" is a header. It is not if ``labels`` look alike."""
    are_default = len(row) > 1 and all(
        is_default(name) and not normalized(name).isdigit() for name in row
    )
    if not (pairs := [(0, 1)] if are_default else named_pairs(row)):
        return False
    name = normalized(row[pairs[0][0]])
    if len(name) == 1:  # u and v, above labels that are no single letters
        return all(len(label) > 1 for label in labels)
    is_telling = len(name) > 2 or are_default
    return is_telling and not any(normalized(label).startswith(name[:-1]) for label in labels)


def _lacks_index_name(head: Head, index: int) -> bool:
    """Whether a row is a header that has no cell above the column of row numbers.

    R's write.table leaves that cell out, and so does pandas if blanks separate the columns.
    """
    names, *body = head.rows[index:JUDGED_ROWS]
    first = [row[0] for row in body]
    is_short = 1 < len(names) == usual_width(body) - 1 and not is_number(names[0])
    if not (is_short and all(map(is_count, first)) and len(set(first)) == len(first)):
        return False
    above, below = (head.top(line).splitlines()[-1] for line in head.lines[index : index + 2])
    if above[:1] == below[:1] == b'"' or (above[:1].isspace() and not below[:1].isspace()):
        return True
    is_path = counts_from([row[1] for row in body if row[1:]], 2)
    is_named = bool(named_pairs(names)) or all(map(is_default, names))
    return is_named and counts_from(first, 1) and not is_path


def _commented_names(head: Head, options: ReadOptions) -> Header | None:
    """Find a header in a comment, where SNAP, Netzschleuder and numpy.savetxt write it."""
    rows = head.rows[:JUDGED_ROWS]
    widths = usual_width(rows), usual_width(list(map(trimmed, rows)))
    labels = {word for row in rows for word in row[:2] if not is_number(word)}
    for line, comment in reversed(list(head.comments.items())[-3:]):
        text = comment.lstrip("#% \t")
        for separator in dict.fromkeys([head.separator, ",", "\t", BLANKS]):
            names = cells_of(text, separator)
            is_edge = not labels.isdisjoint(cells_of(comment, separator)[:2])  # as "#ann bob"
            if len(names) not in widths or (is_edge and not options.header):
                continue
            # Prose such as "edges from a to b" has the words, but never side by side.
            pairs = [a for a, b in named_pairs(names) if separator != BLANKS or abs(a - b) == 1]
            if pairs or _is_asked_for(names, options):
                return Header(0, names, line)
            # Without a header, only the third column would be read as weights.
            if len(names) > 2 and any(map(is_weight, names[:2] + names[3:])):
                if options.header or options.columns or options.weight in names:
                    return Header(0, names, line)
                raise line_error(
                    line,
                    f"{shown(text)} is ambiguous: pass header=True if it names the columns, or "
                    "header=False if they begin with two nodes and the weight",
                )
    return None
