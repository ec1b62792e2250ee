"""numpy's .npy and .npz, scipy's sparse .npz, and the choice among a file's matrices."""

import io
import tokenize
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from loopy_dist.errors import InputError
from loopy_dist.graph.readers.entries import Entries
from loopy_dist.graph.readers.objects import matrix_entries
from loopy_dist.graph.readers.options import ReadOptions, listed, shown
from loopy_dist.graph.readers.unpacking import DAMAGE

_DAMAGE = (*DAMAGE, LookupError, TypeError, AttributeError, ArithmeticError, MemoryError)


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
        names = [name for name in arrays if name == options.variable] or list(arrays)
        return {name: np.asarray(arrays[name]) for name in names}
