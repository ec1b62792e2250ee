"""Which columns of a table hold the nodes and the weights.

Options, names, types and declarations choose them. In text, the first rows show a column's type:
numbers, words, directions or dictionaries. Beyond that, values can only raise a doubt, which is a
refusal.
"""

import re
from typing import NamedTuple

from loopy_dist.errors import InputError
from loopy_dist.io import names as named
from loopy_dist.io.declarations import Declarations
from loopy_dist.io.doubts import (
    NAME_THE_ENDS,
    Sample,
    doubt_labelled_matrix,
    doubt_unnamed_ends,
    doubt_unnamed_weights,
)
from loopy_dist.io.options import ReadOptions, listed, shown

_NODE_TABLE = re.compile(r"(node.?)?(id|index) (node.?)?(label|name)", re.I)
_DIRECTED = re.compile(r"(is_?)?directed", re.I)


class Columns(NamedTuple):
    """The places, from 0, of the columns that hold an edge's nodes and its data."""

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


def choose_columns(sample: Sample, declared: Declarations, options: ReadOptions) -> Columns:
    if sample.width < 2:
        raise sample.doubt("an edge needs two nodes, parted by blanks, a comma or a semicolon")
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
    unnamed = [k for k in after if named.is_default(sample.name(k))]
    if options.weight is None:
        ignored = unnamed[:1] + [k for k in others if named.is_weight(sample.name(k))]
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
            doubt_unnamed_weights(sample, unnamed, options)
        if unnamed[1:]:
            options.notes.append(f"the weights are column {unnamed[0] + 1} of {sample.width}")
        return columns._replace(weight=unnamed[0])
    else:
        _doubt_unused(sample, others, options)
    return columns


def _ends(sample: Sample, declared: Declarations, options: ReadOptions) -> tuple[int, int]:
    if options.columns:
        first, second = (sample.find(column, "columns") for column in options.columns)
        if first == second:
            raise InputError("columns must name two different columns")
        return first, second
    if declared.directed is not None and not sample.names and sample.width < 5:
        return 0, 1
    names, is_unclear = sample.names or [], False
    if names:
        doubt_labelled_matrix(sample, names)
    free = [k for k in range(sample.width) if not _cannot_hold_nodes(sample, k, options)]
    timeless = ["" if k in sample.times else name for k, name in enumerate(names)]
    if pairs := named.named_pairs(timeless):
        ends = pairs[0]
        # Nodes usually come first, and a later from and to, or x1 and x2, may only describe them.
        earlier = [names[k] for k in free if k < min(ends) and not named.INDEX.fullmatch(names[k])]
        if len(earlier) > 1:
            options.notes.append(f"the nodes are in {listed(names[k] for k in ends)}")
            is_described = named.named_pairs(earlier) and not named.source_and_target(earlier)
            is_unclear = bool(is_described) or not named.source_and_target(names)
        # Where several pairs alternate, as in chrom1 start1 chrom2 start2, a node is several cells.
        if not is_unclear and not (pairs[1:] and abs(ends[0] - ends[1]) > 1):
            return ends
    elif _NODE_TABLE.fullmatch(" ".join(names[:2])):
        raise sample.doubt(f"it looks like a table of nodes; if it lists edges, {NAME_THE_ENDS}")
    elif len(free) == 2 or (len(free) > 2 and _may_come_first(sample, free)):
        doubt_unnamed_ends(sample, free, options)
        if names and len(free) > 2:
            options.notes.append(f"the nodes are in {listed(names[k] for k in free[:2])}")
        return free[0], free[1]
    raise sample.doubt(f"it is unclear which of {listed(names)} are nodes; {NAME_THE_ENDS}")


def _cannot_hold_nodes(sample: Sample, column: int, options: ReadOptions) -> bool:
    """Whether its name or type makes it an index, a time or the weight."""
    name = sample.name(column)
    if not sample.names or sample.width == 2:  # where "v w" and "key value" are nodes
        return name.casefold() == "weight"
    is_time = column in sample.times or named.TIME.search(name)
    is_weight = named.is_weight(name) or name == options.weight
    return bool(is_time or is_weight or named.UNNAMED_INDEX.fullmatch(name))


def _may_come_first(sample: Sample, free: list[int]) -> bool:
    """Whether, of several columns that no name marks as nodes, the first two may be taken.

    A partition's column has lost its place. Half of a pair, such as "dst", has lost the other.
    """
    names = [sample.name(column) for column in free]
    has_index = bool(sample.names and named.INDEX.fullmatch(names[0]))
    return not (has_index or any(map(named.is_end, names)) or free[-1] >= sample.own_width)


def _holds_directions(sample: Sample, column: int) -> bool:
    """Whether it is Gephi's Type column, or one that is called "directed"."""
    words, name = {word.lower() for word in sample.filled(column)}, sample.name(column)
    if _DIRECTED.fullmatch(name):
        return words <= {"true", "false", "1", "0", "directed", "undirected"}
    return words <= {"directed", "undirected", "mutual"} and bool(words or name.lower() == "type")


def _named_weights(
    sample: Sample, columns: Columns, others: list[int], options: ReadOptions
) -> Columns:
    """Add the columns of the weights and of their imaginary parts, if names tell them."""
    names = {k: sample.name(k) for k in others}
    imaginary = [k for k in others if named.IMAGINARY.fullmatch(names[k])]
    names = {k: name for k, name in names.items() if k not in imaginary}
    numeric = {k: name for k, name in names.items() if sample.may_hold_numbers(k)}
    usual = named.weight_name(list(names.values()), options)
    found = [k for k, name in names.items() if name == usual]
    if len(found) > 1 or len(imaginary) > 1:
        raise sample.doubt("several columns are called alike; give weight the number of one")
    if not found and imaginary:
        found = [k for k, name in numeric.items() if named.REAL.fullmatch(name)]
        if len(found) != 1:
            raise sample.doubt(
                f"the column {shown(sample.name(imaginary[0]))} makes the weights complex, but no "
                "column is called 're' or 'weight'; rename that of the real parts, or pass weight"
            )
    found = found or [k for k, name in numeric.items() if named.AMOUNT.fullmatch(name)]
    if not found and [k for k in others if k > max(columns[:2])] == [sample.width - 1]:
        found = [k for k, name in numeric.items() if named.THIRD.fullmatch(name)]
    if len(found) != 1:
        return columns
    named.note_unused([names[k] for k in _unused(sample, list(names)) if k not in found], options)
    return columns._replace(weight=found[0], imaginary=next(iter(imaginary), None))


def _unused(sample: Sample, others: list[int]) -> list[int]:
    """The columns of numbers that are no index."""
    is_index = named.INDEX.fullmatch
    return [k for k in others if sample.holds_numbers(k) and not is_index(sample.name(k))]


def _doubt_unused(sample: Sample, others: list[int], options: ReadOptions) -> None:
    """Refuse a lone column of numbers that may hold weights, and note any others."""
    unused = _unused(sample, others)
    names = [sample.name(column) for column in unused]
    if len(unused) == 1 and not named.TIME.search(names[0]) and unused[0] < sample.own_width:
        # Whole numbers beside named nodes are more often years or kinds than weights.
        are_named = options.columns or named.named_pairs(sample.names or [])
        if not (are_named and sample.holds_counts(unused[0])):
            raise sample.doubt(
                f"it is ambiguous whether the column {shown(names[0])} holds weights; pass "
                f"weight={shown(names[0])} or weight=None"
            )
    named.note_unused(names, options)
