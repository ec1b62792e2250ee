"""Saving a result as a CSV table or a zarr store, as its path's ending says."""

import csv
import io
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.reporting import log
from loopy_dist.results.contents import Contents
from loopy_dist.results.files import check_file, new_file
from loopy_dist.results.store import write_result
from loopy_dist.storage.location import Location
from loopy_dist.storage.publishing import check_destination, new_store

Columns = Mapping[str, np.ndarray | None]  # None for one that this result lacks


def is_store_path(path: Any) -> bool:
    """True for a zarr store, false for a CSV file."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a result is saved to a path, not to {path!r}")
    name = str(path).lower()
    if name.rstrip("/").endswith(".zarr"):
        return True
    if name.endswith(".csv"):
        return False
    raise InputError("a result's path must end in .csv (a table) or .zarr (everything)")


def check_output(path: Any, overwrite: bool, storage_options: Mapping[str, Any] | None) -> None:
    """Refuse now what `save` would refuse after the work."""
    if is_store_path(path):
        check_destination(Location.parse(path, storage_options), "result", overwrite)
    else:
        check_file(path, overwrite)


def save(
    contents: Contents,
    columns: Columns,
    path: Any,
    overwrite: bool,
    storage_options: Mapping[str, Any] | None,
) -> None:
    if is_store_path(path):
        with new_store(Location.parse(path, storage_options), "result", overwrite) as location:
            write_result(location, contents)
        return
    with new_file(path, overwrite) as file:
        file.write(csv_text(columns).encode())
    wide = [name for name, item in contents.variables.items() if len(item.dimensions) > 1]
    if left_out := [name for name in wide if not name.startswith("group_")]:
        log.info(
            "This table has no room for %s; a .zarr store or --local-out has.", ", ".join(left_out)
        )


def csv_text(columns: Columns) -> str:
    """Numbers only, with every digit, and flags as 0 or 1, so that any tool reads them."""
    present = {name: values for name, values in columns.items() if values is not None}
    lists = [(v.astype(int) if v.dtype == bool else v).tolist() for v in present.values()]
    rows = (",".join(map(repr, row)) for row in zip(*lists, strict=True))
    header = io.StringIO()
    csv.writer(header).writerow(present)  # a group's name may need quotes
    return "\n".join([header.getvalue().removesuffix("\r\n"), *rows, ""])
