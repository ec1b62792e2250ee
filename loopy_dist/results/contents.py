"""A result as plain data, and the layout of that data in an xarray Dataset or a zarr store.

Both have the same flat layout, in which the names of the check's arrays and parameters start with
``check_``. docs/results.md describes the format.
"""

import itertools
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import zarr

from loopy_dist.graph.labels import decode_labels, encode_labels
from loopy_dist.storage.arrays import StoredArray, create_array, write_array, write_chunks
from loopy_dist.storage.documents import write_root
from loopy_dist.storage.location import Location
from loopy_dist.version import __version__

if TYPE_CHECKING:
    from xarray import Dataset

_CHECK = "check_"
_SHARED = ("x", "eta", "p", "size", "group")  # the check has the same, so they are stored once
_LABELS = ("node", "check_node", "group", "source", "target")
# Besides those that are named as their dimension:
_COORDINATES = ("eta", "row", "check_row", "source", "target")
_ERROR = ("error", "error_noise", "error_source")  # the attributes that hold a `MeasuredError`
_BOOKKEEPING = ("loopy_dist", "format_version", "loopy_dist_version", "coordinates", "variables")
_CHUNK_VALUES = 2**19
_MOST_BYTES_LOADED = 2**28  # a larger per-node array stays in the store


class MeasuredError(NamedTuple):
    value: float
    noise: float  # the uncertainty of the measurement itself
    source: str  # a phrase that completes "about 1%, ..."


EXACT = MeasuredError(0.0, 0.0, "by the graph's structure")


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    values: Any  # an ndarray, or for a per-node array perhaps one that stays in its store

    @property
    def is_per_node(self) -> bool:
        """Whether it has a value for each node and grid point."""
        return self.dimensions[0] == "node" and len(self.dimensions) > 1


@dataclass(frozen=True)
class Contents:
    kind: str  # a key of `loopy_dist.kinds.KINDS`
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


def to_dataset(contents: Contents) -> "Dataset":
    """An array that stays in its store becomes a Dask array."""
    import xarray

    attributes, variables = _flatten(contents)
    arrays = {name: (axes, _numpy_or_dask(values)) for name, (axes, values) in variables.items()}
    return xarray.Dataset(arrays, attrs=attributes).set_coords(variables.keys() & _COORDINATES)


def write_result(location: Location, contents: Contents) -> None:
    """Write a zarr store. Its root comes after the arrays, and so marks it as complete."""
    attributes, variables = _flatten(contents)
    for name, (dimensions, values) in variables.items():
        if name in _LABELS and dimensions in ((name,), ("edge",)):  # not a model's observable
            values, attributes[f"{name}_encoding"] = encode_labels(values)
        if isinstance(values, np.ndarray):
            rows = _CHUNK_VALUES // math.prod(values.shape[1:])
            write_array(location, name, values, (rows, *values.shape[1:]), dimensions)
        else:
            _copy_chunks(location, name, values, dimensions)
    attributes |= {
        "loopy_dist_version": __version__,
        "coordinates": " ".join(name for name in _COORDINATES if name in variables),
        # The arrays are listed, so that the loss of a whole array is noticed.
        "variables": " ".join(f"{k}({','.join(v.dimensions)})" for k, v in variables.items()),
    }
    write_root(location, "result", attributes)
    with warnings.catch_warnings():
        # xarray warns if the metadata are not consolidated, and zarr warns if they are.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(location.store, zarr_format=3)


def read_result(location: Location, root: Mapping[str, Any]) -> Contents:
    """Read a zarr store whose root has these attributes. Large per-node arrays stay in it."""
    attributes = {name: value for name, value in root.items() if name not in _BOOKKEEPING}
    variables = {}
    for entry in root["variables"].split():
        name, axes = entry.removesuffix(")").split("(")
        dimensions = tuple(axes.split(","))
        values: Any = StoredArray(location, name)
        is_large = math.prod(values.shape) * values.dtype.itemsize > _MOST_BYTES_LOADED
        if not (is_large and Variable(dimensions, values).is_per_node):
            values = values[...]
        if f"{name}_encoding" in attributes:
            values = decode_labels(values, attributes.pop(f"{name}_encoding"))
        variables[name] = Variable(dimensions, values)
    return _unflatten(attributes, variables)


def _flatten(contents: Contents) -> tuple[dict[str, Any], dict[str, Variable]]:
    """The attributes and variables of the result and, under prefixed names, of its check."""
    attributes, variables = {"kind": contents.kind, **contents.parameters}, dict(contents.variables)
    if contents.error:
        value, noise, source = contents.error
        attributes.update(error=float(value), error_noise=float(noise), error_source=source)
    if check := contents.check:
        attributes |= {_CHECK + name: value for name, value in check.parameters.items()}
        for name, (dimensions, values) in check.variables.items():
            axes = tuple(map(_name_in_check, dimensions))
            variables.setdefault(_name_in_check(name), Variable(axes, values))
    return attributes, variables


def _name_in_check(name: str) -> str:
    return name if name in _SHARED else _CHECK + name


def _unflatten(attributes: Mapping[str, Any], variables: Mapping[str, Variable]) -> Contents:
    """The inverse of `_flatten`."""
    parameters, check_parameters = _split_off_check(attributes)
    own, of_check = _split_off_check(variables)
    kind = parameters.pop("kind")
    error = MeasuredError(*map(parameters.pop, _ERROR)) if "error" in parameters else None
    used = {axis for dimensions, _ in of_check.values() for axis in dimensions}
    check_variables = {
        name: own[name] for name in _SHARED if name in own and own[name].dimensions[0] in used
    } | {
        name: Variable(tuple(axis.removeprefix(_CHECK) for axis in dimensions), values)
        for name, (dimensions, values) in of_check.items()
    }
    check = Contents(kind, check_parameters, check_variables) if check_parameters else None
    return Contents(kind, parameters, own, check, error)


def _split_off_check(named: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The result's own items, and the check's without their prefix."""
    own: dict[str, Any] = {}
    of_check: dict[str, Any] = {}
    for name, item in named.items():
        (of_check if name.startswith(_CHECK) else own)[name.removeprefix(_CHECK)] = item
    return own, of_check


def _numpy_or_dask(values: Any) -> Any:
    if isinstance(values, np.ndarray):
        return values
    import dask.array

    meta = np.empty((0,) * values.ndim, values.dtype)
    return dask.array.from_array(values, values.chunks, name=False, fancy=False, meta=meta)


def _copy_chunks(location: Location, name: str, source: Any, dimensions: tuple[str, ...]) -> None:
    """Copy an array that stays in its store, with one chunk in memory at a time."""
    create_array(location, name, source.shape, source.dtype, source.chunks, dimensions)
    spans = [
        [slice(start, start + step) for start in range(0, length, step)]
        for length, step in zip(source.shape, source.chunks, strict=True)
    ]
    for chunk in itertools.product(*spans):
        write_chunks(location, name, chunk, source[chunk])
