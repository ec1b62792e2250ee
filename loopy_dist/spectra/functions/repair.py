"""The entries of f(A) with an error for each: measuring the errors of regions, and lowering them.

Regions are very good at most nodes, and far off at a few. So their values go through three steps:

1. The *audit* solves a few entries singly in every class (see ../../results/node_errors.py). That
   gives each class's mean error.
2. If f is not negative, square-root sampling tests every entry. Where the errors matter, it takes
   enough vectors for posterior.py to correct each entry, and to give it an error of its own. For
   any other f the audit takes a larger sample.
3. The worst entries are solved singly, and above all the hubs and the extreme values.

All effort is counted in forecast time, so the result is the same on any workers.
"""

import math
from typing import Any

import numpy as np

from loopy_dist.reporting import counted, format_duration, log
from loopy_dist.results.node_errors import (
    IS_EXACT,
    RANKED,
    class_means,
    degree_classes,
    members_of,
    ranked_groups,
    sampling_classes,
)
from loopy_dist.spectra.choose import FEW_NODES, LEAST_REPAIR_SECONDS, repair_seconds
from loopy_dist.spectra.functions.estimates import Estimates
from loopy_dist.spectra.functions.posterior import MEAN_DEVIATION, posterior_gaps
from loopy_dist.spectra.functions.sampling import SERIES_ERROR, Sampler
from loopy_dist.spectra.problem import FALLBACK_SECONDS

_FIRST_AUDIT, _LARGEST_AUDIT = 8, 64  # entries of each class
_FEWEST_AUDITED = 32  # in all classes together
_BOUND_SAFETY = 3
_POOLED_SHARE = 0.6  # of the mean error at neighboring degrees: the least that a class is given
_SOLVING_SHARE = 0.2  # of the time, which is kept for step 3
# Sampling ends when the errors are this many times below what the accuracy allows.
_MARGIN, _MARGIN_WITH_AIM, _MARGIN_AT_LAST = 3, 1.3, 1.15
# Multiples of the accuracy:
_SOLVING_ERROR = 0.1
_WORTH_SOLVING = 3  # an entry with a larger error is solved if there is time,
_GROSS = 25  # and with this one unless that would take minutes
_RANKED_WEIGHT = 10  # on the error of a hub or an extreme value
_WORTH_COMBINING = 64  # vectors
_USUAL_VECTORS = 0.1  # over the squared accuracy, for a forecast before any has been drawn
_ENOUGH_VECTORS = 0.4  # likewise, for a first sample. It then shows any error of 10 accuracies
_FALSE_ALARMS, _FALSE_SUSPECTS = 2, 20  # on each side: of a screening, and of step 3
_SCREENING_ERROR = 0.1  # of its series
_SMALLEST_GROUP, _MOST_GROUPS = 500, 6  # a class is divided by value, into groups of such sizes
_WORST_MISMATCH = 16  # between a sample and the exact entries: the mean square, in units of noise


