"""Hidden folders in which an output is written before it gets its name, and their removal.

A folder's name says which process on which machine made it, and that process touches it regularly.
From these a later process can tell that the writer was killed, and deletes the folder.
"""

import os
import re
import shutil
import socket
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import xxhash

_BEAT_SECONDS = 10.0
_SILENCE_SECONDS = 3600.0  # after which a writer on another machine counts as dead
_NAME = re.compile(r"\.(?P<host>[0-9a-f]{16})-(?P<pid>[0-9]{1,9})-[0-9a-f]{12}\.partial")
_MARKER = "marker"


def this_host() -> str:
    """A name that is the same only for processes that can see each other's process ids."""
    host = socket.gethostname()
    with suppress(OSError):  # containers, and badly set up machines, may share a name
        host += " " + os.readlink("/proc/self/ns/pid")
        host += " " + Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return xxhash.xxh3_64_hexdigest(os.fsencode(host))


def has_ended(pid: int) -> bool:
    """Whether this host has no running process of that id."""
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
    except psutil.AccessDenied:
        return False


@contextmanager
def draft_beside(path: Path) -> Iterator[Path]:
    """Yield a vacant path on the file system of ``path``. What is left there is deleted afterwards.

    First the drafts that killed processes have left beside ``path`` are deleted.
    """
    folder, done = _new_name(path.parent), threading.Event()

    def beat() -> None:
        while not done.wait(_BEAT_SECONDS):
            with suppress(OSError):
                os.utime(folder)

    try:
        folder.mkdir()
        (folder / _MARKER).touch()
        threading.Thread(target=beat, name="loopy-dist-draft", daemon=True).start()
        _delete_abandoned(folder)
        yield folder / "draft"
    finally:
        done.set()
        shutil.rmtree(folder, ignore_errors=True)


def check_intact(draft: Path) -> None:
    """Raise if the draft was deleted meanwhile. Later writes may have made a part of it again."""
    if not draft.with_name(_MARKER).exists():
        raise OSError(f"{draft.parent} was deleted while it was being written")


def _new_name(parent: Path) -> Path:
    return parent / f".{this_host()}-{os.getpid()}-{uuid.uuid4().hex[:12]}.partial"


def _delete_abandoned(own: Path) -> None:
    """Delete this user's dead drafts beside a new one, whose time gives the file system's clock."""
    host, fresh = this_host(), own.stat()
    for folder in own.parent.glob(".*.partial"):
        with suppress(OSError):  # another process may be deleting it too
            writer, found = _NAME.fullmatch(folder.name), folder.lstat()
            if writer is None or folder == own or found.st_uid != fresh.st_uid:
                continue
            is_silent = fresh.st_mtime - found.st_mtime > _SILENCE_SECONDS
            if has_ended(int(writer["pid"])) if writer["host"] == host else is_silent:
                # Renaming takes all of it at once, so `check_intact` cannot pass on a part.
                shutil.rmtree(folder.rename(_new_name(own.parent)), ignore_errors=True)
