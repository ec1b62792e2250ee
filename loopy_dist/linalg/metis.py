"""Calls of METIS, each in a process of its own.

METIS replaces the process's handler of SIGTERM while it runs. That signal then becomes an unknown
exception, or a segmentation fault if it reaches another thread. METIS also holds the GIL and cannot
be interrupted. In a child process none of this affects the caller.
"""

import pickle
import subprocess
import sys
from array import array
from typing import Any

import numpy as np
import scipy.sparse as sp

from loopy_dist.errors import RunError

# It imports neither this package nor numpy, so that it starts quickly. A batch system signals
# every process of a job, and it is for the caller to act on that.
_PROGRAM = """
import os, pickle, signal, sys
if os.name == "posix":
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM, signal.SIGHUP})
sys.path[:] = sys.argv[1:]
function, arguments = pickle.load(sys.stdin.buffer)
with open(os.dup(1), "wb") as reply:
    os.dup2(2, 1)  # METIS prints complaints
    import pymetis
    arguments["options"] = pymetis.Options(**arguments["options"])
    pickle.dump(getattr(pymetis, function)(**arguments)[1], reply)
"""


def call_metis(
    function: str, edges: sp.csr_array, options: dict[str, int], **arguments: Any
) -> np.ndarray | None:
    """The number that a function of pymetis gives each node; None if pymetis is not installed.

    ``function`` is "part_graph", for each node's part, or "nested_dissection", for its place.
    """
    try:
        import pymetis
    except ImportError:
        return None

    def plain(value: Any) -> Any:
        kind = pymetis.zero_copy_dtype()
        is_array = isinstance(value, np.ndarray)
        return array(kind.char, value.astype(kind).tobytes()) if is_array else value

    arguments = {name: plain(value) for name, value in arguments.items()}
    adjacency = pymetis.CSRAdjacency(plain(edges.indptr), plain(edges.indices))
    ended = subprocess.run(
        [sys.executable, "-P", "-c", _PROGRAM, *sys.path],
        input=pickle.dumps((function, {"adjacency": adjacency, "options": options, **arguments})),
        capture_output=True,
    )
    if ended.returncode:
        cause = ended.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise RunError(f"METIS ended with status {ended.returncode}: {cause or 'it was killed'}")
    return np.asarray(pickle.loads(ended.stdout))
