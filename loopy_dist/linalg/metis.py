"""Graph partitions and nested dissection orders from METIS, which runs in a child process.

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

# The child's program. It imports neither this package nor numpy, so that it starts quickly. It
# blocks signals: a batch system signals every process of a job, and the parent decides what to do.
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
    """Call a function of pymetis, and return its number for each node. None without pymetis.

    ``function`` is "part_graph", which gives each node's part, or "nested_dissection", which gives
    its position in the order.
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


# Nested dissection is only tried where it is likely to beat minimum degree and repay its time.
_FEWEST_NODES = 5000
_SQUARES_PER_EDGE = 2000  # at this cost per edge, one solve takes as long as the dissection
_EVEN_DEGREES = 8  # the largest degree over the mean. Where there are hubs, minimum degree wins
_IMBALANCE = 400  # in thousandths. Shorter separators gain more than uneven halves lose


def dissection_ranks(edges: sp.csr_array, squares: float) -> np.ndarray | None:
    """Each node's position in a nested dissection order, which suits meshes.

    ``squares`` is the cost of the order to beat: the sum of the factor's squared column counts.
    Returns None if a dissection is unlikely to pay, or if pymetis is not installed.
    """
    degrees = np.diff(edges.indptr)
    if len(degrees) < _FEWEST_NODES or squares < _SQUARES_PER_EDGE * edges.nnz / 2:
        return None
    if degrees.max() > _EVEN_DEGREES * degrees.mean():
        return None
    ranks = call_metis("nested_dissection", edges, {"seed": 0, "ufactor": _IMBALANCE})
    return None if ranks is None else ranks.astype(np.int32)
