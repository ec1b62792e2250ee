"""The workers' side of a batch: its steps, block by block. A task may run twice, or late."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from loopy_dist.compiled.lanes import aligned_zeros
from loopy_dist.engine import exchange
from loopy_dist.engine.job import MessagePassing
from loopy_dist.engine.planning import load_plan
from loopy_dist.engine.run_store import RunStore
from loopy_dist.engine.scratch import Held, Scratch
from loopy_dist.errors import Loss, losing
from loopy_dist.storage.records import Arrays, read_record, write_record


class Sweep(NamedTuple):
    coefficients: np.ndarray | None


class Split(NamedTuple):
    positions: dict[int, np.ndarray]  # of the columns that go to each new batch


class Finish(NamedTuple):
    groups: list[np.ndarray]  # positions of the columns whose per-node outputs share a record


@dataclass(frozen=True)
class Step:
    """What all blocks of a batch do next, in the order of these fields."""

    batch: int
    columns: np.ndarray
    resident: bool  # False: the state waits in the store between steps
    plan_cache_bytes: float
    number: int = 1  # it applies only to the state that the step before left,
    fresh: bool = True  # unless there is none: then start from nothing, or from `restore`,
    restore: tuple[str, np.ndarray] | None = None  # a checkpoint, and the positions to take
    receive: bool = False  # read the outboxes of the step before
    checkpoint: str | None = None  # save the state under this key
    phase: int = 0
    begin: bool = False  # start that phase
    action: Sweep | Split | Finish | None = None

    def after(self, action: Sweep | Split | Finish) -> "Step":
        """The step that follows, once this one has done ``action``."""
        later = replace(self, number=self.number + 1, receive=isinstance(action, Sweep))
        return replace(later, fresh=False, restore=None, begin=False)


def advance(scratch: Scratch, stage: MessagePassing, block: int, step: Step) -> Any:
    """The task: one step in one block. Returns a sweep's sums, or the totals at the finish."""
    held = scratch.cache().held(step.batch, block)
    with held.lock, losing(Loss.STATE):
        # A state that waits in the store may come from any worker.
        if not held.is_due(step.number, is_first=step.fresh or not step.resident):
            return held.reply
        return _BlockStep(scratch, stage, block, step).run(held)


