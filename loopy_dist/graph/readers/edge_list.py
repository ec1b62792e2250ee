"""Edge lists: a row for each edge, with two labels and perhaps a weight."""

import re
from dataclasses import replace

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.graph.labels import label_array
from loopy_dist.graph.readers.attributes import dictionary_weights
from loopy_dist.graph.readers.body import Body, body_of
from loopy_dist.graph.readers.cells import is_count, is_number
from loopy_dist.graph.readers.declarations import Declarations, final_edges, find_declarations
from loopy_dist.graph.readers.dense import is_value
from loopy_dist.graph.readers.document import Document
from loopy_dist.graph.readers.ends import INDEX_NAMES, NAME_THE_ENDS, TIME_NAMES, find_ends
from loopy_dist.graph.readers.entries import Entries
from loopy_dist.graph.readers.hashtags import with_hashtags
from loopy_dist.graph.readers.heading import Heading, find_heading, named_ends
from loopy_dist.graph.readers.names import note_unused, number_nodes, weight_name
from loopy_dist.graph.readers.options import ReadOptions, line_error, shown
from loopy_dist.graph.readers.stray_rows import check_first_row, refuse_later_header, refuse_markup

_THIRD_NAMES = re.compile(r"[02cx]|data|(v|x|col|column_?)[23]", re.I)
_AMOUNT_NAMES = re.compile(
    r"[a-z][_({\[]*i,?j[)}\]]*|counts?|freq(uency)?|strength|multiplicity", re.I
)
_DIRECTED_NAMES = re.compile(r"(is_?)?directed", re.I)
_UNDIRECTED = {"undirected", "mutual"}
_PART = r"(.*[_ .])?({})([_ .(\[].*|(?-i:(?<=[a-z])[A-Z]\w?)|part)?"  # as in H_im, Im(H) and ImH
_REAL_NAMES = re.compile(_PART.format("re|real"), re.I)
IMAGINARY_NAMES = re.compile(_PART.format("im|imag|imaginary"), re.I)
_PHASE_NAMES = re.compile(r"phase|phi|theta|arg|angle", re.I)
_WORD = re.compile(r"\d{0,2}(?![ij]$|[de][+-]?\d+$)[^\W\d_].*|[^\W\d_].*", re.I)  # such as 3B


def read_edge_list(document: Document, options: ReadOptions, is_whole: bool = True) -> Entries:
    heading = find_heading(document, options) if document.sample else Heading(0, None)
    declared = find_declarations(document.comments)
    body = body_of(document.table.rows(heading.first_row), heading)
    ends = find_ends(body, declared.directed is not None, options)
    body = with_hashtags(body, heading, ends, options)
    refuse_markup(body, ends)
    if is_whole:
        declared.check_rows(len(body.table))
    entries = _pairs(body, ends, declared, options)
    if heading.names is None and options.header is None and declared.directed is None:
        check_first_row(entries, body, options)
    if options.header is not False and not heading.is_comment:
        refuse_later_header(entries, body.names and [body.names[end] for end in ends])
    directed: np.ndarray | bool | None = declared.directed
    if found := direction_column(body, ends):
        words = body.table.column(found[0]).words()
        directed = np.array([word.lower() in found[1] for word in words])
    entries = replace(entries, directed=directed)
    has_changes = declared.is_dynamic and body.width > 2
    if not has_changes or options.weight not in ("auto", None):
        weights = _weights(body, ends, declared.directed is not None, options)
        entries = replace(entries, weights=weights)
    return final_edges(entries, body.table, options) if has_changes else entries


