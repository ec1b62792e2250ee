"""The shuffle, with no model: components by passing the least label on, for as long as it takes."""

import uuid
from functools import partial

import networkx as nx
import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from loopy_dist.engine.cluster import ClusterWorkers
from loopy_dist.engine.model import Shuffled
from loopy_dist.engine.scratch import Scratch
from loopy_dist.engine.shuffle import Shuffle
from loopy_dist.engine.workers import ThreadWorkers
from loopy_dist.errors import Lost
from loopy_dist.storage.location import Location
from tests.engine.faults import at_task, contents

EDGES = nx.to_scipy_sparse_array(nx.gnm_random_graph(60, 45, seed=2), format="coo")


def spread_labels(blocks, block, kept, received):
    """Node ``i`` is in block ``i % blocks``. Replies with the block's labels."""
    labels = np.array(kept.get("labels", np.arange(60)))
    for offer in received.values():
        np.minimum.at(labels, offer["nodes"], offer["labels"])
    tails, heads = (ends[EDGES.row % blocks == block] for ends in EDGES.coords)
    sent = {
        int(peer): {"nodes": heads[own], "labels": labels[tails[own]]}
        for peer in np.unique(heads % blocks)
        for own in [heads % blocks == peer]
    }
    return Shuffled({"labels": labels}, sent, labels[block::blocks].tolist())


def components(workers, blocks, store):
    scratch, roster = Scratch(Location.parse(store), uuid.uuid4().hex), workers.roster()
    shuffle = Shuffle(scratch, workers, [roster[b % len(roster)].address for b in range(blocks)])
    replies, labels = [], np.empty(60, int)
    with scratch.cleared_afterwards(workers):
        while len(replies) < 2 or replies[-1] != replies[-2]:
            replies.append(shuffle.run(partial(spread_labels, blocks)))
            assert len({path.parent for path in contents(store)}) <= 1  # the last round's
    for block, own in enumerate(replies[-1]):
        labels[block::blocks] = own
    return labels, len(replies)


def assert_right(labels, rounds):
    assert rounds > 5
    assert (np.unique(labels, return_inverse=True)[1] == connected_components(EDGES)[1]).all()


@pytest.mark.parametrize("blocks", [1, 2, 7])
def test_any_number_of_rounds_each_run_twice(blocks, store, script):
    script.each = lambda step: script.aside(step, step.calls)
    assert_right(*components(ThreadWorkers(), blocks, store))
    assert not contents(store)


@pytest.mark.parametrize("blocks", [1, 3])
def test_on_processes(blocks, client, store):
    assert_right(*components(ClusterWorkers(client), blocks, store))


def test_a_lone_block_that_finds_another_worker_is_lost(client, store, script):
    def move(step):
        (other,) = set(client.nthreads()) - {step.calls[0].worker}
        step.calls[0] = step.calls[0]._replace(worker=other)

    script.once(at_task("round 3"), move)
    with pytest.raises(Lost, match="lost its state"):
        components(ClusterWorkers(client), 1, store)


def add(amount, block, kept, received):
    total = kept.get("total", 0) + np.array([amount])
    return Shuffled({"total": total}, {}, total.item())


@pytest.mark.parametrize("blocks", [1, 2])
def test_late_rounds_and_other_shuffles_change_nothing(blocks, store, script):
    scratch, workers = Scratch(Location.parse(store), uuid.uuid4().hex), ThreadWorkers()
    script.each = lambda step: [script.aside(step, late.calls) for late in step.earlier[:-1]]
    with scratch.cleared_afterwards(workers):
        ones, tens = (Shuffle(scratch, workers, ["threads"] * blocks) for _ in range(2))
        for rounds in range(1, 5):
            assert ones.run(partial(add, 1)) == [rounds] * blocks
            assert tens.run(partial(add, 10)) == [10 * rounds] * blocks
