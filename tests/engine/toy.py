"""A third method, of which the engine has never heard: two linear systems, solved by sweeps.

With ``W`` the adjacency matrix over a bound on its eigenvalues, the first phase finds
``u = 1 + a W u`` for each ``a`` of the grid, and the second ``v = u + a W v``. A message is a
node's value.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import networkx as nx
import numpy as np
import scipy.sparse as sp

import loopy_dist as ld
from loopy_dist.engine.job import Job, Program, Request
from loopy_dist.engine.launch import detach, execute
from loopy_dist.engine.model import (
    Convergence,
    Cost,
    Links,
    LocalOutput,
    Outputs,
    Partition,
    Plan,
    Shuffled,
)
from loopy_dist.engine.runner import grid_stage
from loopy_dist.engine.site import RunOptions
from loopy_dist.engine.stage import Blocks, Findings, Stage, WholeMatrix
from loopy_dist.graph.graph import rows_of_graph
from loopy_dist.graph.matrices import Matrix
from loopy_dist.results.base import deliver

GRAPH = ld.read_graph(nx.connected_watts_strogatz_graph(120, 4, 0.3, seed=1))
GRID = np.array([0.05, 0.1, 0.2])
TOL = 1e-4
BOUND = 5.0


@dataclass(frozen=True)
class Walks:
    a: np.ndarray
    dtype: str = "float64"

    phases: ClassVar = 2
    local_outputs: ClassVar = {"v": LocalOutput("float64")}
    rereads_sent: ClassVar = True

    def plan(self, shuffle):
        shuffle(self.ask_for_the_halo)
        shuffle(self.plan_block)

    def ask_for_the_halo(self, block, *_):
        owner = block.common["owner"]
        nodes = np.flatnonzero(owner == block.index)
        edges = block.matrix.take(nodes).edges
        halo = np.setdiff1d(edges.indices, nodes)
        requests = {int(peer): {"nodes": halo[owner[halo] == peer]} for peer in set(owner[halo])}
        own = {"nodes": nodes, "halo": halo, "indptr": edges.indptr, "indices": edges.indices}
        return Shuffled(own, requests)

    def plan_block(self, block, own, requests):
        nodes, halo = own["nodes"], own["halo"]
        slot = np.zeros(block.matrix.size, np.int64)
        slot[nodes], slot[halo] = np.arange(len(nodes)), len(nodes) + np.arange(len(halo))
        asked = [request["nodes"] for request in requests.values()]
        peers = np.repeat(np.array(list(requests), int), list(map(len, asked)))
        wanted = block.wanted(nodes)
        arrays = {"indptr": own["indptr"], "columns": slot[own["indices"]], "wanted": wanted}
        return Plan(
            {**arrays, "halo": halo},
            Links.grouped(peers, slot[np.concatenate([nodes[:0], *asked])], block.count),
            Links.grouped(block.common["owner"][halo], slot[halo], block.count),
            nodes[wanted],
            {"nodes": len(nodes)},
        )

    def begin(self, plan, phase, points, state):
        nodes, halo = len(plan.arrays["wanted"]), len(plan.arrays["halo"])
        source = state["messages"][:nodes, 0].copy() if phase else np.ones((nodes, len(points)))
        # The phases' messages differ in depth, so a state of the wrong phase cannot pass.
        messages = np.zeros((nodes + halo, 1 + phase, len(points)), self.dtype)
        return {"messages": messages, "source": source}

    def sweep(self, plan, phase, points, state, coefficients):
        assert state["messages"].dtype == self.dtype
        state["messages"] = state["messages"].copy()  # a sweep may rebind its arrays
        values, nodes = state["messages"][:, phase], len(state["source"])
        columns, indptr = plan.arrays["columns"], plan.arrays["indptr"]
        edges = sp.csr_array((np.ones(len(columns)), columns, indptr), (nodes, len(values)))
        new = state["source"] + self.a[points] / BOUND * (edges @ values)
        moved = np.abs(new.astype(self.dtype) - values[:nodes]).sum(axis=0)
        values[:nodes] = new
        return moved[None]

    def judge(self, phase, points, history, facts):
        return Convergence(history[-1, 0] < TOL * (1 - self.a[points]) ** 2 / 2)

    def outputs(self, plan, points, state):
        v = state["messages"][: len(state["source"]), 1]
        return Outputs({"sum": v.sum(axis=0)}, {"v": v[plan.arrays["wanted"]]})

    def conclude(self, points, totals, facts):
        return {"mean": totals["sum"] / facts["nodes"], "exact": np.ones(len(points), bool)}


@dataclass(frozen=True, kw_only=True)
class WalksRequest(Request):
    kind = "walks"

    a: list
    direct: bool  # solve by independent tasks, and not by sweeps

    def prepare(self, job, start):
        matrix = Matrix(rows_of_graph(job.graph))
        settings = start.settings or {**self.arguments, "method": "walks", "points": len(self.a)}
        return Program(settings, matrix, *job.code(matrix, start))


def by_tasks(grid):
    return Stage(partial(_solve_directly, grid), WholeMatrix(_dense, 1e6, 1e6), seconds=0.1)


def blocks_of(matrix, grid, dtype="float64", **cost):
    """``cost`` replaces what the blocks claim to need."""

    def partition(blocks):
        return Partition([{}] * blocks, {"owner": np.arange(matrix.size) * blocks // matrix.size})

    needs = replace(Cost(1e4, 1e4, 1e4, 1e-3), **cost)
    return Blocks(Walks(grid, dtype), needs, len(grid), partition, lambda fits: "ask for less")


def job(graph=GRAPH, grid=GRID, direct=False, check=False, **changes):
    """Its code makes the program's stages, so that a test can give it others."""

    def program(matrix, start):
        points = by_tasks(grid) if direct else grid_stage(blocks_of(matrix, grid, **changes))
        return [
            {"points": points, "check": replace(by_tasks(grid), name="check") if check else None}
        ]

    return Job(WalksRequest(a=grid.tolist(), direct=direct), graph, RunOptions(), code=program)


class BareOutcome:
    """The toy's type of result, which leaves the outcome as it is."""

    _from_outcome = staticmethod(lambda outcome: outcome)
    _warnings = staticmethod(lambda result, outcome: [])


def run(asked=None, **options):
    asked = asked or job(check=options.get("check", False))
    return deliver(BareOutcome, execute(replace(asked, options=RunOptions(**options))))


def submit(asked=None, **options):
    detach(replace(asked or job(), options=RunOptions(**options)))


def assert_right(outcome, graph=GRAPH):
    """Against dense solves."""
    v = np.stack([solve(graph.matrix.toarray(), a)["v"] for a in outcome.settings["a"]], axis=1)
    assert outcome.totals["converged"].all()
    np.testing.assert_allclose(outcome.totals["mean"], v.mean(axis=0), rtol=TOL)
    if outcome.rows is not None:
        np.testing.assert_allclose(outcome.local["v"], v[outcome.rows], rtol=TOL)


def solve(adjacency, a):
    system = np.eye(len(adjacency)) - a / BOUND * adjacency
    return {"v": np.linalg.solve(system, np.linalg.solve(system, np.ones(len(system))))}


def _dense(block):
    return block.matrix.whole().edges.toarray()


def _solve_directly(grid, runner):
    selected = runner.selected
    v = np.stack([found["v"] for found in runner.map(solve, grid.tolist())], axis=1)
    totals = {"mean": v.mean(axis=0), "exact": np.ones(len(grid), bool)}
    return Findings(totals, {} if selected is None else {"v": v[selected]})
