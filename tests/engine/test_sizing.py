import math
from dataclasses import replace

import numpy as np

from loopy_dist.engine.model import Cost
from loopy_dist.engine.sizing import Capacity, exchange_factor, size_job
from loopy_dist.engine.workers import Worker
from loopy_dist.spectra.krylov.products import Sizes

LARGE = Cost(plan_bytes=4e9, planning_bytes=2e10, state_bytes=1e9, seconds=8)


def cluster(workers, memory, threads=1, store_bytes=1e12):
    return Capacity([Worker(str(n), threads, memory) for n in range(workers)], 5e-3, store_bytes)


def test_ample_memory_splits_by_batch_alone():
    sizing = size_job(LARGE, cluster(4, 1e12), 200, None)
    assert (sizing.blocks, sizing.resident, sizing.plan_cache_bytes) == (1, True, math.inf)
    assert sizing.in_flight >= 4


def test_a_short_grid_is_split_by_block():
    assert size_job(LARGE, cluster(4, 1e12), 8, None).blocks == 4


def test_cheap_sweeps_narrow_the_batch_and_dear_ones_take_turns():
    cheap = size_job(LARGE, cluster(2, 4e9), 16, None)
    dear = size_job(replace(LARGE, seconds=1e4), cluster(2, 4e9), 16, None)
    assert cheap.resident and cheap.width < 8
    assert not dear.resident and dear.width == 8


def test_a_good_cut_leaves_room_for_wider_batches():
    bound = size_job(LARGE, cluster(2, 4e9), 16, 20)
    assert size_job(replace(LARGE, crossing=0.1), cluster(2, 4e9), 16, 20).width > bound.width


def test_the_exchange_costs_in_proportion_to_what_crosses():
    def extra(crossing, blocks):
        return exchange_factor(replace(LARGE, crossing=crossing), blocks) - 1

    assert extra(1, 1) == 0 < extra(1, 2) < extra(1, 40)
    assert math.isclose(extra(1, 40), 10 * extra(0.1, 40))


def test_uneven_blocks_are_made_smaller():
    dense = replace(LARGE, state_bytes=1e6)
    even, uneven = (
        size_job(replace(dense, unevenness=factor), cluster(2, 4e9), 16, None) for factor in (1, 4)
    )
    assert uneven.blocks >= 3 * even.blocks


def test_one_vector_on_a_billion_edges_needs_only_a_block_for_each_worker():
    """Few blocks have small halos, and the state is never held twice."""
    sizes = Sizes(
        3 * 10**8, 2 * 10**9, 1, True, True, True, ((1, 0.2), (5, 0.2)), reading_bytes=1.6e8
    )
    cost, workers = sizes.cost_on_blocks(np.float32), cluster(2, 9.1e9, store_bytes=2e10)
    sizing = size_job(cost, workers, 1, None)
    assert (sizing.blocks, sizing.resident, sizing.plan_cache_bytes) == (2, True, math.inf)
    assert size_job(replace(cost, of_blocks=None), workers, 1, None).blocks > 2


def test_what_is_admitted_fits():
    generator, outcomes = np.random.default_rng(0), set()
    for _ in range(300):
        plan, state, memory, disk = 10 ** generator.uniform(7, 11, 4)
        workers, threads, points = generator.integers(1, [9, 5, 100]).tolist()
        cost = Cost(plan, 3 * plan, state, 10 ** generator.uniform(-1, 4))
        sizing = size_job(cost, cluster(workers, memory, threads, disk), points, None)
        outcomes.add(sizing and sizing.resident)
        if sizing:
            states = state * sizing.width * sizing.in_flight
            assert 1 <= sizing.width <= points and plan <= disk
            assert 3 * plan / sizing.blocks <= memory
            assert states <= (workers * memory if sizing.resident else disk)
    assert outcomes == {None, True, False}
