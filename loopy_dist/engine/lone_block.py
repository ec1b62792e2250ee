"""A model's sweeps on a lone block, all within one task. That spares each of them its barrier."""

import numpy as np

from loopy_dist.engine.model import BlockModel, Plan
from loopy_dist.engine.workers import raise_if_stopped
from loopy_dist.storage.records import Arrays


def solve_alone(model: BlockModel, plan: Plan, columns: np.ndarray) -> Arrays:
    """Sweep a model of one phase until all columns have converged, and return its results.

    Its per-node outputs are among them, by ascending row.
    """
    state = model.begin(plan, 0, columns, {})
    sums = model.sweep(plan, 0, columns, state, None)
    history, sweeps = sums[None], 1
    while not (status := model.judge(0, columns, history[:sweeps], plan.facts)).converged.all():
        raise_if_stopped()
        if sweeps == len(history):
            history = np.concatenate([history, np.empty_like(history)])
        history[sweeps] = model.sweep(plan, 0, columns, state, status.coefficients)
        sweeps += 1
    totals, local = model.outputs(plan, columns, state)
    totals["history"] = np.moveaxis(history[:sweeps], -1, 0)
    results = model.conclude(columns, totals, plan.facts)
    return results | {name: values[np.argsort(plan.reported)] for name, values in local.items()}
