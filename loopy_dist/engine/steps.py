"""The workers' side of message passing on blocks.

A *step* is a sweep, a split or the finish of a batch. One task does it for all the blocks of a
thread. The blocks are *resident* if their states stay in the workers' memory between steps.
Otherwise they take turns, and their states wait in the store.

The driver may let a task go on to further sweeps. Before each it waits for its neighbors' messages.
If those are overdue it returns the sweeps that it has done, so no task can hang on another.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from math import inf
from typing import Any, NamedTuple

import numpy as np

from loopy_dist.compiled.arrays import read_only
from loopy_dist.compiled.lanes import aligned_zeros
from loopy_dist.engine import exchange
from loopy_dist.engine.large_records import read_large_record, write_large_record
from loopy_dist.engine.model import Links, Plan
from loopy_dist.engine.planning import Workload, load_plan, load_routes
from loopy_dist.engine.run_store import RunStore
from loopy_dist.engine.scratch import Held, Scratch
from loopy_dist.engine.workers import raise_if_stopped, stopped_by
from loopy_dist.errors import Loss, Lost, losing
from loopy_dist.storage.records import Arrays, read_record, write_record


class Sweep(NamedTuple):
    """Update all messages, up to so many ``times``."""

    coefficients: np.ndarray | None
    times: int = 1
    patience: float = 0  # the seconds for which a later sweep waits for its neighbors' messages


class Split(NamedTuple):
    """Divide the batch into new ones."""

    positions: dict[int, np.ndarray]  # of the columns that go to each new batch


class Finish(NamedTuple):
    """Compute the outputs, and end the batch."""

    groups: list[np.ndarray]  # positions of the columns whose per-node outputs share a record


@dataclass(frozen=True)
class Step:
    """What all blocks of a batch do next, in the order of these fields."""

    batch: int
    columns: np.ndarray
    hosts: np.ndarray  # by block: a number for its worker
    resident: bool
    plan_cache_bytes: float
    number: int = 1  # the step applies only to the state that the step before it left
    fresh: bool = True  # there is no such state yet
    restore: tuple[str, np.ndarray] | None = None  # start from these positions of a checkpoint
    receive: bool = False  # read the outboxes of the step before
    checkpoint: str = ""  # save the state under this key
    phase: int = 0
    begin: bool = False  # start that phase
    action: Sweep | Split | Finish | None = None

    def after(self, action: Sweep | Split | Finish) -> "Step":
        """The step that follows, once this one has done ``action``."""
        later = replace(self, number=self.number + 1, receive=isinstance(action, Sweep))
        return replace(later, fresh=False, restore=None, checkpoint="", begin=False)


def advance(scratch: Scratch, workload: Workload, blocks: range, step: Step) -> list[Any]:
    """The task: a step in some blocks, and any further sweeps.

    For each step that it has taken, it returns each block's sums, or its totals at the finish.
    """

    def open_batch() -> Held:  # which raises once the driver has given the batch up
        return scratch.cache().held(step.batch, blocks[0])

    held = open_batch()
    with held.lock, losing(Loss.STATE), stopped_by(open_batch):
        # States that wait in the store may come from any worker.
        if held.is_due(step.number, is_first=step.fresh or not step.resident):
            kept = held.state or _Kept()
            held.stamp, held.further, held.state = -1, 0, None  # it is being overwritten
            held.blocks = blocks
            held.reply = _take_steps(partial(_BlockStep, scratch, workload, blocks, kept), step)
            held.stamp, held.further, held.state = step.number, len(held.reply) - 1, kept
        return held.reply


def _take_steps(in_blocks: Callable[[Step, float], "_BlockStep"], step: Step) -> list[Any]:
    """Take a step, and then further sweeps for as long as their messages come in time."""
    replies, action = [in_blocks(step, 0).run()], step.action
    with suppress(exchange.Overdue):
        while isinstance(action, Sweep) and len(replies) < action.times:
            raise_if_stopped()
            step = step.after(action)
            replies.append(in_blocks(step, action.patience).run())
    return replies


@dataclass
class _Kept:
    """What a task leaves in memory for the next step."""

    states: dict[int, Arrays] = field(default_factory=dict)  # of its resident blocks
    receives: dict[int, Links] = field(default_factory=dict)  # so that no plan is loaded for them


class _BlockStep:
    """One step in the blocks of one task.

    A message takes the shortest of three ways, which sender and receiver can both tell from the
    step. To a resident block of the same task it is copied directly. For a resident block on the
    same worker it is left in memory. To any other it goes through the store.

    With no ``patience`` all messages must be there already. Otherwise they are awaited, and if they
    are `Overdue` the step can still be taken later.
    """

    def __init__(
        self,
        scratch: Scratch,
        workload: Workload,
        blocks: range,
        kept: _Kept,
        step: Step,
        patience: float,
    ) -> None:
        self.scratch, self.location, self.cache = scratch, scratch.location, scratch.cache()
        self.model, self.blocks, self.step, self.kept = workload.model, blocks, step, kept
        self.workload, self.patience = workload, patience
        self.is_near = step.resident & (step.hosts == step.hosts[blocks[0]])
        self._key = partial(_key, scratch, step.batch)
        self._incoming: Iterator[exchange.Sections] | None = None
        self._plans: dict[int, Plan] = {}  # only the last that was used
        self._delayed: list[tuple[np.ndarray, np.ndarray, int, int]] = []
        self._spent: list[str] = []  # keys to delete after the sweep
        self._received: list[tuple[int, int, int]] = []  # the same, of outboxes in memory

    def run(self) -> list[Any]:
        """Take the step, and return each block's reply."""
        replies: list[Any] = []
        match self.step.action:
            case Sweep(coefficients):
                return self._sweep_all(coefficients)
            case Split(positions):
                self._split(positions)
            case Finish(groups):
                replies = [self._finish(groups, block) for block in self.blocks]
        self.cache.close(self.step.batch, self.blocks[0])
        return replies

    def _prepared(self, block: int) -> Arrays:
        """A block's state once it has received its messages, been saved and begun any new phase."""
        step, state = self.step, self._starting_state(block)
        if step.resident and block not in self.kept.receives:
            self.kept.receives[block] = Links(*map(self._lasting, self._plan_of(block).receives))
        if step.receive and len(step.hosts) > 1:
            self._receive(block, state["messages"])
        if step.checkpoint:
            write_large_record(self.location, f"{step.checkpoint}/{block}", state)
        if step.begin:
            state = self.model.begin(self._plan_of(block), step.phase, step.columns, state)
        return state

    def _starting_state(self, block: int) -> Arrays:
        step = self.step
        if step.restore:
            checkpoint, positions = step.restore
            with losing(Loss.CHECKPOINT):
                return _take(read_large_record(self.location, f"{checkpoint}/{block}"), positions)
        if step.fresh:
            return {}
        if step.resident:
            return self.kept.states[block]
        saved = read_record(self.location, self._key("state", step.number - 1, block))
        if (unshared := saved.pop("unshared", None)) is not None:
            packed = saved["messages"]
            saved["messages"] = aligned_zeros((len(unshared), *packed.shape[1:]), packed.dtype)
            exchange.copy_messages(packed, None, saved["messages"], _slots(unshared))
        return _take(saved, np.arange(len(step.columns)))

    def _sweep_all(self, coefficients: np.ndarray | None) -> list[np.ndarray]:
        state_of: Callable[[int], Arrays] = self._prepared
        states = self.kept.states
        if self.step.resident:
            for block in self.blocks:  # all must be ready for the first one's messages
                states[block] = self._prepared(block)
            for name in self._received:
                self.cache.outboxes(self.step.batch).pop(name, None)
            state_of = states.__getitem__
        replies = [self._sweep(coefficients, block, state_of(block)) for block in self.blocks]
        for delayed in self._delayed:
            self._deliver(*delayed)
        self.location.delete(*self._spent)
        return replies

    def _sweep(self, coefficients: np.ndarray | None, block: int, state: Arrays) -> np.ndarray:
        model, step, plan = self.model, self.step, self._plan_of(block)
        if not model.rereads_sent:
            shape = len(plan.sends.slots), *state["messages"].shape[1:]
            state["sent"] = self.cache.buffer("sent", shape, state["messages"].dtype)
        sums = model.sweep(plan, step.phase, step.columns, state, coefficients)
        self._send(block, state.pop("sent", state["messages"]), plan.sends)
        if not step.resident:
            unshared = state["unshared"] = np.ones(len(state["messages"]), bool)
            unshared[plan.receives.slots] = False  # the outboxes will bring those
            state["messages"] = _packed(state["messages"], _slots(unshared))
            write_record(self.location, self._key("state", step.number, block), state)
            self._spent.append(self._key("state", step.number - 1, block))
        return sums

    def _split(self, positions: dict[int, np.ndarray]) -> None:
        new_batches = {batch: _Kept(receives=self.kept.receives) for batch in positions}
        for block in self.blocks:
            state = self._prepared(block)
            for batch, own in positions.items():
                if self.step.resident:
                    new_batches[batch].states[block] = _take(state, own)
                else:
                    key = _key(self.scratch, batch, "state", 0, block)
                    write_record(self.location, key, _take(state, own))
            state.clear()  # to make room for the next block's copy
        for batch, kept in new_batches.items():
            held = self.cache.held(batch, self.blocks[0])
            held.stamp, held.state, held.blocks = 0, kept, self.blocks

    def _finish(self, groups: list[np.ndarray], block: int) -> Arrays:
        state, plan = self._prepared(block), self._plan_of(block)
        totals, local = self.model.outputs(plan, self.step.columns, state)
        for group, own in enumerate(groups):
            record = {name: values[:, own] for name, values in local.items()}
            key = self._key("local", group, block)
            write_record(self.location, key, {**record, "reported": plan.reported})
        return totals

    def _send(self, block: int, messages: np.ndarray, sends: Links) -> None:
        step, receivers = self.step, np.flatnonzero(np.diff(sends.start))
        for receiver in receivers[self.is_near[receivers]].tolist():
            slots = sends.of(receiver)
            if receiver not in self.blocks:
                left = self.cache.outboxes(step.batch)
                left[step.number, block, receiver] = read_only(_packed(messages, slots))
            elif receiver > block and self.model.rereads_sent:  # it needs the old ones first
                self._delayed.append((messages, self._lasting(slots), block, receiver))
            else:
                self._deliver(messages, slots, block, receiver)
        if len(far := receivers[~self.is_near[receivers]]):
            key = self._key("outbox", step.number, block)
            # Blocks that take turns are still reading from the other buffer.
            buffer = exchange.SECTIONS if step.resident else "outbox"
            exchange.write_outbox(self.scratch, key, messages, sends, far, buffer)
            # Others may still be reading the last one. They have read the one before: either the
            # driver has seen their sweep end, or this block has received what they sent in it.
            if step.number > 2:
                self._spent.append(self._key("outbox", step.number - 2, block))

    def _deliver(self, messages: np.ndarray, slots: np.ndarray, sender: int, receiver: int) -> None:
        target, links = self.kept.states[receiver]["messages"], self.kept.receives[receiver]
        exchange.copy_messages(messages, slots, target, links.of(sender))

    def _receive(self, block: int, messages: np.ndarray) -> None:
        """Fill in the messages that were not copied directly. Blocks must call it in order."""
        last = self.step.number - 1
        links = self.kept.receives.get(block) or self._plan_of(block).receives
        if self._incoming is None:
            key_of, starts = partial(self._key, "outbox", last), self._section_starts(messages)
            self._incoming = exchange.read_outboxes(
                self.scratch, key_of, starts, self.blocks[0], self.patience
            )
        for sender, section in next(self._incoming):
            packed = np.frombuffer(section, messages.dtype)
            exchange.copy_messages(packed, None, messages, links.of(sender))
        for sender in np.flatnonzero(self.is_near & (np.diff(links.start) > 0)).tolist():
            if sender not in self.blocks:
                packed = self._left_in_memory((last, sender, block))
                exchange.copy_messages(packed, None, messages, links.of(sender))

    def _left_in_memory(self, name: tuple[int, int, int]) -> np.ndarray:
        """The messages from another task on this worker, by their step, sender and receiver."""
        outboxes, waiting = self.cache.outboxes(self.step.batch), exchange.pauses(self.patience)
        while name not in outboxes:
            if not self.patience:
                raise Lost("a worker lost its state")
            next(waiting)
        self._received.append(name)
        return outboxes[name]

    def _section_starts(self, messages: np.ndarray) -> np.ndarray:
        """Where this task's sections lie in the outboxes."""
        hosts, last = self.step.hosts, self.blocks.stop
        is_far = (hosts[:, None] != hosts[:last]) | (not self.step.resident)
        counts = load_routes(self.scratch, self.workload)[:, :last] * is_far
        starts = exchange.section_starts(exchange.section_bytes(counts, messages))
        return starts[:, self.blocks.start :]

    def _plan_of(self, block: int) -> Plan:
        if block not in self._plans:
            self._plans.clear()  # to make room
            room = self.step.plan_cache_bytes
            self._plans[block] = load_plan(self.scratch, self.workload, block, room)
        return self._plans[block]

    def _lasting(self, array: np.ndarray) -> np.ndarray:
        """An array of a plan, copied unless all plans are kept: a view would hold the whole one."""
        return array if self.step.plan_cache_bytes == inf else read_only(array.copy())


