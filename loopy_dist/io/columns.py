"""Choosing the columns of a table that hold the nodes and the weights.

Options, names, types and declarations choose them. In text, the first rows show a column's type:
numbers, words, directions or dictionaries. Beyond that, values never change the choice. They can
only raise a *doubt*: an error that shows the first rows and names the option to pass. The
`doubt_*` functions raise those.
"""

import re
from collections import Counter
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


@dataclass(frozen=True)
class Sample:
    """The first rows of a table, as text, from which its columns are chosen."""

    rows: list[Row]  # all of one width
    width: int
    own_width: int  # without the columns of a dataset's partitions, which come last
    names: Row | None
    line: int = 1  # of the first row
    separator: str = ""  # empty if the table is no text
    times: frozenset[int] = frozenset()  # the columns that are typed as dates or times
    levels: frozenset[int] = frozenset()  # those that are levels of a pandas index

    @cached_property
    def columns(self) -> list[Row]:
        return [[row[k] for row in self.rows] for k in range(self.width)]

    def name(self, column: int) -> str:
        """A column's name, or its number from 1 if the table has no names."""
        return self.names[column] if self.names else str(column + 1)

    def filled(self, column: int) -> Row:
        """A column's words that are not empty."""
        return list(filter(None, self.columns[column]))

    def holds_numbers(self, column: int) -> bool:
        words = self.filled(column)[:JUDGED_ROWS]
        return 2 * sum(map(is_number, words)) > len(words)

    def holds_counts(self, column: int) -> bool:
        return all(map(is_count, self.filled(column)))

    def holds_fractions(self, column: int) -> bool:
        return self.holds_numbers(column) and "." in "".join(self.columns[column])

    def holds_words(self, column: int) -> bool:
        return not self.holds_numbers(column) and not all(map(is_value, self.filled(column)))

    def may_hold_numbers(self, column: int) -> bool:
        return not self.holds_words(column) or any(map(is_number, self.columns[column]))

    def holds_dictionaries(self, column: int) -> bool:
        return not self.names and bool(self.rows) and self.rows[0][column].startswith("{")

    def find(self, column: str | int, option: str) -> int:
        """The position of the column that an ``option`` gives by name or by number from 1."""
        if isinstance(column, str) and self.names and (name := find_name(column, self.names)):
            return self.names.index(name)
        if is_count(str(column)) and self.levels:
            raise InputError(
                f"beside a named index, a column's number is ambiguous: give {option} names from "
                + listed(self.names)
            )
        if is_count(str(column)) and 1 <= int(column) <= self.width:
            return int(column) - 1
        known = f"are {listed(self.names)}" if self.names else "have no names"
        raise InputError(
            f"{option} names the column {shown(column)}, but the {self.width} columns, which "
            f"count from 1, {known}"
        )

    def option(self, *columns: int) -> str:
        """The option that chooses these columns as the nodes', as a user would type it."""
        return f"columns={tuple(self.name(k) if self.levels else k + 1 for k in columns)}"

    def doubt(self, cause: str) -> InputError:
        """An error that shows the first rows."""
        rows = ([self.names] if self.names else []) + self.rows[:_SHOWN_ROWS]
        lines = (repr(row)[1:-1][:_SHOWN_LETTERS] for row in rows)
        return line_error(self.line, "\n  ".join([f"{cause}. The table begins:", *lines]))


