"""Plans in the store."""

import json

import numpy as np

from loopy_dist.engine.job import Job
from loopy_dist.engine.model import Links, Plan
from loopy_dist.storage.records import read_record, write_record

_OWN = "model/"


def save_plan(job: Job, index: int, plan: Plan) -> None:
    record = {
        **{_OWN + name: array for name, array in plan.arrays.items()},
        "send_start": plan.sends.start,
        "send_slots": plan.sends.slots,
        "receive_start": plan.receives.start,
        "receive_slots": plan.receives.slots,
        "reported": plan.reported,
        "facts": np.frombuffer(json.dumps(plan.facts).encode(), np.uint8),
    }
    write_record(job.location, job.key(f"plans/{index}"), record)


def load_plan(job: Job, index: int) -> Plan:
    record = read_record(job.location, job.key(f"plans/{index}"))
    return Plan(
        {name.removeprefix(_OWN): record[name] for name in record if name.startswith(_OWN)},
        Links(record["send_start"], record["send_slots"]),
        Links(record["receive_start"], record["receive_slots"]),
        record["reported"],
        json.loads(record["facts"].tobytes()),
    )


def save_routes(job: Job, counts: np.ndarray) -> None:
    write_record(job.location, job.key("plans/routes"), {"counts": counts})


def load_routes(job: Job) -> np.ndarray:
    """The number of messages from each block to each other."""
    return read_record(job.location, job.key("plans/routes"))["counts"]


def plan_bytes(plan: Plan) -> float:
    return sum(array.nbytes for array in (*plan.arrays.values(), *plan.sends, *plan.receives))
