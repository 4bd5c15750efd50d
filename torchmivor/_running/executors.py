"""Where simulator calls run: in this process, or in worker processes that fail one at a time."""

import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import suppress
from typing import Any

import psutil

from torchmivor._running.evaluation import RunFailed


class InlineExecutor(Executor):
    """Runs each call at once, in the caller's thread."""

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(fn(*args, **kwargs))
        return future


class Workers(Executor):
    """One single-process pool per worker, since a crash breaks every run that shares a pool.

    loky sends functions by value, so those of a notebook or of an unguarded script work.
    """

    def __init__(self, count: int) -> None:
        threads = str(max(1, (os.cpu_count() or 1) // count))
        limits = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
        self._environment = {name: os.environ.get(name, threads) for name in limits}
        self._pools: list[Any] = []
        self._idle: list[Any] = []

    def _new_pool(self) -> Any:
        from loky import ProcessPoolExecutor

        self._pools.append(
            ProcessPoolExecutor(
                1, initializer=_start_worker, initargs=(os.getpid(),), env=self._environment
            )
        )
        return self._pools[-1]

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        pool = self._idle.pop() if self._idle else self._new_pool()
        try:
            call = pool.submit(fn, *args, **kwargs)
        except BrokenExecutor:  # it died while idle
            return self.submit(fn, *args, **kwargs)
        result: Future[Any] = Future()
        result.set_running_or_notify_cancel()

        def finish(call: Future[Any]) -> None:
            error = call.exception()
            if isinstance(error, BrokenExecutor):
                detail = " ".join(f"{error} {error.__cause__ or ''}".split())
                result.set_exception(RunFailed(f"the worker process died: {detail}"))
                return
            self._idle.append(pool)
            if error is None:
                result.set_result(call.result())
            else:
                result.set_exception(error)

        call.add_done_callback(finish)
        return result

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        for pool in self._pools:
            pool.shutdown(wait=wait, kill_workers=True)


def _start_worker(parent_id: int) -> None:
    """Leave Ctrl-C to the study, and do not outlive it."""
    signal.signal(signal.SIGINT, lambda *_: None)
    parent = psutil.Process(parent_id)

    def watch() -> None:
        with suppress(psutil.Error):
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        kill_tree(os.getpid())

    threading.Thread(target=watch, daemon=True).start()


def kill_tree(process_id: int) -> None:
    """Kill a process and its descendants."""
    with suppress(psutil.Error):
        root = psutil.Process(process_id)
        for process in [*root.children(recursive=True), root]:
            with suppress(psutil.Error):
                process.kill()


def capacity(executor: Any) -> int:
    """How many calls an executor runs at once. The interface has no public way to ask."""
    if count := getattr(executor, "_max_workers", None):
        return int(count)
    dask_client: Any = getattr(executor, "_client", None)
    if hasattr(dask_client, "nthreads") and (count := sum(dask_client.nthreads().values())):
        return int(count)
    raise ValueError(
        f"cannot tell how many runs this {type(executor).__name__} takes at once; "
        "pass workers=N as well"
    )
