"""What a file says about itself: the names of its columns, and declarations in its comments.

The *ends* of an edge are its two nodes.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass
from itertools import product

from loopy_dist.errors import InputError
from loopy_dist.io.options import Limits, ReadOptions, line_error, listed, shown

# Names of columns that hold an index, a time, or a weight under another name.
UNNAMED_INDEX = re.compile(r"|unnamed: ?[\d.]+", re.I)  # as pandas writes one, and reads it again
INDEX = re.compile(rf"{UNNAMED_INDEX.pattern}|index|level_0|id|edge|edge_?id|#|no\.?", re.I)
TIME = re.compile(r"time|(?<![a-z])(date|day|month)|year", re.I)
_COUNT = r"counts?|count(_star)?\(.*\)"  # the latter as SQL names it
AMOUNT = re.compile(
    rf"[a-z][_({{\[]*i,?j[)}}\]]*|{_COUNT}|freq(uency)?|strength|multiplicity", re.I
)
THIRD = re.compile(r"[02cx]|data|(v|x|col|column_?)[23]", re.I)  # as in i, j, x
_PART = r"(.*[_ .])?({})([_ .(\[].*|(?-i:(?<=[a-z])[A-Z]\w?)|part)?"  # as in H_im, Im(H) and ImH
REAL = re.compile(_PART.format("re|real"), re.I)
IMAGINARY = re.compile(_PART.format("im|imag|imaginary"), re.I)

# Names of columns that hold an edge's ends.
_NODE = r"((?:node|vertex|id|name|label|index|idx)*)"
_FROM = "(?:source|src|from|origin|sender|ego)"
_TO = "(?:target|tgt|trg|dst|dest|destination|to|receiver|alter)"
_SOURCE, _TARGET = re.compile(_NODE + _FROM + _NODE), re.compile(_NODE + _TO + _NODE)
_ALIKE_ENDS = re.compile(rf"(.*){_FROM}(.*) \1{_TO}\2")  # such as from_user and to_user
# These could also be labels. They find the ends in a header, but do not prove that a row is one.
_SHORT_PAIRS = [
    ("i", "j"), ("u", "v"), ("row", "col"), ("row", "column"), ("start", "end"),
    ("parent", "child"), ("head", "tail"), ("citing", "cited"),
]  # fmt: skip
_NUMBERED = re.compile(r"(.*\D)(1|a)")
# What pandas, R, Spark, Arrow, polars, DuckDB and spreadsheets call columns that have no names.
_DEFAULT = re.compile(r"(|c|f|v|x|col|column|var|field)\d+")
_WEIGHTS = "weight", "weights", "value", "values", "w", "wt", "val", "gewicht", "poids", "peso"
_LIKE_WEIGHT = re.compile(r"weights?(?![a-z])|^values? ?[(\[]", re.I)  # as in "value (eV)"

_KONECT_KIND = re.compile(r"(sym|asym|bip)(?:\s+([\w-]+))?")
_KONECT_SIZES = re.compile(r"(\d{1,18})\s+(\d{1,18})\s+(\d{1,18})")
_SNAP_KIND = re.compile(r"(un)?directed (graph|network)\b", re.I)
_SNAP_SIZES = re.compile(r"Nodes:\s*(\d{1,18}),?\s+Edges:\s*(\d{1,18})")


def normalized(name: str) -> str:
    """A name in lower case, with only its letters and digits."""
    return re.sub(r"[\W_]", "", name[:100].casefold())


def is_default(name: str) -> bool:
    """Whether a program made the name up, like V1 or _c0."""
    return bool(_DEFAULT.fullmatch(normalized(name)))


def is_end(name: str) -> bool:
    """Whether a name means "source" or "target"."""
    return bool(_SOURCE.fullmatch(normalized(name)) or _TARGET.fullmatch(normalized(name)))


def source_and_target(names: list[str]) -> tuple[int, int] | None:
    """The positions of the columns that are named as an edge's source and target, if any.

    Of several pairs it prefers the shortest names (source to source_label), then the closest
    columns, then the first.
    """
    sources, targets = (
        {
            k: len(m[1] + m[2])
            for k, name in enumerate(names)
            if (m := end.fullmatch(normalized(name)))
        }
        for end in (_SOURCE, _TARGET)
    )
    return min(
        product(sources, targets),
        key=lambda ends: (sources[ends[0]] + targets[ends[1]], abs(ends[0] - ends[1]), max(ends)),
        default=None,
    )


def named_pairs(names: list[str]) -> list[tuple[int, int]]:
    """The pairs of columns whose names suggest an edge's ends, the likeliest first."""
    if ends := source_and_target(names):
        return [ends]
    if _ALIKE_ENDS.fullmatch(" ".join(map(normalized, names[:2]))):
        return [(0, 1)]
    column_of = {normalized(name): k for k, name in reversed(list(enumerate(names)))}
    pairs = list(_SHORT_PAIRS)
    for name in column_of:
        if (match := _NUMBERED.fullmatch(name)) and not is_default(name):
            second, third = (match[1] + chr(ord(match[2]) + step) for step in (1, 2))
            if third not in column_of or len(names) < 4:  # n1, n2, n3, ... head a matrix
                pairs.append((name, second))
    return sorted(
        ((column_of[a], column_of[b]) for a, b in pairs if column_of.keys() >= {a, b}), key=max
    )


