"""The classes in which errors of nodes and edges are measured, and the summary of those errors.

Message passing is far worse at hubs than at typical nodes, so a uniform sample misses what matters.
Nodes are therefore sampled by *class of degree*: 0 to 2, 3 to 5, 6 to 11, and so on. The nodes that
users rank, which are the largest hubs and the extreme values, form further classes.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from loopy_dist.graph.rows import Rows

# Names among a job's values by node:
DEGREE = "degree"
IS_EXACT = "is_exact"  # the method is known to lose no loop in the node's component

RANKED = 100  # the number of hubs, of highest values and of lowest values that get special care
CLASS_ALLOWANCE = 3  # times the accuracy: the mean error that one class of degree may have

_RARE = 8  # nodes in a class of degree


class ErrorSummary(NamedTuple):
    """The errors of all nodes or edges at one grid point. A result stores it as four numbers."""

    mean: float
    worst_class: float  # the largest mean error of a class of degree
    class_number: float  # which class that is
    worst: float  # the largest error of any one

    @classmethod
    def of(cls, errors: np.ndarray, degrees: np.ndarray) -> "ErrorSummary":
        by_class = class_means(errors, degree_classes(degrees))
        return cls(errors.mean(), by_class.max(), int(by_class.argmax()), errors.max())

    @classmethod
    def at_worst_point(cls, stored: np.ndarray) -> tuple["ErrorSummary", int]:
        """Of summaries stored as (points, 4), the one with the largest `excess`, and its point."""
        summaries = [cls(*row) for row in stored.reshape(-1, len(cls._fields)).tolist()]
        point = int(np.argmax([one.excess(1) for one in summaries]))
        return summaries[point], point

    def excess(self, accuracy: float) -> float:
        """The factor by which the errors exceed what ``accuracy`` allows."""
        return max(self.mean, self.worst_class / CLASS_ALLOWANCE) / accuracy

    def text(self, show: Callable[[float], str], noun: str = "node") -> str:
        """Such as "about 0.3% on average, 2% at degree 24 to 47, and 8% at the worst node"."""
        end = 3 * 2 ** int(self.class_number)
        degrees = f"{end // 2:,} to {end - 1:,}" if self.class_number else "up to 2"
        return (
            f"about {show(self.mean)} on average, {show(self.worst_class)} at degree {degrees}, "
            f"and {show(self.worst)} at the worst {noun}"
        )


def error_record(errors: Any, degrees: np.ndarray) -> dict[str, np.ndarray]:
    """The errors of nodes with these degrees and their summary, under the names of a result."""
    return {
        "local_error": errors,
        "local_error_summary": np.array(ErrorSummary.of(errors, degrees)),
    }


def degrees_of(rows: Rows) -> np.ndarray:
    """Each node's number of neighbors."""
    return (np.diff(rows.indptr) - (rows.diagonal != 0)).astype(np.int32)


def degree_classes(degrees: np.ndarray) -> np.ndarray:
    """The number of each degree's class."""
    return np.log2(np.maximum(degrees, 1.5) / 1.5).astype(np.int64)


def ranked_groups(degrees: np.ndarray, values: Iterable[np.ndarray]) -> list[np.ndarray]:
    """The positions of the lowest and highest of each array of values, and of the largest hubs."""
    keys = [sign * one for one in values for sign in (1, -1)] + [-degrees]
    count = min(RANKED, len(degrees))
    return [np.argpartition(key, count - 1)[:count] for key in keys]


def sampling_classes(degrees: np.ndarray, values: Iterable[np.ndarray]) -> np.ndarray:
    """Each node's class, from 0 on: one of the `ranked_groups`, or else its class of degree.

    The few very largest hubs keep their classes of degree, since they differ from the other hubs.
    """
    classes = degree_classes(degrees)
    if len(degrees) > 10 * RANKED:
        is_rare = (np.bincount(classes) <= _RARE)[classes]
        for group in ranked_groups(degrees, values):
            classes[group[~is_rare[group]]] = classes.max() + 1
    return (np.cumsum(np.bincount(classes) > 0) - 1)[classes]


def class_means(values: np.ndarray, classes: np.ndarray, count: int = 0) -> np.ndarray:
    """The mean value in each of at least ``count`` classes, or 0 for an empty one."""
    return np.bincount(classes, values, count) / np.bincount(classes, minlength=count).clip(1)


def members_of(classes: np.ndarray, seed: Any) -> list[np.ndarray]:
    """The positions of each class's members in a random order, so that the first are a sample."""
    order = np.random.default_rng(seed).permutation(len(classes))
    order = order[np.argsort(classes[order].astype(np.int16), kind="stable")]
    return np.split(order, np.cumsum(np.bincount(classes))[:-1])
