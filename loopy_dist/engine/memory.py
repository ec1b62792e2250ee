"""How much of a result is brought into the caller's memory."""

import dask.config
from dask.utils import parse_bytes

from loopy_dist.memory import free_memory


def local_memory_limit() -> float:
    """Per-node results beyond this many bytes stay in the store."""
    limit = dask.config.get("loopy-dist.local-bytes", None)
    return 0.2 * free_memory() if limit is None else parse_bytes(limit)
