"""A result in the flat layout of an xarray Dataset, which is also that of its zarr store."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from loopy_dist.results.contents import Contents, Variable
from loopy_dist.results.error import ATTRIBUTES, MeasuredError

if TYPE_CHECKING:
    from xarray import Dataset

CHECK = "check_"
# Those that are not also dimensions.
_COORDINATES = ("eta", "row", "check_row")
_GRID = ("x", "eta", "p", "size", "group")  # the check shares them


def flatten(contents: Contents) -> tuple[dict[str, Any], dict[str, Variable]]:
    """The attributes and variables of the result and, under prefixed names, of its check."""
    attributes, variables = {"kind": contents.kind, **contents.parameters}, dict(contents.variables)
    if contents.error is not None:
        attributes |= contents.error.as_attributes()
    if contents.check is not None:
        attributes |= {CHECK + name: value for name, value in contents.check.parameters.items()}
        for name, (dimensions, values) in contents.check.variables.items():
            axes = tuple(axis if axis in _GRID else CHECK + axis for axis in dimensions)
            variables.setdefault(name if name in _GRID else CHECK + name, Variable(axes, values))
    return attributes, variables


def unflatten(attributes: Mapping[str, Any], variables: Mapping[str, Variable]) -> Contents:
    error = MeasuredError.from_attributes(attributes)
    parameters, check_parameters = _split(
        {name: value for name, value in attributes.items() if name not in ATTRIBUTES}
    )
    own, checks = _split(variables)
    kind = parameters.pop("kind")
    if not check_parameters:
        return Contents(kind, parameters, own, error=error)
    used = {axis for dimensions, _ in checks.values() for axis in dimensions}
    shared = [name for name in _GRID if name in own and own[name].dimensions[0] in used]
    check_variables = {name: own[name] for name in shared} | {
        name: Variable(tuple(axis.removeprefix(CHECK) for axis in dimensions), values)
        for name, (dimensions, values) in checks.items()
    }
    check = Contents(kind, check_parameters, check_variables)
    return Contents(kind, parameters, own, check, error)


def extra_coordinates(variables: Mapping[str, Variable]) -> list[str]:
    return [name for name in _COORDINATES if name in variables]


def to_dataset(contents: Contents) -> "Dataset":
    import xarray

    attributes, variables = flatten(contents)
    arrays = {name: (axes, _wrapped(values)) for name, (axes, values) in variables.items()}
    return xarray.Dataset(arrays, attrs=attributes).set_coords(extra_coordinates(variables))


def _split(named: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    return (
        {name: item for name, item in named.items() if not name.startswith(CHECK)},
        {name.removeprefix(CHECK): item for name, item in named.items() if name.startswith(CHECK)},
    )


def _wrapped(values: Any) -> Any:
    if isinstance(values, np.ndarray):
        return values
    import dask.array

    meta = np.empty((0,) * values.ndim, values.dtype)
    return dask.array.from_array(values, values.chunks, name=False, fancy=False, meta=meta)
