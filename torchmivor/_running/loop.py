"""The loop of `Study.run`: keep every worker busy, and record each result the moment it exists."""

import queue
import signal
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np
from tqdm import tqdm

from torchmivor._answers.stopping import Goal
from torchmivor._engine.dispatcher import Dispatcher
from torchmivor._record.log import Run
from torchmivor._record.matching import Result
from torchmivor._running.command import Command
from torchmivor._running.evaluation import Outcome, evaluate

_LEAST_FAILURE_STREAK = 10
_EXPLANATIONS = {
    "budget": "the budget is spent",
    "tolerance": "the estimated region error is below the tolerance",
    "exhausted": "every possible point has been tried",
    "failures": "too many runs in a row failed",
}


class SimulatorError(RuntimeError):
    """Every run so far has failed. The message holds the first failure's traceback."""


@dataclass(frozen=True)
class RunResult:
    """Why `Study.run` stopped: `"budget"`, `"tolerance"`, `"exhausted"` or `"failures"`.

    Example:
        >>> from torchmivor import Study
        >>> Study({"x": (0, 1)}, limit=0.5).run(sum, budget=5, progress=False)
        RunResult(stop_reason='budget', n_runs=5, n_failed=0)
    """

    stop_reason: str
    n_runs: int
    n_failed: int

    def __str__(self) -> str:
        why = _EXPLANATIONS[self.stop_reason]
        return f"stopped after {self.n_runs} runs ({self.n_failed} failed): {why}"


@dataclass
class Loop:
    dispatcher: Dispatcher
    simulator: Callable[[Any], Any]
    executor: Executor
    slots: int
    budget: int
    batched: bool
    batch_size: int
    goal: Goal

    def __post_init__(self) -> None:
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._flying: set[Future[Any]] = set()
        self._backlog: deque[Run] = deque()
        self._streak: list[Outcome] = []
        self._abandoned = False

    def run(self, *, progress: bool) -> RunResult:
        dispatcher = self.dispatcher
        dispatcher.log.refresh()
        self._backlog.extend(run for run in dispatcher.runs("pending") if run.number <= self.budget)
        with tqdm(
            total=self.budget, initial=self._settled(), disable=not progress, unit="run"
        ) as bar:
            try:
                self._retry_if_mended()
                while (reason := self._fill_slots()) is None or self._flying:
                    self._collect()
                    if progress:
                        bar.set_postfix(failed=len(dispatcher.runs("failed")), refresh=False)
                        bar.update(self._settled() - bar.n)
            finally:
                # What is cut short from here on has not failed; it stays pending.
                self._abandoned = True
                for future in list(self._flying):
                    future.cancel()
        if self._streak and not dispatcher.runs("done"):
            first = self._streak[0]
            raise SimulatorError(
                f"all {self._settled()} runs so far failed; the first with: {first.reason}"
                f"\n\n{first.traceback}".strip()
            )
        if reason == "failures":
            message = f"{len(self._streak)} runs in a row failed, the last with: "
            warnings.warn(f"{message}{self._streak[-1].reason}", UserWarning, stacklevel=3)
        return RunResult(reason, self._settled(), len(dispatcher.runs("failed")))

    def _settled(self) -> int:
        return len(self.dispatcher.log.runs) - len(self.dispatcher.runs("pending"))

    def _retry_if_mended(self) -> None:
        """After a streak of failures, try one again: if it works, the fault was not the points'."""
        settled = [run for run in self.dispatcher.log.runs if run.status != "pending"]
        failed = list(takewhile(lambda run: run.status == "failed", reversed(settled)))[::-1]
        if failed and len(failed) >= min(len(settled), _LEAST_FAILURE_STREAK):
            # The first of a late streak may have been a true failure, just before the fault.
            self._submit(failed[-1:])
            self._collect()
            if not self._streak:
                self._backlog.extend(failed[:-1])

    def _fill_slots(self) -> str | None:
        """Start runs until all workers are busy (None), or say why no more will start."""
        while len(self._flying) < self.slots:
            if self._too_many_failures():
                return "failures"
            if not self._backlog and self.dispatcher.analyst.progress(self.goal) == "tolerance":
                return "tolerance"
            if not (batch := self._next_batch()):
                return "budget" if len(self.dispatcher.log.runs) >= self.budget else "exhausted"
            for call in [batch] if self.batched else [[run] for run in batch]:
                self._submit(call)
        return None

    def _too_many_failures(self) -> bool:
        least = _LEAST_FAILURE_STREAK if self.dispatcher.runs("done") else 3
        return len(self._streak) >= max(least, self.dispatcher.settings.n_initial)

    def _next_batch(self) -> list[Run]:
        batch = [self._backlog.popleft() for _ in range(min(self.batch_size, len(self._backlog)))]
        while len(batch) < self.batch_size and len(self.dispatcher.log.runs) < self.budget:
            if (run := self.dispatcher.new_run(self.goal)) is None:
                break
            batch.append(run)
        return batch

    def _submit(self, runs: list[Run]) -> None:
        simulator = self.simulator
        if isinstance(simulator, Command):
            simulator = partial(simulator, number=runs[0].number)
        rows = [run.x for run in runs]
        inputs = self.dispatcher.tensor(rows) if self.batched else np.array(rows[0])
        future = self.executor.submit(evaluate, simulator, inputs, len(runs))
        with _interrupts_deferred():
            self._flying.add(future)
            future.add_done_callback(partial(self._record, runs))

    def _record(self, runs: list[Run], future: Future[Any]) -> None:
        """Commit a call's results. This runs in the executor's thread, even during a slow fit."""
        try:
            outcomes = _outcomes(future, len(runs))
            if not self._abandoned or any(outcome.reason is None for outcome in outcomes):
                self._commit(runs, outcomes)
            self._finished.put((future, outcomes))
        except BaseException as error:
            self._finished.put((future, error))

    def _commit(self, runs: list[Run], outcomes: list[Outcome]) -> None:
        results = [Result(r.x, o.y, o.reason) for r, o in zip(runs, outcomes, strict=True)]
        try:
            self.dispatcher.settle(runs, results)
        except ValueError as error:
            unsaved = "; ".join(f"x = {list(result.x)}, y = {result.y!r}" for result in results)
            raise type(error)(f"{error}. Not saved, so tell it later: {unsaved}") from None

    def _collect(self) -> None:
        """Wait for one call. An error waits for the other calls, so that they are recorded."""
        errors = []
        while self._flying:
            try:
                future, outcomes = self._finished.get(timeout=1)  # so Ctrl-C works on Windows
            except queue.Empty:
                continue
            self._flying.remove(future)
            if isinstance(outcomes, BaseException):
                errors.append(outcomes)
            elif not errors:
                for outcome in outcomes:
                    self._streak = [] if outcome.reason is None else [*self._streak, outcome]
                return
        for other in errors[1:]:
            errors[0].add_note(str(other))
        raise errors[0]


def _outcomes(future: Future[Any], count: int) -> list[Outcome]:
    """A lost executor says nothing about the points, so that error stops the loop instead."""
    try:
        outcomes: list[Outcome] = future.result()
    except (BrokenExecutor, CancelledError):
        raise
    except Exception as error:
        outcomes = [Outcome.of_error(error)] * count
    return outcomes


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Hold a Ctrl-C back until the block has ended."""
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or previous is None:
        yield
        return
    received = []
    signal.signal(signal.SIGINT, lambda *_: received.append(True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if received:
            signal.raise_signal(signal.SIGINT)
