"""What a table's first rows show against the plain reading of its columns.

A doubt never changes how a table is read. It is a refusal, with those rows and the option to pass.
"""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.io.cells import is_count, is_number
from loopy_dist.io.dense import is_value
from loopy_dist.io.head import JUDGED_ROWS
from loopy_dist.io.header import counts_from
from loopy_dist.io.names import find_name, is_weight
from loopy_dist.io.options import ReadOptions, line_error, listed, shown
from loopy_dist.io.splitting import BLANKS, Row

NAME_THE_ENDS = "name the two nodes' columns with columns"
SKIP_OR_KEEP = "pass header=True to skip it, or header=False to keep it"

_COINCIDENCE = 10  # fewer rows or shared values than this can look like nodes by chance
_SHOWN_ROWS, _SHOWN_LETTERS = 3, 100
# Two labels, parted by a line feed, that are no edge; and what they are.
_MARKUP = {
    r"[-=:+_]{3,}\n[-=:+_]{3,}": "it has a table's rule, which is no edge; remove it",
    r"\(\d+, ?\d+\)\n[-+.\de]+": "it is a sparse matrix as printed; save it as .npz, .mat or .mtx",
    r"[\[(][^\])]+\n[^\[(]+[\])]": "its labels have stray punctuation; remove the brackets",
    r"\w+[:=]\n.*[^:=]": "{} starts a title, or has stray punctuation; put # before a title",
}


@dataclass(frozen=True)
class Sample:
    """The first rows of a table, as text."""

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
        return self.names[column] if self.names else str(column + 1)

    def filled(self, column: int) -> Row:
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
        """The place of the column that an option names, or numbers from 1."""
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
        """The option that names these columns as the nodes'."""
        return f"columns={tuple(self.name(k) if self.levels else k + 1 for k in columns)}"

    def doubt(self, cause: str) -> InputError:
        rows = ([self.names] if self.names else []) + self.rows[:_SHOWN_ROWS]
        lines = (repr(row)[1:-1][:_SHOWN_LETTERS] for row in rows)
        return line_error(self.line, "\n  ".join([f"{cause}. The table begins:", *lines]))


def doubt_labelled_matrix(sample: Sample, names: Row) -> None:
    """Refuse what is left of a matrix with labels on its rows and its columns."""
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


def doubt_unnamed_ends(sample: Sample, free: list[int], options: ReadOptions) -> None:
    """Refuse to take the first two of the ``free`` columns as nodes, if others may be."""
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
    if rival := _rival_ends(sample, free):
        raise sample.doubt(
            "the table is ambiguous, as a column may be an index, a time, a layer or a relation; "
            f"pass {sample.option(free[rival[0]], free[2])} if those are the nodes, or {cure}"
        )
    has_spaced_labels = sample.separator == BLANKS and not sample.names and sample.holds_words(0)
    if has_spaced_labels and sample.holds_words(2) and options.weight in ("auto", None):
        raise sample.doubt(
            f"the third field is no number, so the line is ambiguous; {cure}, or quote labels "
            "that hold spaces"
        )


def _is_explained(sample: Sample, free: list[int], options: ReadOptions) -> bool:
    """Whether the option for weights, or times in the fourth column, account for further columns.

    Neither does where most rows repeat a cell, as those of a multiplex repeat their layer.
    """
    first, second, third, fourth = (np.array(sample.columns[k]) for k in free[:4])
    is_layered = len(first) > 1 and ((first == third) | (second == fourth)).mean() > 0.6
    return not is_layered and (options.weight not in ("auto", None) or _are_times(fourth.tolist()))


def _are_times(words: Row) -> bool:
    return all(re.match(r"\d{9}", word) for word in words)


