"""The first stage: random vectors estimate the trace, and show which method and eigenpairs pay."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from loopy_dist.engine.runner import StageRunner
from loopy_dist.engine.stage import Findings
from loopy_dist.reporting import format_duration, log
from loopy_dist.spectra.functions.eigenpairs import EigenpairModel
from loopy_dist.spectra.functions.quadrature import PAIRS, QuadratureModel
from loopy_dist.spectra.functions.request import Request, is_steep
from loopy_dist.spectra.functions.shift_invert import close_bound
from loopy_dist.spectra.krylov.products import BUNDLE, Vectors
from loopy_dist.storage.records import Arrays

SIGMAS = 2  # standard errors in an error, which then holds in about 19 of 20 runs
INSTANT = 2.5  # seconds within which the more accurate method is taken, whatever is faster
_SPARE_SECONDS = 0.6  # that go into further digits if no accuracy was given,
_FURTHER = 20  # up to so many times the accuracy
_REGIONS_PENALTY = 3  # they are approximate, and must be so many times as fast
_LEAST_BUDGET = 0.2  # seconds that Lanczos's iteration gets, however quick the exact method is
_MOST_PROBES = 8192
_NOTICE_SECONDS = 20.0


def survey(request: Request, runner: StageRunner) -> Findings:
    """The findings are "by_poles", the spectrum's "ends", the "steps" of a quadrature, and KPM's
    "trace" with its "moduli", "noise" and "bias". For the poles they add "windows", and the
    "trace_left_out" and "diagonal_left_out" by those.
    """
    work = _Survey(request, runner, runner.selected)
    by_poles = work.prefers_poles() if request.method == "auto" else request.method != "kpm"
    findings: dict[str, object] = {}
    if not by_poles:
        findings = work.for_kpm()
    elif not request.is_rival_dense:  # eigenvalues need nothing from the survey
        work.find_ends()
        findings = work.for_poles()
    findings |= {
        "ends": work.ends,
        "steps": work.steps,
        "moduli": work.moduli,
        "by_poles": by_poles,
    }
    return Findings({name: np.asarray(one) for name, one in findings.items()})


def _widest(intervals: np.ndarray) -> np.ndarray:
    return np.array([intervals[:, 0].min(), intervals[:, 1].max()])


class _Survey:
    def __init__(self, request: Request, runner: StageRunner, selected: np.ndarray | None) -> None:
        self.request, self.runner, self.selected = request, runner, selected
        self.function, self.nodes = request.function, request.sizes.nodes
        self.wanted = 0 if selected is None else len(selected)
        is_exact = request.method != "auto" and request.is_rival_exact
        count = BUNDLE * (1 if is_exact or request.sizes.is_large else 2)
        # No more time goes into the survey than the exact answer would take.
        budget = request.steps_within(max(request.rival_seconds, _LEAST_BUDGET), count)
        self.model = QuadratureModel(
            self._signs(0, count),
            self.nodes,
            self.function,
            request.extent,
            runner.by_node,
            0.3 if is_exact else request.tol,
            needs_ends=request.method not in ("auto", "kpm"),
            step_budget=budget if request.is_rival_exact else 0,
        )
        self.first = first = request.sizes.sweep(runner, self.model, count, BUNDLE)
        self.sums, self.moduli = first["sum"], first["moduli"].mean(axis=0)
        self.ends, self.seen = _widest(first["ends"]), _widest(first["seen"])
        self.steps = int(first["steps"].max())
        self.scale = self.function.scale(self.sums.mean(axis=0), self.moduli)
        self.pairs: dict[int, Arrays] = {}  # by end

    def prefers_poles(self) -> bool:
        request = self.request
        if request.rival is None:
            return False
        if request.is_rival_exact and not self.first["is_settled"].all():
            return True
        by_kpm = request.seconds(self.wanted, self.steps)
        if self.wanted < self.nodes:
            by_kpm += self._cheapest_sampling(request.accuracy)[0]
        if request.is_rival_exact:
            is_biased = (self.first["bias"].mean(axis=0) > request.accuracy * self.scale).any()
            return is_biased or request.rival_seconds <= by_kpm
        return by_kpm > max(INSTANT, _REGIONS_PENALTY * request.rival_seconds)

    def find_ends(self) -> None:
        """Narrow the bounds on the spectrum until the function can be fitted between them."""
        request, runner = self.request, self.runner
        if request.is_rival_exact and not runner.is_on_blocks:
            task = partial(close_bound, self.function, request.extent, runner.by_node)
            for end in self._loose_ends():
                (found,) = runner.map(task, [(end, float(self.ends[end]), *self.seen.tolist())])
                self.ends[end] = found["bound"]
        elif self._loose_ends():
            model = replace(self.model, tol=0.3, needs_ends=True, step_budget=0)
            self.ends = _widest(request.sizes.sweep(runner, model, BUNDLE, BUNDLE)["ends"])

    def _loose_ends(self) -> list[int]:
        is_close = self.function.is_close_bound
        return [end for end in (0, 1) if not is_close(self.ends[end], *self.seen)]

    def for_kpm(self) -> dict[str, object]:
        request = self.request
        if self.wanted == self.nodes:  # the diagonal will give the trace
            return {}
        if request.vectors is not None:
            self._add_vectors(request.vectors)
            self.sums = self.sums[: request.vectors]
            return self._estimate()
        seconds, vectors, ends = self._cheapest_sampling(request.accuracy)
        if seconds > _NOTICE_SECONDS:
            log.info(f"KPM will take roughly {format_duration(seconds)} of one core.")
        if vectors >= self.nodes:
            return self._from_all_nodes()
        for end in ends:
            self._find_pairs(end, 4 * vectors, 0.25, 0.03)
        self._sample_until(request.accuracy, math.inf)
        if not request.has_aim:
            self._sample_until(request.accuracy / _FURTHER, _SPARE_SECONDS)
        return self._estimate()

    def for_poles(self) -> dict[str, object]:
        """Message passing misses lone extended eigenvectors, and no fit spans many decades."""
        request, function, extent = self.request, self.function, self.request.extent
        spans_decades = is_steep(function, self._whole_ends, extent.mean) & (self.wanted > 0)
        target, windows = request.accuracy / 2, []
        seconds = max(INSTANT, request.rival_seconds)
        affordable = BUNDLE * seconds / request.seconds(1, self.steps)
        for end, edge in enumerate(self.first["edges"].mean(axis=0)):
            # A Laplacian's zeros keep every diagonal entry above 1/n.
            is_bounded = end == 0 and extent.zeros > 0
            at_end, at_edge = abs(function([self._whole_ends[end], edge]))
            if is_bounded:
                at_end = np.maximum(at_end, abs(function([self.ends[0]])[0]))
            is_sheer = not is_bounded and (spans_decades & (at_end > 100 * at_edge)).any()
            stands_out = not request.is_rival_exact and (at_end > target / 5 * self.scale).any()
            window = np.full(2, np.nan)
            if (is_sheer or stands_out) and self._can_find_pairs(end):
                probes = 0 if request.is_rival_exact else affordable + len(self.sums)
                margin = 1 / 32 if is_sheer else 1 / 4
                window = self._find_pairs(end, probes, margin, request.pole_tol**0.5)["window"]
            if np.isnan(window).any() and is_bounded and (low := self.ends[0]) > 0:
                poles = function.poles[function.poles < low]
                is_near_pole = poles.max(initial=-np.inf) > -low
                if function.call is not None:
                    is_near_pole = not function.is_close_bound(0, low, self.ends[1])
                if is_near_pole or stands_out:  # leave out the zeros, and any pole beside them
                    pole = poles.max(initial=0)
                    window = pole + (low - pole) * np.array([0.25, 1])
            windows += [] if np.isnan(window).any() else [window]
        if not request.is_rival_exact:
            self._sample_until(target, seconds)
        shape = self.wanted, len(function.t)
        return self._estimate() | {
            "windows": np.reshape(windows, (-1, 2)),
            "trace_left_out": sum(
                (one["trace"] for one in self.pairs.values()), np.zeros(shape[1])
            ),
            "diagonal_left_out": sum(
                (one["share"] for one in self.pairs.values()), np.zeros(shape)
            ),
        }

    @property
    def _whole_ends(self) -> np.ndarray:
        return (
            np.array([min(self.ends[0], 0), self.ends[1]])
            if self.request.extent.zeros
            else self.ends
        )

    @property
    def _pair_count(self) -> int:
        return PAIRS if self.nodes >= 2 * PAIRS else BUNDLE

    def _can_find_pairs(self, end: int) -> bool:
        zeros = 0 if end else self.request.extent.zeros
        return 2 * self._pair_count <= self.nodes and 2 * zeros <= self._pair_count

    def _signs(self, first: int, last: int) -> Vectors:
        return Vectors(self.nodes, range(first, last), self.request.entropy)

    def _cheapest_sampling(self, target: float) -> tuple[float, float, tuple[int, ...]]:
        """The seconds, the vectors, and the ends whose eigenpairs would take the most noise out."""
        request, spread = self.request, self._spread(self.sums)
        ways: list[tuple[float, np.ndarray, tuple[int, ...]]] = [(0, spread, ())]
        for end in filter(self._can_find_pairs, (0, 1)):
            depth = abs(self.first["edges"][:, end].mean() - self.ends[end]) / 4
            rate = 2 * math.sqrt(depth / max(np.ptp(self.ends), 1e-300)) + 1e-9
            steps = 20 + 1.5 * math.log(30 * math.sqrt(self.nodes)) / rate
            rest = np.hypot.reduce(self.first["rest"][:, end]) * math.sqrt(2 / len(self.sums))
            ways.append(
                (request.product_seconds(self._pair_count, steps), np.minimum(spread, rest), (end,))
            )
        if len(ways) == 3:
            ways.append((ways[1][0] + ways[2][0], np.minimum(ways[1][1], ways[2][1]), (0, 1)))
        costs = []
        for seconds, left, ends in ways:
            vectors = min(self._vectors_for(target, left), self.nodes)
            costs.append((seconds + request.seconds(vectors, self.steps), vectors, ends))
        return min(costs)

    def _vectors_for(self, target: float, spread: np.ndarray) -> float:
        """The bias adds to the noise in quadrature. The noise keeps at least half the target."""
        bias = np.fmin(self.first["bias"].mean(axis=0) / self.scale / target, 1)
        room = target * np.sqrt(1 - bias**2).clip(0.5, 0.95)
        return float(np.minimum(SIGMAS * spread / self.scale / room, 1e6).max()) ** 2

    def _find_pairs(self, end: int, probes: float, margin: float, tol: float) -> Arrays:
        request, (low, high) = self.request, self._whole_ends.tolist()
        model = EigenpairModel(
            Vectors(self.nodes, range(self._pair_count), (*request.entropy, 1 + end)),
            self._signs(0, int(min(max(probes, 256 * (probes > 0)), _MOST_PROBES, self.nodes))),
            self.nodes,
            self.function,
            request.extent._replace(low=low, high=high),
            end,
            margin,
            tol,
        )
        found = request.sizes.sweep(self.runner, model, 1)
        share = np.asarray(found.pop("share"))[:, 0] if "share" in found else np.zeros(())
        self.pairs[end] = {name: one[0] for name, one in found.items()} | {"share": share}
        return self.pairs[end]

    def _sample_until(self, target: float, most_seconds: float) -> None:
        request = self.request
        most = len(self.sums) + BUNDLE * (most_seconds / request.seconds(1, self.steps))
        most = min(
            most, max(self.nodes, 64), *(len(one["overlaps"]) for one in self.pairs.values())
        )
        while True:
            samples = self._samples()
            self.scale = self.function.scale(samples.mean(axis=0), self.moduli)
            wanted = min(self._vectors_for(target, self._spread(samples)), 8 * len(samples))
            wanted = BUNDLE * min(math.ceil(wanted / BUNDLE), most // BUNDLE)
            if wanted <= len(samples):
                return
            self._add_vectors(int(wanted))

    def _add_vectors(self, count: int) -> None:
        done = len(self.sums)
        more = BUNDLE * math.ceil((count - done) / BUNDLE)
        if more > 0:
            model = replace(self.model, vectors=self._signs(done, done + more), steps=self.steps)
            found = self.request.sizes.sweep(self.runner, model, more, BUNDLE)
            self.sums = np.concatenate([self.sums, found["sum"]])

    def _samples(self) -> np.ndarray:
        """Each vector's estimate, with its overlaps on the eigenvectors replaced by their mean, 1.

        That leaves the mean alone however rough the eigenvectors are.
        """
        samples = self.sums.copy()
        for one in self.pairs.values():
            if len(one["overlaps"]) >= len(samples):
                samples -= (one["overlaps"][: len(samples)] - 1) @ self.function(one["values"])
        return samples

    @staticmethod
    def _spread(samples: np.ndarray) -> np.ndarray:
        lengths = np.hypot.reduce(abs(samples - samples.mean(axis=0)))
        return lengths / math.sqrt(len(samples) - 1 or math.nan)

    def _estimate(self) -> dict[str, object]:
        samples = self._samples()
        noise = self._spread(samples) / math.sqrt(len(samples))
        bias = self.first["bias"].mean(axis=0)
        return {
            "trace": samples.mean(axis=0),
            "noise": noise,
            "bias": bias,
            "vectors": len(samples),
        }

    def _from_all_nodes(self) -> dict[str, object]:
        """A small matrix has fewer unit vectors than it would need random ones."""
        found = self.request.solve_nodes(
            self.runner, np.arange(self.nodes), self.ends, self.request.tol
        )
        trace, bias = (found[name].sum(axis=0) for name in ("sum", "bias"))
        return {"trace": trace, "noise": 0 * trace, "bias": bias, "vectors": self.nodes}
