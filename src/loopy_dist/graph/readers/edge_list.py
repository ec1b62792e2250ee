"""Edge lists: a row for each edge, with two labels and perhaps a weight."""

import re
from dataclasses import dataclass, replace

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.graph.labels import label_array
from loopy_dist.graph.readers.attributes import dictionary_weights
from loopy_dist.graph.readers.cells import is_count, is_number
from loopy_dist.graph.readers.declarations import Declarations, find_declarations
from loopy_dist.graph.readers.document import Document, Rows, first_rows, trimmed, usual_width
from loopy_dist.graph.readers.entries import Entries
from loopy_dist.graph.readers.heading import Heading, find_heading, named_ends
from loopy_dist.graph.readers.names import find_name, note_unused, number_nodes, weight_name
from loopy_dist.graph.readers.options import ReadOptions, line_error, listed, shown
from loopy_dist.graph.readers.table import Table

_INDEX_NAMES = re.compile(r"|unnamed: 0|index|id|edge|edge_?id|#|no\.?", re.I)
_THIRD_NAMES = re.compile(r"2|c|data|(v|x|col|column_?)[23]|[a-z]_?ij", re.I)
_TIME_NAMES = re.compile("time|date|year", re.I)
_NAME_THE_ENDS = "name the two nodes' columns with columns"


@dataclass(frozen=True)
class _Body:
    """The rows of edges, all of one width."""

    table: Table
    width: int
    names: list[str] | None
    sample: Rows

    def is_numeric(self, column: int) -> bool:
        return 2 * sum(is_number(row[column]) for row in self.sample) > len(self.sample)

    def counts_rows(self, column: int) -> bool:
        words = [row[column] for row in self.sample]
        return any(words == [str(k + start) for k in range(len(words))] for start in (0, 1))

    def error(self, cause: str) -> InputError:
        return line_error(self.table.lines[0], cause)

    def find(self, column: str | int, option: str) -> int:
        if isinstance(column, str) and self.names and (name := find_name(column, self.names)):
            return self.names.index(name)
        if is_count(str(column)) and 1 <= int(column) <= self.width:
            return int(column) - 1
        known = f"are {listed(self.names)}" if self.names else "have no names"
        raise InputError(
            f"{option} names the column {shown(column)}, but the {self.width} columns, which "
            f"count from 1, {known}"
        )


def read_edge_list(document: Document, options: ReadOptions) -> Entries:
    heading = find_heading(document, options) if document.sample else Heading(0, None)
    declared = find_declarations(document.comments)
    body = _body(document.table.rows(heading.first_row), heading)
    ends = _ends(body, options)
    if not (body.is_numeric(ends[0]) and body.is_numeric(ends[1])):
        body = _with_hashtags(body, heading, ends)
    declared.check_rows(len(body.table))
    entries = _pairs(body, ends, declared, options)
    if heading.names is None and options.header is None and declared.directed is None:
        _check_first_row(entries, body, options)
    if body.names and not heading.is_comment:
        _refuse_second_header(entries, [body.names[end] for end in ends])
    directed = _directions(body, ends)
    return replace(
        entries,
        weights=_weights(body, ends, options),
        directed=declared.directed if directed is None else directed,
    )


def _body(table: Table, heading: Heading) -> _Body:
    if not len(table):
        raise InputError("the graph is empty: the file lists no edges")
    sample = first_rows(table)
    filled = max(len(trimmed(row)) for row in sample)
    width = len(heading.names) if heading.names else min(usual_width(sample), filled)
    if width < 2:
        raise line_error(
            table.lines[0],
            f"an edge needs two nodes, parted by blanks, a comma or a semicolon, but the line is "
            f"{shown(table.separator.join(sample[0]))}",
        )
    is_size = heading.first_row == 0 and len(sample[0]) != width and all(map(is_count, sample[0]))
    hint = "; if the first line gives sizes, pass header=True or name the format"
    table.require_width(width, hint if is_size else "")
    return _Body(table, width, heading.names, sample)


