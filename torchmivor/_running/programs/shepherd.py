"""Runs one program on this machine and writes down how it ended, whether or not the study lives.

It is started as a script for every run, so it imports little. It and the study speak through the
files of the run's `PAPERS` folder:

    order   what to run; the study writes it
    claim   who runs it. Only one process can create it, so a job never runs twice
    stop    the study no longer wants the result
    status  the program's exit status, `late`, or why it could not start
"""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress

PAPERS = ".job"
LATE = "late"
_PULSE_SECONDS = 0.1
# When everything is shut down at once, the program's signal may come a little before our own.
_GRACE_SECONDS = 0.5


def write_whole(path: str | os.PathLike[str], text: str) -> None:
    with open(f"{path}.new", "w", encoding="utf-8") as file:
        file.write(text)
    os.replace(f"{path}.new", path)


def launch(folder: str, token: str) -> subprocess.Popen[bytes]:
    """Start a shepherd in a session of its own, which Ctrl-C and a lost terminal do not reach.

    The job's token on its command line tells it from a later process with the same number.
    """
    with open(os.path.join(folder, PAPERS, "log"), "ab") as log:
        return subprocess.Popen(
            [sys.executable, "-P", __file__, folder, token],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )


def launch_and_wait(folder: str, token: str) -> int:
    return launch(folder, token).wait()


def _watch(folder: str) -> str | None:
    """The program's status; None if it was stopped, or is another shepherd's."""
    claim, stop = (os.path.join(folder, PAPERS, name) for name in ("claim", "stop"))
    signals = []
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda number, _: signals.append(number))
    with open(os.path.join(folder, PAPERS, "order"), encoding="utf-8") as file:
        order = json.load(file)
    try:
        with open(claim, "x", encoding="utf-8") as file:
            file.write(f"{socket.gethostname()} {os.getpid()}")
    except FileExistsError:
        return None
    if os.path.exists(stop):
        return None
    out, err = (os.path.join(folder, name) for name in ("stdout.log", "stderr.log"))
    try:
        with open(out, "wb") as stdout, open(err, "wb") as stderr:
            program = subprocess.Popen(
                order["arguments"], cwd=folder, stdout=stdout, stderr=stderr, start_new_session=True
            )
    except (OSError, ValueError) as error:
        return str(error)
    started = touched = time.monotonic()
    try:
        write_whole(os.path.join(folder, PAPERS, "program"), str(program.pid))
        while not signals and not os.path.exists(stop):
            with suppress(subprocess.TimeoutExpired):
                status = program.wait(_PULSE_SECONDS)
                if status < 0 or status > 128:
                    time.sleep(_GRACE_SECONDS)
                return None if signals else str(status)
            if order["timeout"] is not None and time.monotonic() - started > order["timeout"]:
                return LATE
            if time.monotonic() - touched > 5:  # a sign of life, for a study on another machine
                touched = time.monotonic()
                with suppress(OSError):
                    os.utime(claim)
        return "0" if program.poll() == 0 and not signals else None
    finally:
        if program.poll() is None:
            _kill_session(program.pid)
            program.wait()


def _kill_session(leader_id: int) -> None:
    from runpy import run_path  # by path, as the package need not be importable from here

    beside = os.path.join(os.path.dirname(os.path.dirname(__file__)), "processes.py")
    run_path(beside)["kill_session"](leader_id)


if __name__ == "__main__" and (ending := _watch(sys.argv[1])) is not None:
    write_whole(os.path.join(sys.argv[1], PAPERS, "status"), ending)
