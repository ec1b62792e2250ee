"""What every spectral method is asked to compute."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.graph.matrices import MATRICES, Matrix
from loopy_dist.validation import positive_number

DEFAULT_ACCURACY = 0.01
FALLBACK_SECONDS = 600.0  # that a better method may take, if single nodes miss the accuracy

# Names among a job's values by node:
GROUP = "group"  # each node's group
PAIRS = "pairs"  # (pairs, 2): the rows at the ends of each wanted edge or pair, ascending
GROUND = "ground"  # a conductance from each node to the ground, which makes a Laplacian definite
IS_GROUNDED = "is_grounded"  # whether regions use that. The exact method always does


def checked_aim(accuracy: Any, tol: Any) -> tuple[float | None, float]:
    """Check the two arguments. Returns the accuracy, if any, and a ``tol`` tight enough for it."""
    tol = positive_number("tol", tol)
    if accuracy is None:
        return None, tol
    if (checked := positive_number("accuracy", accuracy)) >= 1:
        raise InputError(f"accuracy is a fraction below 1, such as 0.01 for 1%, not {accuracy!r}")
    return checked, min(tol, checked / 4)


def has_an_aim(settings: Mapping[str, Any]) -> bool:
    """Whether an accuracy was asked for: by name, or by leaving the method to the default."""
    return "accuracy" in settings or "reason" in settings


def settings_after(audit: Mapping[str, Any] | None, settings: dict[str, Any]) -> dict[str, Any]:
    """The settings of the method that gives the result: the fallback's, if the audit said so."""
    is_rejected = audit is not None and audit.get("rejected", False)
    return settings | settings.get("fallback", {}) if is_rejected else settings


class Stream(IntEnum):
    """The independent streams of random numbers, one for each use."""

    METHOD = 0
    CHECK = 1
    CHECKED_NODES = 2
    AUDIT = 3


@dataclass(frozen=True)
class Problem:
    """A matrix, a grid and the accuracy that is wanted.

    A method returns the totals "resolvent" (complex: the mean of the diagonal of ``(z − A)⁻¹``),
    "exact" and perhaps "stderr" (of the density), and for the ``selected`` rows the local output
    "local_resolvent". With groups it adds the total "group_resolvent", as (points, groups).
    """

    matrix: Matrix
    z: np.ndarray  # (points,) complex, above the real axis
    tol: float
    seed: int
    selected: np.ndarray | None  # ascending rows
    accuracy: float = DEFAULT_ACCURACY  # the Σ|ρ − ρ_exact| / Σρ_exact that is aimed at
    group_sizes: np.ndarray | None = None
    # What regions and the sparse exact method report for each edge uv with u < v, after the nodes:
    # "entries" is G_uv, followed by G_vu if the matrix is complex. "resistances" is
    # G_uu + G_vv − 2 G_uv.
    on_edges: str = ""
    is_real: bool = False  # the one point z is real

    @property
    def groups(self) -> int:
        """The number of groups."""
        return 0 if self.group_sizes is None else len(self.group_sizes)

    @property
    def wanted(self) -> int:
        """The number of nodes whose own results are wanted."""
        return 0 if self.selected is None else len(self.selected)

    @property
    def edge_rows(self) -> int:
        """The number of results on edges."""
        return self.matrix.parts * self.matrix.rows.statistics.edges if self.on_edges else 0

    def entropy(self, stream: Stream) -> tuple[int, ...]:
        """The seed of a stream of random numbers.

        It includes the matrix, so that the noise averages out over an ensemble of matrices.
        """
        fingerprint = int(self.matrix.rows.statistics.fingerprint, 16)
        return fingerprint, MATRICES.index(self.matrix.kind), int(stream), self.seed