def _ends(body: _Body, options: ReadOptions) -> tuple[int, int]:
    if options.columns:
        first, second = (body.find(column, "columns") for column in options.columns)
        if first == second:
            raise InputError("columns must name two different columns")
        return first, second
    if body.names is None:
        return _unnamed_ends(body, options)
    if ends := named_ends(body.names):
        return ends
    weights = weight_name(body.names, replace(options, weight=None))
    free = [k for k, name in enumerate(body.names) if name not in (weights, options.weight)]
    is_index = body.names[0].lower() in ("", "unnamed: 0")
    if len(free) > 2 and body.counts_rows(0):
        is_index |= bool(_INDEX_NAMES.fullmatch(body.names[0])) or not body.is_numeric(1)
    free = [k for k in free if k >= is_index]
    if _resembles_matrix(body, body.names):
        raise body.error(
            "it looks like a labelled matrix, but its rows do not match its columns: is it "
            f"truncated? If it lists edges, {_NAME_THE_ENDS}"
        )
    are_unlike = len(free) > 2 and body.is_numeric(free[0]) != body.is_numeric(free[1])
    if len(free) < 2 or are_unlike or sum(map(body.is_numeric, free)) > 4:
        raise InputError(f"it is unclear which of {listed(body.names)} are nodes; {_NAME_THE_ENDS}")
    if len(free) > 2:
        options.notes.append(f"the nodes are in {listed(body.names[k] for k in free[:2])}")
    return free[0], free[1]


def _resembles_matrix(body: _Body, names: list[str]) -> bool:
    columns = {name.casefold() for name in names[1:]}
    if columns <= {"0", "1", "2"}:  # pandas' default names
        return False
    return len(columns & {row[0].casefold() for row in body.sample}) > 1


def _unnamed_ends(body: _Body, options: ReadOptions) -> tuple[int, int]:
    if body.width > 5:
        raise body.error(
            f"{body.width} columns without a header are neither a plain edge list nor a square "
            f"matrix: is the file truncated? If not, {_NAME_THE_ENDS}"
        )
    if body.width > 2 and body.counts_rows(0) and len(body.sample) > 1:
        if not any(is_number(word) or word[:1] == "{" for r in body.sample for word in r[1:3]):
            return 1, 2
        if _is_index_plausible(body):
            raise body.error(f"the first column may be an index or a node; {_NAME_THE_ENDS}")
    is_spaced_text = body.table.separator == " " and not (body.is_numeric(0) and body.is_numeric(1))
    if is_spaced_text and body.width > 2 and options.weight in ("auto", None):
        thirds = [row[2] for row in body.sample]
        if not any(is_number(word) or word[0:1] == "{" or word == "nan" for word in thirds):
            raise body.error(
                f"the third field {shown(thirds[0])} is not a number, so the line is ambiguous; "
                f"quote labels that hold spaces, or {_NAME_THE_ENDS}"
            )
    return 0, 1


def _is_index_plausible(body: _Body) -> bool:
    """A path or a star also counts up in its first column, but its other two are not alike."""
    second, third = ({row[k] for row in body.sample} for k in (1, 2))
    if (
        body.table.separator == " "
        or len(body.sample) < 5
        or not all(map(is_count, second | third))
    ):
        return False
    return 1 < len(second) < len(body.sample) and len(third) >= max(3, len(second) / 2)


