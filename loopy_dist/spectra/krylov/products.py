"""What all iterations on the matrix share: their vectors, their cost, their layout and their plans.

An iteration is a `ProductModel`, whose columns are vectors and whose sweep is a product with the
matrix. `Products.layout` decides where it runs. If the matrix fits, every worker holds it as one
block and takes some of the vectors. Otherwise each block holds its own rows, and receives the
entries of its *halo*, the neighbors in other blocks, in every sweep. The models are the same.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from loopy_dist import rates
from loopy_dist.compiled.arrays import read_only
from loopy_dist.compiled.lanes import aligned_zeros
from loopy_dist.engine.model import (
    Block,
    Cost,
    Facts,
    Links,
    LocalOutput,
    Outputs,
    Plan,
    PlanningShuffle,
)
from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.stage import Blocks, Fits, Layout, WholeMatrix
from loopy_dist.graph.matrices import Matrix, MatrixRows
from loopy_dist.graph.rows import StoredRows, compact_csr
from loopy_dist.graph.tiles import TILE_OF_NODE
from loopy_dist.neighborhoods.planning import partition_nodes
from loopy_dist.spectra.krylov.operator import Operator, prepare_operator
from loopy_dist.spectra.problem import GROUP, PAIRS
from loopy_dist.spectra.sample import may_be_loaded
from loopy_dist.storage.records import Arrays

LINE = 64  # the bytes of one node's entries in the widest bundle: a cache line
BUNDLE = 8  # the vectors in the widest bundle of doubles
CHUNK = 4096  # the most vectors in one model, since their numbers travel with every task

_HALO = 2  # the nodes in all halos for each node of the graph, until planning has counted them
_BUNDLE_DIGITS = 7, 7.5, 8.3  # log₁₀ of the bytes of the bundles at which the rates hold
_ENTRIES_PER_CALL = 2 * 10**8  # that a kernel may multiply before it looks whether to stop


class Vectors(NamedTuple):
    """Start vectors: random signs, or unit vectors. They do not depend on the blocks."""

    size: int  # the number of nodes
    numbers: Sequence[int]  # each seeds one random vector, or is a unit vector's row
    entropy: tuple[int, ...] = ()  # empty for unit vectors
    probes: int = 0  # so many of the last are to lie on the capped rows, to measure the cap's bias

    def whole(self, column: int) -> np.ndarray:
        """One vector over all nodes, as int8. A random one has the squared norm ``size``."""
        number = self.numbers[column]
        if not self.entropy:
            return (np.arange(self.size) == number).view(np.int8)
        random = np.random.default_rng([number, int(self.is_probe(column)), *self.entropy])
        bits = np.unpackbits(np.frombuffer(random.bytes(self.size // 8 + 1), np.uint8))
        return 1 - 2 * bits[: self.size].view(np.int8)

    def at(self, nodes: np.ndarray, columns: Any) -> np.ndarray:
        """The entries of some vectors, as (nodes, columns)."""
        return np.array([self.whole(column)[nodes] for column in columns]).T

    def is_probe(self, columns: Any) -> Any:
        return columns >= len(self.numbers) - self.probes

    def chunks(self, count: int = CHUNK) -> Iterator["Vectors"]:
        """Yield ``count`` vectors at a time."""
        for first in range(0, len(self.numbers), count):
            yield self._replace(numbers=self.numbers[first : first + count])


class ProductModel:
    """The base of the models that multiply vectors by the matrix. They can all use the same plans.

    A state has two bundles, "messages" and "previous", each with the block's own rows and then its
    halo's. The first sweep of a model multiplies nothing: it only gets the halos filled.
    """

    phases = 1
    rereads_sent = True
    dtype: Any = np.float64
    depth: Any = 1  # the vectors in one column

    @property
    def local_outputs(self) -> dict[str, LocalOutput]:
        return {}

    def plan(self, shuffle: PlanningShuffle) -> None:
        shuffle(_plan_block)

    def outputs(self, plan: Plan, columns: np.ndarray, state: Arrays) -> Outputs:
        return Outputs({}, {})  # most models find their results in the history

    def _bundle(self, column: np.ndarray) -> np.ndarray:
        """View an array of the state as a bundle of vectors."""
        return column.reshape(len(column), column.shape[1] // self.depth, self.depth)

    def zero_state(self, plan: Plan, columns: np.ndarray) -> Arrays:
        parts = 2 if np.iscomplexobj(plan.arrays["weights"]) else 1
        rows = len(plan.arrays["nodes"]) + len(plan.receives.slots)
        shape = rows, parts * self.depth, len(columns)
        return {name: aligned_zeros(shape, self.dtype) for name in ("messages", "previous")}


class Sizes(NamedTuple):
    """A matrix's sizes, and the cost of its products. Unlike the matrix, it is small to send."""

    nodes: int
    entries: int
    parts: int  # 2 if the matrix is complex
    is_large: bool  # no process may hold it

    def bundle_seconds(self, width_bytes: float) -> float:
        """One core's time for a product with a bundle, whose vectors take so many bytes a node.

        That is 4 for one vector in single precision, and at most `LINE`. Bundles have 1, 2, 4, 8 or
        16 vectors. An entry costs more as the bundle outgrows the caches.
        """
        speeds = rates.PRODUCT_SECONDS_SMALL, rates.PRODUCT_SECONDS_MID, rates.PRODUCT_SECONDS_LARGE
        per_entry = float(np.interp(math.log10(self.nodes * width_bytes), _BUNDLE_DIGITS, speeds))
        return per_entry * self.parts * (self.entries + 2 * self.nodes)

    @property
    def arithmetic_seconds(self) -> float:
        """The time for one product with the widest bundle."""
        return self.bundle_seconds(LINE)

    @property
    def product_seconds(self) -> float:
        """The same, with the wait for all blocks of a large matrix."""
        return self.arithmetic_seconds + (rates.BARRIER_SECONDS if self.is_large else 0)

    def cost_on_blocks(self, dtype: Any, depth: int = 1, facts: Facts | None = None) -> Cost:
        """The cost of one product. Until planning has the ``facts``, weights count as unequal."""
        nodes, entries, itemsize = self.nodes, self.parts * self.entries, np.dtype(dtype).itemsize
        halo = facts["halo"] if facts else min(self.entries, _HALO * nodes)
        slots = 2 * (nodes + halo)
        return Cost(
            plan_bytes=16 * halo + (facts["plan_bytes"] if facts else 12.0 * entries + 24 * nodes),
            planning_bytes=0 if facts else 50.0 * entries + 100 * nodes,
            state_bytes=self.parts * itemsize * depth * slots,
            seconds=self.product_seconds * itemsize / LINE,
            indivisible_bytes=8.0 * nodes,
            unevenness=1.3,
            messages=slots,
            crossing=halo / slots,
            sweeps=1,
        )

    def sweep(
        self,
        runner: StageRunner,
        model: Any,
        columns: int,
        bundle: int = 1,
        seconds: float = math.inf,
    ) -> Arrays:
        """Run a `ProductModel` to its end. `StageRunner.sweep` explains the other arguments."""
        cost = partial(self.cost_on_blocks, model.dtype, model.depth)
        return runner.sweep(model, columns, cost, bundle, seconds)