def _rival_ends(sample: Sample, free: list[int]) -> tuple[int, int] | None:
    """The third column and another, if they look more like an edge's ends than the first two do."""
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
        return None if may_weigh and not _are_ends(*np.array(pair, float)) else (mate, 2)
    if not are_numbers[2]:
        shared = [len(set(filter(None, third)).intersection(own)) for own in (first, second)]
        return (int(shared[1] >= shared[0]), 2) if any(shared) else None
    if not all(are_ids):
        return (1, 2) if are_ids[1] else None
    ids = np.array([first, second, third], float)
    if _is_index(*ids) or _is_time_or_layer(*ids):
        return 1, 2
    is_relation = len(set(second)) < len(set(third)) and _overlap(ids[0], ids[1]) < 0.2
    is_alike = _are_ends(ids[0], ids[2]) and _overlap(ids[0], ids[2]) > 0.4
    return (0, 2) if is_relation and is_alike and len(set(third)) >= _COINCIDENCE else None


def _overlap(one: np.ndarray, other: np.ndarray) -> float:
    return len(np.intersect1d(one, other)) / len(np.union1d(one, other))


def _are_ends(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two columns reach about equally far, and hardly ever agree within a row.

    Weights in the range of the ids would now and then equal the id beside them.
    """
    near, far = sorted([one.max(), other.max()]) - min(one.min(), other.min())
    return bool(far <= 3 * (near + 1) and 200 * (one == other).sum() < len(one) and np.ptp(other))


def _is_index(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> bool:
    """Whether the first column numbers the rows. A path's does too, but then so does its second."""
    rows, kinds = len(first), len(set(second))
    is_counted = np.array_equal(np.sort(first), np.arange(rows))
    is_rising = (np.diff(first) > 0).all() or (is_counted and rows > 2 * _COINCIDENCE)
    is_varied = 1 < kinds < rows and len(set(third)) >= max(3, kinds / 2)
    is_ring = rows > 3 and sorted([*second, *third]) == sorted([*first] * 2)  # as an adjacency list
    return bool(
        is_ring or (is_rising and is_varied and rows >= (5 if is_counted else _COINCIDENCE))
    )


def _is_time_or_layer(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> bool:
    """Whether the second and third columns are ends, and the first does not fit with them."""
    if not _are_ends(second, third):
        return False
    starts, ids, both = np.unique(first), np.union1d(second, third), np.union1d(first, second)
    is_sorted, overlap = (np.diff(first) >= 0).all(), _overlap(second, third)
    is_outside = ((starts < ids[0]) | (starts > ids[-1])).mean() > 0.6 and len(starts) > 1
    is_long = len(first) > _COINCIDENCE
    if is_outside and (np.ptp(both) > 1.5 * len(both) or (is_sorted and is_long and overlap > 0.2)):
        return True
    # Read as edges, times or layers give one pair several weights, and layers make self-loops.
    has_conflicts = len(set(zip(first, second, third, strict=True))) > len(
        set(zip(first, second, strict=True))
    )
    has_loops = (
        is_sorted
        and (first == second).any()
        and len(starts) < min(len(set(second)), len(set(third)))
    )
    counts = Counter(third)
    avoided_ties = sum(counts[node] for node in second) / len(first)
    is_better = overlap > max(0.4, 3 * _overlap(first, second)) and len(starts) > 1 and is_long
    return len(first) > 4 and bool(has_conflicts or has_loops or is_better or avoided_ties > 7)


def doubt_unnamed_weights(sample: Sample, unnamed: list[int], options: ReadOptions) -> None:
    """Refuse to take the first ``unnamed`` column as weights, if the next may belong to it.

    That may hold imaginary parts, or the decimals after a comma. Only times are beyond doubt.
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
    """Refuse a table or list as it is printed for people, and a title that reads as an edge."""
    for row in sample.rows[:_SHOWN_ROWS]:
        for pattern, cause in _MARKUP.items():
            if re.fullmatch(pattern, "\n".join(row[end] for end in ends)):
                fault = cause.format(shown(row[ends[0]]))
                raise sample.doubt(f"{fault}. If these are labels, pass format='edgelist'")


def doubt_first_row(sample: Sample, ends: tuple[int, int], options: ReadOptions) -> int:
    """Refuse a first row that may be a header. Returns how many of its nodes no other row names."""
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
