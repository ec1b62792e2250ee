"""How much memory this process may use."""

from pathlib import Path

import dask.config
import psutil
from dask.utils import parse_bytes


def local_memory_limit() -> float:
    """Per-node results beyond this many bytes stay in the store."""
    limit = dask.config.get("loopy-dist.local-bytes", None)
    return 0.2 * free_memory() if limit is None else parse_bytes(limit)


def free_memory() -> float:
    """Bytes that this process can still take, within its control group's limit."""
    free = psutil.virtual_memory().available
    for limit in _control_group_limits():
        free = min(free, limit - psutil.Process().memory_info().rss)
    return float(max(free, 0))


def _control_group_limits() -> list[int]:
    root = Path("/sys/fs/cgroup")
    files = [root / "memory.max", root / "memory/memory.limit_in_bytes"]
    try:  # Slurm limits a job in a group above the process's own
        own = Path(Path("/proc/self/cgroup").read_text().splitlines()[-1].split(":", 2)[2][1:])
        files += [root / group / "memory.max" for group in (own, *own.parents)]
    except (OSError, IndexError):
        pass
    limits = []
    for file in files:
        try:
            limits.append(int(file.read_text()))
        except (OSError, ValueError):
            continue
    return limits
