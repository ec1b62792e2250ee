"""numpy's .npy and .npz, scipy's sparse .npz, and the choice among a file's matrices."""

import io
import re
import tokenize
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from loopy_dist.errors import InputError
from loopy_dist.io.entries import Entries
from loopy_dist.io.objects import matrix_entries
from loopy_dist.io.options import ReadOptions, listed, shown
from loopy_dist.io.unpacking import DAMAGE

_DAMAGE = (*DAMAGE, LookupError, TypeError, AttributeError, ArithmeticError, MemoryError)
_PARTS = {
    "data": "data", "values": "data", "vals": "data", "val": "data", "weights": "data",
    "weight": "data", "indices": "indices", "indptr": "indptr", "shape": "shape",
    "row": "row", "rows": "row", "col": "col", "cols": "col", "columns": "col",
}  # fmt: skip
_PART = "(?P<part>{})".format("|".join(_PARTS))
_PART_NAMES = (
    re.compile(rf"(?P<matrix>.*?)[\W_]*{_PART}", re.I),
    re.compile(rf"{_PART}[\W_]+(?P<matrix>.+)", re.I),
)


def read_npz(data: bytes, options: ReadOptions) -> Entries:
    try:
        matrices = _load(data, options)
    except InputError:
        raise
    except (*_DAMAGE, SyntaxError, tokenize.TokenError) as error:
        if "pickle" in str(error):
            raise InputError(
                "it holds pickled objects, which are never loaded; save the matrix with "
                "scipy.sparse.save_npz"
            ) from None
        raise InputError(f"the numpy data is truncated or damaged: {error}") from None
    return chosen_entries(matrices, options)


def chosen_entries(matrices: Mapping[str, Any], options: ReadOptions) -> Entries:
    """The matrix that ``variable`` names, or else the only square one."""
    if options.variable is not None:
        names = [name for name in matrices if name in (options.variable, f"{options.variable}.A")]
        if not names:
            raise InputError(f"it has no matrix {shown(options.variable)}, only {listed(matrices)}")
    elif len(names := list(matrices)) != 1:
        shapes = {name: matrix.shape for name, matrix in matrices.items()}
        names = [
            name for name, shape in shapes.items() if len(shape) == 2 and shape[0] == shape[1] > 1
        ]
        names = ["Problem.A"] if "Problem.A" in shapes else names  # SuiteSparse's layout
        if not names:
            raise InputError(f"it holds no square matrix, only [{listed(shapes.items())}]")
        if len(names) > 1:
            raise InputError(f"it holds several matrices, {listed(names)}; name one with variable")
    if len(matrices) > 1:
        options.notes.append(f"the matrix is {shown(names[0])}")
    return matrix_entries(matrices[names[0]], options)


def _load(data: bytes, options: ReadOptions) -> dict[str, Any]:
    if data.startswith(b"\x93NUMPY"):
        return {"array": np.load(io.BytesIO(data), allow_pickle=False)}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    options.limits.check_unpacked(size, options.limits.unpacked_bytes(len(data)))
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        if {"format", "shape", "data"} <= set(arrays):
            options.limits.check_nodes(int(max(arrays["shape"])))
            return {"matrix": sp.load_npz(io.BytesIO(data))}
        groups = _sparse_groups(arrays)
        parts = {name for group in groups.values() for name in group.values()}
        names = [*groups, *(name for name in arrays if name not in parts)]
        matrices, pickled = {}, None
        for name in [options.variable] if options.variable in (*groups, *arrays) else names:
            try:
                if name in groups and name not in arrays:
                    matrices[name] = _sparse(groups[name], arrays, options)
                else:
                    matrices[name] = np.asarray(arrays[name])
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
                pickled = error
        # Beside a matrix that is stored in parts, pickles are names and notes.
        if pickled and not groups.keys() & matrices.keys():
            raise pickled
        return matrices


def _sparse_groups(names: Iterable[str]) -> dict[str, dict[str, str]]:
    """For each sparse matrix that is stored in parts, such as adj_indptr, each part's array."""
    groups: dict[str, dict[str, str]] = defaultdict(dict)
    for name in names:
        if match := _PART_NAMES[0].fullmatch(name) or _PART_NAMES[1].fullmatch(name):
            groups[match["matrix"] or "matrix"][_PARTS[match["part"].lower()]] = name
    return {
        name: group
        for name, group in groups.items()
        if {"indices", "indptr"} <= group.keys() or {"row", "col", "shape"} <= group.keys()
    }


def _sparse(group: dict[str, str], arrays: Mapping[str, Any], options: ReadOptions) -> Any:
    """A square matrix in CSC form is read as its transpose, which has the same densities."""
    parts = {part: arrays[name] for part, name in group.items()}
    if any(array.dtype.kind not in "iu" for part, array in parts.items() if part != "data"):
        raise ValueError("a sparse matrix's indices and shape must be integers")
    shape = tuple(parts["shape"].tolist()) if "shape" in parts else (len(parts["indptr"]) - 1,) * 2
    if len(set(shape)) == 1:
        options.limits.check_nodes(shape[0])
    if "data" not in parts:
        options.notes.append(f"no array holds values for {listed(group.values())}")
        parts["data"] = np.ones(len(parts["indices" if "indptr" in parts else "row"]))
    if "indptr" not in parts:
        return sp.coo_array((parts["data"], (parts["row"], parts["col"])), shape=shape)
    if parts["indptr"][-1] != len(parts["indices"]):  # scipy would drop the rest
        raise ValueError("indptr does not end at the number of entries")
    kind = sp.csr_array if len(parts["indptr"]) == shape[0] + 1 else sp.csc_array
    return kind((parts["data"], parts["indices"], parts["indptr"]), shape=shape)
