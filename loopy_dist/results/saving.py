"""Files of results: checking a path, writing a file whole or not at all, and the CSV tables."""

import csv
import io
import math
import os
import re
from collections.abc import Callable, Iterator, Mapping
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
# Each table's dimension, its columns of labels, and how to get it.
_TABLES = {
    "nodes": ("node", ("node",), "run it with local=True, or with --local or --node"),
    "edges": ("edge", ("source", "target"), "run a matrix function with edges=True or --edges"),
}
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
    text = io.StringIO()
    csv.writer(text).writerows([present, *zip(*lists, strict=True)])
    return text.getvalue().replace("\r\n", "\n")


def write_table(contents: Contents, table: str, path: Any, overwrite: bool) -> None:
    """Write the table of "nodes" or of "edges" as a CSV file."""
    with new_file(path, overwrite) as file:
        stream_table(contents, table, file)


def stream_table(contents: Contents, table: str, file: BinaryIO) -> None:
    """Write the table of "nodes" or of "edges" as CSV, with flags as 0 or 1."""
    import pyarrow as pa
    import pyarrow.csv

    def as_arrow(labels: np.ndarray) -> Any:
        is_numeric = labels.dtype.kind in "iuf"
        return (
            pa.array(labels) if is_numeric else pa.array(_as_safe_text(labels), pa.large_string())
        )

    for number, columns in enumerate(table_slices(contents, table, as_arrow)):
        columns = {name: part for column in columns.items() for name, part in _plain(*column)}
        if number == 0:
            file.write((",".join(columns) + "\n").encode())  # Arrow would quote the names
        pyarrow.csv.write_csv(
            pa.table(columns), file, pyarrow.csv.WriteOptions(include_header=False)
        )


def table_slices(
    contents: Contents, table: str, as_column: Callable[[np.ndarray], Any] = np.asarray
) -> Iterator[dict[str, Any]]:
    """Yield the columns of a table with a row for each node or edge and each grid point.

    The arrays may be too large for memory, so they are read a slice of rows at a time. The labels
    pass through ``as_column``, whose result must have a method ``take``.
    """
    dimension, keys, cure = _TABLES[table]
    variables = {name: one for name, one in contents.variables.items() if name != "row"}
    own = {name: one.values for name, one in variables.items() if one.dimensions[0] == dimension}
    if not own:
        raise InputError(f"the result has nothing for single {table}: {cure}")
    labels = {name: as_column(own.pop(name)) for name in keys}
    (grid,), converged = variables["converged"]
    of_points, flags = {grid: variables[grid].values}, {"converged": converged}
    if all(one.ndim == 1 for one in own.values()):  # resistances have no grid
        of_points, flags = {}, {}
    if "partial" in contents.parameters:
        flags["partial"] = np.ones_like(converged)
    count, points = len(labels[keys[0]]), len(converged)
    step = max(
        1, _VALUES_AT_ONCE // sum(max(points, math.prod(one.shape[1:])) for one in own.values())
    )
    for first in range(0, max(count, 1), step):
        row, point = np.indices((min(step, count - first), points)).reshape(2, -1)
        columns = {name: one.take(first + row) for name, one in labels.items()}
        columns |= {name: values[point] for name, values in of_points.items()}
        for name, array in own.items():
            values = array[first : first + step]
            if values.ndim > 2:  # a distribution or another array has a column for each entry
                entries = enumerate(np.ndindex(values.shape[2:]))
                columns |= {f"{name}_{k}": values[..., *index].ravel() for k, index in entries}
            else:
                columns[name] = values[row] if values.ndim == 1 else values.ravel()
        yield columns | {name: values[point] for name, values in flags.items()}


def _as_safe_text(labels: np.ndarray) -> list[str]:
    """The labels as text, with an apostrophe before any that could pass for a formula."""
    texts = list(map(str, labels.tolist()))
    safe = [f"'{text}" if _NEEDS_APOSTROPHE.match(text) else text for text in texts]
    if count := sum(map(str.__ne__, texts, safe)):
        log.info(
            f"{counted(count, 'label')} got a leading apostrophe, to stay text in a spreadsheet."
        )
    return safe


def _plain(name: str, column: Any) -> list[tuple[str, Any]]:
    """A column as a CSV file has it: flags as numbers, and complex values in two columns."""
    kind = column.dtype.kind if isinstance(column, np.ndarray) else ""
    if kind == "c":
        return [(f"{name}_real", column.real), (f"{name}_imag", column.imag)]
    return [(name, column.astype(np.int8) if kind == "b" else column)]
