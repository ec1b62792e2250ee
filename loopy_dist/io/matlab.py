"""The numeric matrices of a MATLAB file, also those inside its structs and cells.

scipy's reader trusts the file's type codes and sizes, so that one damaged byte can crash a process.
It therefore runs in a process of its own.
"""

import pickle
import struct
import subprocess
import sys
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from loopy_dist.errors import InputError
from loopy_dist.io.arrays import chosen_entries
from loopy_dist.io.entries import Entries
from loopy_dist.io.options import Limits, ReadOptions

_PROGRAM = """
import io, pickle, sys
sys.path[:] = sys.argv[1:]
from scipy.io import loadmat
file = io.BytesIO(sys.stdin.buffer.read())
pickle.dump(loadmat(file, spmatrix=False), sys.stdout.buffer)
"""
_HEADER_BYTES = 128
_COMPRESSED = 15  # a variable's type


def read_mat(data: bytes, options: ReadOptions) -> Entries:
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError("HDF5 and MATLAB 7.3 files are not supported; use save(..., '-v7')")
    options.limits.check_unpacked(_unpacked_size(data), options.limits.unpacked_bytes(len(data)))
    command = [sys.executable, "-P", "-c", _PROGRAM, *sys.path]
    ended = subprocess.run(command, input=data, capture_output=True)
    if ended.returncode:
        cause = ended.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(
            f"the MATLAB data is truncated or damaged: {cause or 'its reader crashed'}"
        )
    variables = pickle.loads(ended.stdout).items()
    own = (item for item in variables if not item[0].startswith("__"))
    return chosen_entries(dict(_matrices(own, options.limits)), options)


def _unpacked_size(data: bytes) -> int:
    """The sizes that the compressed variables declare."""
    tag = struct.Struct("<II" if data[126:128] == b"IM" else ">II")
    position, total = _HEADER_BYTES, 0
    try:
        while position < len(data):
            kind, size = tag.unpack_from(data, position)
            position += tag.size
            if kind == _COMPRESSED:
                start = zlib.decompressobj().decompress(data[position : position + 1000], tag.size)
                total += tag.unpack(start)[1]
            position += size
    except (struct.error, zlib.error):
        pass  # the reader will say what is wrong
    return total


def _matrices(variables: Any, limits: Limits, depth: int = 1) -> Iterator[tuple[str, Any]]:
    """The numeric ones among pairs of a name and a value, with names such as s.A and c{2}."""
    limits.check_nesting(depth)
    for name, value in variables:
        if sp.issparse(value) or (type(value) is np.ndarray and value.dtype.kind in "biufc"):
            yield name, value
        elif type(value) is np.ndarray and value.dtype.kind in "OV":
            for k, item in enumerate(value.ravel("F"), 1):
                prefix = f"{name}({k})" if value.size > 1 else name
                fields = [(f"{prefix}.{field}", item[field]) for field in value.dtype.names or ()]
                yield from _matrices(fields or [(f"{name}{{{k}}}", item)], limits, depth + 1)
