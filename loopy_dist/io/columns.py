"""Choosing the columns of a table that hold the nodes and the weights.

Options, names, types and declarations choose them. In text, the first rows show a column's type:
numbers, words, directions or dictionaries. Beyond that, values never change the choice. They can
only raise a *doubt*: an error that shows the first rows and names the option to pass. The
`doubt_*` functions raise those.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.io.cells import counts_from, is_count, is_number, is_value
from loopy_dist.io.names import (
    AMOUNT,
    IMAGINARY,
    INDEX,
    REAL,
    THIRD,
    TIME,
    UNNAMED_INDEX,
    Declarations,
    find_name,
    is_default,
    is_end,
    is_weight,
    named_pairs,
    note_unused,
    source_and_target,
    weight_name,
)
from loopy_dist.io.options import ReadOptions, line_error, listed, shown
from loopy_dist.io.text import BLANKS, JUDGED_ROWS, Row

NAME_THE_ENDS = "name the two nodes' columns with columns"
SKIP_OR_KEEP = "pass header=True to skip it, or header=False to keep it"

_NODE_TABLE = re.compile(r"(node.?)?(id|index) (node.?)?(label|name)", re.I)
_DIRECTED = re.compile(r"(is_?)?directed", re.I)
_COINCIDENCE = 10  # fewer rows or shared values than this can look like nodes by chance
_ID = r"-?[0-9]{1,39}"
_UNIX_TIME = r"\d{9}.*"
_SHOWN_ROWS, _SHOWN_LETTERS = 3, 100
# Patterns of a row's two labels, joined by a line feed, that show it is no edge; and the message.
_MARKUP = {
    r"[-=:+_]{3,}\n[-=:+_]{3,}": "it has a table's rule, which is no edge; remove it",
    r"\(\d+, ?\d+\)\n[-+.\de]+": "it is a sparse matrix as printed; save it as .npz, .mat or .mtx",
    r"[\[(][^\])]+\n[^\[(]+[\])]": "its labels have stray punctuation; remove the brackets",
    r"\w+[:=]\n.*[^:=]": "{} starts a title, or has stray punctuation; put # before a title",
}


class Columns(NamedTuple):
    """The positions, from 0, of the columns that hold an edge's nodes and its data."""

    first: int
    second: int
    weight: int | None = None
    imaginary: int | None = None  # the weights' imaginary parts
    attributes: int | None = None  # networkx's dictionaries, which hold the weights
    direction: int | None = None
    time: int | None = None  # of the changes in a dynamic file

    @property
    def used(self) -> list[int]:
        return list(dict.fromkeys(column for column in self if column is not None))


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a `Sample`."""

    position: int  # from 0
    name: str  # its number from 1, if the table has no names
    words: Row

    @cached_property
    def filled(self) -> Row:
        return list(filter(None, self.words))

    @cached_property
    def holds_numbers(self) -> bool:
        words = self.filled[:JUDGED_ROWS]
        return 2 * sum(map(is_number, words)) > len(words)

    @property
    def holds_counts(self) -> bool:
        return all(map(is_count, self.filled))

    @property
    def holds_words(self) -> bool:
        return not self.holds_numbers and not all(map(is_value, self.filled))

    @property
    def values(self) -> np.ndarray:
        return np.array(self.words, float)

    def all_match(self, pattern: str) -> bool:
        return all(re.fullmatch(pattern, word) for word in self.words)


@dataclass
class Sample:
    """The first rows of a table, as text, from which its columns are chosen."""

    rows: list[Row]  # all of one width
    width: int
    own_width: int  # without the columns of a dataset's partitions, which come last
    names: Row | None
    line: int = 1  # of the first row
    separator: str = ""  # empty if the table is no text
    times: Collection[int] = ()  # the columns that are typed as dates or times
    levels: Collection[str] = ()  # the names of those that are levels of a pandas index

    @cached_property
    def columns(self) -> list[Column]:
        return [Column(k, self.name(k), [row[k] for row in self.rows]) for k in range(self.width)]

    @property
    def first_row(self) -> Row:
        return self.rows[0] if self.rows else []

    def name(self, position: int) -> str:
        """A column's name, or its number from 1 if the table has no names."""
        return self.names[position] if self.names else str(position + 1)

    def holds_dictionaries(self, column: Column) -> bool:
        return not self.names and "".join(column.words[:1]).startswith("{")

    def find(self, wanted: str | int, option: str) -> Column:
        """The column that an ``option`` gives by name or by number from 1."""
        if isinstance(wanted, str) and self.names and (name := find_name(wanted, self.names)):
            return self.columns[self.names.index(name)]
        known = f"are {listed(self.names)}" if self.names else "have no names"
        if not (is_count(str(wanted)) and 1 <= int(wanted) <= self.width):
            raise InputError(
                f"{option} names the column {shown(wanted)}, but the {self.width} columns, which "
                f"count from 1, {known}"
            )
        if self.levels:
            raise InputError(
                f"beside a named index, a column's number is ambiguous: give {option} names, which "
                f"{known}"
            )
        return self.columns[int(wanted) - 1]

    def option(self, *ends: Column) -> str:
        """The option that chooses these columns as the nodes', as a user would type it."""
        return f"columns={tuple(end.name if self.levels else end.position + 1 for end in ends)}"

    def doubt(self, cause: str) -> InputError:
        """An error that shows the first rows."""
        rows = filter(None, [self.names, *self.rows[:_SHOWN_ROWS]])
        lines = (repr(row)[1:-1][:_SHOWN_LETTERS] for row in rows)
        return line_error(self.line, "\n  ".join([f"{cause}. The table begins:", *lines]))


