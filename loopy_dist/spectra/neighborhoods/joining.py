"""One program from those of consecutive ranges of nodes, which several workers have planned."""

import numpy as np

from loopy_dist.compiled.arrays import read_only
from loopy_dist.engine.model import Links
from loopy_dist.spectra.neighborhoods.compiler import TooDenseError
from loopy_dist.spectra.neighborhoods.program import Program

# The arrays that hold positions, and the arrays that those are in.
_POINT_INTO = {"system_column": "column_member", "system_entry": "entry_edge"}


def join_programs(parts: list[Program], sends: list[Links], receives: list[Links]) -> Program:
    """Messages between the parts are then written straight into their receivers' slots."""
    if sum(len(part.entry_edge) for part in parts) >> 32:
        raise TooDenseError("the neighborhoods are too large for one block: ask for more blocks")
    first_slot = np.cumsum([0] + [int(part.slot_start[-1]) for part in parts])
    arrays = {"most": np.max([part.most for part in parts], axis=0)}
    for name in set(Program._fields) - {"most"}:
        pieces = [getattr(part, name) for part in parts]
        if name == "message_slot":
            pieces = [_slots(n, first_slot, sends, receives)[own] for n, own in enumerate(pieces)]
        elif name in _POINT_INTO:
            pieces = _shifted(pieces, [len(getattr(part, _POINT_INTO[name])) for part in parts])
        elif name.endswith("_start"):
            pieces = _shifted(pieces, [int(own[-1]) for own in pieces])
            pieces[1:] = [own[1:] for own in pieces[1:]]
        arrays[name] = np.concatenate(pieces)
    return Program(**{name: read_only(array) for name, array in arrays.items()})


def _shifted(pieces: list[np.ndarray], lengths: list[int]) -> list[np.ndarray]:
    return [own + np.uint32(sum(lengths[:n])) for n, own in enumerate(pieces)]


def _slots(
    part: int, first_slot: np.ndarray, sends: list[Links], receives: list[Links]
) -> np.ndarray:
    """The joined program's slot for each one of a part: its members', then those that it sends."""
    sent = np.empty(len(sends[part].slots), np.uint32)
    for peer, links in enumerate(receives):
        sent[sends[part].of(peer)] = links.of(part) + np.uint32(first_slot[peer])
    return np.concatenate(
        [np.arange(first_slot[part], first_slot[part + 1], dtype=np.uint32), sent]
    )