class Products:
    """In the caller: the layout of a job's stages that multiply by the matrix."""

    def __init__(self, matrix: Matrix, fits: Fits) -> None:
        self.sizes = Sizes(
            matrix.size, matrix.rows.entries, matrix.parts, not may_be_loaded(matrix)
        )
        self._fits = fits
        self._partition = partial(partition_nodes, matrix)  # one object, so that stages share plans

    def layout(self, task_bytes: float, dtype: Any = np.float64, depth: int = 1) -> Layout:
        """The whole matrix on each worker, if it fits beside a task's arrays, and otherwise blocks.

        Blocks are sized for one column of ``depth`` vectors if possible, and else for single ones.
        """
        sizes = self.sizes
        matrix_bytes = 40.0 * sizes.parts * (sizes.entries + sizes.nodes)
        whole = WholeMatrix(_plan_whole, matrix_bytes, task_bytes)
        if not sizes.is_large and self._fits(whole):
            return whole
        cost, columns = sizes.cost_on_blocks(dtype), BUNDLE
        if depth > 1 and self._fits(deep := sizes.cost_on_blocks(dtype, depth)):
            cost, columns = deep, 1
        planner: Any = ProductModel()
        return Blocks(planner, cost, columns, self._partition, lambda _: "add workers or memory")