def choose_columns(sample: Sample, declared: Declarations, options: ReadOptions) -> Columns:
    """Choose the columns of the nodes, and among the others those of the edges' data."""
    if sample.width < 2:
        raise sample.doubt("an edge needs two nodes, separated by blanks, a comma or a semicolon")
    first, second = ends = _ends(sample, declared, options)
    others = [column for column in sample.columns if column not in ends]
    roles = {"first": first, "second": second}
    if direction := next(filter(_holds_directions, others), None):
        roles["direction"] = direction
        others.remove(direction)
    if declared.is_dynamic:
        roles.update(zip(("weight", "time"), others, strict=False))
    elif others and sample.holds_dictionaries(others[-1]):
        if len(others) > 1 and not options.columns:
            raise sample.doubt("the labels hold spaces; write the file with a tab as its delimiter")
        if options.weight is not None:
            roles["attributes"] = others[-1]
    else:
        after = [
            column for column in others if column.position > max(first.position, second.position)
        ]
        roles |= _weights(sample, others, after, declared, options)
        if roles.get("weight") in ends:
            raise InputError(f"weight names the column {options.weight}, which holds nodes")
    return Columns(**{role: column.position for role, column in roles.items()})


def _ends(sample: Sample, declared: Declarations, options: ReadOptions) -> list[Column]:
    """Choose the two columns of nodes: by option, by declaration, by name, or by position."""
    if options.columns:
        ends = [sample.find(wanted, "columns") for wanted in options.columns]
        if len(set(ends)) < 2:
            raise InputError("columns must name two different columns")
        return ends
    columns, names = sample.columns, sample.names or []
    if names:
        _doubt_labelled_matrix(sample, names)
    elif declared.directed is not None and sample.width < 5:
        return columns[:2]
    free = [column for column in columns if _may_hold_nodes(sample, column, options)]
    if pairs := named_pairs(["" if k in sample.times else name for k, name in enumerate(names)]):
        first, last = sorted(pairs[0])
        ends = [columns[k] for k in pairs[0]]
        # Where several pairs alternate, as in chrom1 start1 chrom2 start2, a node is several cells.
        is_unclear = len(pairs) > 1 and last - first > 1
        # Nodes usually come first. A later pair, such as from and to, may only describe them.
        earlier = [
            one.name for one in free if one.position < first and not INDEX.fullmatch(one.name)
        ]
        if has_rivals := len(earlier) > 1:
            is_described = named_pairs(earlier) and not source_and_target(earlier)
            is_unclear |= bool(is_described) or not source_and_target(names)
    elif _NODE_TABLE.fullmatch(" ".join(names[:2])):
        raise sample.doubt(f"it looks like a table of nodes; if it lists edges, {NAME_THE_ENDS}")
    else:
        ends, has_rivals = free[:2], len(free) > 2
        is_unclear = len(free) < 2 or (has_rivals and not _may_come_first(sample, free))
        if has_rivals and sample.rows and not is_unclear:
            _doubt_unnamed_ends(sample, free, options)
    if is_unclear:
        raise sample.doubt(f"it is unclear which of {listed(names)} are nodes; {NAME_THE_ENDS}")
    if names and has_rivals:
        options.notes.append(f"the nodes are in {listed(end.name for end in ends)}")
    return ends


