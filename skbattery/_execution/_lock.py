"""An exclusive lock on an open file, which the system releases when its holder dies."""

import errno
import os
import sys

if sys.platform == "win32":
    import msvcrt

    def _set_lock(descriptor: int, locked: bool) -> None:
        # Windows refuses reads of a locked byte, so it lies beyond any data.
        os.lseek(descriptor, 1 << 40, os.SEEK_SET)
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK if locked else msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    def _set_lock(descriptor: int, locked: bool) -> None:
        # Unlike lockf, flock also excludes a second opening by the same process.
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if locked else fcntl.LOCK_UN)


def try_lock(descriptor: int) -> bool:
    """Take the lock if it is free. Raises OSError on a file system without locks."""
    try:
        _set_lock(descriptor, True)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return False
        raise
    return True


def unlock(descriptor: int) -> None:
    """Release the lock, also if a forked process still has the file open."""
    _set_lock(descriptor, False)
