"""The elimination program of a block: planned once, and run for every z and sweep.

A piece adds ``vᵀ (D − B)⁻¹ v`` to its centre's ``H``. That is minus the Schur complement that
is left on the centre when the members are eliminated, so no factor need be kept. Updates collect
in a small dense *front*. A member holds a *front index*, a row and column of it, from the first
update that reaches it until it is eliminated; the centre has index 0.

A *system* is a piece, or a piece less some edges. A node has one for each piece, and after those
one for each distinct loss that leaves anything.
"""

from typing import NamedTuple

import numpy as np

NOTHING = np.iinfo(np.uint32).max  # the system of a loss that leaves nothing
PANEL = 4  # the most columns whose updates reach the front together
FILL = 0  # the edge of an entry that only elimination makes


class Program(NamedTuple):
    """``x_start`` arrays are one longer than what they index. All are uint32 unless stated."""

    diagonal: np.ndarray  # (nodes,) float64
    slot_start: np.ndarray  # by node: its members
    weight_start: np.ndarray  # by node
    weight: np.ndarray  # float64 or complex: the entry in the row of the end that goes first
    pieces: np.ndarray  # (nodes,) how many
    system_start: np.ndarray  # by node
    # A system that loses little runs its piece's columns, with the lost weights set to zero.
    system_column: np.ndarray  # (systems,) its first column
    system_columns: np.ndarray  # (systems,) how many
    system_entry: np.ndarray  # (systems,) its first entry
    zeroed_start: np.ndarray  # by system
    zeroed_edge: np.ndarray  # numbered as entry_edge is
    column_member: np.ndarray  # (columns,) position among the node's members
    column_index: np.ndarray  # (columns,) uint16 front index
    column_entries: np.ndarray  # (columns,) uint16: how many
    # (columns,) uint8, at the first column of each *panel*: its width. Each column of a panel
    # has the rows of the one before, less itself.
    column_panel: np.ndarray
    entry_index: np.ndarray  # (entries,) uint16 front index, ascending within a column
    entry_edge: np.ndarray  # (entries,) 1 + position among the node's edges, or FILL
    message_start: np.ndarray  # by node
    message_slot: np.ndarray
    loss_start: np.ndarray  # by message
    loss_piece: np.ndarray  # position among the node's systems
    loss_system: np.ndarray  # the same, or NOTHING
    most: np.ndarray  # (4,) int64: front size, members, edges and systems of any one node
