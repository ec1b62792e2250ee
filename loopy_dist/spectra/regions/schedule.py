"""The order of the arithmetic that inverts a region, worked out once for all ``z`` and sweeps.

Elimination is frontal. From the first update that reaches a column until its own elimination,
the column holds a *seat*: a row and column of one small dense matrix, the front. An entry of the
factor is thus found from two seats, with no index maps. Consecutive columns with nearly the same
rows are eliminated together, as a *panel*.
"""

from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.jit import kernel, signed, step
from loopy_dist.compiled.steps import sort_range
from loopy_dist.spectra.regions.ordered import Regions, starts
from loopy_dist.spectra.symbolic import ROOT

WIDEST_PANEL = 30  # not a power of two, at which a panel's rows would compete for cache sets
_FEWEST_PANEL_ROWS = 10
_NONE = -1


class Schedule(NamedTuple):
    """Columns and panels are numbered through all regions."""

    first_panel: np.ndarray  # (regions + 1,)
    first_column: np.ndarray  # (panels + 1,)
    first_row: np.ndarray  # (panels + 1,) in `rows`
    rows: np.ndarray  # the ascending seats of the rows below each panel
    seat: np.ndarray  # (columns,)
    first_weight: np.ndarray  # (regions + 1,)
    weights: np.ndarray  # laid out as the factor is: each panel's square and rows, row by row
    extent: np.ndarray  # the most that a region has of (columns, seats, entries of the factor)


class _Front(NamedTuple):
    """The state of the region being scheduled."""

    seat: np.ndarray  # by column of the `Regions`
    free: np.ndarray  # a stack of seats; `tally` holds its height and the seats ever used
    tally: np.ndarray
    listed: np.ndarray  # by seat: the last panel to list it
    child: np.ndarray  # by column: a panel whose first row it is
    sibling: np.ndarray  # by panel, from the region's first: the next such panel
    position: np.ndarray  # by seat: its row in the latest panel


@kernel
def schedule_regions(regions: Regions) -> tuple[Schedule, np.ndarray]:
    """The schedule, and the member that each of its columns stands for."""
    members, largest = len(regions.nodes), 0
    for size in regions.sizes:
        largest = max(largest, size)
    first_member, first_edge = starts(regions.sizes), starts(regions.later)
    sequence, widths = np.empty(members, np.int32), np.zeros(members, np.int32)
    room = np.empty((6, largest), np.int32)
    for low, high in zip(first_member[:-1], first_member[1:]):  # noqa: B905, RUF007
        parent, counts = regions.parent[low:high], regions.counts[low:high]
        _arrange(parent, counts, sequence[low:high], widths[low:high], room)
    panels = rows = entries = 0
    for region in range(len(regions.sizes)):
        low = first_member[region]
        for column in range(low, first_member[region + 1]):
            if widths[column]:
                width = signed(widths[column])
                below = regions.counts[low + sequence[column + width - 1]]
                panels, rows, entries = panels + 1, rows + below, entries + width * (width + below)
    out = Schedule(
        np.zeros(len(first_member), np.int64), np.zeros(panels + 1, np.int64),
        np.zeros(panels + 1, np.int64), np.empty(rows, np.uint32), np.empty(members, np.uint32),
        np.zeros(len(first_member), np.int64), np.zeros(entries), np.zeros(3, np.int64),
    )  # fmt: skip
    front = _Front(room[0], room[1], np.zeros(2, np.int32), room[2], room[3], room[4], room[5])
    member_of = np.empty(members, np.int64)
    for region in range(len(regions.sizes)):
        low, high = first_member[region], first_member[region + 1]
        for column in range(low, high):
            member_of[column] = low + sequence[column]
        _schedule_region(regions, region, low, high, first_edge, sequence, widths, front, out)
    return out, member_of


