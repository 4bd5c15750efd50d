"""Ending processes, and locks that end with them."""

import os
import signal
import sys
from contextlib import suppress
from typing import IO, Any


def kill_tree(process_id: int) -> None:
    """Kill a process and its descendants."""
    import psutil  # a program's shepherd seldom needs it, and should start quickly

    with suppress(psutil.Error):
        root = psutil.Process(process_id)
        for process in [*root.children(recursive=True), root]:
            with suppress(psutil.Error):
                process.kill()


def kill_session(leader_id: int) -> None:
    """The tree holds children that left the process group; the group holds orphans."""
    kill_tree(leader_id)
    if sys.platform != "win32":
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(leader_id, signal.SIGKILL)


def lock(file: IO[Any], *, wait: bool) -> bool:
    """Lock a file until its last copy is closed; False if another process has it.

    On a system or a disk without such locks, every file counts as free.
    """
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except OSError as error:
            return not isinstance(error, BlockingIOError)
    return True