def choose_columns(sample: Sample, declared: Declarations, options: ReadOptions) -> Columns:
    """Choose the columns of the nodes, and among the others those of the edges' data."""
    if sample.width < 2:
        raise sample.doubt("an edge needs two nodes, separated by blanks, a comma or a semicolon")
    first, second = ends = _ends(sample, declared, options)
    others = [k for k in range(sample.width) if k not in ends]
    direction = next((k for k in others if _holds_directions(sample, k)), None)
    columns = Columns(first, second, direction=direction)
    others = [k for k in others if k != direction]
    if declared.is_dynamic and others:
        return columns._replace(weight=2, time=3 if sample.width > 3 else None)
    if others and sample.holds_dictionaries(others[-1]):
        if len(others) > 1 and not options.columns:
            raise sample.doubt("the labels hold spaces; write the file with a tab as its delimiter")
        return columns._replace(attributes=options.weight and others[-1])
    # The columns after the nodes that have no names, or only default ones.
    after = [k for k in others if k > max(ends) and k not in sample.times]
    unnamed = [k for k in after if is_default(sample.name(k))]
    if options.weight is None:
        ignored = unnamed[:1] + [k for k in others if is_weight(sample.name(k))]
        if any({"0", "0.0"}.intersection(sample.columns[k]) for k in ignored):
            options.notes.append("weights are ignored, so rows of weight 0 count as edges")
    elif options.weight != "auto":
        is_plain = options.weight == "weight" and unnamed and not sample.names
        weight = unnamed[0] if is_plain else sample.find(options.weight, "weight")
        if weight in ends:
            raise InputError(f"weight names column {weight + 1}, which holds nodes")
        return columns._replace(weight=weight)
    elif (found := _named_weights(sample, columns, others, options)).weight is not None:
        return found
    elif unnamed and not (options.columns and sample.holds_words(unnamed[0])):
        if declared.directed is None:
            _doubt_unnamed_weights(sample, unnamed, options)
        if unnamed[1:]:
            options.notes.append(f"the weights are column {unnamed[0] + 1} of {sample.width}")
        return columns._replace(weight=unnamed[0])
    else:
        _doubt_unused(sample, others, options)
    return columns


def _ends(sample: Sample, declared: Declarations, options: ReadOptions) -> tuple[int, int]:
    """Choose the two columns of nodes: by option, by declaration, by name, or by position."""
    if options.columns:
        first, second = (sample.find(column, "columns") for column in options.columns)
        if first == second:
            raise InputError("columns must name two different columns")
        return first, second
    if declared.directed is not None and not sample.names and sample.width < 5:
        return 0, 1
    names, is_unclear = sample.names or [], False
    if names:
        _doubt_labelled_matrix(sample, names)
    free = [k for k in range(sample.width) if not _cannot_hold_nodes(sample, k, options)]
    timeless = ["" if k in sample.times else name for k, name in enumerate(names)]
    if pairs := named_pairs(timeless):
        ends = pairs[0]
        # Nodes usually come first. A later pair, such as from and to, may only describe them.
        earlier = [names[k] for k in free if k < min(ends) and not INDEX.fullmatch(names[k])]
        if len(earlier) > 1:
            options.notes.append(f"the nodes are in {listed(names[k] for k in ends)}")
            is_described = named_pairs(earlier) and not source_and_target(earlier)
            is_unclear = bool(is_described) or not source_and_target(names)
        # Where several pairs alternate, as in chrom1 start1 chrom2 start2, a node is several cells.
        if not is_unclear and not (pairs[1:] and abs(ends[0] - ends[1]) > 1):
            return ends
    elif _NODE_TABLE.fullmatch(" ".join(names[:2])):
        raise sample.doubt(f"it looks like a table of nodes; if it lists edges, {NAME_THE_ENDS}")
    elif len(free) == 2 or (len(free) > 2 and _may_come_first(sample, free)):
        _doubt_unnamed_ends(sample, free, options)
        if names and len(free) > 2:
            options.notes.append(f"the nodes are in {listed(names[k] for k in free[:2])}")
        return free[0], free[1]
    raise sample.doubt(f"it is unclear which of {listed(names)} are nodes; {NAME_THE_ENDS}")


def _cannot_hold_nodes(sample: Sample, column: int, options: ReadOptions) -> bool:
    """Whether a column's name or type makes it an index, a time or the weight."""
    name = sample.name(column)
    if not sample.names or sample.width == 2:  # where "v w" and "key value" are nodes
        return name.casefold() == "weight"
    is_time = column in sample.times or TIME.search(name)
    holds_weights = is_weight(name) or name == options.weight
    return bool(is_time or holds_weights or UNNAMED_INDEX.fullmatch(name))


