"""Planning on the workers, in two passes with letters between them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from loopy_dist.compiled.buffers import read_only
from loopy_dist.engine.cache import RunCache, cache_of, forget_batch
from loopy_dist.engine.exchange import Spans, read_sections, section_stamp
from loopy_dist.engine.job import Job, Lost
from loopy_dist.engine.model import Block, Facts
from loopy_dist.engine.plans import save_plan, save_routes
from loopy_dist.engine.run_store import RunStore
from loopy_dist.engine.workers import Call, Workers
from loopy_dist.errors import DamagedStoreError
from loopy_dist.storage.records import Arrays, decode, encode, read_record, write_record

_LETTERS = -1  # the number under which letters are cached, as if they were a batch's outboxes


class PlanLost(Exception):
    pass


class _Planned(NamedTuple):
    sent: np.ndarray  # (blocks,) counts
    received: np.ndarray
    facts: Facts


def plan_blocks(job: Job, workers: Workers, team: Sequence[str]) -> tuple[Facts, int]:
    """Leave every block's plan in the store.

    Returns the sum of their facts, and the number of messages between blocks.
    """

    def on_every_block(task: Callable[[Job, int], Any]) -> list[Any]:
        replies = workers.run([Call(team[b], task, (job, b)) for b in range(job.blocks)])
        for reply in replies:
            if isinstance(reply, Lost):
                raise PlanLost(reply.reason)
        return replies

    if job.blocks > 1:
        sizes = np.array(on_every_block(survey_block))
        write_record(job.location, job.key("drafts/sizes"), {"sizes": sizes})
    planned: list[_Planned] = on_every_block(plan_block)
    counts = np.array([block.sent for block in planned])
    if not np.array_equal(counts.T, [block.received for block in planned]):
        raise AssertionError("the blocks disagree about the messages between them")
    save_routes(job, counts)
    if job.blocks > 1:
        job.location.delete_tree(job.key("drafts"))
        workers.tell_all(forget_batch, job.token, _LETTERS)
    names = {name for block in planned for name in block.facts}
    facts = {name: sum(block.facts.get(name, 0) for block in planned) for name in names}
    return facts, int(counts.sum())


def survey_block(job: Job, index: int) -> np.ndarray | Lost:
    """The first pass. Returns the bytes of its letter to each block."""
    if cache_of(job.token) is None:
        return Lost("the run has ended")
    draft = job.model.survey(_block(job, index))
    key = job.key(f"drafts/letters-{index}")
    sizes, sections = np.zeros(job.blocks, np.int64), [np.zeros(0, np.uint8)]
    for receiver in sorted(draft.letters):
        sections.append(encode(draft.letters[receiver], section_stamp(key, receiver)))
        sizes[receiver] = len(sections[-1])
    job.location.put(key, np.concatenate(sections).data)
    write_record(job.location, job.key(f"drafts/own-{index}"), draft.own)
    return sizes


def plan_block(job: Job, index: int) -> _Planned | Lost:
    """The second pass; for a lone block, both."""
    cache = cache_of(job.token)
    if cache is None:
        return Lost("the run has ended")
    block = _block(job, index)
    if job.blocks == 1:
        draft = job.model.survey(block)
        own, letters = _frozen(draft.own), {b: _frozen(one) for b, one in draft.letters.items()}
        del draft
    else:
        try:
            own = read_record(job.location, job.key(f"drafts/own-{index}"))
            letters = _read_letters(job, index, cache)
        except DamagedStoreError as error:
            return Lost(str(error), plan=True)
    plan = job.model.plan(block, own, letters)
    del own, letters
    facts = {name: float(value) for name, value in plan.facts.items()}
    save_plan(job, index, replace(plan, facts=facts))
    return _Planned(np.diff(plan.sends.start), np.diff(plan.receives.start), facts)


def _block(job: Job, index: int) -> Block:
    share = read_record(job.location, f"{job.inputs}/{index}")
    common = read_record(job.location, f"{job.inputs}/common")
    selected = RunStore(job.location).selected(job.matrix.size) if job.has_local else None
    return Block(index, job.blocks, job.matrix, share, common, selected)


def _read_letters(job: Job, index: int, cache: RunCache) -> dict[int, Arrays]:
    def key_of(sender: int) -> str:
        return job.key(f"drafts/letters-{sender}")

    sizes = cache.once("sizes", lambda: read_record(job.location, job.key("drafts/sizes")))
    spans = Spans.of(sizes["sizes"], index)
    return {
        sender: decode(section, section_stamp(key_of(sender), index))
        for sender, section in read_sections(
            job.location, key_of, spans, cache.outboxes(_LETTERS, 0)
        )
    }


def _frozen(arrays: Arrays) -> Arrays:
    """As if from the store."""
    return {name: read_only(array) for name, array in arrays.items()}
