"""What regions and neighborhoods have in common: their results, and how those are judged.

Both find G, each node's diagonal entry of the resolvent, by sweeps of sparse eliminations. Their
arrays of complex numbers are (rows, 2, width), with real and imaginary parts on the middle axis.

Convergence. A small step proves little: at a small η the iteration spirals slowly into its fixed
point, and the nodes' errors partly cancel in their mean. So the remaining distance is extrapolated
from the last quarter of all sweeps, at the rate at which the nodes' summed movement has decayed.

Rounding. It is measured in two ways. The *defect* is how far a result is from the identities that
it must satisfy. It is cheap, and shows a wrong elimination. But without pivoting, errors can reach
1e-16 (weight / η)² at special x, such as 0 or −1, and the defect can be far smaller than that.
Where it could matter, a method solves again at a scale that rounds differently, and compares.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp

from loopy_dist.engine.model import Block, Facts, LocalOutput, Outputs, Plan
from loopy_dist.errors import RunError
from loopy_dist.graph.rows import Statistics
from loopy_dist.reporting import log
from loopy_dist.spectra.problem import GROUP, Problem
from loopy_dist.storage.records import Arrays

# The rows of the sums that a sweep returns.
REAL = 0  # Σ Re G
IMAG = 1  # Σ Im G
MOVED = 2  # Σ |G − G of the sweep before|
WANTED_IMAG = 3  # the last two again, over the nodes whose own results are wanted
WANTED_MOVED = 4
SUMS = 5

OTHER_SCALE = 1.2345678901  # a factor on the matrix that changes how every operation rounds
SINGLE_UNIT = 2.0**-24  # the unit roundoff of single precision
SINGLE_MARGIN = 30  # between a bound and tol: errors add up, and convergence must show above them
NEGLIGIBLE = 1e-6  # the relative error up to which a result counts as exact
_TINY_ETA = 1e-4  # times the largest weight
_BEYOND_ROUNDING = 1e-3  # a relative error that rounding cannot cause, unless η is tiny

_SHORTEST_WINDOW = 3  # sweeps, over which a rate of decay is measured
_SAFETY = 3  # the rate worsens as the slowest modes take over
_AT_REST = 1e-13  # a relative movement that is only rounding


@dataclass(frozen=True, kw_only=True)
class SpectralModel(ABC):
    """The part of a `BlockModel` for the resolvent that does not depend on its messages."""

    z: np.ndarray
    tol: float
    statistics: Statistics
    largest_weight: float
    # If not 0, messages are kept in single precision, and this bounds the relative error of that.
    rounding: float = 0

    local_outputs: ClassVar = {"local_resolvent": LocalOutput("complex128")}

    @classmethod
    def of(cls, problem: Problem, largest_weight: float, **others: Any) -> Self:
        """The model for a problem, with the ``others`` of its fields."""
        return cls(
            z=problem.z,
            tol=problem.tol,
            statistics=problem.matrix.rows.statistics,
            largest_weight=largest_weight,
            **others,
        )

    @property
    def precision(self) -> type:
        """The type of the messages' numbers."""
        return np.float32 if self.rounding else np.float64

    def conclude(self, points: np.ndarray, totals: Arrays, facts: Facts) -> Arrays:
        results = self._flags(points, totals, self._loses_no_loop(facts) and not self.rounding)
        results["resolvent"] = totals["trace"] / self.statistics.nodes
        if totals["group_means"].size:
            results["group_resolvent"] = totals["group_means"]
        return results

    @abstractmethod
    def _loses_no_loop(self, facts: Facts) -> bool:
        """Whether the method is exact on this graph apart from rounding, as planning has found."""

    def _outputs(
        self,
        plan: Plan,
        trace: np.ndarray,
        by_group: np.ndarray,
        local: np.ndarray,
        defect: np.ndarray,
        differences: np.ndarray,
    ) -> Outputs:
        """A block's outputs, from its sum of G, its sums by group, and G of its wanted nodes.

        ``differences`` is (2, width): Σ|Δ Im G| between the two scales, over all nodes and over the
        wanted ones. It is zero if that was not measured.
        """
        # Blocks add up their defects, so each leaves out one that would pass by itself.
        is_harmless = defect <= max(NEGLIGIBLE, SINGLE_MARGIN * self.rounding)
        totals = {
            "trace": trace,
            "group_means": by_group.T / plan.arrays["group_sizes"],
            "defect": np.where(is_harmless, 0, defect),
            "differences": differences.T,
            "wanted_sum": local.sum(axis=0),
        }
        return Outputs(totals, {"local_resolvent": local})

    def _flags(self, points: np.ndarray, totals: Arrays, is_exact: bool) -> Arrays:
        """The results "converged" and "exact", and the "rounding" error that prevents "exact".

        A point whose rounding error exceeds ``tol`` is flagged if a tiny η explains that.
        Otherwise the run fails.
        """
        z, errors = self.z[points], rounding_errors(totals)
        is_sound = errors <= self.tol
        is_wrong = ~is_sound & (errors > _BEYOND_ROUNDING) & np.isfinite(totals["trace"])
        for point in np.flatnonzero(is_wrong):
            if not has_tiny_eta(z[point], self.largest_weight):
                raise RunError(
                    f"the elimination failed its own check at x = {z[point].real:g}, by "
                    f'{errors[point]:.1g}: use a larger eta or method="kpm", and please report this'
                )
        if not is_sound.all():
            log.warning(
                f"Rounding errors exceed tol at x = {z[~is_sound][0].real:g}: eta is too small "
                "beside the matrix's entries. Raise eta, or move x a little."
            )
        exact = is_exact & is_sound & (errors <= NEGLIGIBLE)
        rounding = np.where(is_exact & ~exact, errors, 0)
        return {"converged": is_sound, "exact": exact, "rounding": rounding}