def _may_come_first(sample: Sample, free: list[int]) -> bool:
    """Whether the first two ``free`` columns may be taken as nodes, though no name says so.

    Not if the first is named as an index; nor if one is named like "dst", since its partner is
    missing; nor if one is a partition, since its original position is unknown.
    """
    names = [sample.name(column) for column in free]
    has_index = bool(sample.names and INDEX.fullmatch(names[0]))
    return not (has_index or any(map(is_end, names)) or free[-1] >= sample.own_width)


def _holds_directions(sample: Sample, column: int) -> bool:
    """Whether a column is Gephi's Type, or is called "directed" and holds booleans."""
    words, name = {word.lower() for word in sample.filled(column)}, sample.name(column)
    if _DIRECTED.fullmatch(name):
        return words <= {"true", "false", "1", "0", "directed", "undirected"}
    return words <= {"directed", "undirected", "mutual"} and bool(words or name.lower() == "type")


def _named_weights(
    sample: Sample, columns: Columns, others: list[int], options: ReadOptions
) -> Columns:
    """Add the columns of the weights and of their imaginary parts, if their names show them."""
    names = {k: sample.name(k) for k in others}
    imaginary = [k for k in others if IMAGINARY.fullmatch(names[k])]
    names = {k: name for k, name in names.items() if k not in imaginary}
    numeric = {k: name for k, name in names.items() if sample.may_hold_numbers(k)}
    usual = weight_name(list(names.values()), options)
    found = [k for k, name in names.items() if name == usual]
    if len(found) > 1 or len(imaginary) > 1:
        raise sample.doubt("several columns are called alike; give weight the number of one")
    if not found and imaginary:
        found = [k for k, name in numeric.items() if REAL.fullmatch(name)]
        if len(found) != 1:
            raise sample.doubt(
                f"the column {shown(sample.name(imaginary[0]))} makes the weights complex, but no "
                "column is called 're' or 'weight'; rename that of the real parts, or pass weight"
            )
    found = found or [k for k, name in numeric.items() if AMOUNT.fullmatch(name)]
    if not found and [k for k in others if k > max(columns[:2])] == [sample.width - 1]:
        found = [k for k, name in numeric.items() if THIRD.fullmatch(name)]
    if len(found) != 1:
        return columns
    note_unused([names[k] for k in _unused(sample, list(names)) if k not in found], options)
    return columns._replace(weight=found[0], imaginary=next(iter(imaginary), None))


def _unused(sample: Sample, others: list[int]) -> list[int]:
    """The columns among ``others`` that hold numbers and are not named as an index."""
    return [k for k in others if sample.holds_numbers(k) and not INDEX.fullmatch(sample.name(k))]


def _doubt_unused(sample: Sample, others: list[int], options: ReadOptions) -> None:
    """Refuse a single unused column of numbers, which may hold weights. Only report several."""
    unused = _unused(sample, others)
    names = [sample.name(column) for column in unused]
    if len(unused) == 1 and not TIME.search(names[0]) and unused[0] < sample.own_width:
        # Whole numbers beside named nodes are more often years or kinds than weights.
        are_named = options.columns or named_pairs(sample.names or [])
        if not (are_named and sample.holds_counts(unused[0])):
            raise sample.doubt(
                f"it is ambiguous whether the column {shown(names[0])} holds weights; pass "
                f"weight={shown(names[0])} or weight=None"
            )
    note_unused(names, options)


def _doubt_labelled_matrix(sample: Sample, names: Row) -> None:
    """Refuse a table that looks like part of a matrix with labelled rows and columns."""
    if sample.width < 3 or any(map(sample.holds_words, range(1, sample.width))):
        return
    headed = set(map(str.casefold, names[1:])) - {"0", "1", "2"}
    has_index = sample.holds_words(0) and sample.width > 3 and not names[0]
    if has_index or len(headed.intersection(map(str.casefold, sample.columns[0]))) > 1:
        raise sample.doubt(
            f"it looks like a labelled matrix, but its {len(sample.rows)} rows for "
            f"{sample.width - 1} columns do not match them: is it truncated, or does a label that "
            f"starts with # lack its quotes? If it lists edges, {NAME_THE_ENDS}"
        )


