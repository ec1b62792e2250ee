"""How much memory this process has used, how much more it may use, and when it gives some back.

The limit is the tightest of the machine's free memory, the control groups of a container or a batch
job, and ``ulimit``.
"""

import ctypes
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3  # glibc's numbers for these settings
_GLIBC_DEFAULT = 1 << 17  # of all three


class _GroupFiles(NamedTuple):
    """The names that one version of Linux's control groups uses."""

    limits: tuple[str, ...]
    usage: str
    reclaimable: tuple[str, ...]  # in memory.stat: caches that the kernel drops on demand


# By the controller's name in /proc/self/cgroup, which is also its folder. Version 2 has none.
_GROUP_FILES = {
    "memory": _GroupFiles(
        ("memory.limit_in_bytes", "hierarchical_memory_limit"),
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
    "": _GroupFiles(
        ("memory.max", "memory.high"),
        "memory.current",
        ("active_file", "inactive_file", "slab_reclaimable"),
    ),
}


def free_memory(processes: int = 1) -> float:
    """The bytes that this process can still allocate, if so many like it share the machine."""
    shares = [free / processes for free in _shared_memory()]
    return max(min(*shares, _private_memory()), 0.0)


def peak_memory() -> int:
    """The most bytes that this process has held at once."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    # On Linux `getrusage` would also count the process that started this one.
    if found := _text(Path("/proc/self/status")).partition("VmHWM:")[2]:
        return 1024 * int(found.split(None, 1)[0])
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def reuse_freed_memory(reuses: bool) -> None:
    """Have a Dask worker's process keep the memory that it frees for new arrays, or no longer.

    Dask sets glibc up to hand all of it back at once. Work that makes many temporary arrays then
    spends a third of its time in page faults. In any other process this does nothing.
    """
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if trim.isdecimal() and platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_TRIM_THRESHOLD, 1 << 28 if reuses else int(trim))
        libc.mallopt(_TOP_PAD, 1 << 26 if reuses else _GLIBC_DEFAULT)
        libc.mallopt(_MMAP_THRESHOLD, 1 << 25 if reuses else _GLIBC_DEFAULT)
        libc.malloc_trim(0)


def _shared_memory() -> list[float]:
    """Free bytes in the machine, and under each control group's limit that binds this process."""
    free = [float(psutil.virtual_memory().available)]
    for folder, files in _control_groups():
        with suppress(OSError):
            if (room := _room_in_group(folder, files)) is not None:
                free.append(room)
    return free


def _private_memory() -> float:
    """Free bytes under the limits that each process has to itself: ``ulimit -v`` and ``-d``."""
    free = float("inf")
    if hasattr(psutil, "RLIMIT_AS"):
        import resource

        used = psutil.Process().memory_info()
        for kind, taken in (resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                free = min(free, float(limit - taken))
    return free


def _control_groups() -> Iterator[tuple[Path, _GroupFiles]]:
    """This process's memory groups and all their ancestors, where Slurm sets a job's limit."""
    own: dict[str, tuple[str, ...]] = {}
    for line in _text(_OWN_GROUPS).splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        own |= dict.fromkeys(controllers.split(","), PurePosixPath(path).parts[1:])
    for controller, files in _GROUP_FILES.items():
        root, parts = _GROUPS / controller, own.get(controller, ())
        # A container may have only the last folders of the path mounted.
        while parts and not os.path.isdir(root.joinpath(*parts)):
            parts = parts[1:]
        for depth in range(len(parts) + 1):
            yield root.joinpath(*parts[:depth]), files


def _room_in_group(folder: Path, files: _GroupFiles) -> float | None:
    """The group's limit less what its processes hold; None if it has no limit."""
    lines = _text(folder / "memory.stat").splitlines()
    lines += [f"{name} {_text(folder / name)}" for name in (*files.limits, files.usage)]
    pairs = (line.partition(" ") for line in lines)
    values = {name: int(text) for name, _, text in pairs if text.strip().isdecimal()}
    limits = [values[name] for name in files.limits if name in values]
    if not limits:
        return None
    usage = values.get(files.usage, psutil.Process().memory_info().rss)
    cached = sum(values.get(name, 0) for name in files.reclaimable)
    return float(min(limits) - max(usage - cached, 0))


def _text(path: Path) -> str:
    """A file's contents, or "" if it cannot be read."""
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
