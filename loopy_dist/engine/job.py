"""A job: the checked call of a public function, and the program that the driver runs for it.

Each kind of job is a subclass of `Request`. Its `prepare` runs in the caller, where it may look
at the graph, choose a method and forecast the costs. It returns a `Program`, whose function then
runs on the driver, which holds no graph.
"""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any, ClassVar

from loopy_dist import migration
from loopy_dist.engine.model import Cost
from loopy_dist.engine.progress import Progress
from loopy_dist.engine.run_store import RunStore, Settings
from loopy_dist.engine.site import RunOptions, Site
from loopy_dist.engine.stage import Layout, Stage
from loopy_dist.engine.status import read_status
from loopy_dist.errors import DamagedStoreError, InputError
from loopy_dist.graph.graph import Graph, open_graph, rows_of_graph, unweighted
from loopy_dist.graph.labels import decode_labels, encode_labels
from loopy_dist.graph.matrices import Matrix
from loopy_dist.graph.rows import CHUNK, MemoryRows, Statistics, StoredRows, store_rows
from loopy_dist.graph.selection import Selection
from loopy_dist.storage.arrays import write_array
from loopy_dist.storage.documents import is_vacant
from loopy_dist.storage.location import Location
from loopy_dist.storage.records import Arrays, read_record, write_record
from loopy_dist.validation import optional_whole_number

DEFAULT_MAX_SWEEPS = 1000
CALL = "call"  # the folder in scratch/ that keeps an unfinished run's call

_CALL_PREFIX = f"scratch/{CALL}/"


@dataclass(frozen=True, kw_only=True)
class Request(ABC):
    """The arguments that decide a job's answer, checked, as JSON values.

    They are stored as they are. With the graph and the selected nodes they identify the job, so a
    call with the same request resumes a stored run.
    """

    kind: ClassVar[str]  # the key in `loopy_dist.kinds.KINDS`

    @classmethod
    def from_call(cls, call: Mapping[str, Any]) -> "Job":
        """Check all the arguments of the public function, given by name."""
        raise NotImplementedError

    @abstractmethod
    def prepare(self, job: "Job", start: "Start") -> "Program":
        """Make the open choices, unless ``start.settings`` has them, and list the stages."""

    @property
    def arguments(self) -> Settings:
        """The fields, without those that are None."""
        values = {one.name: getattr(self, one.name) for one in fields(self)}
        return {name: value for name, value in values.items() if value is not None}


@dataclass(frozen=True)
class Job:
    """A checked call of a public function. It stays in the caller."""

    request: Request
    graph: Graph
    options: RunOptions
    by_node: Arrays = field(default_factory=dict)  # the request must have a digest of these
    other_arguments: Settings = field(default_factory=dict)  # that may differ on resume
    code: Any = None  # the user's model or callable, of which the request has a fingerprint


def run_in_order(driver: Any, **stages: Stage | None) -> None:
    """The program of a job that decides nothing on the way."""
    for stage in filter(None, stages.values()):
        driver.run(stage)


@dataclass(frozen=True)
class Program:
    """What the driver is to do: it calls ``compute(driver, **stages)``."""

    # The arguments with every choice made, among them "method" and "points", the grid's length.
    # They are stored when the run begins.
    settings: Settings
    matrix: Matrix
    # All stages that may run, in their order, so that the job can be sized or refused before any
    # work. A stage that is not needed may be None.
    stages: Mapping[str, Stage | None] = field(default_factory=dict)
    compute: Callable[..., Any] = run_in_order
    by_node: Arrays = field(default_factory=dict)  # for the tasks, beside the job's
    # In words, where the settings' "method" does not say enough. A driver is given it only if it
    # has not been announced yet.
    method: str = ""


