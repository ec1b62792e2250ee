"""The task that turns the blocks' per-node outputs into the run's arrays."""

import numpy as np

from loopy_dist.engine.block_task import local_key
from loopy_dist.engine.cache import cache_of
from loopy_dist.engine.job import Job, Lost
from loopy_dist.engine.run_store import RunStore
from loopy_dist.errors import DamagedStoreError
from loopy_dist.storage.records import read_record


def assemble_local(job: Job, batch: int, group: int, points: np.ndarray) -> Lost | None:
    cache = cache_of(job.token)
    if cache is None:
        return Lost("the run has ended")
    store = RunStore(job.location)
    selected = cache.once("selected", lambda: store.selected(job.matrix.size))
    outputs = {
        name: np.empty((len(selected), len(points), *output.shape), output.dtype)
        for name, output in job.model.local_outputs.items()
    }
    reports = np.zeros(len(selected), np.int32)
    for block in range(job.blocks):
        try:
            record = read_record(job.location, local_key(job, batch, group, block))
        except DamagedStoreError as error:
            return Lost(str(error))
        positions = np.searchsorted(selected, record["reported"])
        reports[positions] += 1
        for name, values in outputs.items():
            values[positions] = record[name]
    if (reports != 1).any():
        raise AssertionError("every wanted node must be reported by exactly one block")
    store.write_local(outputs, points, cache.once("rows", store.rows))
    return None