def weight_name(names: Collection[str], options: ReadOptions) -> str | None:
    """Which of the named columns or edge attributes holds the weights, if any."""
    if options.weight not in ("auto", None):
        if (name := find_name(str(options.weight), names)) is None:
            found = f"only {listed(names)}" if names else "nor any other"
            raise InputError(f"the edges have no {shown(options.weight)} for weight, {found}")
        return name
    for usual in _WEIGHTS:
        if (name := find_name(usual, names)) is not None:
            return name
    similar = list(filter(_LIKE_WEIGHT.search, names))
    if len(similar) > 1 and options.weight is not None:
        raise InputError(f"any of {listed(similar)} may hold the weights; choose with weight")
    return similar[0] if similar else None


def is_weight(name: str) -> bool:
    return name.casefold() in _WEIGHTS or bool(_LIKE_WEIGHT.search(name))


def find_name(wanted: str, names: Collection[str]) -> str | None:
    """The name that equals ``wanted``, or else the first that does so but for case."""
    if wanted in names:
        return wanted
    return next((name for name in names if name.casefold() == wanted.casefold()), None)


def note_unused(names: Collection[str], options: ReadOptions) -> None:
    """Tell the user of numeric columns or attributes that were not taken as weights."""
    if names and options.weight == "auto":
        options.notes.append(
            f"the numbers in {listed(names)} are not used unless weight names them"
        )


@dataclass
class Declarations:
    """What KONECT's or SNAP's comments, or a Matrix Market header, declare about a file's rows."""

    directed: bool | None = None
    is_bipartite: bool = False
    is_dynamic: bool = False  # rows add and remove edges
    is_matrix: bool = False  # rows are the entries of a Matrix Market file
    symmetry: str | None = None  # of that matrix
    rows: int | None = None  # their number
    rows_line: int = 0  # the line that declares it
    nodes: tuple[int, int] = (0, 0)  # in the first and the second column; 0 if not declared

    def check_rows(self, rows: int) -> None:
        """Refuse a file that has fewer rows than it declares, or a matrix that has more."""
        # An edge list may have more: some list both directions of each edge that they count.
        if self.rows is not None and (rows < self.rows or (self.is_matrix and rows > self.rows)):
            noun = "entries" if self.is_matrix else "edges"
            cause = "the file is truncated, or else this line is wrong"
            raise line_error(
                self.rows_line, f"it declares {self.rows:,} {noun} but lists {rows:,}: {cause}"
            )

    def all_ids(self, lowest: int, highest: int, nodes: int, limits: Limits) -> range | None:
        """The ids of all declared ``nodes``, which count from 0 or 1.

        Returns None if the ids in the rows, from ``lowest`` to ``highest``, do not fit that range.
        """
        start = int(self.is_matrix or lowest != 0)
        if self.is_matrix:
            nodes = nodes or highest
        if lowest < start or highest >= start + nodes:
            return None
        limits.check_nodes(nodes)
        return range(start, start + nodes)


def find_declarations(comments: dict[int, str]) -> Declarations:
    """Read the declarations in a file's opening comments, which are given by their line."""
    found, is_konect = Declarations(), False
    for line, comment in comments.items():
        text = comment.lstrip("#% \t")
        if match := _KONECT_KIND.fullmatch(text):
            found.directed, found.is_bipartite = match[1] == "asym", match[1] == "bip"
            found.is_dynamic, is_konect = match[2] == "dynamic", True
        elif is_konect and (match := _KONECT_SIZES.fullmatch(text)):
            found.rows, found.rows_line = int(match[1]), line
            found.nodes = int(match[2]), int(match[3])
        elif found.directed is None and (match := _SNAP_KIND.match(text)):
            found.directed = match[1] is None
        elif match := _SNAP_SIZES.match(text):
            found.rows, found.rows_line = int(match[2]), line
            found.nodes = int(match[1]), int(match[1])
    return found