class Start:
    """The situation in which a job starts: its workers, and what its store has already."""

    def __init__(self, job: Job, site: Site) -> None:
        self.site, self.store = site, RunStore(site.location)
        self.blocks = optional_whole_number("blocks", job.options.blocks, 1)
        max_sweeps = optional_whole_number("max_sweeps", job.options.max_sweeps, 1)
        self.max_sweeps = max_sweeps or DEFAULT_MAX_SWEEPS
        self.selection = Selection.of(job.graph, job.options.local)
        self.selected = self.selection.selected if self.selection else None  # ascending rows
        identity = {
            "kind": job.request.kind,
            "graph": asdict(rows_of_graph(job.graph).statistics),
            "local": self.selection and self.selection.identity(),
            "arguments": job.request.arguments,
        }
        self.identity = json.loads(json.dumps(identity))

    @property
    def settings(self) -> Settings | None:
        """The settings of the stored run, or None if it is new. Any other job's run is refused."""
        return self.store.settings_of(self.identity)

    @property
    def state(self) -> str:
        """The stored run's state, such as "running" or "finished"."""
        return read_status(self.site.location)["state"]

    def fits(self, need: Layout | Cost) -> bool:
        """Whether the workers have the memory for a layout, or for blocks of this cost."""
        return self.site.capacity().fits(need, self.blocks)

    def results_of(self, stage: str) -> Arrays | None:
        """A stage's stored results, or None if it has work left."""
        return Progress(self.store, stage, 0, self.max_sweeps).results

    def has_begun(self, stage: str) -> bool:
        """Whether a stage has stored any results, even damaged ones."""
        return self.store.has(stage)

    def finished_without(self, stage: str) -> bool:
        """Whether the run has finished and left this stage out."""
        return self.state == "finished" and not self.has_begun(stage)


def save_call(location: Location, job: Job) -> None:
    """Store the rest of the call beside the request, so that `resume` needs only the store.

    A saved graph is noted by its address. Any other is copied, when the run first starts.
    """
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
        write_array(location, f"{_CALL_PREFIX}nodes", labels, (CHUNK,))
        if "labels" not in _read_call(location):
            store_rows(rows, location, _CALL_PREFIX)
    write_record(location, f"{_CALL_PREFIX}by-node", job.by_node)
    location.put(f"{_CALL_PREFIX}call.json", json.dumps(call).encode())


def stored_job(location: Location, request_type: type[Request]) -> Job:
    """The job of an unfinished run. Its options lack the client, the store and the progress bar."""
    store = RunStore(location)
    description, call = store.description(), _read_call(location)
    try:
        graph = _stored_graph(location, Statistics(**description["graph"]), call)
        by_node = read_record(location, f"{_CALL_PREFIX}by-node")
    except (KeyError, DamagedStoreError):
        raise InputError(
            f"{location} has no usable copy of its job, as when an earlier release began it: "
            "repeat the command or call that did"
        ) from None
    arguments = description["arguments"]
    if unknown := arguments.keys() - {one.name for one in fields(request_type)}:
        raise InputError(f"the job in {location} has an unknown argument, {min(unknown)!r}")
    rows = store.rows if description["local"] else None
    local = bool(description["local"]) if rows is None else graph.nodes[rows]
    options = RunOptions(local, call["max_sweeps"], call["check"], blocks=call["blocks"])
    others = migration.other_arguments(call["arguments"])
    return Job(request_type(**arguments), graph, options, by_node, others)


def _read_call(location: Location) -> Settings:
    """The stored call, or nothing if it is missing or damaged."""
    try:
        return dict(json.loads(bytes(location.get(f"{_CALL_PREFIX}call.json") or b"")))
    except (ValueError, TypeError):
        return {}


def _stored_graph(location: Location, statistics: Statistics, call: Settings) -> Graph:
    if "graph" not in call:
        copy, encoding = StoredRows(location, _CALL_PREFIX, statistics), call["labels"]
        return Graph(MemoryRows(copy.whole()), decode_labels(copy.read("nodes"), encoding))
    saved = Location.parse(call["graph"], location.options)
    if is_vacant(saved):
        raise InputError(
            f"the run's graph is no longer in {saved}: put it back, or repeat the command or "
            "call with its new place"
        )
    graph = open_graph(saved)
    if rows_of_graph(graph).statistics.fingerprint == statistics.fingerprint:
        return graph
    return unweighted(graph)  # the job ignored the weights; the run refuses any other difference
