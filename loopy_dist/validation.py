"""Checks of single arguments. Each returns the value as a plain type, or raises `InputError`."""

import math
import sys
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from loopy_dist.errors import InputError


def is_instance(value: Any, module: str, name: str) -> bool:
    """`isinstance` for a class of an optional library, without importing that library."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r}")
    return int(value)


def optional_whole_number(name: str, value: Any, least: int) -> int | None:
    return None if value is None else whole_number(name, value, least)


def positive_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a finite number above 0, not {value!r}")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def real_grid(name: str, values: Any) -> np.ndarray:
    """A number or a flat sequence of numbers, as a new float64 array of at least one point."""
    try:
        grid = np.array(values, ndmin=1)
    except (TypeError, ValueError):
        grid = np.array([None])
    if grid.dtype.kind not in "iuf":
        raise InputError(f"{name} must hold real numbers, not {grid.dtype.name} values")
    if grid.ndim != 1 or grid.size == 0:
        raise InputError(f"{name} must be a flat, non-empty sequence; its shape is {grid.shape}")
    if not np.isfinite(grid).all():
        raise InputError(f"{name} must be finite, but holds {grid[~np.isfinite(grid)][0]}")
    return grid.astype(np.float64)
