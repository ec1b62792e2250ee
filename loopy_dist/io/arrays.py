"""Binary files of matrices: numpy's .npy and .npz, scipy's sparse .npz, and MATLAB's .mat."""

import io
import pickle
import re
import struct
import subprocess
import sys
import tokenize
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from loopy_dist.errors import InputError
from loopy_dist.io.entries import Entries
from loopy_dist.io.files import DAMAGE
from loopy_dist.io.objects import matrix_entries
from loopy_dist.io.options import Limits, ReadOptions, listed, shown

_DAMAGE = (*DAMAGE, LookupError, TypeError, AttributeError, ArithmeticError, MemoryError)
# The names under which people store the arrays of a sparse matrix, and scipy's name for each.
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

_MAT_READER = """
import io, pickle, sys
sys.path[:] = sys.argv[1:]
from scipy.io import loadmat
file = io.BytesIO(sys.stdin.buffer.read())
pickle.dump(loadmat(file, spmatrix=False), sys.stdout.buffer)
"""
_MAT_HEADER_BYTES = 128
_MAT_COMPRESSED = 15  # a variable's type


def read_npz(data: bytes, options: ReadOptions) -> Entries:
    try:
        matrices = _load_numpy(data, options)
    except InputError:
        raise
    except (*_DAMAGE, SyntaxError, tokenize.TokenError) as error:
        if "pickle" in str(error):
            raise InputError(
                "it holds pickled objects, which are never loaded; save the matrix with "
                "scipy.sparse.save_npz"
            ) from None
        raise InputError(f"the numpy data is truncated or damaged: {error}") from None
    return _chosen_entries(matrices, options)


def read_mat(data: bytes, options: ReadOptions) -> Entries:
    """Read a numeric matrix of a MATLAB file, which may be inside a struct or a cell array.

    scipy's reader trusts the file's type codes and sizes, so one damaged byte can crash the
    process. It therefore runs in a child process.
    """
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError("HDF5 and MATLAB 7.3 files are not supported; use save(..., '-v7')")
    options.limits.check_size(_unpacked_size(data), len(data))
    command = [sys.executable, "-P", "-c", _MAT_READER, *sys.path]
    ended = subprocess.run(command, input=data, capture_output=True)
    if ended.returncode:
        cause = ended.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(
            f"the MATLAB data is truncated or damaged: {cause or 'its reader crashed'}"
        )
    variables = pickle.loads(ended.stdout)
    variables.pop("__function_workspace__", None)
    return _chosen_entries(dict(_matrices(variables.items(), options.limits)), options)


def _chosen_entries(matrices: Mapping[str, Any], options: ReadOptions) -> Entries:
    """The entries of the matrix that ``variable`` names, or else of the only square one."""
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


def _load_numpy(data: bytes, options: ReadOptions) -> dict[str, Any]:
    """The arrays of a numpy file by name. The parts of a sparse matrix are put together."""
    arrays = np.load(io.BytesIO(data), allow_pickle=False)
    if isinstance(arrays, np.ndarray):
        return {"array": arrays}
    options.limits.check_size(sum(member.file_size for member in arrays.zip.infolist()), len(data))
    if {"format", "shape", "data"} <= set(arrays):
        options.limits.check_nodes(int(max(arrays["shape"])))
        return {"matrix": sp.load_npz(io.BytesIO(data))}
    groups, matrices = _sparse_groups(arrays), {}
    parts = {name for group in groups.values() for name in group.values()}
    names = [*groups, *(name for name in arrays if name not in parts)]
    for name in [name for name in names if name == options.variable] or names:
        try:
            if name in arrays:
                matrices[name] = np.asarray(arrays[name])
            else:
                matrices[name] = _sparse(groups[name], arrays, options)
        except ValueError as error:
            # Pickles beside a sparse matrix are only notes. Otherwise one may be the matrix.
            if "pickle" not in str(error) or not groups.keys() & matrices.keys():
                raise
    return matrices


def _sparse_groups(names: Iterable[str]) -> dict[str, dict[str, str]]:
    """Find the sparse matrices that are stored in parts, under names such as adj_indptr.

    Returns the name of the array for each matrix and part.
    """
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
    """Put a sparse matrix together from its parts.

    A square one in CSC form is read as its transpose, which has the same spectral densities.
    """
    parts = {part: arrays[name] for part, name in group.items()}
    if any(array.dtype.kind not in "iu" for part, array in parts.items() if part != "data"):
        raise ValueError("a sparse matrix's indices and shape must be integers")
    shape = tuple(parts["shape"].tolist()) if "shape" in parts else (len(parts["indptr"]) - 1,) * 2
    if "data" not in parts:
        options.notes.append(f"no array holds values for {listed(group.values())}")
        parts["data"] = np.ones(len(parts["indices" if "indptr" in parts else "row"]))
    if "indptr" not in parts:
        return sp.coo_array((parts["data"], (parts["row"], parts["col"])), shape=shape)
    if parts["indptr"][-1] != len(parts["indices"]):  # scipy would drop the rest
        raise ValueError("indptr does not end at the number of entries")
    kind = sp.csr_array if len(parts["indptr"]) == shape[0] + 1 else sp.csc_array
    return kind((parts["data"], parts["indices"], parts["indptr"]), shape=shape)


def _unpacked_size(data: bytes) -> int:
    """The total size that the compressed variables of a MATLAB file declare."""
    tag = struct.Struct("<II" if data[126:128] == b"IM" else ">II")
    position, total = _MAT_HEADER_BYTES, 0
    try:
        while position < len(data):
            kind, size = tag.unpack_from(data, position)
            position += tag.size
            if kind == _MAT_COMPRESSED:
                start = zlib.decompressobj().decompress(data[position : position + 1000], tag.size)
                total += tag.unpack(start)[1]
            position += size
    except (struct.error, zlib.error):
        pass  # the reader will say what is wrong
    return total


def _matrices(variables: Any, limits: Limits, depth: int = 1) -> Iterator[tuple[str, Any]]:
    """Yield the numeric matrices in MATLAB's ``variables``, with names such as s.A and c{2}."""
    for name, value in variables:
        limits.check_nesting(depth, shown(name))
        if sp.issparse(value) or (type(value) is np.ndarray and value.dtype.kind in "biufc"):
            yield name, value
        elif type(value) is np.ndarray and value.dtype.kind in "OV":
            for k, item in enumerate(value.ravel("F"), 1):
                prefix = f"{name}({k})" if value.size > 1 else name
                fields = [(f"{prefix}.{field}", item[field]) for field in value.dtype.names or ()]
                yield from _matrices(fields or [(f"{name}{{{k}}}", item)], limits, depth + 1)