def assemble_local(
    scratch: Scratch, workload: Workload, batch: int, group: int, columns: np.ndarray
) -> None:
    """The task that joins the blocks' per-node outputs of some columns into the run's arrays."""
    store = scratch.cache().once("store", partial(RunStore, scratch.location))
    selected: Any = store.selected
    blocks = range(workload.sizing.blocks)

    def read(block: int) -> Arrays:
        with losing(Loss.STATE):
            return read_record(store.location, _key(scratch, batch, "local", group, block))

    wanted = selected
    if workload.edge_rows:
        wanted = np.sort(np.concatenate([read(block)["reported"].copy() for block in blocks]))
    outputs = {
        name: np.empty((len(wanted), len(columns), *output.shape), output.dtype)
        for name, output in workload.model.local_outputs.items()
    }
    reports = np.zeros(len(wanted), np.int32)
    for record in map(read, blocks):
        positions = np.searchsorted(wanted, record["reported"])
        reports[positions] += 1
        for name, values in outputs.items():
            values[positions] = record[name]
    if (reports != 1).any() or len(wanted) != len(selected) + workload.edge_rows:
        raise AssertionError("every wanted node and edge must be reported by exactly one block")
    store.write_local(outputs, columns, workload.name)


def _key(scratch: Scratch, batch: int, what: str, number: int, block: int) -> str:
    return scratch.key(f"{batch}/{what}-{number}-{block}")


def _slots(mask: np.ndarray) -> np.ndarray:
    return read_only(np.flatnonzero(mask), np.uint32)


def _packed(messages: np.ndarray, slots: np.ndarray) -> np.ndarray:
    packed = np.empty((len(slots), *messages.shape[1:]), messages.dtype)
    exchange.copy_messages(messages, slots, packed, None)
    return packed


def _take(state: Arrays, positions: np.ndarray) -> Arrays:
    """Some ascending columns of a state, aligned and writable. All of them may need no copy."""
    taken = dict(state)
    for name, array in state.items():
        if not (array.flags.writeable and len(positions) == array.shape[-1]):
            taken[name] = aligned_zeros((*array.shape[:-1], len(positions)), array.dtype)
            np.take(array, positions, axis=-1, out=taken[name], mode="clip")
    return taken