class Repair:
    """Measures and lowers the errors of `Estimates`, in the three steps at the top of this file.

    With no values from regions, it only samples.
    """

    def __init__(self, estimates: Estimates) -> None:
        self.estimates, self.problem, entries = estimates, estimates.problem, estimates.entries
        self._raw, self._bounds = estimates.values.copy(), estimates.errors.copy()
        # The entries that regions may have wrong. Those of the other class, number 0, are settled.
        self._is_open = ~estimates.is_solved
        if IS_EXACT in estimates.runner.by_node and np.isfinite(self._raw).all():
            self._is_open &= ~estimates.runner.by_node[IS_EXACT][entries.tails]
        self._classes = np.zeros(len(entries), np.int64)
        self._kinds = np.split(np.arange(len(entries)), [entries.nodes])  # nodes, and then pairs
        for kind in self._kinds:
            if len(own := kind[self._is_open[kind]]):
                classes = sampling_classes(estimates.degrees[own], self._ranked_values(own))
                self._classes[own] = self._classes.max() + 1 + classes
        self._members = members_of(self._classes, self.problem.entropy)[1:]
        self._audited = 0  # the number of first members of each class that have been solved
        self._samplers: dict[int, Sampler | None] = {}  # by t, once they have been needed
        self._is_tested = np.zeros(self._raw.shape[1], bool)  # by t: every entry has been sampled
        self._spent = 0.0  # seconds of one nominal core

    def of_regions(self) -> None:
        """Repair the values, with the more effort the further off the audit finds them."""
        if self._is_open.sum() <= FEW_NODES:
            return self._solve(np.flatnonzero(self._is_open))
        estimates, margin = self.estimates, _MARGIN_WITH_AIM if self.problem.has_aim else _MARGIN
        self._audit(self._first_audit)
        self._first_sample()
        self._screen(~self._is_tested & (margin * estimates.excess() <= 1))

        need = min(estimates.excess().max(), 1) ** 1.5
        seconds = max(need * repair_seconds(self.problem, estimates.steps), LEAST_REPAIR_SECONDS)
        if not self.problem.jacobi:
            seconds = max(seconds, self._spent / (1 - _SOLVING_SHARE))
        self._sample_until(margin, (1 - _SOLVING_SHARE) * seconds)
        self._sample_until(margin, seconds - self._solving_seconds(seconds))  # if that has fallen
        self._screen(~self._is_tested)
        self._enlarge_audit((1 - _SOLVING_SHARE) * seconds)

        left = seconds - self._spent
        self._solve_worst(np.clip(left, self._solving_seconds(seconds), seconds / 2))
        if self.problem.is_default or self.problem.has_aim:
            self._go_on(seconds)
        if (self._is_open & ~estimates.is_solved).any():
            # Of a steep f, no series may resolve the smallest entries. Those are solved singly.
            due = estimates.may_be_sampled & ~estimates.is_steep
            estimates.are_tested = bool((self._is_tested | ~due)[self._main_points].all())

    def _go_on(self, seconds: float) -> None:
        """Go beyond the repair's ``seconds`` if errors remain, unless a fallback is quicker."""
        problem, estimates, limit = self.problem, self.estimates, FALLBACK_SECONDS
        if problem.is_default:
            by_kpm = estimates.solve_seconds(np.arange(len(self._raw)))
            limit = min(limit, by_kpm, problem.exact_seconds)
        if 0 < (needed := self._seconds_for(1)) <= limit:
            if needed > seconds:
                log.info(
                    "Regions miss the accuracy. Sampling will take roughly "
                    f"{format_duration(needed)} more of one core."
                )
            self._sample_until(_MARGIN_AT_LAST, self._spent + 2 * limit)
            self._solve_worst(self._solving_seconds(seconds))
        errors = estimates.relative_errors.max(axis=1) * ~estimates.is_solved
        gross = np.flatnonzero(errors > _GROSS * problem.accuracy)
        if self._least_seconds(gross) <= limit / 2:
            self._solve_quickly(gross)

    def by_sampling(self, most_seconds: float) -> bool:
        """Reach the accuracy by sampling alone. Returns False if that would take longer."""
        self._audit(self._first_audit)
        samplers: list[Any] = list(map(self._sampler, range(len(self._is_tested))))
        if not all(samplers) or sum(one.round_seconds for one in samplers) > most_seconds / 8:
            return False
        for point, sampler in enumerate(samplers):
            self._sample(point, sampler, 0)
        if (needed := self._seconds_for(_MARGIN_WITH_AIM)) > most_seconds:
            return False
        log.info(
            f"Sampling {counted(len(self._raw), 'value')} at once will take roughly "
            f"{format_duration(needed)} of one core."
        )
        self._sample_until(_MARGIN_WITH_AIM, 2 * most_seconds)
        self._solve_worst(_SOLVING_SHARE * self._spent)
        return all(self._samplers.values())

    @property
    def _first_audit(self) -> int:
        """The entries of each class to begin with. Those of a count take thousands of steps."""
        usual = _FIRST_AUDIT // (2 if self.problem.function.name == "count" else 1)
        return max(usual, math.ceil(_FEWEST_AUDITED / len(self._members)))

    @property
    def _in_use(self) -> dict[int, Sampler]:
        """The samplers that have drawn vectors, by t."""
        return {point: one for point, one in self._samplers.items() if one and one.vectors}

    @property
    def _main_points(self) -> list[int]:
        """The positions of the first, middle and last t."""
        t = np.argsort(self.problem.function.t)
        return np.unique(t[[0, len(t) // 2, -1]]).tolist()

    def _ranked_values(self, positions: np.ndarray) -> list[np.ndarray]:
        """The values of some entries at the `_main_points`, if they are known."""
        columns = (self.estimates.values[positions, point] for point in self._main_points)
        return [values for values in columns if np.isfinite(values).all()]

    # Solving entries singly.

    def _solve(self, positions: np.ndarray) -> None:
        positions = positions[~self.estimates.is_solved[positions]]
        tol = max(self.problem.tol, _SOLVING_ERROR * self.problem.accuracy)
        self.estimates.solve(np.sort(positions), tol)
        self._spent += self.estimates.solve_seconds(positions)

    def _audit(self, count: int) -> None:
        """Solve so many entries of each class, and give the class their mean relative error."""
        estimates, is_first, self._audited = self.estimates, not self._audited, count
        self._solve(audited := self._audited_entries)
        sizes, gaps = estimates.sizes, abs(self._raw - estimates.values)[audited]
        with np.errstate(all="ignore"):
            seen = gaps / sizes[audited]
            if is_first:  # the solver's bounds on rounding may turn out to be far too high
                self._bounds *= np.fmin(
                    _BOUND_SAFETY * (gaps / self._bounds[audited]).max(axis=0), 1
                )
        seen = np.where(sizes[audited] > 0, np.fmin(seen, 1), 0)
        for point in range(seen.shape[1]):
            if sampler := self._in_use.get(point):
                self._combine(point, sampler)
                continue
            errors = self._class_errors(audited, seen[:, point]) * sizes[:, point]
            self._update(point, self._raw[:, point], np.fmax(errors, self._bounds[:, point]))

    @property
    def _audited_entries(self) -> np.ndarray:
        return np.concatenate([own[: self._audited] for own in self._members])

    def _class_errors(self, audited: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """Each entry's error, from those ``seen`` in its class and at neighboring degrees.

        A few samples of errors with a heavy tail mostly give too low a mean.
        """
        errors = class_means(seen, self._classes[audited])[self._classes]
        by_degree = degree_classes(self.estimates.degrees)
        by_degree[self._kinds[1]] += by_degree.max() + 2
        own, count, window = by_degree[audited], by_degree.max() + 3, [0.5, 1, 0.5]
        sums = np.convolve(np.bincount(own, seen, count), window, "same")
        counts = np.convolve(np.bincount(own, minlength=count), window, "same")
        return np.maximum(errors, _POOLED_SHARE * (sums / counts.clip(0.5))[by_degree])

    def _enlarge_audit(self, until: float) -> None:
        """Audit more entries, if at some t only the audit measures errors that matter."""
        if (np.delete(self.estimates.excess(), list(self._in_use)) > 1 / _RANKED_WEIGHT).any():
            factor = 1 + (until - self._spent) / self.estimates.solve_seconds(self._audited_entries)
            if factor > 1.5:
                self._audit(min(int(factor * self._audited), _LARGEST_AUDIT))

    def _solve_worst(self, seconds: float) -> None:
        """Solve the entries with the largest errors, in two rounds since their ranks may change."""
        estimates, end = self.estimates, self._spent + seconds
        for share in 0.85, 1:
            weights = np.ones(len(self._raw))
            for kind in filter(len, self._kinds):
                for group in ranked_groups(estimates.degrees[kind], self._ranked_values(kind)):
                    weights[kind[group]] = _RANKED_WEIGHT
            needs = np.maximum(weights * estimates.relative_errors.max(axis=1), self._suspicions())
            needs[estimates.is_solved] = 0
            worst = np.flatnonzero(needs > _WORTH_SOLVING * self.problem.accuracy)
            needs[estimates.entries.squares :] /= _RANKED_WEIGHT  # an edge takes three solves
            worst = worst[np.argsort(-needs[worst], kind="stable")]
            while len(worst) and self._least_seconds(worst) > share * (end - self._spent):
                worst = worst[: int(0.95 * len(worst))]
            self._solve_quickly(worst)

    def _suspicions(self) -> np.ndarray:
        """Each entry's relative distance from a sample, where the noise hardly explains that.

        A rare error is unlikely a priori, and so the posterior needs far more evidence.
        """
        estimates, gaps = self.estimates, np.zeros_like(self._raw)
        for point, sampler in self._in_use.items():
            gaps[:, point] = sampler.beyond_noise(estimates.values[:, point], _FALSE_SUSPECTS)
        return estimates.over(gaps, estimates.sizes).max(axis=1) * self._is_open

    def _solving_seconds(self, seconds: float) -> float:
        """The part of so much time that is kept for `_solve_worst`. A series speeds up nodes."""
        by_series = math.inf if self.problem.pairs else 4 * RANKED * self._series_seconds()
        return min(_SOLVING_SHARE * seconds, by_series)

    def _series_seconds(self) -> float:
        """The forecast for solving one node by the samplers' series, if each t has one in use."""
        seconds = [one.vector_seconds for one in self._in_use.values()]
        return sum(seconds) if len(seconds) == len(self._is_tested) else math.inf

    def _least_seconds(self, positions: np.ndarray) -> float:
        """The forecast for `_solve_quickly`."""
        seconds, is_node = self.estimates.solve_seconds, positions < self.estimates.entries.nodes
        by_series = is_node.sum() * self._series_seconds() if is_node.any() else 0
        return min(seconds(positions), by_series + seconds(positions[~is_node]))

    def _solve_quickly(self, positions: np.ndarray) -> None:
        """Solve entries, and the nodes among them by the samplers' series if that is quicker."""
        estimates = self.estimates
        if self._least_seconds(positions) < estimates.solve_seconds(positions):
            nodes = positions[positions < estimates.entries.nodes]
            for point, sampler in self._in_use.items():
                estimates.values[nodes, point] = values = sampler.solve(nodes)
                estimates.errors[nodes, point] = sampler.bias * abs(values)
            estimates.is_solved[nodes] = True
            self._spent += len(nodes) * self._series_seconds()
        self._solve(positions)

    # Sampling.

    def _sampler(self, point: int) -> Sampler | None:
        """The sampler whose values are combined with those of regions, at one t."""
        if point not in self._samplers:
            # Of an inverse, only a part of each value is sampled.
            share = SERIES_ERROR * (2.5 if self.problem.jacobi else 1)
            self._samplers[point] = Sampler.of(self.estimates, point, share * self.problem.accuracy)
        return self._samplers[point]

    def _first_sample(self) -> None:
        """Sample at the `_main_points` whatever the audit has found, since it misses rare errors.

        An inverse's long series would take most of the job's time, and so gets only a moment.
        """
        problem, seconds = self.problem, LEAST_REPAIR_SECONDS
        if not problem.jacobi:
            least = 0 if problem.sizes.is_large else 2 * seconds  # much can be done in a moment
            seconds = max(repair_seconds(problem, self.estimates.steps) / 2, least)
        for point in self._main_points:
            if sampler := self._sampler(point):
                vectors = seconds / len(self._main_points) / sampler.vector_seconds
                vectors = min(vectors, _ENOUGH_VECTORS / problem.accuracy**2)
                if vectors >= _WORTH_COMBINING:
                    self._sample(point, sampler, vectors)

    def _screen(self, is_wanted: np.ndarray) -> None:
        """Test every entry with a few vectors and a short series, and mark those that are far off.

        The audit would miss them if they are few, as are the edges of a bottleneck. Of the t that
        are wanted it takes the `_main_points`, since an entry that is solved is so at every t.
        """
        estimates = self.estimates
        for point in filter(is_wanted.__getitem__, self._main_points):
            sampler = Sampler.of(estimates, point, _SCREENING_ERROR)
            if sampler is None or sampler.round_seconds > FALLBACK_SECONDS:
                continue
            self._spent += sampler.add(0, self._classes)
            gaps = sampler.beyond_noise(self._raw[:, point], _FALSE_ALARMS)
            gaps[gaps <= _SCREENING_ERROR * estimates.sizes[:, point]] = 0
            self._bounds[:, point] = np.maximum(self._bounds[:, point], gaps)
            errors = np.maximum(estimates.errors[:, point], gaps)
            self._update(point, estimates.values[:, point], errors)
            self._is_tested[point] = True

    def _seconds_for(self, margin: float) -> float:
        """The forecast for the sampling that brings the errors so far below the accuracy."""
        seconds = 0.0
        for point, excess in enumerate(margin * self.estimates.excess()):
            if excess > 1:
                if (sampler := self._sampler(point)) is None:
                    return math.inf
                vectors = sampler.vectors * (excess**2 - 1)
                if not sampler.vectors:
                    vectors = _USUAL_VECTORS / self.problem.accuracy**2
                seconds += vectors * sampler.vector_seconds
        return seconds

    def _sample_until(self, margin: float, until: float) -> None:
        """Add vectors at the t that needs them most, until the errors are low or the time is up."""
        while self._spent < until:
            excess = margin * self.estimates.excess()
            points = np.flatnonzero(excess > 1)
            for point in points[np.argsort(-excess[points])].tolist():
                if sampler := self._sampler(point):
                    left = (until - self._spent) / sampler.vector_seconds
                    if left >= (sampler.fewest if sampler.vectors else _WORTH_COMBINING):
                        break
            else:
                return
            growth = np.clip(1.1 * excess[point] ** 2 - 1, 0.25, 3 if len(points) == 1 else 1)
            self._sample(point, sampler, min(max(growth * sampler.vectors, _WORTH_COMBINING), left))

    def _sample(self, point: int, sampler: Sampler, vectors: float) -> None:
        """Add vectors at one t. A sample that contradicts the exact entries is dropped."""
        estimates = self.estimates
        self._spent += sampler.add(vectors, self._classes)

        # That happens if an eigenvalue lies outside the interval of the series.
        own = estimates.is_solved
        noise = sampler.one_vector(sampler.mean)[own] / math.sqrt(sampler.vectors)
        noise += estimates.errors[own, point] + sampler.bias * estimates.sizes[own, point]
        mismatch = (sampler.known + sampler.mean - estimates.values[:, point])[own] / noise
        if np.isfinite(sampler.mean).all() and np.mean(mismatch**2) <= _WORST_MISMATCH:
            self._combine(point, sampler)
            self._is_tested[point] = True
        else:
            self._samplers[point] = None
            self._audit(self._audited)

    def _combine(self, point: int, sampler: Sampler) -> None:
        """Correct the regions' values at one t by the sample, and give each its error."""
        estimates = self.estimates
        squares, unit = estimates.entries.squares, sampler.one_vector(sampler.mean)
        of_regions = self._raw[:, point] - sampler.known

        def gaps_to(values: np.ndarray) -> np.ndarray:
            """A square's gap is the logarithm of a ratio. An edge's is in units of its noise."""
            with np.errstate(all="ignore"):
                ratios = np.log(values[:squares] / of_regions[:squares])
                return np.append(ratios, ((values - of_regions) / unit)[squares:])

        gaps = gaps_to(sampler.mean)
        exact_gaps = gaps_to(estimates.values[:, point] - sampler.known)
        values, errors = sampler.mean.copy(), MEAN_DEVIATION * unit / math.sqrt(sampler.vectors)
        for members, independent in zip(self._members, sampler.independent[1:], strict=True):
            are_squares, exact = members[0] < squares, exact_gaps[members[: self._audited]]
            noise = math.sqrt((2 / estimates.entries.parts if are_squares else 1) / sampler.vectors)
            for own in _groups_by_value(members[np.isfinite(gaps[members])], of_regions):
                best, spread = posterior_gaps(
                    gaps[own], noise, independent / 2, exact[np.isfinite(exact)], are_squares
                )
                if are_squares:
                    values[own] = of_regions[own] * np.exp(best)
                    errors[own] = spread * values[own]
                else:
                    values[own] = of_regions[own] + best * unit[own]
                    errors[own] = spread * unit[own]
        self._update(point, sampler.known + values, errors)

    def _update(self, point: int, values: np.ndarray, errors: np.ndarray) -> None:
        """Set the estimates at one t, except for entries that are exact."""
        own = self._is_open & ~self.estimates.is_solved
        self.estimates.values[own, point] = values[own]
        self.estimates.errors[own, point] = errors[own]


def _groups_by_value(members: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
    """Divide a large class into groups of similar values, whose errors are more alike."""
    count = min(max(len(members) // _SMALLEST_GROUP, 1), _MOST_GROUPS)
    return np.array_split(members[np.argsort(values[members])], count)
