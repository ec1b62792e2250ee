"""Files of results: checking a path, writing a file whole or not at all, and the CSV tables."""

import csv
import io
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from loopy_dist.errors import InputError
from loopy_dist.reporting import counted, log
from loopy_dist.results.contents import Contents
from loopy_dist.storage.publishing import EXISTS, check_creatable, draft_beside

Columns = Mapping[str, np.ndarray | None]  # None for a column that this result lacks

_VALUES_AT_ONCE = 1 << 24
# Text that a spreadsheet would run as a formula, or whose first character it would drop.
_NEEDS_APOSTROPHE = re.compile(r"(?![+-]?\d+(\.\d+)?\Z)(\s*[=+\-@]|['\t\r])")


def is_store_path(path: Any) -> bool:
    """True for the path of a zarr store, and false for a CSV file's. Any other is refused."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a result is saved to a path, not to {path!r}")
    name = str(path).lower()
    if name.rstrip("/").endswith(".zarr"):
        return True
    if name.endswith(".csv"):
        return False
    raise InputError("a result's path must end in .csv (a table) or .zarr (everything)")


def check_file(path: str | os.PathLike[str], overwrite: bool) -> Path:
    """Refuse a path that cannot take a new file; otherwise return it, resolved."""
    if "://" in os.fspath(path):
        raise InputError("only a zarr store can be written to a URL: give a local path")
    file = Path(os.path.realpath(os.path.expanduser(path)))
    check_creatable(file, path)
    if file.exists() and not file.is_file():
        raise InputError(f"{path} exists and is not a plain file: choose another path")
    if file.exists() and not overwrite:
        raise InputError(f"{path} {EXISTS}")
    return file


@contextmanager
def new_file(path: str | os.PathLike[str], overwrite: bool) -> Iterator[BinaryIO]:
    """Yield a stream to a draft, and rename the draft to ``path`` if no error is raised."""
    file = check_file(path, overwrite)
    with draft_beside(file) as draft:
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if not overwrite and not _claim(file, draft):
            raise InputError(f"{path} {EXISTS}")
        draft.replace(file)


def _claim(file: Path, draft: Path) -> bool:
    """Link ``file`` to the draft, and return whether that name was free.

    Unlike a test for existence, a hard link notices a file that NFS's cache still hides.
    """
    with suppress(OSError):  # the name is taken, or the file system has no hard links
        os.link(draft, file)
        return True
    return file.name not in os.listdir(file.parent)


def csv_text(columns: Columns) -> str:
    """A table of numbers at full precision, with flags as 0 or 1, so that any tool reads it."""
    present = {name: values for name, values in columns.items() if values is not None}
    lists = [(v.astype(int) if v.dtype == bool else v).tolist() for v in present.values()]
    rows = (",".join(map(repr, row)) for row in zip(*lists, strict=True))
    header = io.StringIO()
    csv.writer(header).writerow(present)  # a group's name may need quotes
    return "\n".join([header.getvalue().removesuffix("\r\n"), *rows, ""])


def write_local_table(contents: Contents, path: str, overwrite: bool) -> None:
    """Write the per-node arrays as a CSV table with a row for each node and grid point.

    The arrays may be too large for memory, so they are read a slice of nodes at a time.
    """
    import pyarrow as pa
    import pyarrow.csv

    variables = contents.variables
    arrays = {name: one.values for name, one in variables.items() if one.is_per_node}
    if not arrays:
        raise InputError("the result has nothing for single nodes: run it with --local or --node")
    (grid,), converged = variables["converged"]
    flags = {"converged": converged.astype(np.int8)}
    if "partial" in contents.parameters:
        flags["partial"] = np.ones_like(converged, np.int8)
    nodes = variables["node"].values
    is_numeric = nodes.dtype.kind in "iuf"
    labels = pa.array(nodes) if is_numeric else pa.array(_as_safe_text(nodes), pa.large_string())
    step = max(1, _VALUES_AT_ONCE // sum(np.prod(one.shape[1:]) for one in arrays.values()))
    with new_file(path, overwrite) as file:
        for first in range(0, len(labels), step):
            some = labels[first : first + step]
            row, point = np.indices((len(some), len(converged))).reshape(2, -1)
            columns = {"node": some.take(row), grid: variables[grid].values[point]}
            for name, array in arrays.items():
                columns |= _real_columns(name, array[first : first + step])
            columns |= {name: values[point] for name, values in flags.items()}
            if first == 0:
                file.write((",".join(columns) + "\n").encode())  # Arrow would quote the names
            options = pyarrow.csv.WriteOptions(include_header=False)
            pyarrow.csv.write_csv(pa.table(columns), file, options)


def _as_safe_text(labels: np.ndarray) -> list[str]:
    """The labels as text, with an apostrophe before any that could pass for a formula."""
    texts = list(map(str, labels.tolist()))
    safe = [f"'{text}" if _NEEDS_APOSTROPHE.match(text) else text for text in texts]
    if count := sum(map(str.__ne__, texts, safe)):
        log.info(
            f"{counted(count, 'label')} got a leading apostrophe, to stay text in a spreadsheet."
        )
    return safe


def _real_columns(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """The columns for an array of shape (nodes, points), or (nodes, points, cluster sizes)."""
    if values.ndim == 3:
        return {f"{name}_{size}": values[..., size].ravel() for size in range(values.shape[2])}
    if values.dtype.kind == "c":
        return {f"{name}_real": values.real.ravel(), f"{name}_imag": values.imag.ravel()}
    return {name: values.ravel()}