class _BlockStep:
    def __init__(self, scratch: Scratch, stage: MessagePassing, block: int, step: Step) -> None:
        self.scratch, self.location, self.cache = scratch, scratch.location, scratch.cache()
        self.model, self.block, self.step = stage.model, block, step
        self.plan, self.routes = load_plan(scratch, block, step.plan_cache_bytes)

    def run(self, held: Held) -> Any:
        model, plan, step = self.model, self.plan, self.step
        state = self._starting_state(held)
        held.stamp, held.state = -1, None  # from here on the old state is being overwritten
        if step.receive and len(plan.receives.slots):
            self._receive(state["messages"])
        if step.checkpoint:
            write_record(self.location, f"{step.checkpoint}/{self.block}", state)
        if step.begin:
            state = model.begin(plan, step.phase, step.columns, state)
        match step.action:
            case Sweep(coefficients):
                held.reply = model.sweep(plan, step.phase, step.columns, state, coefficients)
                self._send(state["messages"])
                self._keep(held, step.batch, step.number, state)
                self._delete_spent_keys()
                return held.reply
            case Split(positions):
                for batch, own in positions.items():
                    self._keep(self.cache.held(batch, self.block), batch, 0, _take(state, own))
                return self.cache.close(step.batch, self.block)
            case Finish(groups):
                totals, local = model.outputs(plan, step.columns, state)
                for group, own in enumerate(groups):
                    record = {name: values[:, own] for name, values in local.items()}
                    key = self._key("local", group)
                    write_record(self.location, key, {**record, "reported": plan.reported})
                self.cache.close(step.batch, self.block)
                return totals

    def _starting_state(self, held: Held) -> Arrays:
        step = self.step
        if step.restore:
            checkpoint, positions = step.restore
            with losing(Loss.CHECKPOINT):
                return _take(read_record(self.location, f"{checkpoint}/{self.block}"), positions)
        if step.fresh or held.state is not None:
            return held.state or {}
        saved = read_record(self.location, self._key("state", step.number - 1))
        unshared = saved.pop("unshared", None)
        state = _take(saved, np.arange(len(step.columns)))
        if unshared is not None:
            kept = state["messages"]
            state["messages"] = aligned_zeros((len(unshared), *kept.shape[1:]), kept.dtype)
            state["messages"][unshared] = kept
        return state

    def _keep(self, held: Held, batch: int, number: int, state: Arrays) -> None:
        """Leave the state for the next step, in memory or in the store."""
        if self.step.resident:
            held.state = state
        else:
            if number > 0:  # the outboxes already hold what passes between blocks
                unshared = np.ones(len(state["messages"]), bool)
                unshared[self.plan.receives.slots] = False
                if not self.model.rereads_sent:
                    unshared[self.plan.sends.slots] = False
                state = {**state, "messages": state["messages"][unshared], "unshared": unshared}
            write_record(
                self.location, _key(self.scratch, batch, "state", number, self.block), state
            )
        held.stamp = number

    def _receive(self, messages: np.ndarray) -> None:
        (start, slots), batch, last = self.plan.receives, self.step.batch, self.step.number - 1

        def key_of(sender: int) -> str:
            return _key(self.scratch, batch, "outbox", last, sender)

        sizes = exchange.section_bytes(self.routes, messages)
        cached = self.cache.outboxes(batch, last)
        sections = exchange.read_sections(self.location, key_of, sizes, self.block, cached)
        for sender, section, stamp in sections:
            own = slots[start[sender] : start[sender + 1]]
            exchange.unpack_section(section, stamp, messages, own)

    def _send(self, messages: np.ndarray) -> None:
        if len(self.plan.sends.slots):
            key = self._key("outbox", self.step.number)
            self.location.put(key, exchange.pack_outbox(messages, self.plan.sends, key))

    def _delete_spent_keys(self) -> None:
        number, spent = self.step.number, []
        if number > 2 and len(self.plan.sends.slots):  # others may still be reading the last one
            spent.append(self._key("outbox", number - 2))
        if not self.step.resident:
            spent.append(self._key("state", number - 1))
        self.location.delete(*spent)

    def _key(self, what: str, number: int) -> str:
        return _key(self.scratch, self.step.batch, what, number, self.block)


def assemble_local(
    scratch: Scratch, stage: MessagePassing, batch: int, group: int, columns: np.ndarray
) -> None:
    """The task that joins the blocks' per-node outputs of some columns into the run's arrays."""
    cache, store = scratch.cache(), RunStore(scratch.location)
    selected = cache.once("selected", store.selected)
    assert selected is not None and stage.sizing is not None
    outputs = {
        name: np.empty((len(selected), len(columns), *output.shape), output.dtype)
        for name, output in stage.model.local_outputs.items()
    }
    reports = np.zeros(len(selected), np.int32)
    for block in range(stage.sizing.blocks):
        with losing(Loss.STATE):
            record = read_record(store.location, _key(scratch, batch, "local", group, block))
        positions = np.searchsorted(selected, record["reported"])
        reports[positions] += 1
        for name, values in outputs.items():
            values[positions] = record[name]
    if (reports != 1).any():
        raise AssertionError("every wanted node must be reported by exactly one block")
    store.write_local(outputs, columns, cache.once("rows", store.rows))


def _key(scratch: Scratch, batch: int, what: str, number: int, block: int) -> str:
    return scratch.key(f"{batch}/{what}-{number}-{block}")


def _take(state: Arrays, positions: np.ndarray) -> Arrays:
    """An aligned copy of some columns of a state."""
    taken = {}
    for name, array in state.items():
        taken[name] = aligned_zeros((*array.shape[:-1], len(positions)), array.dtype)
        np.take(array, positions, axis=-1, out=taken[name], mode="clip")
    return taken
