"""Replacing a file in one step, without letting anyone new read it."""

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO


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
                _copy_permissions(old, file.fileno())
        os.replace(partial, path)
    except BaseException:
        _remove(partial)
        raise


def _copy_permissions(old: os.stat_result, descriptor: int) -> None:
    if not hasattr(os, "fchown"):  # Windows, where a mode says only "read-only", which the new file has already
        return
    with suppress(OSError):  # allowed to the group's members
        os.fchown(descriptor, -1, old.st_gid)
    with suppress(OSError):  # allowed to the superuser
        os.fchown(descriptor, old.st_uid, -1)
    mode = stat.S_IMODE(old.st_mode)
    if os.fstat(descriptor).st_gid != old.st_gid:
        common = (mode >> 3) & mode & 0o7  # what both the old group and everyone else might do
        mode = (mode & 0o700) | (common << 3) | common
    with suppress(OSError):  # some file systems have no modes
        os.fchmod(descriptor, mode)


def _remove(path: Path) -> None:
    with suppress(OSError):  # the error that led here is the one to report
        if os.name == "nt":  # which deletes no read-only file
            path.chmod(stat.S_IWRITE)
        path.unlink()
