"""Replacing a file in one step, without letting anyone new read it."""

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

_ACCESS_LIST = "system.posix_acl_access"


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A new file, open to write and read, that takes the place of `path` unless the block raises an error."""
    try:
        old = path.stat()
    except FileNotFoundError:
        old = None
    # Until it has the old file's group, the new one is for its owner alone. The umask narrows either mode.
    mode = 0o666 if old is None else old.st_mode & 0o600
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "x+b", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
            if old is not None:
                _copy_permissions(old, path, file.fileno() if os.chmod in os.supports_fd else partial)
        os.replace(partial, path)
    except BaseException:
        _remove(partial)
        raise


def _copy_permissions(old: os.stat_result, path: Path, new: int | Path) -> None:
    """Give the new file the old one's owner, group, access list and mode, as far as the system lets us."""
    if hasattr(os, "chown"):
        with suppress(OSError):  # allowed to the group's members
            os.chown(new, -1, old.st_gid)
        with suppress(OSError):  # allowed to the superuser
            os.chown(new, old.st_uid, -1)
    mode = stat.S_IMODE(old.st_mode)
    if os.stat(new).st_gid != old.st_gid or not _copy_access_list(path, new):
        mode &= 0o700  # the other bits would now be about other people
    with suppress(OSError):  # some file systems have no modes
        os.chmod(new, mode)


def _copy_access_list(path: Path, new: int | Path) -> bool:
    """Whether the new file now has the old one's POSIX access list, if it has one. The group's bits depend on it."""
    if not hasattr(os, "getxattr"):
        return True
    with suppress(OSError):
        os.removexattr(new, _ACCESS_LIST)  # inherited from the folder
    try:
        entries = os.getxattr(path, _ACCESS_LIST)
    except OSError:
        return True
    try:
        os.setxattr(new, _ACCESS_LIST, entries)
    except OSError:
        return False
    return True


def _remove(path: Path) -> None:
    with suppress(OSError):  # the error that led here is the one to report
        if os.name == "nt":  # which deletes no read-only file
            path.chmod(stat.S_IWRITE)
        path.unlink()