def _doubt_unnamed_ends(sample: Sample, free: list[int], options: ReadOptions) -> None:
    """Refuse to take the first two ``free`` columns as nodes, if other columns may be the nodes."""
    if len(free) < 3 or not sample.rows or sample.holds_dictionaries(free[2]):
        return
    cure = f"pass {sample.option(*free[:2])} if the nodes come first"
    own = [k for k in free if k not in sample.levels][:2]
    if free[0] in sample.levels and len(own) == 2 and not any(map(sample.holds_fractions, own)):
        raise sample.doubt(
            f"it is unclear whether the index holds nodes; {cure}, or "
            f"{sample.option(*own)} if it does not"
        )
    if sum(map(sample.holds_numbers, free)) > (4 if sample.names else 5):
        raise sample.doubt(
            f"its first {len(sample.rows) + bool(sample.names)} × {sample.width} cells are no "
            f"plain edge list, and no square matrix: is it truncated? Or {cure}"
        )
    if len(free) > 3 and sample.holds_counts(free[2]) and not _is_explained(sample, free, options):
        raise sample.doubt(
            f"the table is ambiguous, as column {free[2] + 1} may hold nodes; {cure}, "
            f"{sample.option(*free[1:3])} for 'time i j ...', columns=(1, 3) and weight=5 for "
            "'i layer j layer weight', columns=(2, 4) for 'layer i layer j', or "
            "format='adjacency-list'. A matrix is truncated, a complex weight needs the header "
            "'i j re im', and one with a decimal comma needs quotes"
        )
    if (rival := _rival_ends(sample, free)) is not None:
        raise sample.doubt(
            "the table is ambiguous, as a column may be an index, a time, a layer or a relation; "
            f"pass {sample.option(free[rival], free[2])} if those are the nodes, or {cure}"
        )
    has_spaced_labels = sample.separator == BLANKS and not sample.names and sample.holds_words(0)
    if has_spaced_labels and sample.holds_words(2) and options.weight in ("auto", None):
        raise sample.doubt(
            f"the third field is no number, so the line is ambiguous; {cure}, or quote labels "
            "that hold spaces"
        )


def _is_explained(sample: Sample, free: list[int], options: ReadOptions) -> bool:
    """Whether the ``weight`` option, or times in the fourth column, explain four or more columns.

    They do not if most rows repeat a cell, as the rows of a multiplex network repeat their layer.
    """
    first, second, third, fourth = (np.array(sample.columns[k]) for k in free[:4])
    is_layered = len(first) > 1 and ((first == third) | (second == fourth)).mean() > 0.6
    return not is_layered and (options.weight not in ("auto", None) or _are_times(fourth.tolist()))


def _are_times(words: Row) -> bool:
    """Whether all words start with nine digits, as Unix times do."""
    return all(re.match(r"\d{9}", word) for word in words)