def _pairs(
    body: Body, ends: tuple[int, int], declared: Declarations, options: ReadOptions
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
    if is_guess and isinstance(labels[0], str) and (found := first_fraction(labels.tolist())):
        row = np.argmax((indices[0] == found[0]) | (indices[1] == found[0]))
        raise line_error(body.table.lines[row], found[1])
    labels, rows, columns = declared.with_isolated(labels, indices, 0, options)
    return Entries(labels, rows, columns, lines=body.table.lines)


def first_fraction(words: list[str]) -> tuple[int, str] | None:
    """Among labels that are all numbers, the first that is not whole, and what is wrong with it."""
    for index, word in enumerate(words if all(map(is_number, words)) else ()):
        if re.search(r"[.,]\d*[1-9]", word):
            return index, (
                f"the node {shown(word)} is a fraction; if it is a label, pass "
                f"format='edgelist', or else {NAME_THE_ENDS}"
            )
    return None


def direction_column(body: Body, ends: tuple[int, int]) -> tuple[int, set[str]] | None:
    """Gephi's Type column, or one called 'directed', and the words in it that mean directed."""
    for column in (k for k in range(body.width) if k not in ends):
        is_flag = body.names and _DIRECTED_NAMES.fullmatch(body.names[column])
        yes, no = ({"true", "1"}, {"false", "0"}) if is_flag else ({"directed"}, _UNDIRECTED)
        words = set(map(str.lower, body.first_words(column)))
        if words and words <= yes | no:
            return column, yes
    return None


def has_dictionaries(body: Body, ends: tuple[int, int]) -> bool:
    """Whether each row ends with its attributes, as networkx writes them."""
    last = body.width - 1
    return last not in ends and body.names is None and body.sample[0][last].startswith("{")


def _weights(
    body: Body, ends: tuple[int, int], is_declared: bool, options: ReadOptions
) -> np.ndarray | None:
    last = body.width - 1
    if has_dictionaries(body, ends):
        if last != 2 and not options.columns:
            raise body.error("the labels hold spaces; write the file with a tab as its delimiter")
        return dictionary_weights(body.table, last, options)
    column = weight_column(body, ends, options)
    if column is None:
        return None
    if options.weight is None:
        if _has_zeros(body, column):
            options.notes.append("weights are ignored, so rows of weight 0 count as edges")
        return None
    if column in ends:
        raise InputError(f"weight names column {column + 1}, which holds nodes")
    hint = "; mend it, name another column with weight, or pass weight=None"
    weights = body.table.column(column).weights("the weight", hint)
    for parts in imaginary_columns(body, ends, options):
        weights = weights + 1j * body.table.column(parts).numbers("the imaginary part")
    if options.weight == "auto" and body.names is None and not np.iscomplexobj(weights):
        _check_unnamed_weights(body, column, weights, is_declared, options)
        if ends[1] - ends[0] == 2 and body.spread(column) == body.spread(ends[0] + 1):
            raise body.error(
                f"column {column + 1} is ambiguous: it may hold layers, as column {ends[0] + 2} "
                f"does; pass weight={body.width} or weight=None"
            )
    return weights


def _has_zeros(body: Body, column: int) -> bool:
    try:
        return not body.table.column(column).numbers("the weight").all()
    except InputError:  # ignored weights need not be numbers
        return False


def weight_column(body: Body, ends: tuple[int, int], options: ReadOptions) -> int | None:
    others = [k for k in range(body.width) if k not in ends]
    after = [k for k in others if k > max(ends)]
    if options.weight not in ("auto", None):
        is_plain = options.weight == "weight" and body.names is None and after
        return after[0] if is_plain else body.find(options.weight, "weight")
    if body.names is None:
        is_type = after and body.sample[0][after[0]].lower() in ("directed", "undirected")
        after = after[1:] if is_type else after
        if options.columns and after and _holds_words(body, after[0]):  # as in 't i j role role'
            note_unused([str(k + 1) for k in after if body.is_numeric(k)], options)
            if options.weight == "auto":
                options.notes.append(f"column {after[0] + 1} holds words, not weights")
            return None
        return next(iter(after), None)
    imaginary = imaginary_columns(body, ends, options)
    others = [k for k in others if k not in imaginary]
    names = [body.names[k] for k in others]
    if (name := weight_name(names, options)) is not None:
        if names.count(name) > 1 and options.weight == "auto":
            raise InputError(f"several columns are called {shown(name)}; give weight a number")
        column = others[names.index(name)]
        if body.table.column(column).are_filled().any():
            note_unused(list(filter(_PHASE_NAMES.fullmatch, names)), options)
            return column
        options.notes.append(f"the column {shown(name)} is empty")
    unused = [k for k in others if body.is_numeric(k) and not INDEX_NAMES.fullmatch(body.names[k])]
    thirds = [k for k in unused if after == [k] and _THIRD_NAMES.fullmatch(body.names[k])]
    if any(map(IMAGINARY_NAMES.fullmatch, body.names)):
        thirds = [k for k in unused if _REAL_NAMES.fullmatch(body.names[k])]
    amounts = [k for k in unused if _AMOUNT_NAMES.fullmatch(body.names[k])]
    if len(likely := thirds or amounts) == 1:
        note_unused([body.names[k] for k in unused if k not in likely], options)
        return likely[0]
    if any(body.table.column(k).numbers("the imaginary part").any() for k in imaginary):
        raise InputError(
            f"the column {shown(body.names[imaginary[0]])} makes the weights complex, but no "
            "column is called 're' or 'weight'; rename that of the real parts"
        )
    if len(unused) == 1 and options.weight == "auto":
        # Whole numbers beside named nodes are more often years or kinds than weights.
        are_whole = all(map(is_count, body.first_words(unused[0])))
        is_plain = are_whole and (options.columns or named_ends(body.names))
        if not is_plain and not TIME_NAMES.search(name := body.names[unused[0]]):
            raise InputError(
                f"it is ambiguous whether the column {shown(name)} holds weights; pass "
                f"weight={shown(name)} or weight=None"
            )
    note_unused([body.names[k] for k in unused], options)
    return None


def may_name_weights(name: str) -> bool:
    """Whether `weight_column` may take a column of this name that holds numbers."""
    return any(names.fullmatch(name) for names in (_THIRD_NAMES, _AMOUNT_NAMES, _REAL_NAMES))


def _holds_words(body: Body, column: int) -> bool:
    words = set(body.spread(column))
    return all(map(_WORD.fullmatch, words)) and not all(map(is_value, words))


def imaginary_columns(body: Body, ends: tuple[int, int], options: ReadOptions) -> list[int]:
    """The column of the weights' imaginary parts, if the header names one."""
    names = body.names if body.names and options.weight == "auto" else []
    parts = [k for k, name in enumerate(names) if k not in ends and IMAGINARY_NAMES.fullmatch(name)]
    if len(parts) > 1 or not all(map(body.is_numeric, parts)):
        raise InputError(
            f"the column {shown(names[parts[-1]])} makes the weights complex, but it must hold "
            "numbers and be the only such column; to use one column alone, name it with weight"
        )
    return parts


def _may_be_imaginary(body: Body, column: int, weights: np.ndarray) -> bool:
    """Whether the column after the weights holds numbers that are neither all 0 nor times."""
    if not body.is_numeric(column):
        return False
    try:
        values = body.table.column(column).numbers("the value")
    except InputError:
        return False
    are_counts = values.min() >= 0 and (values == values.round()).all()
    is_large = values.max() > 10 * abs(weights).max(initial=1) or values.min() >= 1000
    is_large &= weights.any()  # no graph has only weights of 0
    return bool(values.any() and values.min() < 3e8 and not (are_counts and is_large))


def _check_unnamed_weights(
    body: Body, column: int, weights: np.ndarray, is_declared: bool, options: ReadOptions
) -> None:
    if column + 1 < body.width:
        tails = [row[column : column + 2] for row in body.sample]
        is_split = all(is_count(a.lstrip("-")) and is_count(b) and len(b) < 9 for a, b in tails)
        is_split &= body.table.separator == ","
        is_complex = not is_declared and _may_be_imaginary(body, column + 1, weights)
        if is_split or is_complex:
            readings = ["a weight and other data"]
            readings += ["one number with a decimal comma (save it with a point)"] * is_split
            readings += ["a complex weight's real and imaginary parts"] * is_complex
            raise body.error(
                f"{shown(body.table.separator.join(tails[0]))} is ambiguous: it may be "
                f"{', or '.join(readings)}; pass weight={column + 1} if column {column + 1} alone "
                "is the weight, or weight=None to ignore the weights"
                + ". For complex weights, add the header 'i j re im'"
                * is_complex
            )
        options.notes.append(f"the weights are column {column + 1} of {body.width}")
    elif 3e8 < weights.min() < weights.max() < 4e12 and all(
        is_count(r[column]) for r in body.sample
    ):
        options.notes.append("the weights look like times (weight=None ignores them)")
