"""Which two columns of an edge list hold the nodes."""

import re
from dataclasses import replace

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.graph.readers.body import Body
from loopy_dist.graph.readers.cells import is_count, is_number
from loopy_dist.graph.readers.dense import is_value
from loopy_dist.graph.readers.heading import is_series, named_ends, source_and_target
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
    if (ends := named_ends(body.names)) is None or (body.width > 3 and is_series(body.names, ends)):
        return _with_unknown_names(body, body.names, options)
    if _repeats_header(body, body.names):
        raise _broken_matrix(body)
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
        raise _broken_matrix(body)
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
            is_unclear = has_index_name or bool(_third_holds_nodes(body, free[:3]))
    if len(free) > 2:
        is_unclear |= body.is_numeric(free[0]) != body.is_numeric(free[1])
        options.notes.append(f"the nodes are in {listed(names[k] for k in free[:2])}")
    if is_unclear or sum(map(body.is_numeric, free)) > 4:
        raise _unclear(names)
    if _holds_entries(body, free):
        raise _broken_matrix(body)
    return free[0], free[1]


def _broken_matrix(body: Body) -> InputError:
    kind = "labelled matrix" if body.names else "matrix"
    cause = f"its {len(body.table):,} rows do not match its columns: is it truncated? If"
    if body.names and not body.is_numeric(0) and len(body.table) == body.width - 1:
        for label in body.table.column(0).words():
            if label not in body.names:
                cause = f"the row {shown(label)} has no column of that name; if"
                break
    return body.error(f"it looks like a {kind}, but {cause} it lists edges, {NAME_THE_ENDS}")


def _has_only_values(body: Body) -> bool:
    """Whether all but the first column could be a matrix's."""
    return body.width > 3 and all(is_value(word) for row in body.sample for word in row[1:])


def _repeats_header(body: Body, names: list[str]) -> bool:
    return _has_only_values(body) and len(set(names[1:]) & {row[0] for row in body.sample}) > 1


def _holds_entries(body: Body, columns: list[int]) -> bool:
    """Whether the columns are too full of zeros, or mirror each other too well, to list edges."""
    if len(columns) < 4 or len(body.table) < 2 or not _has_only_values(body):
        return False
    block = [[row[k] for k in columns] for row in body.sample]
    size = min(len(block), len(columns))
    is_mirrored = all(block[i][j] == block[j][i] for i in range(size) for j in range(i))
    if 2 < len(body.table) < len(columns) and is_mirrored:
        return True
    ends = {word for column in columns[:2] for word in body.spread(column)}
    is_binary = ends <= {"0", "1", "0.0", "1.0", ""}
    return is_binary and all(word in ends for row in block for word in row)


def _resembles_matrix(body: Body, names: list[str]) -> bool:
    if _has_only_values(body) and not body.is_numeric(0) and (names[0] == "" or body.width > 4):
        return True
    columns = {name.casefold() for name in names[1:]}
    if columns <= {"0", "1", "2"}:  # pandas' default names
        return False
    return len(columns & {row[0].casefold() for row in body.sample}) > 1