def _with_hashtags(body: _Body, heading: Heading, ends: tuple[int, int]) -> _Body:
    """Bring back the rows that were taken for comments because their first label starts with #."""
    table = body.table
    if b"#" not in table.text and b"%" not in table.text:
        return body
    whole = Table.cut(table.text, table.separator, hashtags=True, is_sample=True)
    is_new = ~np.isin(whole.lines, table.lines) & (whole.lines > heading.line)
    numeric = [k for k in range(body.width) if body.is_numeric(k)]
    rows = [
        row
        for row in np.flatnonzero(is_new & (whole.widths == body.width))[:1000]
        if all(is_number(whole.row(row)[k]) for k in numeric)
    ]
    if not rows:
        return body
    is_csv = heading.names is not None and not heading.is_comment and table.separator != " "
    if not is_csv and not any(word[:1] in "#%" for word in table.column(ends[1]).words()):
        if whole.lines[rows[-1]] < table.lines[0]:
            return body
        raise line_error(
            whole.lines[rows[-1]],
            f"{shown(whole.row(rows[-1])[0])} may start a comment or be a label; put a space "
            "after the mark of a comment, or quotes round a label",
        )
    start = min(rows[0], np.searchsorted(whole.lines, table.lines[0]))
    return _body(whole.rows(start), heading)


def _pairs(
    body: _Body, ends: tuple[int, int], declared: Declarations, options: ReadOptions
) -> Entries:
    if declared.is_bipartite:
        (left, (rows,)), (right, (columns,)) = (
            number_nodes(body.table, [e], options) for e in ends
        )
        left, rows = declared.with_isolated(left, [rows], 0, options)
        right, columns = declared.with_isolated(right, [columns], 1, options)
        names = [f"left:{label}" for label in left] + [f"right:{label}" for label in right]
        options.notes.append("bipartite, so the two columns number different nodes")
        return Entries(label_array(names), rows, columns + len(left), lines=body.table.lines)
    labels, indices = number_nodes(body.table, ends, options)
    is_guess = body.names is None and options.columns is None and options.format is None
    if is_guess and isinstance(labels[0], str) and all(map(is_number, map(str, labels))):
        fractions = [index for index, word in enumerate(labels) if re.search(r"[.,]\d*[1-9]", word)]
        if fractions:
            row = np.argmax((indices[0] == fractions[0]) | (indices[1] == fractions[0]))
            raise line_error(
                body.table.lines[row],
                f"the node {shown(labels[fractions[0]])} is a fraction; if it is a label, pass "
                f"format='edgelist', or else {_NAME_THE_ENDS}",
            )
    labels, rows, columns = declared.with_isolated(labels, indices, 0, options)
    return Entries(labels, rows, columns, lines=body.table.lines)


def _check_first_row(entries: Entries, body: _Body, options: ReadOptions) -> None:
    """Without a header, the first row may still be one: of sizes, or of unknown names."""
    first, second = entries.labels[[entries.rows[0], entries.columns[0]]].tolist()
    later = len(entries.rows) - 1
    if later < 3:
        return
    if isinstance(first, int) and second == later and body.width == 2:
        largest = entries.labels[max(entries.rows[1:].max(), entries.columns[1:].max())]
        if first - largest in (0, 1) and (second > first or later > 20):
            raise body.error(
                f"'{first} {second}' is ambiguous: it may count the nodes and edges, or be an "
                "edge; pass header=True to skip it, or header=False to keep it"
            )
    is_size_like = first == second == entries.labels[-1] and isinstance(first, int)
    if is_size_like and body.width == 3 and options.format is None:
        count = body.sample[0][2]
        if is_count(count) and int(count) >= later and all(r[2] != count for r in body.sample[1:]):
            raise body.error(
                f"'{first} {second} {count}' is ambiguous: it may be a self-loop, or the size line "
                "of a matrix that is truncated; pass format='edgelist' or format='matrix-market'"
            )
    if isinstance(first, str) and body.width == 2:
        pair = [entries.rows[0], entries.columns[0]]
        if not (np.isin(entries.rows[1:], pair) | np.isin(entries.columns[1:], pair)).any():
            options.notes.append(
                f"line {body.table.lines[0]} is read as an edge between {shown(first)} and "
                f"{shown(second)}, which appear nowhere else (header=True skips it)"
            )


def _refuse_second_header(entries: Entries, names: list[str]) -> None:
    if entries.labels.dtype.kind == "O":
        first, second = (entries.labels == name for name in names)
        if (repeats := first[entries.rows] & second[entries.columns]).any():
            raise entries.error(int(np.argmax(repeats)), "the header is repeated here; remove it")


