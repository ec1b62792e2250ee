"""A result as plain data: what is saved, loaded and handed to xarray."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from loopy_dist.results.error import MeasuredError


class Variable(NamedTuple):
    dimensions: tuple[str, ...]  # a per-node array's first is "node"
    values: Any  # an ndarray, or for a per-node array perhaps one that stays in its store


@dataclass(frozen=True)
class Contents:
    kind: str  # "spectrum", "function", "percolation" or "solution"
    parameters: Mapping[str, Any]  # numbers and text
    variables: Mapping[str, Variable]  # among them "node", the labels, and "row", their rows
    check: "Contents | None" = None
    error: MeasuredError | None = None


class DerivedArray:
    """An elementwise function of an array that stays in its store, computed when sliced."""

    def __init__(self, source: Any, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self._source = source
        self._function = function
        self.shape: tuple[int, ...] = source.shape
        self.chunks: tuple[int, ...] = source.chunks
        self.dtype: np.dtype = function(np.zeros(0, source.dtype)).dtype
        self.ndim = len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<{self.dtype} array derived from {self._source!r}>"

    def __getitem__(self, selection: Any) -> np.ndarray:
        return self._function(self._source[selection])

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[...], dtype=dtype)
