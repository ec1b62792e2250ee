"""What an unfinished run keeps of its call, so that the store alone can resume it."""

import json
from typing import NamedTuple

from loopy_dist.engine.job import Job, RunOptions, Settings
from loopy_dist.engine.run_store import RunStore
from loopy_dist.errors import DamagedStoreError, InputError
from loopy_dist.graph.graph import Graph, open_graph, rows_of_graph, unweighted
from loopy_dist.graph.labels import decode_labels, encode_labels
from loopy_dist.graph.rows import CHUNK, MemoryRows, Statistics, StoredRows, store_rows
from loopy_dist.storage.arrays import write_array
from loopy_dist.storage.documents import is_vacant
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import Arrays, read_record, write_record

CALL = "call"  # its folder in scratch

_PREFIX = f"scratch/{CALL}/"


class Call(NamedTuple):
    graph: Graph
    arguments: Settings  # the job's, with its `other_arguments`
    options: RunOptions  # without the client, the store and the progress bar
    by_node: Arrays


def write_call(location: Location, job: Job) -> None:
    """A saved graph is noted by its address. Any other is copied, on the run's first start."""
    rows, options = rows_of_graph(job.graph), job.options
    call: Settings = {
        "arguments": job.other_arguments,
        "check": bool(options.check),
        "max_sweeps": options.max_sweeps and int(options.max_sweeps),
        "blocks": options.blocks and int(options.blocks),
    }
    if isinstance(rows, StoredRows):
        call["graph"] = rows.location.address
    else:
        labels, call["labels"] = encode_labels(job.graph.nodes)
        write_array(location, f"{_PREFIX}nodes", labels, (CHUNK,))
        if "labels" not in _read_json(location):
            store_rows(rows, location, _PREFIX)
    write_record(location, f"{_PREFIX}by-node", job.by_node)
    location.put(f"{_PREFIX}call.json", json.dumps(call).encode())


def read_call(location: Location) -> Call:
    store = RunStore(location)
    description, call = store.description(), _read_json(location)
    try:
        graph, by_node = (
            _graph(location, description, call),
            read_record(location, f"{_PREFIX}by-node"),
        )
    except (KeyError, DamagedStoreError):
        raise InputError(
            f"{location} has no usable copy of its job, as when an earlier release began it: "
            "repeat the command or call that did"
        ) from None
    rows = store.rows() if description["local"] else None
    local = bool(description["local"]) if rows is None else graph.nodes[rows]
    options = RunOptions(local, call["max_sweeps"], call["check"], blocks=call["blocks"])
    return Call(graph, description["arguments"] | call["arguments"], options, by_node)


def _read_json(location: Location) -> Settings:
    try:
        return dict(json.loads(bytes(location.get(f"{_PREFIX}call.json") or b"")))
    except (ValueError, TypeError):
        return {}


def _graph(location: Location, description: Settings, call: Settings) -> Graph:
    statistics = Statistics(**description["graph"])
    if "graph" not in call:
        copy, encoding = StoredRows(location, _PREFIX, statistics), call["labels"]
        return Graph(MemoryRows(copy.whole()), decode_labels(copy.read("nodes"), encoding))
    saved = Location.parse(call["graph"], location.options)
    if is_vacant(saved):
        raise InputError(
            f"the run's graph is no longer in {saved}: put it back, or repeat the command or "
            "call with its new place"
        )
    graph = open_graph(saved)
    is_same = rows_of_graph(graph).statistics.fingerprint == statistics.fingerprint
    return graph if is_same else unweighted(graph)  # the run will refuse any other difference
