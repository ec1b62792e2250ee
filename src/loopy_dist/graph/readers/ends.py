"""Which two columns of an edge list hold the nodes."""

import re
from dataclasses import replace

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.graph.readers.body import Body
from loopy_dist.graph.readers.cells import is_count, is_number
from loopy_dist.graph.readers.heading import named_ends, source_and_target
from loopy_dist.graph.readers.names import names_weights, weight_name
from loopy_dist.graph.readers.options import ReadOptions, listed, shown

INDEX_NAMES = re.compile(r"|unnamed: ?[\d.]+|index|level_0|id|edge|edge_?id|#|no\.?", re.I)
TIME_NAMES = re.compile(r"time|(?<![a-z])date|year", re.I)
NAME_THE_ENDS = "name the two nodes' columns with columns"
_PANDAS_INDEX = re.compile(r"|unnamed: ?[\d.]+", re.I)
_NODE_TABLE = re.compile(r"(node.?)?(id|index) (node.?)?(label|name)", re.I)
_POSITION = re.compile(r"\(\d+, ?\d+\)")
_HEAD_ROWS = 50_000  # a repeat among these saves a sort of the whole column
_COINCIDENCE = 10  # fewer rows or shared values than this can look like nodes by chance


def find_ends(body: Body, is_declared: bool, options: ReadOptions) -> tuple[int, int]:
    """``is_declared`` if the file's comments say that it is in KONECT's or SNAP's layout."""
    if options.columns:
        first, second = (body.find(column, "columns") for column in options.columns)
        if first == second:
            raise InputError("columns must name two different columns")
        return first, second
    if body.names is None:
        return (0, 1) if is_declared and body.width < 5 else _without_names(body, options)
    if (ends := named_ends(body.names)) is None:
        return _with_unknown_names(body, body.names, options)
    _check_earlier_columns(body.names, ends, options)
    return ends


def _check_earlier_columns(names: list[str], ends: tuple[int, int], options: ReadOptions) -> None:
    """Nodes usually come first, and a later from and to, or x1 and x2, may only describe them."""
    earlier = [
        name
        for name in names[: min(ends)]
        if not (INDEX_NAMES.fullmatch(name) or TIME_NAMES.search(name) or names_weights([name]))
    ]
    if len(earlier) < 2:
        return
    if named_ends(earlier) != source_and_target(earlier) or not source_and_target(names):
        raise _unclear(names)
    options.notes.append(f"the nodes are in {listed(names[end] for end in ends)}")


def _unclear(names: list[str]) -> InputError:
    return InputError(f"it is unclear which of {listed(names)} are nodes; {NAME_THE_ENDS}")


def _with_unknown_names(body: Body, names: list[str], options: ReadOptions) -> tuple[int, int]:
    if _resembles_matrix(body, names):
        raise body.error(
            "it looks like a labelled matrix, but its rows do not match its columns: is it "
            f"truncated? If it lists edges, {NAME_THE_ENDS}"
        )
    if _NODE_TABLE.fullmatch(" ".join(names[:2])):
        raise body.error(f"it looks like a table of nodes; if it lists edges, {NAME_THE_ENDS}")
    weights = weight_name(names, replace(options, weight=None))
    free = [k for k, name in enumerate(names) if name not in (weights, options.weight)]
    free = [k for k in free if not _PANDAS_INDEX.fullmatch(names[k])]
    if len(timeless := [k for k in free if not TIME_NAMES.search(names[k])]) > 1:
        free = timeless
    is_unclear = len(free) < 2
    if len(free) > 2:
        has_index_name = bool(INDEX_NAMES.fullmatch(names[free[0]]))
        if body.counts_rows(free[0]) and (has_index_name or not body.is_numeric(free[1])):
            del free[0]
        else:
            is_unclear = has_index_name or _third_holds_nodes(body, free[:3])
    if len(free) > 2:
        is_unclear |= body.is_numeric(free[0]) != body.is_numeric(free[1])
        options.notes.append(f"the nodes are in {listed(names[k] for k in free[:2])}")
    if is_unclear or sum(map(body.is_numeric, free)) > 4:
        raise _unclear(names)
    return free[0], free[1]


