"""`percolation_threshold`, the public function."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopy_dist.bond_percolation.arguments import NetworkRequest, read_network
from loopy_dist.bond_percolation.chances import LEFT_OUT
from loopy_dist.bond_percolation.choice import choose_method, method_arguments
from loopy_dist.bond_percolation.components import Components, find_components
from loopy_dist.bond_percolation.stability import stability_work
from loopy_dist.bond_percolation.structure import structure_fingerprint
from loopy_dist.bond_percolation.transition import peak_work
from loopy_dist.engine.job import Job, Program, Start
from loopy_dist.engine.launch import execute
from loopy_dist.engine.outcome import Outcome
from loopy_dist.engine.site import RunOptions
from loopy_dist.engine.stage import POINTS
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import Matrix
from loopy_dist.reporting import counted, log
from loopy_dist.results.base import deliver
from loopy_dist.validation import whole_number

_DEFAULT_TOL = 1e-6
_DEFAULT_MAX_SWEEPS = 10_000  # at each p; a long, thin graph needs about as many as it is long


def percolation_threshold(
    graph: Any,
    *,
    method: str = "auto",
    accuracy: float | None = None,
    realizations: int | None = None,
    r: int | None = None,
    kind: str = "bond",
    weights_as: str | None = None,
    present: Any = None,
    max_neighborhood: int | None = None,
    samples: int | None = None,
    tol: float | None = None,
    max_sweeps: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    client: Any = None,
    blocks: int | None = None,
    store: Any = None,
    storage_options: Mapping[str, Any] | None = None,
) -> float:
    """The ``p`` at which the giant cluster appears; ``math.inf`` if at none.

    By default that is where the simulated mean size of the small clusters peaks, in the largest
    component. A later peak, beside a giant cluster that has formed, does not count. ``accuracy``
    bounds the relative noise in that ``p``.

    With ``r`` or another option of message passing, or if no simulation fits in memory, it is
    where message passing first finds a giant cluster, to a relative ``tol`` of 1e-6. Loops longer
    than ``r + 2`` edges make that too low, on a lattice by far.

    All other arguments are those of `percolation`.

    Examples
    --------
    >>> import loopy_dist as ld, networkx as nx
    >>> round(ld.percolation_threshold(nx.random_regular_graph(5, 1000, seed=0), r=0), 6)
    0.25
    """
    return deliver(Threshold, execute(ThresholdRequest.from_call(locals())))


class Threshold:
    """Stands in for a class of results, since a threshold is a plain number."""

    @classmethod
    def _from_outcome(cls, outcome: Outcome) -> float:
        return float(outcome.totals["threshold"][0])

    @classmethod
    def _warnings(cls, result: float, outcome: Outcome) -> list[Warning]:
        note_threshold(outcome)
        return []


def note_threshold(outcome: Outcome) -> None:
    """Say which threshold a run has found, since a plain number cannot."""
    settings, found = outcome.settings, {name: one[0] for name, one in outcome.totals.items()}
    if settings["method"] == "simulation":
        count = counted(found["realizations"], "realization")
        if found["threshold"] in (0, np.inf):
            return log.info(f"The mean size of the small clusters has no peak, in {count}.")
        noise = found["threshold"] * found["threshold_noise"]
        log.info(
            "The threshold is where the simulated mean size of the small clusters peaks as the "
            f"giant cluster forms, in {count}. Its noise is about {noise:.1g}. r=1 (-r 1) gives "
            "the threshold of message passing."
        )
    elif found["exact"]:
        log.warning(
            "The neighborhoods cover all loops, so message passing sees that the graph is finite "
            "and finds no giant cluster. Large outbreaks may still occur: try r=0, or simulate."
        )
    else:
        reason = f", since {settings['reason']}" if "reason" in settings else ""
        log.info(
            f"The threshold is that of message passing at r = {settings['r']}{reason}. Long loops "
            "and dense cores put it below the simulated one."
        )


@dataclass(frozen=True, kw_only=True)
class ThresholdRequest(NetworkRequest):
    """The arguments of `percolation_threshold`."""

    kind = "threshold"

    @classmethod
    def from_call(cls, call: Mapping[str, Any]) -> Job:
        options = RunOptions.of(call)
        arguments = method_arguments(options, _DEFAULT_TOL, **call)
        arguments |= {"points": 1, "seed": whole_number("seed", call["seed"], 0)}
        network = read_network(
            call["graph"], call["kind"], call["weights_as"], call["present"], None
        )
        return Job(cls(**arguments, **network.settings), network.graph, options, network.by_node)

    def prepare(self, job: Job, start: Start) -> Program:
        matrix = Matrix(rows_of_graph(job.graph))
        if (settings := start.settings) is None:
            settings = self.arguments | {"fingerprint": structure_fingerprint(matrix)}
            can_simulate = start.fits(peak_work(matrix, settings).layout)
            settings = choose_method(settings, _DEFAULT_TOL, can_simulate, lambda: False)
        if start.results_of(POINTS) is not None:
            return Program(settings, matrix)
        found, by_node = find_components(matrix, job.by_node), {}
        if len(found.outside) and not found.is_one_of_many:
            # Other components would be small clusters that grow up to p = 1, and hide the peak.
            by_node[LEFT_OUT] = np.isin(np.arange(matrix.size), found.outside)
        if settings["method"] == "simulation":
            _note_other_giants(found, "They are left out.")
            stage = peak_work(matrix, settings)
        else:
            _note_other_giants(found, "If one is denser than that, the threshold is its own.")
            max_sweeps = job.options.max_sweeps or _DEFAULT_MAX_SWEEPS
            stage = stability_work(matrix, found, settings, max_sweeps)
        return Program(settings, matrix, {"points": stage}, by_node=by_node)


def _note_other_giants(found: Components, consequence: str) -> None:
    if count := len(np.setdiff1d(np.flatnonzero(found.giant), found.small)):
        log.warning(
            f"Groups with loops, {count:,} nodes in all, are cut off from the largest component. "
            + consequence
        )