def operator_of(plan: Plan, dtype: Any = np.float64) -> Operator:
    """A block's operator, for vectors of this precision."""
    arrays: dict[str, Any] = {name: read_only(plan.arrays[name]) for name in Operator._fields}
    if dtype == np.float32 and "single_weights" in plan.arrays:
        arrays["weights"] = plan.arrays["single_weights"]
    return Operator(**arrays | {"unit": arrays["unit"].item()})


def as_vectors(bundle: np.ndarray) -> np.ndarray:
    """A bundle as a real or complex array (nodes, vectors)."""
    return bundle[:, 0] if bundle.shape[1] == 1 else bundle[:, 0] + 1j * bundle[:, 1]


def _plan_whole(block: Block) -> Plan:
    """Plan the whole matrix as one block.

    It has no halo to wait for, so a sweep may take "steps_at_once" steps. There is also room for a
    copy of the weights in single precision, which is quicker to read.
    """
    size = block.matrix.size
    plan = _plan_block(replace(block, common={"owner": np.zeros(size, np.int32)}))
    single = read_only(plan.arrays["weights"], np.complex64 if block.matrix.parts == 2 else "f4")
    facts = {"steps_at_once": 1 + _ENTRIES_PER_CALL // (block.matrix.rows.entries + size)}
    return replace(plan, arrays=plan.arrays | {"single_weights": single}, facts=facts)


def _plan_block(block: Block, *_: object) -> Plan:
    """Plan one block. The matrix is symmetric, so it can tell by itself who needs its nodes."""
    owner, rows = block.common["owner"], block.matrix.rows
    nodes = np.flatnonzero(owner == block.index)
    edges, diagonal = block.matrix.take(nodes)
    outside = np.flatnonzero((owner != block.index)[edges.indices])  # entries that leave the block
    neighbors = edges.indices[outside]
    halo = np.unique(neighbors)
    halo = halo[np.argsort(owner[halo], kind="stable")]
    tails = np.searchsorted(edges.indptr, outside, "right") - 1
    pairs = np.unique(owner[neighbors] * np.int64(len(nodes)) + tails)
    receivers, sent = np.divmod(pairs, max(len(nodes), 1))
    del outside, neighbors, tails

    slot = np.zeros(rows.size, np.int32)  # each node's row in the bundles
    slot[np.r_[nodes, halo]] = np.arange(len(nodes) + len(halo))
    edges = compact_csr(edges.data, slot[edges.indices], edges.indptr, len(nodes) + len(halo))
    tiles = np.zeros(len(nodes), np.int32)
    if isinstance(rows, StoredRows) and rows.tiles:
        tiles = rows.read(TILE_OF_NODE)[nodes]
    operator = prepare_operator(MatrixRows(edges, diagonal), nodes, tiles)
    slot[operator.nodes] = np.arange(len(nodes))

    arrays = {name: np.asarray(array) for name, array in operator._asdict().items()}
    arrays["wanted"] = np.flatnonzero(block.wanted(operator.nodes))
    reported = operator.nodes[arrays["wanted"]].astype(np.int64)
    if PAIRS in block.by_node and block.selected is not None:
        # A block reports the pairs whose first node it has. An edge's other end is in its halo.
        pairs, parts = block.by_node[PAIRS], block.matrix.parts
        own = np.flatnonzero((owner == block.index)[pairs[:, 0]])
        arrays["pairs"] = slot[pairs[own]]
        reported = np.append(reported, rows.size + np.add.outer(parts * own, range(parts)))
    if GROUP in block.by_node:
        arrays["group"] = block.by_node[GROUP][operator.nodes]
    return Plan(
        arrays,
        sends=Links.grouped(receivers, slot[nodes[sent]], block.count),
        receives=Links.grouped(owner[halo], slot[halo], block.count),
        reported=reported,
        facts={"halo": len(halo), "plan_bytes": sum(one.nbytes for one in arrays.values())},
    )
