"""The mean resolvent of each group of nodes, in the sweeps of message passing."""

import numpy as np

from loopy_dist.engine.model import Block
from loopy_dist.spectra.convergence import WANTED_IMAG, WANTED_MOVED
from loopy_dist.spectra.problem import GROUP
from loopy_dist.storage.records import Arrays


def group_plan(block: Block, nodes: np.ndarray) -> Arrays:
    """For a plan: the "group" of these nodes, and all "group_sizes". Empty without groups."""
    if GROUP not in block.by_node:
        return {"group": np.zeros(0, np.int32), "group_sizes": np.zeros(0, np.int64)}
    of_row = block.by_node[GROUP]
    return {"group": of_row[nodes], "group_sizes": np.bincount(of_row)}


def watch_groups(sums: np.ndarray, new: np.ndarray, old: np.ndarray, sizes: np.ndarray) -> None:
    """Let each group's mean count towards convergence as a wanted node does.

    ``new`` and ``old`` are a block's sums by group, as (groups, real and imaginary part, width).
    """
    sums[WANTED_IMAG] += (1 / sizes) @ new[:, 1]
    sums[WANTED_MOVED] += (1 / sizes) @ np.hypot(*(new - old).swapaxes(0, 1))


def group_totals(by_group: np.ndarray, sizes: np.ndarray) -> Arrays:
    """A block's share of the groups' means, for its outputs."""
    return (
        {"group_resolvent": (by_group[:, 0] + 1j * by_group[:, 1]).T / sizes} if len(sizes) else {}
    )


def group_results(totals: Arrays) -> Arrays:
    return {name: values for name, values in totals.items() if name == "group_resolvent"}