def _rival_ends(sample: Sample, free: list[int]) -> int | None:
    """Which of the first two ``free`` columns forms a likelier pair of ends with the third.

    Returns 0 or 1, or None if the first two are the likeliest pair.
    """
    first, second, third = (sample.columns[k] for k in free[:3])
    are_numbers = list(map(sample.holds_numbers, free[:3]))
    are_ids = [all(is_count(word.removeprefix("-")) for word in own) for own in (first, second)]
    are_ids.append(all(map(is_count, third)))
    if not (are_ids[2] or sample.holds_words(free[2])):
        return None
    if are_numbers[0] != are_numbers[1]:  # then the third is of the same kind as one of them
        mate = int(are_numbers[2] == are_numbers[1])
        may_weigh = are_numbers[2] and are_ids[mate] and not any(map(is_weight, sample.names or ()))
        pair = (first, second)[mate], third
        return None if may_weigh and not _are_ends(*np.array(pair, float)) else mate
    if not are_numbers[2]:
        shared = [len(set(filter(None, third)).intersection(own)) for own in (first, second)]
        return int(shared[1] >= shared[0]) if any(shared) else None
    if not all(are_ids):
        return 1 if are_ids[1] else None
    ids = np.array([first, second, third], float)
    if _is_index(*ids) or _is_time_or_layer(*ids):
        return 1
    is_relation = len(set(second)) < len(set(third)) and _overlap(ids[0], ids[1]) < 0.2
    is_alike = _are_ends(ids[0], ids[2]) and _overlap(ids[0], ids[2]) > 0.4
    return 0 if is_relation and is_alike and len(set(third)) >= _COINCIDENCE else None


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
    has_conflicts = len(set(zip(first, second, third, strict=True))) > len(
        set(zip(first, second, strict=True))
    )
    has_loops = (
        is_sorted
        and (first == second).any()
        and len(starts) < min(len(set(second)), len(set(third)))
    )
    counts = Counter(third)
    # The rows in which the last two columns would be equal by chance, if the third were weights.
    avoided_ties = sum(counts[node] for node in second) / len(first)
    is_better = overlap > max(0.4, 3 * _overlap(first, second)) and len(starts) > 1 and is_long
    return len(first) > 4 and bool(has_conflicts or has_loops or is_better or avoided_ties > 7)


def _doubt_unnamed_weights(sample: Sample, unnamed: list[int], options: ReadOptions) -> None:
    """Refuse to take the first ``unnamed`` column as weights, if the next may be part of them.

    It may hold imaginary parts, or the decimals after a comma. Only a column of times is accepted.
    """
    column, *others = unnamed
    time = r"\d{9}" if sample.separator == "," else r"\d{4}"
    if others and sample.holds_numbers(others[0]):
        if not all(re.match(time, word) for word in sample.filled(others[0])):
            raise sample.doubt(
                f"columns {column + 1} and {others[0] + 1} are ambiguous: they may be a weight and "
                "other data, one number with a decimal comma, or a complex weight; pass "
                f"weight={column + 1} if that column alone is the weight, or weight=None to ignore "
                "the weights. For complex weights, add the header 'i j re im'"
            )
    elif sample.rows and _are_times(sample.columns[column]):
        options.notes.append("the weights look like times (weight=None ignores them)")


def doubt_markup(sample: Sample, ends: tuple[int, int]) -> None:
    """Refuse a table or list that was printed for people, and a title that reads as an edge."""
    for row in sample.rows[:_SHOWN_ROWS]:
        for pattern, cause in _MARKUP.items():
            if re.fullmatch(pattern, "\n".join(row[end] for end in ends)):
                fault = cause.format(shown(row[ends[0]]))
                raise sample.doubt(f"{fault}. If these are labels, pass format='edgelist'")


def doubt_first_row(sample: Sample, ends: tuple[int, int], options: ReadOptions) -> int:
    """Refuse a first row that is probably a header, and report one that may be.

    Returns the number of its nodes that occur in no other row of the sample.
    """
    row, *later = sample.rows
    first, labels = [row[end] for end in ends], {other[end] for other in later for end in ends}
    is_from_pandas = counts_from(row, 0) and sample.separator != BLANKS
    has_words = not all(map(is_number, first)) and not any(map(is_number, row[2:]))
    is_apart = has_words and labels.isdisjoint(first)
    has_fractions = any(all("." in word for word in own[1:]) for own in sample.columns)
    if (is_from_pandas and has_fractions and len(later) >= _COINCIDENCE) or (
        is_apart and len(later) > 2 and all(map(is_number, labels))
    ):
        text = shown(sample.separator.join(row))
        raise sample.doubt(f"{text} is ambiguous: it may be a header or an edge; {SKIP_OR_KEEP}")
    if is_apart or (
        is_from_pandas and (row[2:] or (len(later) >= _COINCIDENCE and "0" not in labels))
    ):
        options.notes.append(
            f"line {sample.line} is read as an edge between {shown(first[0])} and "
            f"{shown(first[1])} (if it is a header, header=True skips it)"
        )
    return len(set(first) - labels)