def _may_hold_nodes(sample: Sample, column: Column, options: ReadOptions) -> bool:
    """Whether neither a column's name nor its type makes it an index, a time or the weight."""
    name = column.name
    if not sample.names or sample.width == 2:  # where "v w" and "key value" are nodes
        return name.casefold() != "weight"
    is_time = column.position in sample.times or TIME.search(name)
    return not (
        is_time or is_weight(name) or name == options.weight or UNNAMED_INDEX.fullmatch(name)
    )


def _may_come_first(sample: Sample, free: list[Column]) -> bool:
    """Whether the first two ``free`` columns may be taken as nodes, though no name says so.

    Not if the first is named as an index; nor if one is named like "dst", since its partner is
    missing; nor if one is a partition, since its original position is unknown.
    """
    has_end = any(is_end(column.name) for column in free)
    return not (INDEX.fullmatch(free[0].name) or has_end or free[-1].position >= sample.own_width)


def _holds_directions(column: Column) -> bool:
    """Whether a column is Gephi's Type, or is called "directed" and holds booleans."""
    words = set(map(str.lower, column.filled))
    if _DIRECTED.fullmatch(column.name):
        return words <= {"true", "false", "1", "0", "directed", "undirected"}
    return words <= {"directed", "undirected", "mutual"} if words else column.name.lower() == "type"


def _weights(
    sample: Sample,
    others: list[Column],
    after: list[Column],
    declared: Declarations,
    options: ReadOptions,
) -> dict[str, Column]:
    """Choose the "weight" column, and any "imaginary" one, among those that hold no nodes.

    Of these ``others``, the columns ``after`` follow the nodes.
    """
    unnamed = [one for one in after if is_default(one.name) and one.position not in sample.times]
    if options.weight is None:
        ignored = unnamed[:1] + [column for column in others if is_weight(column.name)]
        if any({"0", "0.0"}.intersection(column.words) for column in ignored):
            options.notes.append("weights are ignored, so rows of weight 0 count as edges")
        return {}
    if options.weight != "auto":
        is_plain = options.weight == "weight" and unnamed and not sample.names
        return {"weight": unnamed[0] if is_plain else sample.find(options.weight, "weight")}
    roles = _named_weights(sample, others, after, options)
    if not roles and unnamed and not (options.columns and unnamed[0].holds_words):
        if declared.directed is None:
            _doubt_unnamed_weights(sample, unnamed, options)
        if unnamed[1:]:
            options.notes.append(
                f"the weights are column {unnamed[0].position + 1} of {sample.width}"
            )
        return {"weight": unnamed[0]}
    unused = [
        column
        for column in others
        if column.holds_numbers
        and not INDEX.fullmatch(column.name)
        and column not in roles.values()
    ]
    if not roles and len(unused) == 1:
        _doubt_unused(sample, unused[0], options)
    note_unused([column.name for column in unused], options)
    return roles