def _without_names(body: Body, options: ReadOptions) -> tuple[int, int]:
    if body.width > 5:
        raise body.error(
            f"{len(body.table):,} × {body.width} cells without a header are neither a plain edge "
            f"list nor a square matrix: is the file truncated? If not, {NAME_THE_ENDS}"
        )
    if body.width == 2:
        if all(_POSITION.fullmatch(row[0]) and is_number(row[1]) for row in body.sample):
            raise body.error("it is a sparse matrix as printed; save it as .npz, .mat or .mtx")
        return 0, 1
    if _holds_entries(body, list(range(body.width))):
        raise _broken_matrix(body)
    are_words = not any(is_number(word) or word[:1] == "{" for r in body.sample for word in r[1:3])
    if are_words and body.counts_rows(0) and len(body.sample) > 1:
        return 1, 2
    if _is_index_plausible(body):
        raise body.error(f"the first column may be an index or a node; {NAME_THE_ENDS}")
    if layered := _layered_ends(body):
        raise _other_ends(body, layered, "its rows may name nodes and layers in turn")
    if ends := _third_holds_nodes(body, [0, 1, 2]):
        cause = "the third column seems to hold nodes, as in 'time i j' or 'layer i j weight'"
        raise _other_ends(body, ends, cause)
    if _ends_with_roles(body):
        raise _other_ends(body, (1, 2), "its rows may be contacts, as in 'time i j role role'")
    is_spaced_text = body.table.separator == " " and not (body.is_numeric(0) and body.is_numeric(1))
    if is_spaced_text and options.weight in ("auto", None):
        thirds = [row[2] for row in body.sample]
        if not any(is_number(word) or word[0:1] == "{" or word == "nan" for word in thirds):
            raise body.error(
                f"the third field {shown(thirds[0])} is not a number, so the line is ambiguous; "
                f"quote labels that hold spaces, or {NAME_THE_ENDS}"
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


def _ends_with_roles(body: Body) -> bool:
    """Whether a sorted column and two of whole numbers come before two of words."""
    if body.width != 5 or body.is_numeric(3) or body.is_numeric(4):
        return False
    times, first, second = (body.table.column(k).plain_integers() for k in range(3))
    if times is None or first is None or second is None:
        return False
    own_the_roles = _keep_their_roles(body, (1, 2)) and not _keep_their_roles(body, (0, 1))
    are_nodes = (first != second).all() and (own_the_roles or _share_a_range(first, second))
    return bool(are_nodes and (np.diff(times) >= 0).all())


def _keep_their_roles(body: Body, ends: tuple[int, int]) -> bool:
    """Whether each id in these columns always has the same word in the fourth or fifth."""
    pairs = {
        pair
        for end, role in zip(ends, (3, 4), strict=True)
        for pair in zip(body.spread(end), body.spread(role), strict=True)
    }
    return len(pairs) == len(dict(pairs))


def _other_ends(body: Body, ends: tuple[int, int], cause: str) -> InputError:
    cure = f"columns=({ends[0] + 1}, {ends[1] + 1})"
    if ends[1] - ends[0] > 1 and body.width > 3:
        cure += " and weight=" + ("5" if body.width == 5 else "None")
    return body.error(
        f"the file is ambiguous: {cause}; pass {cure} if so, or columns=(1, 2) if the nodes come "
        "first"
    )


def _layered_ends(body: Body) -> tuple[int, int] | None:
    """The nodes' columns, if the rows read as 'node layer node layer' or 'layer node layer node'.

    An edge of a multiplex stays in its layer, or joins a node to itself in another.
    """
    if body.width < 4 or len(body.table) < 2:
        return None
    words = [body.spread(column) for column in range(4)]
    are_same = [np.equal(words[k], words[k + 2]) for k in (0, 1)]
    layers = int(are_same[1].sum() >= are_same[0].sum())
    ends = 1 - layers, 3 - layers
    kinds, nodes = ({*words[k], *words[k + 2]} for k in (layers, ends[0]))
    is_multiplex = (are_same[0] | are_same[1]).mean() > 0.6
    # Other multilayer networks join any nodes, but few layers.
    are_alike = all(_overlap(set(words[k]), set(words[k + 2])) > 0.6 for k in (0, 1))
    if not is_multiplex and len(kinds) > len(nodes):
        kinds, nodes, ends = nodes, kinds, (layers, layers + 2)
    digits = [max(map(len, words[end])) for end in ends]
    is_multiplex &= abs(digits[0] - digits[1]) < 3  # no node is joined to times or years
    return ends if is_multiplex or (are_alike and 2 * len(kinds) < len(nodes)) else None


def _third_holds_nodes(body: Body, columns: list[int]) -> tuple[int, int] | None:
    """The third column and one of the first two, if they pair up better than those two do."""
    words = [body.spread(column) for column in columns]
    first, second, third = values = list(map(set, words))
    for end, other in ((1, 0), (0, 1)):
        if not body.is_numeric(columns[2]):
            if any(word and not is_number(word) for word in third & values[end]):
                return columns[end], columns[2]
            continue
        if not body.is_numeric(columns[end]) or not all(map(is_count, values[end] | third)):
            continue
        is_marker = len(values[other]) == 1 and not body.is_numeric(columns[other])
        if is_marker and len(third) > 1:  # as in "e 1 2" and "1 -> 2"
            return columns[end], columns[2]
        # Weights in the range of the ids would now and then equal the id beside them.
        if 200 * sum(map(str.__eq__, words[end], words[2])) >= len(words[2]) or len(third) < 2:
            continue
        is_alike = _overlap(values[end], third) > max(0.4, 3 * _overlap(first, second))
        is_varied = len(values[end] & third) >= _COINCIDENCE and len(values[other]) > 1
        if (is_alike and is_varied) or (end == 1 and _first_is_no_node(words, body.width)):
            return columns[end], columns[2]
    return None


def _first_is_no_node(words: list[list[str]], width: int) -> bool:
    """Whether the first of three columns is a time or a layer, and the others are alike."""
    first, second, third = values = list(map(set, words))
    ids = [np.array(list(map(int, column)), float) for column in words[1:]]
    are_alike = _overlap(second, third) > 0.4
    is_telling = len(words[0]) < 5 * _COINCIDENCE or all(map(is_count, first))
    if not are_alike and not (is_telling and _share_a_range(*ids)):
        return False
    if not all(map(is_number, first)):  # dates, or the names of layers
        return len(first) < len(words[0]) or all(word[:1].isdigit() for word in first)
    if not all(map(is_count, first)):
        return True
    starts = np.array(list(map(int, words[0])), float)
    # Ids seldom lie far from those that they are joined to, unless together they fill a range.
    both = np.union1d(starts, ids[0])
    is_outside = (np.unique(starts) < np.min(ids)) | (np.unique(starts) > np.max(ids))
    is_sorted = (np.diff(starts) >= 0).all()
    is_apart = np.ptp(both) > 1.5 * len(both)
    is_apart |= are_alike and is_sorted and len(starts) > _COINCIDENCE
    if is_outside.mean() > 0.6 and is_apart and len(first) > 1:
        return True
    # Read as an edge, a time or a layer makes self-loops and gives one pair several weights.
    has_loops = bool((starts == ids[0]).any())
    has_conflicts = len(set(zip(*words, strict=True))) > len(set(zip(*words[:2], strict=True)))
    is_grouped = is_sorted and not (np.diff(ids[1]) >= 0).all()
    if has_conflicts and is_grouped and (has_loops or not first & second):
        return True
    if width > 3 and is_grouped and has_loops:
        return True
    has_few_values = len(first) < min(map(len, values[1:]))
    has_layers = width > 3 or bool(is_grouped and len(first) > 1)
    return has_layers and has_few_values and (has_loops or has_conflicts)


def _share_a_range(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two columns reach about as far from their lowest value."""
    lowest = float(min(first.min(), second.min()))
    near, far = sorted(float(column.max()) - lowest for column in (first, second))
    return far <= 3 * (near + 1)


def _overlap(first: set[str], second: set[str]) -> float:
    return len(first & second) / len(first | second)
