"""A user's model as a model for the engine."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from loopy_dist.engine.model import (
    Block,
    Convergence,
    Facts,
    LocalOutput,
    Outputs,
    Plan,
    PlanningShuffle,
)
from loopy_dist.graph.rows import Statistics
from loopy_dist.models.calling import CheckedModel, Form
from loopy_dist.models.chunks import chunks_of, pack, unpack, whole_neighborhoods
from loopy_dist.models.convergence import MOVED, SIZE, has_converged
from loopy_dist.models.model import Model
from loopy_dist.models.result import LOCAL, MEAN
from loopy_dist.models.sweep import chunk_edges, observe, start_messages, sweep
from loopy_dist.neighborhoods import planning
from loopy_dist.storage.records import Arrays
from loopy_dist.user_code.shipping import Shipment


@dataclass(frozen=True)
class UserBlockModel:
    model: Model | Shipment  # a shipment if the workers are other processes
    message: Form
    observables: Mapping[str, Form]
    grid: np.ndarray
    r: int
    cap: int | None
    tol: float
    damping: float
    statistics: Statistics
    is_parallel: bool  # whether the model starts numba's own threads

    phases: ClassVar = 1
    rereads_sent: ClassVar = True  # to measure the step, and to damp it

    @property
    def local_outputs(self) -> Mapping[str, LocalOutput]:
        return {LOCAL + name: LocalOutput(form.dtype) for name, form in self.observables.items()}

    def plan(self, shuffle: PlanningShuffle) -> None:
        shuffle(partial(planning.request_messages, self.r, self.cap))
        shuffle(partial(_plan_block, chunk_edges(self.message)))

    def begin(self, plan: Plan, phase: int, columns: np.ndarray, state: Arrays) -> Arrays:
        slots = int(plan.arrays["slots"])
        return {"messages": start_messages(self._checked(), self.grid[columns], slots)}

    def sweep(
        self,
        plan: Plan,
        phase: int,
        columns: np.ndarray,
        state: Arrays,
        coefficients: np.ndarray | None,
    ) -> np.ndarray:
        """A converged column is left as it is, so its result does not depend on its batch."""
        moving = np.flatnonzero(np.ones(len(columns)) if coefficients is None else coefficients[0])
        chunks, x = unpack("update", plan.arrays), self.grid[columns]
        return sweep(self._checked(), chunks, x, state["messages"], moving, self.damping)

    def judge(
        self, phase: int, columns: np.ndarray, history: np.ndarray, facts: Facts
    ) -> Convergence:
        converged = has_converged(history, self.tol)
        residual = history[-1, MOVED] / history[-1, SIZE].clip(1e-300)
        return Convergence(converged, coefficients=~converged[None], residual=residual)

    def outputs(self, plan: Plan, columns: np.ndarray, state: Arrays) -> Outputs:
        chunks, wanted = unpack("observe", plan.arrays), plan.arrays["wanted"]
        found = observe(self._checked(), chunks, self.grid[columns], state["messages"], len(wanted))
        return Outputs(
            {MEAN + name: values.sum(axis=0) for name, values in found.items()},
            {LOCAL + name: values[wanted] for name, values in found.items()},
        )

    def conclude(self, columns: np.ndarray, totals: Arrays, facts: Facts) -> Arrays:
        means = {name: total / self.statistics.nodes for name, total in totals.items()}
        return means | {"exact": np.full(len(columns), planning.is_exact(facts, self.statistics))}

    def _checked(self) -> CheckedModel:
        model = self.model.unpacked() if isinstance(self.model, Shipment) else self.model
        return CheckedModel(model, self.message, self.observables, self.is_parallel)


def _plan_block(
    most_edges: int, block: Block, kept: Arrays, received: Mapping[int, Arrays]
) -> Plan:
    layout, slots, sends, receives, facts = planning.lay_out(block, kept, received)
    wanted = block.wanted(layout.nodes)
    arrays = {
        **pack("update", chunks_of(layout, most_edges)),
        **pack("observe", chunks_of(whole_neighborhoods(layout), most_edges)),
        "wanted": wanted,
        "slots": np.array(slots),
    }
    return Plan(arrays, sends, receives, layout.nodes[wanted], facts)