def _named_weights(
    sample: Sample, others: list[Column], after: list[Column], options: ReadOptions
) -> dict[str, Column]:
    """The "weight" column and any "imaginary" one, if their names show them."""
    imaginary = _called(IMAGINARY, others)
    others = [column for column in others if column not in imaginary]
    numeric = [one for one in others if not one.holds_words or any(map(is_number, one.words))]
    usual = weight_name([column.name for column in others], options)
    found = [column for column in others if column.name == usual]
    if len(found) > 1 or len(imaginary) > 1:
        raise sample.doubt("several columns are called alike; give weight the number of one")
    found = found or _called(REAL if imaginary else AMOUNT, numeric)
    if imaginary and len(found) != 1:
        raise sample.doubt(
            f"the column {shown(imaginary[0].name)} makes the weights complex, but no column is "
            "called 're' or 'weight'; rename that of the real parts, or pass weight"
        )
    if not found and after == sample.columns[-1:]:
        found = _called(THIRD, numeric)
    return (
        dict(zip(("weight", "imaginary"), found + imaginary, strict=False))
        if len(found) == 1
        else {}
    )


def _called(pattern: re.Pattern[str], columns: list[Column]) -> list[Column]:
    return [column for column in columns if pattern.fullmatch(column.name)]


def _doubt_unused(sample: Sample, column: Column, options: ReadOptions) -> None:
    """Refuse the only unused column of numbers, if it may hold weights."""
    # Whole numbers beside named nodes are more often years or kinds than weights.
    is_kind = (options.columns or named_pairs(sample.names or [])) and column.holds_counts
    if not (is_kind or TIME.search(column.name) or column.position >= sample.own_width):
        name = shown(column.name)
        raise sample.doubt(
            f"it is ambiguous whether the column {name} holds weights; pass weight={name} or "
            "weight=None"
        )


def _doubt_labelled_matrix(sample: Sample, names: Row) -> None:
    """Refuse a table that looks like part of a matrix with labelled rows and columns."""
    first, *others = sample.columns
    headed = set(map(str.casefold, names[1:])) - {"0", "1", "2"}
    has_index = first.holds_words and sample.width > 3 and not first.name
    is_labelled = has_index or len(headed.intersection(map(str.casefold, first.words))) > 1
    if is_labelled and not any(column.holds_words for column in others):
        raise sample.doubt(
            f"it looks like a labelled matrix, but its {len(sample.rows)} rows for {len(others)} "
            "columns do not match them: is it truncated, or does a label that starts with # lack "
            f"its quotes? If it lists edges, {NAME_THE_ENDS}"
        )


