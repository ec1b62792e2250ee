"""What all iterations on the matrix share: their vectors, their cost and their layout.

An iteration is a `ProductModel`, whose columns are vectors and whose sweep is a product with the
matrix. `Products.layout` decides where it runs. If the matrix fits, every worker holds it as one
block and takes some of the vectors. Otherwise each block holds its own rows, and receives the
entries of its *halo*, the neighbors in other blocks, in every sweep. The models are the same.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from loopy_dist import rates
from loopy_dist.compiled.arrays import read_only
from loopy_dist.compiled.jit import kernel, unsigned
from loopy_dist.compiled.lanes import aligned_zeros
from loopy_dist.engine.large_records import PART_BYTES
from loopy_dist.engine.model import Cost, Facts, LocalOutput, Outputs, Plan, PlanningShuffle
from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.stage import Blocks, Fits, Layout, WholeMatrix
from loopy_dist.graph.matrices import Matrix
from loopy_dist.graph.rows import StoredRows
from loopy_dist.graph.tiles import Tile
from loopy_dist.spectra.krylov.operator import ROW_WORK, Operator
from loopy_dist.spectra.krylov.plans import partition_positions, plan_block, plan_whole
from loopy_dist.spectra.sample import may_be_loaded
from loopy_dist.storage.records import Arrays

LINE = 64  # the bytes of one node's entries in the widest bundle: a cache line
BUNDLE = 8  # the vectors in the widest bundle of doubles
CHUNK = 4096  # the most vectors in one model, since their numbers travel with every task

_PIECE_BYTES = 40  # for each entry of a tile or of a block without tiles, while it is read
_NODE_DIGITS = 4, 5.5, 6.5  # log₁₀ of the numbers of nodes at which the rates hold


class Vectors(NamedTuple):
    """Start vectors: random signs, or unit vectors. They do not depend on the blocks."""

    nodes: int  # their length
    numbers: Sequence[int]  # each seeds one random vector, or is a unit vector's row
    entropy: tuple[int, ...] = ()  # empty for unit vectors
    probes: int = 0  # so many of the last are to lie on the capped rows, to measure the cap's bias

    def whole(self, column: int) -> np.ndarray:
        """One vector over all nodes. A random one has the squared norm ``nodes``."""
        return self.at(np.arange(self.nodes, dtype=np.int32), [column])[:, 0]

    def at(self, nodes: np.ndarray, columns: Any) -> np.ndarray:
        """The entries of some vectors, as int8 (nodes, columns)."""
        if not self.entropy:
            return (nodes[:, None] == [self.numbers[column] for column in columns]).view(np.int8)
        seeds = ([self.numbers[one], int(self.is_probe(one)), *self.entropy] for one in columns)
        keys = [np.random.SeedSequence(seed).generate_state(1, np.uint64)[0] for seed in seeds]
        signs = np.empty((len(nodes), len(keys)), np.int8)
        _fill_signs(read_only(nodes, np.int32), np.array(keys), signs)
        return signs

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
        shuffle(plan_block)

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

    def start_state(
        self, plan: Plan, columns: np.ndarray, entries: np.ndarray, squares: np.ndarray
    ) -> Arrays:
        """The state whose bundle holds ``R √squares`` times ``entries`` in the block's own rows.

        ``entries`` is real and (rows, columns), and ``squares`` is (runs, columns) or (runs, 1).
        """
        operator, state = operator_of(plan), self.zero_state(plan, columns)
        scales = operator.by_row(np.sqrt(squares.T / operator.degrees).T, self.dtype)
        np.multiply(entries, scales, out=state["messages"][: len(entries), 0])
        return state


class Sizes(NamedTuple):
    """A matrix's sizes, and the cost of its products. Unlike the matrix, it is small to send."""

    nodes: int
    entries: int
    parts: int  # 2 if the matrix is complex
    is_large: bool  # no process may hold it
    # For the forecast of memory:
    is_tiled: bool = False
    is_uniform: bool = False  # the operator has a single weight
    # Numbers of a row's entries that leave its tile, each with its share of the rows. They come
    # from one tile, and without tiles are a guess.
    leaving: tuple[tuple[float, float], ...] = ((2, 1),)
    reading_bytes: float = 0  # that a task takes for a tile, or for arrays over the whole graph

    def bundle_seconds(self, width_bytes: float) -> float:
        """One core's time for a product with a bundle, whose vectors take so many bytes a node.

        That is 4 for one vector in single precision, and at most `LINE`. Bundles have 1, 2, 4, 8 or
        16 vectors. An entry costs about the root of the width, and more as the caches are outgrown.
        """
        speeds = rates.PRODUCT_SECONDS_SMALL, rates.PRODUCT_SECONDS_MID, rates.PRODUCT_SECONDS_LARGE
        per_entry = float(np.interp(math.log10(self.nodes), _NODE_DIGITS, speeds))
        per_entry = max(per_entry * math.sqrt(width_bytes / LINE), speeds[0])
        return per_entry * self.parts * (self.entries + ROW_WORK * self.nodes)

    @property
    def arithmetic_seconds(self) -> float:
        """The time for one product with the widest bundle."""
        return self.bundle_seconds(LINE)

    @property
    def product_seconds(self) -> float:
        """The same, with the wait for all blocks of a large matrix."""
        return self.arithmetic_seconds + (rates.BARRIER_SECONDS if self.is_large else 0)

    @property
    def operator_bytes(self) -> float:
        """The size of all rows as an `Operator`. With unequal weights each row is a run."""
        if self.is_uniform:
            return 4.0 * self.entries + 5 * self.nodes
        return (4.0 + 8 * self.parts) * self.entries + 21 * self.nodes

    def halo(self, blocks: float) -> float:
        """A guess at the nodes in all halos, if each entry that leaves a tile ends in any block."""
        blocks = min(blocks, self.nodes)
        reached = sum(share * (1 - (1 - 1 / blocks) ** count) for count, share in self.leaving)
        return min(self.entries, (blocks - 1) * reached * self.nodes)

    def cost_on_blocks(
        self, dtype: Any, depth: int = 1, facts: Facts | None = None, blocks: float = math.inf
    ) -> Cost:
        """The cost of one product. Planning's ``facts`` replace the guesses of a plan's size."""
        itemsize = np.dtype(dtype).itemsize
        if facts:
            halo, operator_bytes, planning_bytes = facts["halo"], facts["plan_bytes"], 0.0
        else:
            halo, operator_bytes = self.halo(blocks), self.operator_bytes
            # Weights and runs are held twice while pieces are joined, and so is the boundary.
            planning_bytes = 2 * operator_bytes - 4 * (self.entries + self.nodes) + 32 * halo
            # Storing a plan copies those of its arrays that are smaller than a part.
            planning_bytes += min(operator_bytes, 4 * PART_BYTES * blocks)
            if not self.is_tiled:  # the block is read as one piece
                planning_bytes += _PIECE_BYTES * self.parts * self.entries
        slots = 2 * (self.nodes + halo)
        return Cost(
            plan_bytes=operator_bytes + 8 * halo,
            planning_bytes=planning_bytes,
            state_bytes=self.parts * itemsize * depth * slots,
            seconds=self.bundle_seconds(itemsize * depth) + rates.BARRIER_SECONDS * itemsize / LINE,
            indivisible_bytes=self.reading_bytes,
            unevenness=1.03,  # blocks have equal work, and so nearly equal plans
            messages=slots,
            crossing=halo / slots,
            sweeps=1,
            copies_state=itemsize * depth > 4,  # the other models hold further arrays
            of_blocks=partial(self.cost_on_blocks, dtype, depth, facts),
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
    """In the caller: the layout of a job's stages that multiply by the matrix.

    Their operator is factored where that is possible. Matrix functions read the vectors themselves
    from the bundles, and hold some over all nodes, so they must ask for one that ``is_plain``.
    """

    def __init__(self, matrix: Matrix, fits: Fits, is_plain: bool = False) -> None:
        rows, is_normalized = matrix.rows, matrix.kind == "normalized-laplacian"
        has_equal_weights = rows.uniform_weight is not None
        is_factored = is_normalized and has_equal_weights and not is_plain
        is_uniform = is_factored if is_normalized else has_equal_weights
        node_bytes = 8.0 * rows.size if is_plain or not rows.tiles else 0
        sizes = Sizes(rows.size, rows.entries, matrix.parts, not may_be_loaded(matrix))
        self.sizes = sizes._replace(is_uniform=is_uniform, reading_bytes=node_bytes)
        if isinstance(rows, StoredRows) and rows.tiles:
            tile_bytes = _PIECE_BYTES * matrix.parts * float(rows.tile_entries.max())
            self.sizes = self.sizes._replace(
                is_tiled=True,
                leaving=_leaving(rows.tile(rows.tiles // 2)),
                reading_bytes=node_bytes + tile_bytes,
            )
        self.is_factored, self.plan_whole = is_factored, partial(plan_whole, is_factored)
        self._fits = fits
        # One object, so that stages share their plans.
        self._partition = partial(partition_positions, matrix, is_factored)

    def layout(self, task_bytes: float, dtype: Any = np.float64, depth: int = 1) -> Layout:
        """The whole matrix on each worker, if it fits beside a task's arrays, and otherwise blocks.

        Blocks are sized for one column of ``depth`` vectors if possible, and else for single ones.
        """
        sizes = self.sizes
        matrix_bytes = 40.0 * sizes.parts * (sizes.entries + sizes.nodes)
        whole = WholeMatrix(self.plan_whole, matrix_bytes, task_bytes)
        if not sizes.is_large and self._fits(whole):
            return whole
        cost, columns = sizes.cost_on_blocks(dtype), 1 if sizes.is_large else BUNDLE
        if depth > 1 and self._fits(deep := sizes.cost_on_blocks(dtype, depth)):
            cost, columns = deep, 1
        planner: Any = ProductModel()
        return Blocks(planner, cost, columns, self._partition, lambda _: "add workers or memory")


def operator_of(plan: Plan, dtype: Any = np.float64) -> Operator:
    """A block's operator, for vectors of this precision."""
    arrays: dict[str, Any] = {name: read_only(plan.arrays[name]) for name in Operator._fields}
    if dtype == np.float32 and "single_weights" in plan.arrays:
        arrays["weights"] = plan.arrays["single_weights"]
    arrays |= {name: arrays[name].item() for name in ("unit", "is_factored")}
    arrays["threads"] = int(plan.facts.get("threads", 1))
    return Operator(**arrays)


def as_vectors(bundle: np.ndarray) -> np.ndarray:
    """A bundle as a real or complex array (nodes, vectors)."""
    return bundle[:, 0] if bundle.shape[1] == 1 else bundle[:, 0] + 1j * bundle[:, 1]


def _leaving(tile: Tile) -> tuple[tuple[float, float], ...]:
    """`Sizes.leaving` for a tile. Numbers up to the same power of 2 are averaged."""
    tails = np.searchsorted(tile.indptr, np.flatnonzero(tile.columns >= tile.size), "right")
    counts = np.unique(tails, return_counts=True)[1]
    powers = np.ceil(np.log2(counts))
    groups = (counts[powers == power] for power in np.unique(powers))
    return tuple((float(group.mean()), len(group) / tile.size) for group in groups)


@kernel
def _fill_signs(nodes: np.ndarray, keys: np.ndarray, signs: np.ndarray) -> None:
    """Take each sign from the top bit of SplitMix64's number at the node, seeded with the key."""
    for row in range(len(nodes)):
        for column in range(len(keys)):
            word = keys[column] + unsigned(nodes[row]) * unsigned(0x9E3779B97F4A7C15)
            word = (word ^ (word >> unsigned(30))) * unsigned(0xBF58476D1CE4E5B9)
            word = (word ^ (word >> unsigned(27))) * unsigned(0x94D049BB133111EB)
            signs[row, column] = -1 if word >> unsigned(63) else 1
