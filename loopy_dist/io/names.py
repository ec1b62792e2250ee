"""What the names of columns and attributes say: which are nodes, weights, an index or a time."""

import re
from collections.abc import Collection
from itertools import product

from loopy_dist.errors import InputError
from loopy_dist.io.options import ReadOptions, listed, shown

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

_NODE = r"((?:node|vertex|id|name|label|index|idx)*)"
_SOURCE = re.compile(rf"{_NODE}(?:source|src|from|origin|sender|ego){_NODE}")
_TARGET = re.compile(rf"{_NODE}(?:target|tgt|trg|dst|dest|destination|to|receiver|alter){_NODE}")
# These could be labels, so they find the ends in a header but do not prove that a row is one.
_SHORT_PAIRS = [
    ("i", "j"), ("u", "v"), ("row", "col"), ("row", "column"), ("start", "end"),
    ("parent", "child"), ("head", "tail"), ("citing", "cited"),
]  # fmt: skip
_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")
_NUMBERED = re.compile(r"(.*\D)(1|a)")
# What pandas, R, Spark, Arrow, polars, DuckDB and spreadsheets call columns that have no names.
_DEFAULT = re.compile(r"(|c|f|v|x|col|column|var|field)\d+")
_WEIGHTS = "weight", "weights", "value", "values", "w", "wt", "val", "gewicht", "poids", "peso"
_LIKE_WEIGHT = re.compile(r"weights?(?![a-z])|^values? ?[(\[]", re.I)  # as in "value (eV)"


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name[:100].casefold())


def is_default(name: str) -> bool:
    return bool(_DEFAULT.fullmatch(plain(name)))


def is_end(name: str) -> bool:
    return bool(_SOURCE.fullmatch(plain(name)) or _TARGET.fullmatch(plain(name)))


def source_and_target(names: list[str]) -> tuple[int, int] | None:
    """The places of the columns that are named as an edge's source and target, if any.

    Of several pairs it takes the barest (source before source_label), the closest, and the first.
    """
    sources, targets = (
        {k: len(m[1] + m[2]) for k, name in enumerate(names) if (m := end.fullmatch(plain(name)))}
        for end in (_SOURCE, _TARGET)
    )
    return min(
        product(sources, targets),
        key=lambda ends: (sources[ends[0]] + targets[ends[1]], abs(ends[0] - ends[1]), max(ends)),
        default=None,
    )


def named_pairs(names: list[str]) -> list[tuple[int, int]]:
    """The pairs of columns that by their names may hold an edge's ends, the likeliest first."""
    if ends := source_and_target(names):
        return [ends]
    if len(names) > 1 and _differ_as_ends(*names[:2]):
        return [(0, 1)]
    column_of = {plain(name): k for k, name in reversed(list(enumerate(names)))}
    pairs = list(_SHORT_PAIRS)
    for name in column_of:
        if (match := _NUMBERED.fullmatch(name)) and not is_default(name):
            second, third = (match[1] + chr(ord(match[2]) + step) for step in (1, 2))
            if third not in column_of or len(names) < 4:  # n1, n2, n3, ... head a matrix
                pairs.append((name, second))
    return sorted(
        ((column_of[a], column_of[b]) for a, b in pairs if column_of.keys() >= {a, b}), key=max
    )


def _differ_as_ends(first: str, second: str) -> bool:
    """Whether two names differ only in the words for the ends, as from_user and to_user."""
    one, other = (set(map(str.lower, _WORDS.findall(name[:100]))) for name in (first, second))
    differing = [*one - other, *other - one]
    return len(one) == len(other) and len(differing) == 2 and source_and_target(differing) == (0, 1)


def weight_name(names: Collection[str], options: ReadOptions) -> str | None:
    """Which of a file's named columns or edge attributes holds the weights."""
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
    if wanted in names:
        return wanted
    return next((name for name in names if name.casefold() == wanted.casefold()), None)


def note_unused(names: Collection[str], options: ReadOptions) -> None:
    if names and options.weight == "auto":
        options.notes.append(
            f"the numbers in {listed(names)} are not used unless weight names them"
        )