def _doubt_unnamed_ends(sample: Sample, free: list[Column], options: ReadOptions) -> None:
    """Refuse to take the first two ``free`` columns as nodes, if the others may be the nodes."""
    first, second, third, *further = free
    if sample.holds_dictionaries(third):
        return
    cure = f"pass {sample.option(first, second)} if the nodes come first"
    own = [column for column in free if column.name not in sample.levels][:2]
    has_fractions = any(column.holds_numbers and "." in "".join(column.words) for column in own)
    if first not in own and len(own) == 2 and not has_fractions:
        raise sample.doubt(
            f"it is unclear whether the index holds nodes; {cure}, or "
            f"{sample.option(*own)} if it does not"
        )
    if sum(column.holds_numbers for column in free) > (4 if sample.names else 5):
        raise sample.doubt(
            f"its first {len(sample.rows) + bool(sample.names)} × {sample.width} cells are no "
            f"plain edge list, and no square matrix: is it truncated? Or {cure}"
        )
    has_chosen_weights = options.weight not in ("auto", None)
    if further and third.holds_counts:
        # The rows of a multiplex network repeat their layer.
        words = np.array([column.words for column in free])
        is_layered = len(sample.rows) > 1 and (words[:2] == words[2:4]).any(axis=0).mean() > 0.6
        if is_layered or not (has_chosen_weights or further[0].all_match(_UNIX_TIME)):
            raise sample.doubt(
                f"the table is ambiguous, as column {third.position + 1} may hold nodes; {cure}, "
                f"{sample.option(second, third)} for 'time i j ...', columns=(1, 3) and weight=5 "
                "for 'i layer j layer weight', columns=(2, 4) for 'layer i layer j', "
                "format='adjacency-list' or format='dense'. A matrix may be truncated, a complex "
                "weight needs the header 'i j re im', and one with a decimal comma needs quotes"
            )
    if rival := _rival_end(first, second, third, sample.names or []):
        raise sample.doubt(
            "the table is ambiguous, as a column may be an index, a time, a layer or a relation; "
            f"pass {sample.option(rival, third)} if those are the nodes, or {cure}"
        )
    has_spaced_labels = sample.separator == BLANKS and not sample.names and first.holds_words
    if has_spaced_labels and third.holds_words and not has_chosen_weights:
        raise sample.doubt(
            f"the third field is no number, so the line is ambiguous; {cure}, or quote labels "
            "that hold spaces"
        )


def _rival_end(first: Column, second: Column, third: Column, names: Row) -> Column | None:
    """Which of the first two columns forms a likelier pair of ends with the third, if any."""
    if not (third.all_match(r"[0-9]{1,39}") or third.holds_words):
        return None
    if first.holds_numbers != second.holds_numbers:  # then the third is of one's kind
        mate = second if third.holds_numbers == second.holds_numbers else first
        may_weigh = third.holds_numbers and mate.all_match(_ID) and not any(map(is_weight, names))
        return None if may_weigh and not _are_ends(mate.values, third.values) else mate
    if third.holds_words:
        shared = {one: len(set(third.filled).intersection(one.words)) for one in (second, first)}
        return max(shared, key=shared.__getitem__) if any(shared.values()) else None
    if not second.all_match(_ID):
        return None
    if not first.all_match(_ID):
        return second
    left, middle, right = first.values, second.values, third.values
    if _is_index(left, middle, right) or _is_time_or_layer(left, middle, right):
        return second
    is_relation = (
        len(set(right)) > max(len(set(middle)), _COINCIDENCE - 1) and _overlap(left, middle) < 0.2
    )
    return first if is_relation and _are_ends(left, right) and _overlap(left, right) > 0.4 else None


def _overlap(one: np.ndarray, other: np.ndarray) -> float:
    """The Jaccard index of two columns' sets of values."""
    return len(np.intersect1d(one, other)) / len(np.union1d(one, other))