def _directions(body: _Body, ends: tuple[int, int]) -> np.ndarray | None:
    """Gephi's Type column."""
    for column in range(body.width):
        words = {row[column].lower() for row in body.sample}
        if (
            column not in ends
            and words - {""}
            and words <= {"directed", "undirected", "mutual", ""}
        ):
            kinds = body.table.column(column).words()
            return np.array([kind.lower() == "directed" for kind in kinds])
    return None


def _weights(body: _Body, ends: tuple[int, int], options: ReadOptions) -> np.ndarray | None:
    last = body.width - 1
    if last not in ends and body.names is None and body.sample[0][last].startswith("{"):
        if last != 2 and not options.columns:
            raise body.error("the labels hold spaces; write the file with a tab as its delimiter")
        return dictionary_weights(body.table, last, options)
    column = _weight_column(body, ends, options)
    if column is None:
        return None
    if options.weight is None:
        if any(is_number(row[column]) and not row[column].strip("0.,e+-") for row in body.sample):
            options.notes.append("weights are ignored, so rows of weight 0 count as edges")
        return None
    if column in ends:
        raise InputError(f"weight names column {column + 1}, which holds nodes")
    hint = "; mend it, name another column with weight, or pass weight=None"
    weights = body.table.column(column).numbers("the weight", hint)
    if options.weight == "auto" and body.names is None:
        _check_unnamed_weights(body, column, weights, options)
    return weights


def _weight_column(body: _Body, ends: tuple[int, int], options: ReadOptions) -> int | None:
    others = [k for k in range(body.width) if k not in ends]
    after = [k for k in others if k > max(ends)]
    if options.weight not in ("auto", None):
        is_plain = options.weight == "weight" and body.names is None and after
        return after[0] if is_plain else body.find(options.weight, "weight")
    if body.names is None:
        is_type = after and body.sample[0][after[0]].lower() in ("directed", "undirected")
        return next(iter(after[1:] if is_type else after), None)
    names = [body.names[k] for k in others]
    if (name := weight_name(names, options)) is not None:
        column = others[names.index(name)]
        if body.table.column(column).are_filled().any():
            return column
        options.notes.append(f"the column {shown(name)} is empty")
    elif len(after) == 1 and _THIRD_NAMES.fullmatch(body.names[after[0]]):
        return after[0] if body.is_numeric(after[0]) else None
    unused = [k for k in others if body.is_numeric(k) and not _INDEX_NAMES.fullmatch(body.names[k])]
    if len(unused) == 1 and options.weight == "auto":
        # Whole numbers beside named nodes are more often years or kinds than weights.
        are_whole = all(is_count(row[unused[0]]) for row in body.sample)
        is_plain = are_whole and (options.columns or named_ends(body.names))
        if not is_plain and not _TIME_NAMES.search(name := body.names[unused[0]]):
            raise InputError(
                f"it is ambiguous whether the column {shown(name)} holds weights; pass "
                f"weight={shown(name)} or weight=None"
            )
    note_unused([body.names[k] for k in unused], options)
    return None


def _check_unnamed_weights(
    body: _Body, column: int, weights: np.ndarray, options: ReadOptions
) -> None:
    if column + 1 < body.width:
        tails = [row[column : column + 2] for row in body.sample]
        is_split = all(is_count(a.lstrip("-")) and is_count(b) and len(b) < 9 for a, b in tails)
        if is_split and body.table.separator == ",":
            raise body.error(
                f"'{','.join(tails[0])}' is ambiguous: it may be two columns or a decimal; pass "
                f"weight={column + 1}, or save the numbers with decimal points"
            )
        options.notes.append(f"the weights are column {column + 1} of {body.width}")
    elif 3e8 < weights.min() < weights.max() < 4e12 and all(
        is_count(r[column]) for r in body.sample
    ):
        options.notes.append("the weights look like times (weight=None ignores them)")