def has_tiny_eta(z: np.ndarray, largest_weight: float) -> bool:
    """Whether η is so small beside the weights that rounding must be measured at two scales."""
    return bool(z.imag.min() < _TINY_ETA * largest_weight)


def rounding_errors(totals: Arrays) -> np.ndarray:
    """Each point's relative rounding error, as the larger of its two measures. NaN gives ∞."""
    differences = totals["differences"].T
    densities = np.abs([totals["trace"].imag, totals["wanted_sum"].imag])
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = np.where(differences == 0, 0, differences / densities)
    errors = np.maximum(relative.max(axis=0), totals["defect"])
    return np.where(np.isfinite(totals["trace"]) & ~np.isnan(errors), errors, np.inf)


def as_complex(parts: np.ndarray) -> np.ndarray:
    """Copy a real array (..., 2, width) to a complex one (..., width)."""
    return parts.swapaxes(-1, -2).copy().view(complex)[..., 0]


def sum_by_key(keys: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """Add up the ``rows`` (rows, 2, width) that have the same key. Keys are below ``count``."""
    size, _, width = rows.shape
    adder = sp.csc_array((np.ones(size), keys, np.arange(size + 1)), (count, size))
    return (adder @ rows.reshape(size, 2 * width)).reshape(count, 2, width)


def group_plan(block: Block, nodes: np.ndarray) -> Arrays:
    """A plan's "group" of each of these nodes, and its "group_sizes". Empty without groups."""
    if GROUP not in block.by_node:
        return {"group": np.zeros(0, np.int32), "group_sizes": np.zeros(0, np.int64)}
    of_row = block.by_node[GROUP]
    return {"group": of_row[nodes], "group_sizes": np.bincount(of_row)}


def add_group_movement(plan: Plan, sums: np.ndarray, new: np.ndarray, old: np.ndarray) -> None:
    """Add each group's mean to a sweep's ``sums``, so that it converges as a wanted node does.

    ``new`` and ``old`` are the block's sums of G by group, after and before the sweep.
    """
    weights = 1 / plan.arrays["group_sizes"]
    sums[WANTED_IMAG] += weights @ new[:, 1]
    sums[WANTED_MOVED] += weights @ abs(as_complex(new - old))


def density_has_converged(history: np.ndarray, tol: float) -> np.ndarray:
    """Whether each point is within ``tol`` of its limit, by ``history`` (sweeps, SUMS, width)."""
    now = history[-1]
    if len(history) < 2:  # the first sweep's movement is measured from zero
        return np.zeros(history.shape[2], bool)
    with np.errstate(divide="ignore", invalid="ignore"):
        total, wanted = _remaining_errors(history)
    is_at_rest = now[MOVED] <= _AT_REST * (abs(now[REAL]) + abs(now[IMAG]))
    is_within = (total <= tol * -now[IMAG]) & (
        (wanted <= tol * -now[WANTED_IMAG]) | (now[WANTED_IMAG] == 0)
    )
    return np.isfinite(now).all(axis=0) & (is_at_rest | is_within)


def residual(history: np.ndarray) -> np.ndarray:
    """The nodes' summed movement in the last sweep, relative to their summed density."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return history[-1, MOVED] / abs(history[-1, IMAG])


def _remaining_errors(history: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Estimated bounds on the error of Σ G, and on the summed errors of the wanted nodes."""
    moved = history[:, MOVED]
    # The sum of all nodes' errors assumes no cancellation, and so bounds both.
    summed = 1e6 * moved[-1]
    if len(history) > 2:
        falls_fast = (moved[-1] <= moved[-2] / 3) & (moved[-2] <= moved[-3] / 3)
        summed = np.where(falls_fast, 10 * moved[-1], summed)
    window = max(_SHORTEST_WINDOW, len(history) // 4)
    if len(history) <= 2 * window:
        return summed, summed
    recent, tail = recent_and_tail(moved, window)
    summed = np.fmin(summed, _SAFETY * recent * np.maximum(tail, 0.2))

    # The total can stand still for a few sweeps by chance, so look a little further back.
    trace = as_complex(history[-window - 3 :, [REAL, IMAG]])
    total = _SAFETY * abs(trace - trace[-1]).max(axis=0) * np.maximum(tail, 0.5)
    wanted_recent, wanted_tail = recent_and_tail(history[:, WANTED_MOVED], window)
    wanted = _SAFETY * wanted_recent * np.maximum(np.maximum(tail, wanted_tail), 0.7)
    return np.fmin(summed, total), np.fmin(summed, wanted)


def recent_and_tail(moved: np.ndarray, window: int) -> tuple[np.ndarray, np.ndarray]:
    """The movement in the last ``window`` sweeps, and all future movement as a multiple of that.

    With q the ratio of the last two windows' movements, the multiple is q / (1 − q).
    """
    recent, earlier = moved[-window:].sum(axis=0), moved[-2 * window : -window].sum(axis=0)
    return recent, np.where(recent < earlier, recent / (earlier - recent), np.inf)
