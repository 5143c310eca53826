"""A lock on a file, held by the operating system, which drops it when its process dies."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from pathlib import Path

if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)  # it belongs to the descriptor, so it parts threads too


_TAKEN = (errno.EAGAIN, errno.EACCES)  # any other error means that the filesystem has no locks


class LockedError(Exception):
    """Another thread or process holds the lock."""


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock, or raise `LockedError`. Where no lock can be had, as in a read-only folder, go on without.

    The file is removed afterwards, unless it was there before and the work raised an error.
    """
    remove = not path.exists()
    descriptor = _acquire(path)
    try:
        yield
        remove = True
    finally:
        if descriptor is not None:
            _release(descriptor, path, remove)


def _acquire(path: Path) -> int | None:
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError:
        return None
    try:
        _lock(descriptor)
        # A holder that has just finished may have removed the file that was opened here.
        taken = not os.path.samestat(os.fstat(descriptor), path.stat())
    except OSError as error:
        taken = error.errno in (*_TAKEN, errno.ENOENT)
    if taken:
        os.close(descriptor)
        raise LockedError
    return descriptor


def _release(descriptor: int, path: Path, remove: bool) -> None:
    """Nobody may lock the file between its release and its removal. Windows removes no file that is open."""
    with contextlib.ExitStack() as closing:
        if sys.platform == "win32":
            os.close(descriptor)
        else:
            closing.callback(os.close, descriptor)
        if remove:
            with contextlib.suppress(OSError):
                path.unlink()
