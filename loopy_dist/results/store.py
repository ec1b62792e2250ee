"""The zarr store of a saved result. docs/results.md describes the format."""

import itertools
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import zarr

from loopy_dist import __version__
from loopy_dist.graph.labels import decode_labels, encode_labels
from loopy_dist.results.contents import Contents, Variable
from loopy_dist.results.dataset import extra_coordinates, flatten, unflatten
from loopy_dist.storage.arrays import StoredArray, create_array, write_array, write_chunks
from loopy_dist.storage.documents import write_root
from loopy_dist.storage.location import Location

_CHUNK_VALUES = 2**19
_MOST_BYTES_LOADED = 2**28  # a larger per-node array stays in the store
_LABELS = ("node", "check_node", "group")
_BOOKKEEPING = ("loopy_dist", "format_version", "loopy_dist_version", "coordinates", "variables")


def write_result(location: Location, contents: Contents) -> None:
    attributes, variables = flatten(contents)
    for name, (dimensions, values) in variables.items():
        if name in _LABELS:
            values, attributes[f"{name}_encoding"] = encode_labels(values)
        if isinstance(values, np.ndarray):
            rows = _CHUNK_VALUES // math.prod(values.shape[1:])
            write_array(location, name, values, (rows, *values.shape[1:]), dimensions)
        else:
            _copy_chunks(location, name, values, dimensions)
    attributes |= {
        "loopy_dist_version": __version__,
        "coordinates": " ".join(extra_coordinates(variables)),
        # Listed, so that an array that is lost whole is noticed.
        "variables": " ".join(f"{k}({','.join(v.dimensions)})" for k, v in variables.items()),
    }
    write_root(location, "result", attributes)
    with warnings.catch_warnings():
        # xarray warns if the metadata are not consolidated, and zarr warns if they are.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(location.store, zarr_format=3)


def read_result(location: Location, root: Mapping[str, Any]) -> Contents:
    attributes = {name: value for name, value in root.items() if name not in _BOOKKEEPING}
    variables = {}
    for entry in root["variables"].split():
        name, axes = entry.removesuffix(")").split("(")
        dimensions = tuple(axes.split(","))
        values: Any = StoredArray(location, name)
        if name in _LABELS:
            values = decode_labels(values[...], attributes.pop(f"{name}_encoding"))
        elif not _stays_in_store(values, dimensions):
            values = values[...]
        variables[name] = Variable(dimensions, values)
    return unflatten(attributes, variables)


def _stays_in_store(stored: StoredArray, dimensions: tuple[str, ...]) -> bool:
    size = math.prod(stored.shape) * stored.dtype.itemsize
    return dimensions[0] == "node" and len(dimensions) > 1 and size > _MOST_BYTES_LOADED


def _copy_chunks(location: Location, name: str, source: Any, dimensions: tuple[str, ...]) -> None:
    create_array(location, name, source.shape, source.dtype, source.chunks, dimensions)
    spans = [
        [slice(start, start + step) for start in range(0, length, step)]
        for length, step in zip(source.shape, source.chunks, strict=True)
    ]
    for chunk in itertools.product(*spans):
        write_chunks(location, name, chunk, source[chunk])
