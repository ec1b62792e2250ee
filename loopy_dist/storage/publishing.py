"""Writing a new store or file so that it appears whole or not at all.

On a file system, the output is written as a *draft* in a hidden folder, and then renamed. The
folder's name says which process on which machine made it, and that process touches it regularly.
From these a later process can tell that the writer was killed, and deletes the folder. If
the writer can resume, its folder is kept for the next such writer to the same place.

At a URL there is no renaming. The writer reserves the root document first, and fills it in last.
"""

import os
import re
import shutil
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import xxhash

from loopy_dist.errors import InputError
from loopy_dist.storage.documents import is_reserved, is_vacant, read_root, reserve_root
from loopy_dist.storage.location import Location

EXISTS = "exists: choose another path, or pass overwrite=True or --overwrite"


_HEARTBEAT_SECONDS = 10.0
_SILENCE_SECONDS = 3600.0  # after which a writer on another machine counts as dead
_TAKEOVER_SECONDS = 45.0  # the same, for one that resumes its draft; a lease has run out by then
_KEPT_SECONDS = 7 * 86400.0  # for which a draft that can be resumed waits for that
_NAME = re.compile(r"\.(?P<host>[0-9a-f]{16})-(?P<pid>[0-9]{1,9})-[0-9a-f]{12}\.partial")
_NO_PROCESS = "0"  # in the name of a draft that its writer has left
_MARKER = "marker"  # a file with the name of the destination, if the draft can be resumed


def check_creatable(path: Path, shown: object) -> None:
    """Refuse a path at which no file can be created, by trying to create one beside it.

    ``shown`` is how the message names the path.
    """
    try:
        if not path.parent.is_dir():
            raise InputError(f"cannot write {shown}: there is no folder {path.parent}")
        with suppress(FileNotFoundError):
            path.stat()  # `exists` may hide that the name is too long
        with draft_beside(path) as probe:
            probe.touch()
    except OSError as error:
        raise InputError(f"cannot write {shown}: {error.strerror}") from None


def check_destination(location: Location, holds: str, overwrite: bool) -> None:
    """Refuse a place that cannot take a new store. Only a store of the same kind is replaced."""
    folder = location.folder
    if folder is not None:
        check_creatable(folder, location)
    if is_vacant(location):
        return
    if (read_root(location) or {}).get("loopy_dist") != holds:
        if is_reserved(location):
            raise InputError(
                f"a save to {location} is under way, or was killed: choose another URL, or delete "
                "this one if nothing is writing there"
            )
        raise InputError(f"{location} exists and is not a saved {holds}: choose another path")
    if not overwrite:
        raise InputError(f"{location} {EXISTS}")
    if folder is None:
        raise InputError(f"{location} cannot be replaced atomically: choose another URL")


@contextmanager
def new_store(
    location: Location, holds: str, overwrite: bool, resumes: bool = False
) -> Iterator[Location]:
    """Yield the location at which to write a new store, and publish it if no error is raised.

    The caller must write the root last: at a URL, that is what publishes the store. In a folder, a
    writer that ``resumes`` may find what an earlier one has left.
    """
    check_destination(location, holds, overwrite)
    if location.folder is None:
        reserve_url(location)
        try:
            yield location
        except BaseException:
            location.clear()
            raise
        return
    folder = location.folder.resolve()
    with draft_beside(folder, resumes) as draft:
        yield Location(str(draft))
        check_intact(draft)
        # Move the old store outside the draft's folder, which is deleted if this process is killed.
        old = draft.parent.with_suffix(".old")
        try:
            draft.rename(folder)  # this fails if the name is taken, except by an empty folder
        except OSError:
            check_destination(location, holds, overwrite)  # another process may have written there
            if folder.exists():
                folder.rename(old)
            draft.rename(folder)
        finally:
            if old.exists():
                old.rename(draft.with_name("old") if folder.exists() else folder)


def reserve_url(location: Location) -> None:
    """Keep other writers out of a vacant URL. Two would mix, or one clear the other's keys."""
    if not reserve_root(location):
        raise InputError(f"another process is writing {location}: choose another URL")


def set_aside(draft: Path) -> Path:
    """Keep a draft for the next writer that resumes, even in this process. Returns its folder."""
    return draft.parent.rename(_new_draft_folder(draft.parent.parent, _NO_PROCESS))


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
def draft_beside(path: Path, resumes: bool = False) -> Iterator[Path]:
    """Yield an unused path on the same file system as ``path``, and delete it afterwards.

    This also deletes the drafts that killed processes have left beside ``path``. If the writer
    ``resumes``, one that was meant for ``path`` is moved to the new path instead.
    """
    folder, done = _new_draft_folder(path.parent), threading.Event()

    def heartbeat() -> None:
        while not done.wait(_HEARTBEAT_SECONDS):
            with suppress(OSError):
                os.utime(folder)

    try:
        folder.mkdir()
        (folder / _MARKER).write_bytes(os.fsencode(path.name if resumes else ""))
        threading.Thread(target=heartbeat, name="loopy-dist-draft", daemon=True).start()
        _collect_abandoned(folder)
        yield folder / "draft"
    finally:
        done.set()
        shutil.rmtree(folder, ignore_errors=True)


def check_intact(draft: Path) -> None:
    """Raise if the draft was deleted meanwhile, even if later writes recreated a part of it."""
    if not draft.with_name(_MARKER).exists():
        raise OSError(f"{draft.parent} was deleted while it was being written")


def _new_draft_folder(parent: Path, pid: str = "") -> Path:
    return parent / f".{this_host()}-{pid or os.getpid()}-{uuid.uuid4().hex[:12]}.partial"


def _collect_abandoned(own: Path) -> None:
    """Resume or delete this user's dead drafts beside the new draft folder ``own``.

    Ages are measured from that folder's time, since the file system's clock may differ from ours.
    """
    host, fresh, destination = this_host(), own.stat(), _destination_of(own)
    for folder in own.parent.glob(".*.partial"):
        with suppress(OSError):  # another process may be deleting it too
            writer, found = _NAME.fullmatch(folder.name), folder.lstat()
            if writer is None or folder == own or found.st_uid != fresh.st_uid:
                continue
            age, meant_for = fresh.st_mtime - found.st_mtime, _destination_of(folder)
            is_resumed = bool(destination) and meant_for == destination
            if meant_for and not is_resumed and age < _KEPT_SECONDS:
                continue
            if writer["pid"] == _NO_PROCESS:
                is_dead = True
            elif writer["host"] == host:
                is_dead = has_ended(int(writer["pid"]))
            elif is_resumed:  # wait for a heartbeat, since a container may restart at once
                time.sleep(min(max(_TAKEOVER_SECONDS - age, 0), _TAKEOVER_SECONDS))
                is_dead = folder.lstat().st_mtime == found.st_mtime
            else:
                is_dead = age > _SILENCE_SECONDS
            if is_dead:
                # Rename first, so that `check_intact` cannot pass on a half-deleted draft.
                taken = folder.rename(_new_draft_folder(own.parent))
                if is_resumed:
                    with suppress(OSError):  # it has no draft, or another has been resumed
                        (taken / "draft").rename(own / "draft")
                shutil.rmtree(taken, ignore_errors=True)


def _destination_of(folder: Path) -> bytes:
    """The name that a draft folder's contents are to get, or nothing if they cannot be resumed."""
    with suppress(OSError):
        return (folder / _MARKER).read_bytes()
    return b""
