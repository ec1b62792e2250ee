"""The second stage, by regions or the sparse exact method: resolvents at a fit's poles, summed."""

from dataclasses import dataclass, fields

import numpy as np
import xxhash

from loopy_dist.engine.model import Convergence, Facts
from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.stage import Findings
from loopy_dist.errors import RunError
from loopy_dist.spectra.functions.extent import NULL
from loopy_dist.spectra.functions.function import ROUNDING
from loopy_dist.spectra.functions.levels import NearLevels
from loopy_dist.spectra.functions.rational import fit_rational
from loopy_dist.spectra.functions.request import Request, is_steep
from loopy_dist.spectra.functions.sampling import resolving_points
from loopy_dist.spectra.functions.window import Windowed
from loopy_dist.spectra.message_passing import IMAG, MOVED, REAL, WANTED_MOVED
from loopy_dist.spectra.regions.model import RegionModel
from loopy_dist.storage.records import Arrays

_DEEPEST = 1e-13  # an error that a fit can reach, as a share of its largest value
_SAFETY = 3
_AT_REST = 1e-13


@dataclass(frozen=True, repr=False, kw_only=True)
class PoleModel(RegionModel):
    """Regions at points that may be real, where the density tells nothing about convergence."""

    allowed: np.ndarray  # by point: the error of Σ G, and the summed errors of the wanted nodes
    max_sweeps: int

    def judge(
        self, phase: int, points: np.ndarray, history: np.ndarray, facts: Facts
    ) -> Convergence:
        hopeless = ~np.isfinite(history[-1]).all(axis=0)
        converged = np.zeros(len(points), bool)
        if (sweeps := len(history)) > 2:
            moved, window = history[:, [MOVED, WANTED_MOVED]].max(axis=1), max(1, sweeps // 4)
            recent, earlier = moved[-window:].sum(axis=0), moved[-2 * window : -window].sum(axis=0)
            with np.errstate(all="ignore"):
                tail = np.where(recent < earlier, recent / (earlier - recent), np.inf)
                converged = _SAFETY * recent * np.maximum(tail, 0.3) <= self.allowed[points]
            # Rounding never dies out, and grows as a pole nears the spectrum.
            size = np.hypot(history[-1, REAL], history[-1, IMAG])
            has_stalled = (tail > 3) & (
                moved[-1] <= np.maximum(1e3 * _AT_REST * size, self.allowed[points] / 100)
            )
            converged |= (moved[-1] <= _AT_REST * size) | has_stalled
        return Convergence(converged & ~hopeless, hopeless | (sweeps >= self.max_sweeps))

    def _flags(self, points: np.ndarray, totals: Arrays, is_exact: bool) -> Arrays:
        """A pole's defect matters only as much as its weight, so the sum over poles judges it."""
        sound = np.isfinite(totals["trace"])
        return {"converged": sound, "exact": sound & is_exact, "defect": totals["defect"]}

    def __repr__(self) -> str:
        digest = xxhash.xxh3_64_hexdigest(self.z.tobytes() + self.allowed.tobytes())
        return f"PoleModel({digest}, {self.max_sweeps})"


def sum_over_poles(
    request: Request,
    near: NearLevels | None,
    regions: RegionModel,
    max_sweeps: int,
    runner: StageRunner,
    survey: Arrays,
) -> Findings:
    """The findings are the "trace" and the "diagonal"; the "floor" under each entry's error, and
    the "share" of its size that adds to that; and "converged", "sweeps" and "exact".
    """
    function, extent, nodes = request.function, request.extent, request.sizes.nodes
    selected, tol = runner.selected, request.pole_tol
    ends = survey["ends"].copy()
    ends[0] = min(ends[0], 0) if extent.zeros else ends[0]
    ends[1] = max(ends[1], ends[0] + 1e-6 * extent.radius)
    kept = Windowed(function, tuple(map(tuple, survey["windows"].tolist())), tol)
    typical = function.scale(survey["moduli"], survey["moduli"]) / nodes
    if selected is not None:
        # No diagonal entry of a convex function is far below this.
        least = function([extent.mean])[0] + (function([0])[0] / nodes if extent.zeros else 0)
        typical = np.where(
            is_steep(function, ends, extent.mean), np.minimum(typical, least), typical
        )
    is_count = function.name == "count"
    features = (*survey["windows"].ravel(), *(function.t if is_count or function.call else ()))
    points = resolving_points(kept, ends[0], ends[1], features)
    floor = np.maximum(tol * typical, _DEEPEST * abs(kept(points)).max(axis=0)).clip(1e-300)
    steps = np.array(function.t) + 1j * function.eta if is_count and not kept.windows else None
    fit = fit_rational(kept, points, lambda values: floor + tol * abs(values), not is_count, steps)
    if near:  # their weights follow from their resolvents
        padded = np.pad(fit.weights, ((0, len(near.poles)), (0, 0)))
        fit = fit._replace(poles=np.r_[fit.poles, near.poles], weights=padded)

    sizes = abs(fit.weights)
    with np.errstate(divide="ignore", over="ignore"):
        allowed = (nodes * floor / sizes / np.count_nonzero(sizes, axis=0).clip(1)).min(axis=1)
    allowed *= 10 * (1 if selected is None else len(selected) / nodes) ** 0.5
    own = {one.name: getattr(regions, one.name) for one in fields(regions)}
    own |= {"z": fit.poles, "largest_weight": 0, "rounding": 0}  # it is bounded below
    found = runner.sweep(PoleModel(**own, allowed=allowed, max_sweeps=max_sweeps), len(fit.poles))

    of_zeros = kept.left_out(np.zeros(1))[0] if extent.zeros else np.zeros(len(function.t))
    unplaced = np.zeros(len(function.t))
    if near:
        last = slice(-len(near.poles), None)
        fit.weights[last], unplaced = near.correction(nodes * found["resolvent"][last])
        of_zeros -= (1 / near.poles @ fit.weights[last]).real
        sizes = abs(fit.weights)
    trace = nodes * (fit.constant + (found["resolvent"] @ fit.weights).real)
    distances = abs(fit.poles - fit.poles.real.clip(*ends))
    rounding = ROUNDING / 4 * (abs(found["resolvent"]) * (1 + abs(ends).max() / distances)) @ sizes
    spoiled = (abs(found["resolvent"]) * found.get("defect", 0)) @ sizes
    if (spoiled > request.accuracy * typical).any():
        raise RunError('the elimination at a pole failed its own check: use method="kpm"')
    is_used = sizes > 0
    findings = {
        "trace": trace + survey["trace_left_out"] + extent.zeros * of_zeros,
        "floor": fit.miss * floor + rounding + spoiled + unplaced / nodes,
        "share": (fit.miss + len(kept.windows)) * tol,
        "converged": (found["converged"][:, None] | ~is_used).all(axis=0),
        "sweeps": (found["sweeps"][:, None] * is_used).max(axis=0),
        "exact": np.array(found["exact"].all() and request.is_rival_exact),
        "ends": survey["ends"],
        "moduli": np.maximum(survey["moduli"], abs(trace)),  # the survey may have been cut short
    }
    if selected is not None:
        diagonal = survey["diagonal_left_out"] + fit.constant
        if extent.zeros:
            diagonal += np.outer(runner.by_node[NULL][selected] ** 2, of_zeros)
        for pole, weights in enumerate(fit.weights):  # one at a time, as there may be many nodes
            values, used = found["local_resolvent"][:, pole], is_used[pole]
            diagonal[:, used] += np.outer(values, weights[used]).real
        findings["diagonal"] = diagonal
    return Findings(findings)