def _are_ends(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two columns of integers look like ends: similar in range, and seldom equal in a row.

    Weights in the range of the ids would now and then equal the id beside them.
    """
    near, far = sorted([one.max(), other.max()]) - min(one.min(), other.min())
    return bool(far <= 3 * (near + 1) and 200 * (one == other).sum() < len(one) and np.ptp(other))


def _is_index(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> bool:
    """Whether the first column numbers the rows.

    The first column of a path does so too, but then its second has no repeats either.
    """
    rows, kinds = len(first), len(set(second))
    is_counted = np.array_equal(np.sort(first), np.arange(rows))
    is_rising = (np.diff(first) > 0).all() or (is_counted and rows > 2 * _COINCIDENCE)
    is_varied = 1 < kinds < rows and len(set(third)) >= max(3, kinds / 2)
    is_ring = rows > 3 and sorted([*second, *third]) == sorted([*first] * 2)  # as an adjacency list
    return bool(
        is_ring or (is_rising and is_varied and rows >= (5 if is_counted else _COINCIDENCE))
    )


def _is_time_or_layer(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> bool:
    """Whether the second and third columns look like ends, and the first like a time or a layer."""
    if not _are_ends(second, third):
        return False
    starts, ids, both = np.unique(first), np.union1d(second, third), np.union1d(first, second)
    is_sorted, overlap = (np.diff(first) >= 0).all(), _overlap(second, third)
    is_outside = ((starts < ids[0]) | (starts > ids[-1])).mean() > 0.6 and len(starts) > 1
    is_long = len(first) > _COINCIDENCE
    if is_outside and (np.ptp(both) > 1.5 * len(both) or (is_sorted and is_long and overlap > 0.2)):
        return True
    # If times or layers are taken for nodes, a pair gets several weights, or there are self-loops.
    triples = set(zip(first, second, third, strict=True))
    has_conflicts = len(triples) > len({triple[:2] for triple in triples})
    has_loops = (
        is_sorted
        and (first == second).any()
        and len(starts) < min(len(set(second)), len(set(third)))
    )
    is_better = overlap > max(0.4, 3 * _overlap(first, second)) and len(starts) > 1 and is_long
    return len(first) > 4 and bool(has_conflicts or has_loops or is_better)


def _doubt_unnamed_weights(sample: Sample, unnamed: list[Column], options: ReadOptions) -> None:
    """Refuse to take the first ``unnamed`` column as weights, if the next may be part of them.

    It may hold imaginary parts, or the decimals after a comma. Only a column of times is accepted.
    """
    column, *others = unnamed
    if others and others[0].holds_numbers:
        if not others[0].all_match(rf"|{_UNIX_TIME}" if sample.separator == "," else r"|\d{4}.*"):
            number = column.position + 1
            raise sample.doubt(
                f"column {number} and the next are ambiguous: they may be a weight and other data, "
                f"one number with a decimal comma, or a complex weight; pass weight={number} if "
                "that column alone is the weight, or weight=None to ignore the weights. For "
                "complex weights, add the header 'i j re im'"
            )
    elif column.all_match(_UNIX_TIME):
        options.notes.append("the weights look like times (weight=None ignores them)")


def doubt_markup(sample: Sample, ends: tuple[int, int]) -> None:
    """Refuse a table or list that was printed for people, and a title that reads as an edge."""
    for row in sample.rows[:_SHOWN_ROWS]:
        for pattern, cause in _MARKUP.items():
            if re.fullmatch(pattern, "\n".join(row[end] for end in ends)):
                fault = cause.format(shown(row[ends[0]]))
                raise sample.doubt(f"{fault}. If these are labels, pass format='edgelist'")


def doubt_first_row(sample: Sample, ends: tuple[int, int], options: ReadOptions) -> tuple[int, int]:
    """Refuse a first row that is probably a header, and report one that may be.

    Returns the largest id in the sample's other rows, and how many of the first row's nodes they
    lack.
    """
    row, *later = sample.rows
    first, labels = [row[end] for end in ends], {other[end] for other in later for end in ends}
    is_from_pandas = counts_from(row, 0) and sample.separator != BLANKS
    has_words = not all(map(is_number, first)) and not any(map(is_number, row[2:]))
    is_apart, is_long = has_words and labels.isdisjoint(first), len(later) >= _COINCIDENCE
    has_fractions = any(all("." in word for word in one.words[1:]) for one in sample.columns)
    if (is_from_pandas and has_fractions and is_long) or (
        is_apart and len(later) > 2 and all(map(is_number, labels))
    ):
        text = shown(sample.separator.join(row))
        raise sample.doubt(f"{text} is ambiguous: it may be a header or an edge; {SKIP_OR_KEEP}")
    if is_apart or (is_from_pandas and (row[2:] or (is_long and "0" not in labels))):
        options.notes.append(
            f"line {sample.line} is read as an edge between {' and '.join(map(shown, first))} (if "
            "it is a header, header=True skips it)"
        )
    return max(map(int, filter(is_count, labels)), default=0), len(set(first) - labels)