@step
def _arrange(
    parent: np.ndarray,
    counts: np.ndarray,
    sequence: np.ndarray,
    widths: np.ndarray,
    room: np.ndarray,
) -> None:
    """Put the columns in ``sequence``, and each panel's width at its first position.

    Chains of similar columns stay together. Below a chain the largest subtree goes first, since
    the rows that a subtree has updated keep their seats while its siblings are eliminated.
    """
    top, length, size, heavy, place, free = room[0], room[1], room[2], room[3], room[4], room[5]
    columns = len(parent)
    for j in range(columns - 1, -1, -1):
        top[j], length[j], size[j], heavy[j] = j, 0, 1, _NONE
        if parent[j] == j + 1 and counts[j] >= 0.88 * (counts[j + 1] + 1):
            top[j] = top[j + 1]
        length[top[j]] += 1
    for j in range(columns):
        if parent[j] != ROOT:
            size[parent[j]] += size[j]
            above = top[parent[j]]
            if top[j] == j and (heavy[above] == _NONE or size[j] > size[heavy[above]]):
                heavy[above] = j
    for j in range(columns - 1, -1, -1):
        above = ROOT if parent[j] == ROOT else top[parent[j]]
        if top[j] != j:
            place[j] = place[j + 1] - 1
        elif above == ROOT:
            place[j] = j
        elif heavy[above] == j:
            place[j] = place[above] - size[above] + size[j]
        else:
            place[j] = free[above]
            free[above] -= size[j]
        free[j], sequence[place[j]] = place[j] - length[j], j
    j = 0
    while j < columns:
        widths[place[j]] = _panel_width(counts, j, top[j])
        j += widths[place[j]]


@step
def _panel_width(counts: np.ndarray, first: int, last: int) -> int:
    """Wider panels pass over the front less often, but spend more on their own square."""
    if counts[first] < _FEWEST_PANEL_ROWS:
        return 1
    width = min(last + 1 - first, 2 + counts[first] // 10, WIDEST_PANEL)
    while width > 1 and counts[first + width - 1] + width - 1 > 1.25 * counts[first]:
        width -= 1
    return max(width - width % 2, 1)


@step
def _schedule_region(
    regions: Regions,
    region: int,
    low: int,
    high: int,
    first_edge: np.ndarray,
    sequence: np.ndarray,
    widths: np.ndarray,
    front: _Front,
    out: Schedule,
) -> None:
    for j in range(high - low):
        front.seat[j] = front.listed[j] = front.child[j] = _NONE
    front.tally[0] = front.tally[1] = 0
    base, panel, first, factor = out.first_panel[region], 0, low, 0
    while first < high:
        last, begin = first + widths[first], out.first_row[base + panel]
        for column in range(first, last):
            out.seat[column] = _seat_of(front, sequence[column])
            front.listed[out.seat[column]] = panel
        end = begin
        for column in range(first, last):
            child = front.child[sequence[column]]
            while child != _NONE:
                for at in range(out.first_row[base + child], out.first_row[base + child + 1]):
                    end = _list_row(front, panel, out.rows, end, out.rows[at])
                child = front.sibling[child]
            member = low + sequence[column]
            for edge in range(first_edge[member], first_edge[member + 1]):
                end = _list_row(front, panel, out.rows, end, _seat_of(front, regions.ends[edge]))
        sort_range(out.rows, begin, end)
        for column in range(first, last):
            front.position[out.seat[column]] = column - first
        for at in range(begin, end):
            front.position[out.rows[at]] = last - first + at - begin
        for column in range(first, last):
            member, top = low + sequence[column], out.first_weight[region] + factor + column - first
            for edge in range(first_edge[member], first_edge[member + 1]):
                row = signed(front.position[front.seat[regions.ends[edge]]])
                out.weights[top + row * (last - first)] = regions.weights[edge]
            front.free[front.tally[0]] = out.seat[column]
            front.tally[0] += 1
        above = regions.parent[low + sequence[last - 1]]
        if above != ROOT:
            front.sibling[panel], front.child[above] = front.child[above], panel
        factor += (last - first) * (last - first + end - begin)
        panel, first = panel + 1, last
        out.first_column[base + panel], out.first_row[base + panel] = last, end
    out.first_panel[region + 1] = base + panel
    out.first_weight[region + 1] = out.first_weight[region] + factor
    out.extent[0] = max(out.extent[0], high - low)
    out.extent[1] = max(out.extent[1], front.tally[1])
    out.extent[2] = max(out.extent[2], factor)


@step
def _seat_of(front: _Front, column: int) -> int:
    if front.seat[column] == _NONE:
        if front.tally[0]:
            front.tally[0] -= 1
            front.seat[column] = front.free[front.tally[0]]
        else:
            front.seat[column] = front.tally[1]
            front.tally[1] += 1
    return front.seat[column]


@step
def _list_row(front: _Front, panel: int, rows: np.ndarray, end: int, seat: int) -> int:
    if front.listed[seat] == panel:
        return end
    front.listed[seat], rows[end] = panel, seat
    return end + 1
