"""Running one system of a program, for ``LANES`` values of z at a time."""

from typing import Any, NamedTuple

import numpy as np

from loopy_dist.compiled.cells import (
    CELL,
    less_weight,
    on_diagonal,
    row_start,
    take_cell,
    transposed,
    transposed_if,
)
from loopy_dist.compiled.jit import inline, signed, unsigned
from loopy_dist.compiled.lanes import (
    aligned_zeros,
    load_complex,
    reciprocal,
    store,
    subtract_product,
)
from loopy_dist.spectra.neighborhoods.program import PANEL, Program

_PANEL_ROW = PANEL * CELL  # numbers for one front index in a panel

Lanes = Any


class Scratch(NamedTuple):
    """The memory for solving one node's systems. All arrays but ``weight`` hold cells."""

    pivot: np.ndarray  # by member: z less its message
    weight: np.ndarray  # by entry_edge
    front: np.ndarray  # the lower triangle, by rows; all zero between systems
    value: np.ndarray  # by front index and by column of the panel: of the upper triangle
    inverse: np.ndarray  # by column of the panel: of its pivot
    result: np.ndarray  # by system: its Schur complement


def empty_scratch(program: Program) -> Scratch:
    front_size, members, edges, systems = program.most.tolist()
    sizes = (
        members * CELL,
        edges + 1,
        row_start.py_func(front_size),
        front_size * _PANEL_ROW,
        _PANEL_ROW,
        systems * CELL,
    )
    scratch = Scratch(*map(aligned_zeros, sizes))
    return scratch._replace(weight=scratch.weight.astype(program.weight.dtype, copy=False))


@inline
def solve_system(program: Program, node: int, system: int, scratch: Scratch) -> Lanes:
    """The Schur complement that a system leaves on the centre."""
    low, high = program.zeroed_start[system], program.zeroed_start[system + unsigned(1)]
    for at in range(low, high):
        scratch.weight[program.zeroed_edge[at]] = 0.0
    entry, column = (
        unsigned(program.system_entry[system]),
        unsigned(program.system_column[system]),
    )
    end = column + program.system_columns[system]
    while column < end:
        # The width is a constant in each branch, so each gets its own unrolled code.
        width = program.column_panel[column]
        if width == 1:
            entry = _eliminate_panel(program, column, entry, signed(1), scratch)
        elif width == 2:
            entry = _eliminate_panel(program, column, entry, signed(2), scratch)
        elif width == 3:
            entry = _eliminate_panel(program, column, entry, signed(3), scratch)
        else:
            entry = _eliminate_panel(program, column, entry, signed(4), scratch)
        column += width
    for at in range(low, high):
        edge = program.zeroed_edge[at]
        scratch.weight[edge] = program.weight[program.weight_start[node] + edge - unsigned(1)]
    return take_cell(scratch.front, 0)


@inline
def _eliminate_panel(
    program: Program, column: int, entry: int, width: int, scratch: Scratch
) -> int:
    """Eliminate ``width`` columns and update the front. Returns the entry after their last."""
    first, entry = entry, _form_column(program, column, entry, signed(0), scratch)
    if width > 1:
        first, entry = entry, _form_column(program, column, entry, signed(1), scratch)
    if width > 2:
        first, entry = entry, _form_column(program, column, entry, signed(2), scratch)
    if width > 3:
        first, entry = entry, _form_column(program, column, entry, signed(3), scratch)
    for a in range(first, entry):
        index = signed(program.entry_index[a])
        factors, row = _factors(scratch, index), row_start(index)
        # Ending on an index and not on a count keeps LLVM from unrolling these short loops, which
        # only adds branches to mispredict.
        b, other = first, -1
        while other != index:
            other = signed(program.entry_index[b])
            cell = row + other * CELL
            value = load_complex(scratch.front, cell)
            store(scratch.front, cell, _updated(value, factors, scratch, other, width))
            b += unsigned(1)
    return entry


@inline
def _form_column(program: Program, panel: int, first: int, earlier: int, scratch: Scratch) -> int:
    """Take a column out of the front, with the updates that its panel still owes it.

    The pivot's imaginary part is at least η, so no pivoting is needed. With Hermitian weights its
    two copies must be made equal, for the reason that `linalg.inversion` gives.
    """
    column = panel + unsigned(earlier)
    own, last = signed(program.column_index[column]), first + program.column_entries[column]
    factors = _factors(scratch, own)
    pivot = load_complex(scratch.pivot, program.column_member[column] * CELL)
    pivot += take_cell(scratch.front, row_start(own) + own * CELL)
    pivot = on_diagonal(_updated(pivot, factors, scratch, own, earlier), scratch.weight)
    store(scratch.inverse, earlier * CELL, reciprocal(pivot))
    entry, index = first, -1
    last_index = signed(program.entry_index[last - unsigned(1)]) if last > first else -1
    while index != last_index:
        index = signed(program.entry_index[entry])
        value = take_cell(scratch.front, row_start(max(own, index)) + min(own, index) * CELL)
        value = transposed_if(own < index, value, scratch.weight)
        value = less_weight(value, scratch.weight[program.entry_edge[entry]])
        value = _updated(value, factors, scratch, index, earlier)
        store(scratch.value, index * _PANEL_ROW + earlier * CELL, value)
        entry += unsigned(1)
    return last


@inline
def _factors(scratch: Scratch, index: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The panel's row of L at a front index. The compiler drops the factors that go unused."""
    value, inverse, at = scratch.value, scratch.inverse, index * _PANEL_ROW
    weights = scratch.weight
    return (
        transposed(load_complex(value, at), weights) * load_complex(inverse, 0),
        transposed(load_complex(value, at + CELL), weights) * load_complex(inverse, CELL),
        transposed(load_complex(value, at + 2 * CELL), weights) * load_complex(inverse, 2 * CELL),
        transposed(load_complex(value, at + 3 * CELL), weights) * load_complex(inverse, 3 * CELL),
    )


@inline
def _updated(total: Lanes, factors: Any, scratch: Scratch, index: int, width: int) -> Lanes:
    """A cell less the updates from the panel's first ``width`` columns."""
    at = index * _PANEL_ROW
    if width > 0:
        total = subtract_product(total, factors[0], load_complex(scratch.value, at))
    if width > 1:
        total = subtract_product(total, factors[1], load_complex(scratch.value, at + CELL))
    if width > 2:
        total = subtract_product(total, factors[2], load_complex(scratch.value, at + 2 * CELL))
    if width > 3:
        total = subtract_product(total, factors[3], load_complex(scratch.value, at + 3 * CELL))
    return total
