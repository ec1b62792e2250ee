"""Products with the matrix on blocks: each holds its own rows, and receives its halo's entries.

A state has two bundles, "messages" and "previous", each with the block's rows and then its halo's.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from loopy_dist.compiled.arrays import read_only
from loopy_dist.compiled.lanes import aligned_zeros
from loopy_dist.engine.model import Block, Cost, Links, LocalOutput, Outputs, Plan, PlanningShuffle
from loopy_dist.graph.matrices import MatrixRows
from loopy_dist.graph.rows import StoredRows, compact_csr
from loopy_dist.graph.tiles import TILE_OF_NODE
from loopy_dist.spectra.krylov.moments import Scaling, advance
from loopy_dist.spectra.krylov.operator import Operator, parts_of, prepare_operator
from loopy_dist.storage.records import Arrays


@dataclass(frozen=True)
class OnBlocks:
    """What the models that multiply vectors by the matrix share: their plan, and their state."""

    phases: ClassVar = 1
    local_outputs: ClassVar[dict[str, LocalOutput]] = {}
    rereads_sent: ClassVar = True

    def plan(self, shuffle: PlanningShuffle) -> None:
        shuffle(_plan_block)

    def outputs(self, plan: Plan, columns: np.ndarray, state: Arrays) -> Outputs:
        return Outputs({}, {})  # the history has all


def operator_of(plan: Plan) -> Operator:
    *names, unit = Operator._fields
    return Operator(*(read_only(plan.arrays[name]) for name in names), float(plan.arrays[unit]))  # type: ignore[call-arg, arg-type]


def new_state(plan: Plan, width: int, dtype: type | str) -> Arrays:
    shape = len(plan.arrays["nodes"]) + len(plan.receives.slots), parts_of(operator_of(plan)), width
    return {name: aligned_zeros(shape, dtype) for name in ("messages", "previous")}


def multiply(operator: Operator, scaling: Scaling, state: Arrays) -> np.ndarray:
    """One step of `advance` on a state. Returns the block's share of its two products."""
    products = np.zeros((2, state["messages"].shape[2]))
    advance(operator, scaling, state["previous"], state["messages"], products)
    state["messages"], state["previous"] = state["previous"], state["messages"]
    return products


def cost_on_blocks(
    nodes: int, entries: int, halo: float, number_bytes: int, seconds: float
) -> Cost:
    """For vectors of such numbers, each of which takes ``seconds`` for one product.

    ``halo`` counts the nodes of all blocks' halos. The weights are assumed to differ.
    """
    slots = 2 * (nodes + halo)
    return Cost(
        plan_bytes=12.0 * entries + 24 * nodes + 16 * halo,
        planning_bytes=50.0 * entries + 100 * nodes,
        state_bytes=number_bytes * slots,
        seconds=seconds,
        indivisible_bytes=8.0 * nodes,
        unevenness=1.3,
        messages=slots,
        crossing=halo / slots,
        sweeps=1,
    )


def _plan_block(block: Block, *_: object) -> Plan:
    """The matrix is symmetric, so a block knows who needs its nodes without being told."""
    owner = block.common["owner"]
    nodes = np.flatnonzero(owner == block.index)
    edges, diagonal = block.matrix.take(nodes)
    outside = np.flatnonzero((owner != block.index)[edges.indices])
    neighbors = edges.indices[outside]
    halo = np.unique(neighbors)
    halo = halo[np.argsort(owner[halo], kind="stable")]
    local = np.empty(block.matrix.size, np.int32)
    local[nodes], local[halo] = np.arange(len(nodes)), len(nodes) + np.arange(len(halo))
    needed = np.searchsorted(edges.indptr, outside, "right") - 1
    peers, needed = np.divmod(
        np.unique(owner[neighbors] * np.int64(len(nodes)) + needed), max(len(nodes), 1)
    )
    del outside, neighbors

    edges = compact_csr(edges.data, local[edges.indices], edges.indptr, len(nodes) + len(halo))
    rows = block.matrix.rows
    groups = rows.read(TILE_OF_NODE)[nodes] if isinstance(rows, StoredRows) and rows.tiles else None
    operator = prepare_operator(MatrixRows(edges, diagonal), nodes, groups)
    local[operator.nodes] = np.arange(len(nodes))
    sends = Links.grouped(peers, local[nodes[needed]], block.count)
    receives = Links.grouped(owner[halo], local[halo], block.count)
    arrays = {name: np.asarray(array) for name, array in operator._asdict().items()}
    arrays["wanted"] = wanted = block.wanted(operator.nodes)
    facts = {"halo": len(halo), "plan_bytes": sum(one.nbytes for one in arrays.values())}
    return Plan(arrays, sends, receives, operator.nodes[wanted].astype(np.int64), facts)
