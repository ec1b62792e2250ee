"""Running a model of products with the matrix: on blocks, or where each worker holds it whole."""

from functools import partial
from typing import Any

import numpy as np
import xxhash

from loopy_dist.engine.model import Links, Plan
from loopy_dist.engine.runner import StageRunner, solve_alone
from loopy_dist.spectra.krylov.block_driver import planned_cost
from loopy_dist.spectra.krylov.expansion import FEWEST_VECTORS, Expansion
from loopy_dist.spectra.krylov.operator import Operator
from loopy_dist.spectra.krylov.whole import Prepared
from loopy_dist.storage.records import Arrays


def solve_vectors(
    runner: StageRunner,
    model: Any,
    columns: int,
    expansion: Expansion,
    depth: int = 1,
    selected: np.ndarray | None = None,
) -> Arrays:
    """The results of a model `OnBlocks`, each of whose columns has ``depth`` vectors of doubles.

    The expansion only gives sizes. Per-node outputs are for the ``selected`` rows.
    """
    if runner.is_on_blocks:
        return runner.sweep(model, columns, planned_cost(expansion, 8 * depth))
    name = xxhash.xxh3_64_hexdigest(repr(model).encode())  # a resumed run knows a task by its item
    firsts = range(0, columns, FEWEST_VECTORS)
    items = [(name, first, min(first + FEWEST_VECTORS, columns)) for first in firsts]
    found = list(runner.map(partial(_solve, model, selected), items))
    return {
        key: np.concatenate([one[key] for one in found], int(key in model.local_outputs))
        for key in found[0]
    }


def whole_plan(operator: Operator, selected: np.ndarray | None) -> Plan:
    """The whole matrix as a lone block."""
    is_wanted = np.zeros(len(operator.nodes), bool)
    is_wanted[[] if selected is None else selected] = True
    wanted = is_wanted[operator.nodes]
    arrays = {name: np.asarray(array) for name, array in operator._asdict().items()}
    return Plan(arrays | {"wanted": wanted}, Links.none(1), Links.none(1), operator.nodes[wanted])


def _solve(
    model: Any, selected: np.ndarray | None, prepared: Prepared, item: tuple[str, int, int]
) -> Arrays:
    return solve_alone(model, whole_plan(prepared.operator, selected), range(*item[1:]))
