"""What solving some regions takes, from their operation counts."""

import numpy as np

from loopy_dist.compiled.arrays import starts
from loopy_dist.compiled.cells import CELL, lanes_of
from loopy_dist.compiled.lanes import LANES, whole_lanes
from loopy_dist.engine.model import Cost
from loopy_dist.linalg.inversion import workspace_cells
from loopy_dist.spectra.message_passing import SINGLE_MARGIN, SINGLE_UNIT
from loopy_dist.spectra.problem import Problem
from loopy_dist.spectra.regions.ordered import Regions

# Seconds on a nominal core, per grid point and sweep.
SQUARE_SECONDS = 1.8e-9 / LANES  # for each unit of the column counts' squares
_ENTRY_SECONDS = 12e-9 / LANES
_COLUMN_SECONDS = 50e-9 / LANES
_WORTH_COMPILING = 0.5  # seconds, below which a second kernel would not repay that
_RANGE = 1e9  # of η and the entries: even a hub's pivot can then be squared in single precision
_FRONT_PER_ROW = 2  # a front is seldom larger than this many times the longest column


def region_seconds(regions: Regions) -> np.ndarray:
    """The time to solve each region once, at one grid point."""
    counts = regions.counts.astype(float)
    columns = _COLUMN_SECONDS + counts * (_ENTRY_SECONDS + SQUARE_SECONDS * counts)
    return np.add.reduceat(columns, starts(regions.sizes)[:-1])


def single_rounding(problem: Problem, seconds: float, largest_weight: float) -> float:
    """How far single precision can move a density, if that is harmless and saves time; else 0.

    ``seconds`` are for one point. Without pivoting, rounding grows by up to (weight / η)².
    """
    matrix, eta = problem.matrix, problem.z.imag.min()
    if matrix.parts * len(problem.z) <= LANES or seconds * len(problem.z) < _WORTH_COMPILING:
        return 0
    if not 1 / _RANGE < eta <= max(abs(problem.z).max(), matrix.largest_entry) < _RANGE:
        return 0
    bound = float(SINGLE_UNIT * (1 + largest_weight / eta) ** 2)
    return bound if SINGLE_MARGIN * bound <= problem.tol else 0


def cost_of(
    problem: Problem,
    regions: Regions,
    sweeps: float,
    setup_seconds: float,
    state_rows: float | None = None,
    rounding: float = 0,
) -> Cost:
    """The time and memory of so many sweeps over the regions.

    ``setup_seconds`` is for the cut and the planning, which all grid points share. ``state_rows``
    counts the copies and slots of regions that are not the whole graph's. ``rounding``
    is that of `single_rounding`.
    """
    nodes, wanted = problem.matrix.size, 0 if problem.selected is None else len(problem.selected)
    parts = problem.matrix.parts
    lanes = lanes_of(np.float32 if rounding else np.float64)
    # Empty lanes cost as much as full ones.
    solves = sweeps * whole_lanes(parts * len(problem.z), lanes) * LANES / lanes
    members, edges = len(regions.nodes), len(regions.ends)
    entries = np.add.reduceat(regions.counts + 1, starts(regions.sizes)[:-1], dtype=np.int64)
    columns = int(regions.sizes.max())
    front_size = min(columns, _FRONT_PER_ROW * int(regions.counts.max()) + 20)
    cells = sum(workspace_cells(columns, front_size, 1.2 * entries.max()))
    if state_rows is None:
        state_rows = 1.5 * min(members, 2 * (members - nodes)) + 2 * wanted * lanes / LANES
    plan_bytes = 60.0 * members + (4 + 8 * parts) * int(entries.sum())
    return Cost(
        plan_bytes=plan_bytes,
        planning_bytes=plan_bytes + 80 * members + (34 + 16 * parts) * edges,
        state_bytes=16.0 * (LANES / lanes * state_rows + len(regions.sizes)),
        seconds=(solves * float(region_seconds(regions).sum()) + setup_seconds) / len(problem.z),
        indivisible_bytes=8.0 * CELL * (cells + 4 * problem.groups),
        most_blocks=len(regions.sizes),
        lanes=lanes,
    )
