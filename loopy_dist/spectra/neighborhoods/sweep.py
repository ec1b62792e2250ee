"""One sweep of a block's program, in place, for ``LANES`` values of z at a time."""

import numpy as np

from loopy_dist.compiled.cells import (
    CELL,
    gather_from_lanes,
    lanes_per_point,
    on_diagonal,
    spread_over_lanes,
)
from loopy_dist.compiled.jit import inline, kernel, signed, unsigned
from loopy_dist.compiled.lanes import (
    LANES,
    absolute,
    aligned_zeros,
    imag,
    load,
    load_complex,
    load_first,
    prefetch,
    real,
    reciprocal,
    store,
    store_first,
    to_complex,
)
from loopy_dist.spectra.convergence import IMAG, MOVED, REAL, SUMS, WANTED_IMAG, WANTED_MOVED
from loopy_dist.spectra.neighborhoods.elimination import (
    Lanes,
    Scratch,
    empty_scratch,
    solve_system,
)
from loopy_dist.spectra.neighborhoods.program import NOTHING, Program

_AHEAD = 12  # messages between a prefetch and its store


def sweep_block(
    program: Program,
    wanted: np.ndarray,
    z: np.ndarray,
    messages: np.ndarray,
    resolvent: np.ndarray,
    sent: np.ndarray,
) -> np.ndarray:
    """Update a block's messages and resolvents in place. Returns the sums of `convergence`.

    ``messages`` is (slots, 2, width) and ``resolvent`` (nodes, 2, width): real and imaginary parts.
    ``sent`` has the slots that follow those of ``messages``. The arithmetic is in double precision,
    whatever the precision of these two.
    """
    cells = spread_over_lanes(z, LANES, program.weight)
    sums = aligned_zeros((len(cells), SUMS, LANES))
    _sweep(program, wanted, cells, messages, resolvent, sent, empty_scratch(program), sums)
    return gather_from_lanes(sums, len(z), program.weight)


@kernel
def _sweep(
    program: Program,
    wanted: np.ndarray,
    z: np.ndarray,
    messages: np.ndarray,
    resolvent: np.ndarray,
    sent: np.ndarray,
    scratch: Scratch,
    sums: np.ndarray,
) -> None:
    for node in range(len(program.diagonal)):
        first_weight = program.weight_start[node]
        for edge in range(first_weight, program.weight_start[node + 1]):
            scratch.weight[unsigned(1) + edge - first_weight] = program.weight[edge]
        first_slot, first_system = program.slot_start[node], program.system_start[node]
        for lanes in range(len(z)):
            own_z, lane = (
                load_complex(z, lanes * CELL),
                lanes * LANES // lanes_per_point(program.weight),
            )
            for slot in range(first_slot, program.slot_start[node + 1]):
                pivot = own_z - _read(messages, slot, lane, program)
                store(scratch.pivot, (slot - first_slot) * CELL, pivot)
            for system in range(first_system, program.system_start[node + 1]):
                result = solve_system(program, node, system, scratch)
                store(scratch.result, (system - first_system) * CELL, result)
            total, error = to_complex(program.diagonal[node], 0.0), to_complex(0.0, 0.0)
            for piece in range(program.pieces[node]):
                total, error = _add(total, error, -load_complex(scratch.result, piece * CELL))
            own = reciprocal(own_z - (total + error))
            before = _read(resolvent, node, lane, program)
            _tally(sums, lanes * SUMS * LANES, own, before, wanted[node])
            _write(resolvent, node, lane, own, program)
            _send(program, node, total, error, scratch, messages, sent, lane)


@inline
def _send(
    program: Program,
    node: int,
    total: Lanes,
    error: Lanes,
    scratch: Scratch,
    messages: np.ndarray,
    sent: np.ndarray,
    lane: int,
) -> None:
    """Write a node's messages: its own H, with each piece that loses edges replaced."""
    width, last = messages.shape[2], unsigned(len(program.message_slot) - 1)
    for message in range(program.message_start[node], program.message_start[node + 1]):
        coming = program.message_slot[min(message + unsigned(_AHEAD), last)]
        array, row = _place(messages, sent, coming)
        prefetch(array, row * 2 * width + lane)
        prefetch(array, row * 2 * width + lane + width)
        value, rest = total, error
        for loss in range(program.loss_start[message], program.loss_start[message + unsigned(1)]):
            whole = load_complex(scratch.result, program.loss_piece[loss] * CELL)
            value, rest = _add(value, rest, whole)
            if program.loss_system[loss] != NOTHING:
                rest = rest - load_complex(scratch.result, program.loss_system[loss] * CELL)
        array, row = _place(messages, sent, program.message_slot[message])
        _write(array, row, lane, value + rest, program)


@inline
def _place(messages: np.ndarray, sent: np.ndarray, slot: int) -> tuple[np.ndarray, int]:
    """The array that has a slot, and its row there."""
    is_sent = signed(slot) >= len(messages)
    return sent if is_sent else messages, signed(slot) - is_sent * len(messages)


@inline
def _add(total: Lanes, error: Lanes, term: Lanes) -> tuple[Lanes, Lanes]:
    """Add a term to a compensated sum. Returns the rounded total and its error.

    At a resonance one piece is of order 1/η, and taking it out of a plain sum would leave an error
    larger than η.
    """
    rounded = total + term
    taken = rounded - total
    return rounded, error + ((total - (rounded - taken)) + (term - taken))


@inline
def _tally(sums: np.ndarray, first: int, new: Lanes, old: Lanes, is_wanted: bool) -> None:
    """Add one node's resolvent, and how far it moved, to the sweep's sums."""
    moved = absolute(real(new - old)) + absolute(imag(new - old))
    _accumulate(sums, first + REAL * LANES, real(new))
    _accumulate(sums, first + IMAG * LANES, imag(new))
    _accumulate(sums, first + MOVED * LANES, moved)
    if is_wanted:
        _accumulate(sums, first + WANTED_IMAG * LANES, imag(new))
        _accumulate(sums, first + WANTED_MOVED * LANES, moved)


@inline
def _accumulate(sums: np.ndarray, at: int, term: Lanes) -> None:
    store(sums, at, load(sums, at) + term)


@inline
def _read(array: np.ndarray, row: int, lane: int, program: Program) -> Lanes:
    width = array.shape[2]
    at, count = signed(row) * 2 * width + lane, width - lane
    value = to_complex(load_first(array, at, count), load_first(array, at + width, count))
    return on_diagonal(value, program.weight)


@inline
def _write(array: np.ndarray, row: int, lane: int, value: Lanes, program: Program) -> None:
    width = array.shape[2]
    at, count = (
        signed(row) * 2 * width + lane,
        min(width - lane, LANES // lanes_per_point(program.weight)),
    )
    store_first(array, at, count, real(value))
    store_first(array, at + width, count, imag(value))