def _resembles_matrix(body: Body, names: list[str]) -> bool:
    has_row_labels = names[0] == "" and not body.is_numeric(0)
    if has_row_labels and body.width > 3 and all(map(body.is_numeric, range(1, body.width))):
        return True
    columns = {name.casefold() for name in names[1:]}
    if columns <= {"0", "1", "2"}:  # pandas' default names
        return False
    return len(columns & {row[0].casefold() for row in body.sample}) > 1


def _without_names(body: Body, options: ReadOptions) -> tuple[int, int]:
    if body.width > 5:
        raise body.error(
            f"{body.width} columns without a header are neither a plain edge list nor a square "
            f"matrix: is the file truncated? If not, {NAME_THE_ENDS}"
        )
    if body.width == 2:
        if all(_POSITION.fullmatch(row[0]) and is_number(row[1]) for row in body.sample):
            raise body.error("it is a sparse matrix as printed; save it as .npz, .mat or .mtx")
        return 0, 1
    are_words = not any(is_number(word) or word[:1] == "{" for r in body.sample for word in r[1:3])
    if are_words and body.counts_rows(0) and len(body.sample) > 1:
        return 1, 2
    if _is_index_plausible(body):
        raise body.error(f"the first column may be an index or a node; {NAME_THE_ENDS}")
    is_spaced_text = body.table.separator == " " and not (body.is_numeric(0) and body.is_numeric(1))
    if is_spaced_text and options.weight in ("auto", None):
        thirds = [row[2] for row in body.sample]
        if not any(is_number(word) or word[0:1] == "{" or word == "nan" for word in thirds):
            raise body.error(
                f"the third field {shown(thirds[0])} is not a number, so the line is ambiguous; "
                f"quote labels that hold spaces, or {NAME_THE_ENDS}"
            )
    if _third_holds_nodes(body, [0, 1, 2]):
        raise body.error(
            "the third column seems to hold nodes, as in 'time i j' or 'a relation b', so the "
            f"file is ambiguous; {NAME_THE_ENDS}"
        )
    return 0, 1


def _is_index_plausible(body: Body) -> bool:
    """A path or a star also ascends in its first column, but its other two are not alike."""
    is_usual_index = body.table.separator != " " and body.counts_rows(0)
    if len(body.sample) < (5 if is_usual_index else _COINCIDENCE):
        return False
    first = body.table.column(0).plain_integers()
    if first is None or len(np.unique(head := first[:_HEAD_ROWS])) < len(head):
        return False
    words = body.spread(1), body.spread(2)
    second, third = map(set, words)
    if not all(map(is_count, second | third)):
        return False
    if not (first[1:] > first[:-1]).all():  # an index keeps its numbers when the rows are sorted
        has_loops = 200 * sum(map(str.__eq__, *words)) >= len(words[0])
        is_range = first.min() == 0 and first.max() == len(first) - 1
        if has_loops or not (is_range or _overlap(second, third) > 0.4):
            return False
        if len(first) <= 2 * _COINCIDENCE or len(np.unique(first)) < len(first):
            return False
    return 1 < len(second) < len(words[0]) and len(third) >= max(3, len(second) / 2)


def _third_holds_nodes(body: Body, columns: list[int]) -> bool:
    """Whether the third column pairs up with one of the first two better than they do."""
    words = [body.spread(column) for column in columns]
    first, second, third = values = list(map(set, words))
    if not body.is_numeric(columns[2]):
        return any(word and not is_number(word) for word in third & (first | second))
    for end, other in ((0, 1), (1, 0)):
        if not body.is_numeric(columns[end]) or not all(map(is_count, values[end] | third)):
            continue
        is_marker = len(values[other]) == 1 and not body.is_numeric(columns[other])
        if is_marker and len(third) > 1:  # as in "e 1 2" and "1 -> 2"
            return True
        # Weights in the range of the ids would now and then equal the id beside them.
        has_no_loops = 200 * sum(map(str.__eq__, words[end], words[2])) < len(words[2])
        is_alike = _overlap(values[end], third) > max(0.4, 3 * _overlap(first, second))
        is_varied = len(values[end] & third) >= _COINCIDENCE and len(values[other]) > 1
        if has_no_loops and is_alike and is_varied:
            return True
    return False


def _overlap(first: set[str], second: set[str]) -> float:
    return len(first & second) / len(first | second)
