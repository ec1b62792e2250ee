"""KPM's tasks where each worker holds the whole matrix, and takes some of the vectors."""

from functools import partial
from typing import NamedTuple

import numpy as np

from loopy_dist.compiled.lanes import aligned_zeros
from loopy_dist.engine.model import Block
from loopy_dist.spectra.bounds import disc_bounds, sketch_rows
from loopy_dist.spectra.krylov.expansion import Expansion, bounded_moments, resolvents
from loopy_dist.spectra.krylov.hubs import Cap
from loopy_dist.spectra.krylov.moments import Scaling, chebyshev_moments
from loopy_dist.spectra.krylov.operator import Operator, parts_of, prepare_operator, rows_of
from loopy_dist.spectra.krylov.vectors import Vectors, fill_bundle, one_by_one
from loopy_dist.storage.records import Arrays


class Prepared(NamedTuple):
    operator: Operator
    discs: tuple[float, float]  # proved bounds of the spectrum


def prepare(block: Block) -> Prepared:
    rows = block.matrix.whole()
    return Prepared(prepare_operator(rows), disc_bounds(rows))


def expand(expansion: Expansion, prepared: Prepared, item: tuple[object, Vectors]) -> Arrays:
    """The `resolvents` of an item's vectors, a bundle at a time."""
    vectors, found = item[1], []
    for first in range(0, len(vectors.numbers), expansion.width):
        some = vectors.subset(first, first + expansion.width)
        moments_of = partial(_moments, prepared.operator, some)
        expansion, moments = bounded_moments(expansion, prepared.discs, moments_of)
        lengths = _lengths(expansion, some, moments)
        for own in np.split(np.arange(len(lengths)), np.flatnonzero(np.diff(lengths)) + 1):
            found.append(resolvents(expansion, some, moments[: lengths[own[0]]].take(own, 1)))
    return {
        "resolvent": np.concatenate([one["resolvent"] for one in found]),
        "truncation": np.sum([one["truncation"] for one in found], axis=0),
    }


def find_bounds(prepared: Prepared, cap: Cap | None) -> Arrays:
    """The lowest and highest eigenvalue under a cap, as "ends"."""
    rows = rows_of(prepared.operator)
    sketch = sketch_rows(rows if cap is None else cap.applied_to(rows)[0])
    return {"ends": np.array([sketch.low, sketch.high])}


def _lengths(expansion: Expansion, vectors: Vectors, moments: np.ndarray) -> np.ndarray:
    """Each vector's series ends by itself, whichever others share its bundle."""
    lengths = np.full(moments.shape[1], len(moments))
    for length in reversed([one for one in expansion.exits if one <= len(moments)]):
        lengths[_are_enough(expansion, vectors, moments[:length])] = length
    return lengths


def _are_enough(expansion: Expansion, vectors: Vectors, moments: np.ndarray) -> np.ndarray:
    """A cap's bias is small, and so needs few digits."""
    return expansion.are_enough(moments) | getattr(vectors, "on_hubs", False)


def _moments(operator: Operator, vectors: Vectors, expansion: Expansion) -> np.ndarray | None:
    nodes, cap, count = expansion.nodes, expansion.cap, len(vectors.numbers)
    width = expansion.width if 2 * count > expansion.width else 8
    bundle = aligned_zeros((nodes, parts_of(operator), width), expansion.dtype)
    scales = Scaling.of(operator, cap, 0, 1).shrinking(operator) ** -0.5
    fill_bundle(bundle, one_by_one([vectors]), operator.nodes, nodes, scales)

    def suffice(moments: np.ndarray) -> bool:
        return bool(_are_enough(expansion, vectors, moments[:, :count].copy()).all())

    series = int(expansion.terms), expansion.exits, suffice
    moments = chebyshev_moments(operator, cap, expansion.centre, expansion.radius, bundle, *series)
    return None if moments is None else moments[:, :count]
