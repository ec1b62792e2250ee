"""The task: one step of one batch in one block. It may run twice, or late."""

from typing import Any

import numpy as np

from loopy_dist.compiled.lanes import aligned_zeros
from loopy_dist.engine import exchange
from loopy_dist.engine.cache import Held, RunCache, cache_of
from loopy_dist.engine.job import Finish, Job, Lost, Order, Split, Sweep, checkpoint_key
from loopy_dist.engine.model import Plan
from loopy_dist.engine.plans import load_plan, load_routes, plan_bytes
from loopy_dist.errors import DamagedStoreError
from loopy_dist.storage.records import Arrays, read_record, write_record


class _DamagedCheckpoint(Exception):
    pass


def advance(job: Job, block: int, order: Order) -> Any:
    """Returns a sweep's sums, None for a split, the totals at the finish, or `Lost`."""
    cache = cache_of(job.token)
    held = cache and cache.held(order.batch, block)
    if not cache or not held:
        return Lost("the batch has ended")
    with held.lock:
        if held.step >= order.step:
            return held.reply if held.step == order.step else Lost("the step has passed")
        if order.resident and not order.fresh and held.step != order.step - 1:
            return Lost("a worker lost its state")
        try:
            plan = cache.plan(
                block, lambda: load_plan(job, block), plan_bytes, order.plan_cache_bytes
            )
            routes = cache.once("routes", lambda: load_routes(job))
        except DamagedStoreError as error:
            return Lost(str(error), plan=True)
        try:
            return _Step(job, block, order, plan, routes, cache).run(held)
        except _DamagedCheckpoint as error:
            return Lost(str(error), checkpoint=True)
        except DamagedStoreError as error:
            return Lost(str(error))


class _Step:
    def __init__(
        self, job: Job, block: int, order: Order, plan: Plan, routes: np.ndarray, cache: RunCache
    ) -> None:
        self.job, self.block, self.order = job, block, order
        self.plan, self.routes, self.cache = plan, routes, cache

    def run(self, held: Held) -> Any:
        job, order = self.job, self.order
        state = self._starting_state(held)
        held.step, held.state = -1, None  # from here on the old state is being overwritten
        if order.receive:
            self._receive(state["messages"])
        if order.checkpoint:
            write_record(job.location, checkpoint_key(order.checkpoint, self.block), state)
        if order.begin:
            state = job.model.begin(self.plan, order.phase, order.points, state)
        match order.action:
            case Sweep(coefficients):
                sums = job.model.sweep(self.plan, order.phase, order.points, state, coefficients)
                self._send(state["messages"])
                self._keep(held, order.batch, order.step, state)
                self._delete_spent_keys()
                held.reply = sums
                return sums
            case Split(columns):
                for batch, own in columns.items():
                    if child := self.cache.held(batch, self.block):
                        self._keep(child, batch, 0, _take_columns(state, own))
                self.cache.close(order.batch, self.block)
                return None
            case Finish(groups):
                totals = self._write_outputs(state, groups)
                self.cache.close(order.batch, self.block)
                return totals

    def _starting_state(self, held: Held) -> Arrays:
        order = self.order
        if order.restore:
            name, columns = order.restore
            try:
                saved = read_record(self.job.location, checkpoint_key(name, self.block))
            except DamagedStoreError as error:
                raise _DamagedCheckpoint(str(error)) from None
            return _take_columns(saved, columns)
        if order.fresh:
            return {}
        if held.state is not None:
            return held.state
        saved = read_record(self.job.location, self._key("state", order.step - 1, self.block))
        unshared = saved.pop("unshared", None)
        state = _take_columns(saved, np.arange(len(order.points)))
        if unshared is not None:
            kept = state["messages"]
            state["messages"] = aligned_zeros((len(unshared), *kept.shape[1:]))
            state["messages"][unshared] = kept
        return state

    def _keep(self, held: Held, batch: int, step: int, state: Arrays) -> None:
        if self.order.resident:
            held.state = state
        else:
            if step > 0:  # the outboxes already hold what passes between blocks
                unshared = np.ones(len(state["messages"]), bool)
                unshared[self.plan.receives.slots] = False
                if not self.job.model.rereads_sent:
                    unshared[self.plan.sends.slots] = False
                state = {**state, "messages": state["messages"][unshared], "unshared": unshared}
            write_record(self.job.location, self._key("state", step, self.block, batch), state)
        held.step = step

    def _receive(self, messages: np.ndarray) -> None:
        receives, step = self.plan.receives, self.order.step - 1
        if not len(receives.slots):
            return

        def key_of(sender: int) -> str:
            return self._key("outbox", step, sender)

        spans = exchange.Spans.of(exchange.section_bytes(self.routes, messages), self.block)
        whole = self.cache.outboxes(self.order.batch, step)
        for sender, section in exchange.read_sections(self.job.location, key_of, spans, whole):
            slots = receives.slots[receives.start[sender] : receives.start[sender + 1]]
            stamp = exchange.section_stamp(key_of(sender), self.block)
            exchange.unpack_section(section, stamp, messages, slots)

    def _send(self, messages: np.ndarray) -> None:
        if len(self.plan.sends.slots):
            key = self._key("outbox", self.order.step, self.block)
            self.job.location.put(key, exchange.pack_outbox(messages, self.plan.sends, key))

    def _delete_spent_keys(self) -> None:
        step, spent = self.order.step, []
        if step > 2 and len(self.plan.sends.slots):  # other blocks may still be reading step − 1
            spent.append(self._key("outbox", step - 2, self.block))
        if not self.order.resident:
            spent.append(self._key("state", step - 1, self.block))
        self.job.location.delete(*spent)

    def _write_outputs(self, state: Arrays, groups: list[np.ndarray]) -> Arrays:
        totals, local = self.job.model.outputs(self.plan, self.order.points, state)
        for group, columns in enumerate(groups):
            record = {name: values[:, columns] for name, values in local.items()}
            key = local_key(self.job, self.order.batch, group, self.block)
            write_record(self.job.location, key, {**record, "reported": self.plan.reported})
        return totals

    def _key(self, what: str, step: int, block: int, batch: int | None = None) -> str:
        return self.job.key(f"{self.order.batch if batch is None else batch}/{what}-{step}-{block}")


def local_key(job: Job, batch: int, group: int, block: int) -> str:
    return job.key(f"{batch}/local-{group}-{block}")


def _take_columns(state: Arrays, columns: np.ndarray) -> Arrays:
    taken = {}
    for name, array in state.items():
        taken[name] = aligned_zeros((*array.shape[:-1], len(columns)))
        np.take(array, columns, axis=-1, out=taken[name], mode="clip")
    return taken
