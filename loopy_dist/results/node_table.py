"""Per-node results as a long CSV table, with a row for each node and grid point."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from loopy_dist.errors import InputError
from loopy_dist.reporting import counted, log
from loopy_dist.results.contents import Contents
from loopy_dist.results.files import new_file

_VALUES_AT_ONCE = 1 << 24
# What a spreadsheet would run, or take the first character from.
_NEEDS_MARK = re.compile(r"(?![+-]?\d+(\.\d+)?\Z)(\s*[=+\-@]|['\t\r])")


def write_node_table(contents: Contents, path: str, overwrite: bool) -> None:
    """Text labels are quoted. One that could pass for a formula gets an apostrophe in front."""
    arrays = {
        name: item
        for name, item in contents.variables.items()
        if item.dimensions[0] == "node" and len(item.dimensions) > 1
    }
    if not arrays:
        raise InputError("the result has nothing for single nodes: run it with --local or --node")
    labels, grid = _labels(contents.variables["node"].values), next(iter(arrays.values()))[0][1]
    points, converged = (contents.variables[name].values for name in (grid, "converged"))
    step = max(
        1, _VALUES_AT_ONCE // sum(np.prod(item.values.shape[1:]) for item in arrays.values())
    )
    with new_file(path, overwrite) as file:
        for first in range(0, len(labels), step):
            rows = np.arange(first, min(first + step, len(labels)))
            columns = {"node": labels.take(np.repeat(rows, len(points)))}
            columns[grid] = np.tile(points, len(rows))
            for name, item in arrays.items():
                columns |= _columns(name, item.values[first : first + step])
            columns["converged"] = np.tile(converged.astype(np.int8), len(rows))
            if "partial" in contents.parameters:
                columns["partial"] = np.ones_like(columns["converged"])
            if first == 0:
                file.write((",".join(columns) + "\n").encode())
            csv.write_csv(pa.table(columns), file, csv.WriteOptions(include_header=False))


def _labels(nodes: np.ndarray) -> Any:
    if nodes.dtype.kind in "iuf":
        return pa.array(nodes)
    texts = list(map(str, nodes.tolist()))
    marked = [f"'{text}" if _NEEDS_MARK.match(text) else text for text in texts]
    if count := sum(map(str.__ne__, texts, marked)):
        log.info(
            f"{counted(count, 'label')} got a leading apostrophe, to stay text in a spreadsheet."
        )
    return pa.array(marked, pa.large_string())


def _columns(name: str, values: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    if values.ndim == 3:
        for size in range(values.shape[2]):
            yield f"{name}_{size}", values[..., size].ravel()
    elif values.dtype.kind == "c":
        yield f"{name}_real", values.real.ravel()
        yield f"{name}_imag", values.imag.ravel()
    else:
        yield name, values.ravel()
