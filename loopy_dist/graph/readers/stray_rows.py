"""Rows that read as edges but may be none: sizes, titles and headers."""

import re

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from loopy_dist.errors import InputError
from loopy_dist.graph.readers.body import Body
from loopy_dist.graph.readers.cells import is_count, is_number
from loopy_dist.graph.readers.entries import Entries
from loopy_dist.graph.readers.options import ReadOptions, line_error, shown

_RULE = re.compile(r"[-=:+]{3,}")
_COINCIDENCE = 10  # in fewer rows, a true edge can look out of place by chance


def check_first_row(entries: Entries, body: Body, options: ReadOptions) -> None:
    """Without a header, the first row may still be one: of sizes, or of unknown names."""
    if len(entries.rows) < 3:
        return
    _check_default_names(entries, body, options)
    if entries.labels.dtype.kind == "i":
        _check_sizes(entries, body, options)
    elif isinstance(entries.labels[0], str):
        _check_names(entries, body, options)


def refuse_markup(body: Body, ends: tuple[int, int]) -> None:
    """A printed table or list has rules and punctuation, which would read as parts of labels."""
    pairs = [(row[ends[0]], row[ends[1]]) for row in body.sample]
    for line, pair in zip(body.table.lines, pairs, strict=False):
        if all(map(_RULE.fullmatch, pair)):
            raise line_error(line, f"{shown(pair[0])} is a table's rule, not an edge; remove it")
    are_bracketed = all(a[:1] == "[" and "]" not in a and b[-1:] == "]" for a, b in pairs)
    if are_bracketed or all(a[-1:] == ":" and b[-1:] != ":" for a, b in pairs):
        raise body.error(f"the node {shown(pairs[0][0])} has stray punctuation; remove it")


def refuse_later_header(entries: Entries, names: list[str] | None) -> None:
    """Tables that were joined have a header in their midst."""
    if entries.labels.dtype.kind != "O":
        return
    for pair in [names] if names else [["source", "target"], ["Source", "Target"]]:
        first, second = (entries.labels == name for name in pair)
        is_header = (first[entries.rows] & second[entries.columns])[not names :]
        is_used = (first | second)[entries.rows] | (first | second)[entries.columns]
        if is_header.any() and (names or is_header.sum() == is_used.sum()):
            cause = "the header is repeated" if names else "a second table starts"
            row = int(np.argmax(is_header)) + (not names)
            raise entries.error(row, f"{cause} here; keep one table of edges, with one header")


def is_size_line(first: int, second: int, later: int, largest: int) -> bool:
    """Whether two numbers may count the nodes and edges of the ``later`` rows."""
    if later < 3 or first < largest:
        return False
    if later in (second, 2 * second):  # edges may be listed in both directions
        return later > 2 * _COINCIDENCE or (second == later > first and first - largest < 2)
    is_truncated = second >= max(first, later) and first <= 2 * later and second != first + 1
    return is_truncated and later >= _COINCIDENCE


def _check_sizes(entries: Entries, body: Body, options: ReadOptions) -> None:
    first, second = entries.labels[[entries.rows[0], entries.columns[0]]].tolist()
    later = len(entries.rows) - 1
    may_count = 2 * second >= later if body.width == 2 else second == later > 2 * _COINCIDENCE
    if may_count:
        largest = entries.labels[max(entries.rows[1:].max(), entries.columns[1:].max())]
        if second == later > 2 * _COINCIDENCE:  # ids with gaps may exceed their number
            lone = {
                node for node in (entries.rows[0], entries.columns[0]) if not _recurs(entries, node)
            }
            largest = min(largest, len(entries.labels) - len(lone))
        if is_size_line(first, second, later, largest):
            raise _ambiguous(body, "count the nodes and edges")
    is_size_like = first == second == entries.labels[-1] and later > 2
    if is_size_like and body.width == 3 and options.format is None:
        count = body.sample[0][2]
        if is_count(count) and int(count) >= later and all(r[2] != count for r in body.sample[1:]):
            raise body.error(
                f"'{first} {second} {count}' is ambiguous: it may be a self-loop, or the size line "
                "of a matrix that is truncated; pass format='edgelist' or format='matrix-market'"
            )


def _check_default_names(entries: Entries, body: Body, options: ReadOptions) -> None:
    """pandas calls unnamed columns 0, 1, 2."""
    first, *rest = body.sample
    if first != list(map(str, range(body.width))):
        return
    is_long = len(rest) >= _COINCIDENCE
    if is_long and any(all("." in row[k] for row in rest) for k in range(body.width)):
        raise _ambiguous(body, "be pandas' names for the columns")
    is_lone = is_long and not _recurs(entries, entries.rows[0])
    if body.table.separator != " " and (is_lone or body.width > 2):
        options.notes.append(
            f"line {body.table.lines[0]} is {'the only' if is_lone else 'read as an'} edge of "
            "node 0 (if it is pandas' names for the columns, header=True skips it)"
        )


def _check_names(entries: Entries, body: Body, options: ReadOptions) -> None:
    pair = [entries.rows[0], entries.columns[0]]
    first, second = entries.labels[pair]
    is_caption = first.endswith((":", "=")) and not body.sample[-1][0].endswith(first[-1])
    if is_caption and not _recurs(entries, pair[0]):
        raise body.error(f"{shown(first)} starts a title, it seems; put # before such lines")
    if any(map(is_number, body.sample[0][2:])) or any(_recurs(entries, node) for node in pair):
        return
    is_above_numbers = len(entries.rows) > 3 and all(map(is_number, entries.labels[2:]))
    if is_above_numbers or (len(entries.rows) > 2 * _COINCIDENCE and _components(entries) == 2):
        raise _ambiguous(body, "be a header, as its words appear nowhere else")
    options.notes.append(
        f"line {body.table.lines[0]} is read as an edge between {shown(first)} and "
        f"{shown(second)}, which appear nowhere else (header=True skips it)"
    )


def _recurs(entries: Entries, node: int) -> bool:
    return bool((entries.rows[1:] == node).any() or (entries.columns[1:] == node).any())


def _components(entries: Entries) -> int:
    links = np.ones(len(entries.rows), bool), (entries.rows, entries.columns)
    shape = (len(entries.labels),) * 2
    return connected_components(sp.coo_array(links, shape), directed=False, return_labels=False)


def _ambiguous(body: Body, other_reading: str) -> InputError:
    return body.error(
        f"{shown(body.table.separator.join(body.sample[0]))} is ambiguous: it may {other_reading}, "
        "or be an edge; pass header=True to skip it, or header=False to keep it"
    )
