"""The record of a study: its runs, and what its strategy and model carry between steps."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

Status = Literal["pending", "done", "failed"]


@dataclass(frozen=True)
class Run:
    """One simulator run.

    Attributes:
        number: Its place in the order in which runs were handed out, from 1.
        x: The inputs, in the user's units.
        step: The rule that chose it, such as `"initial"` or `"exploration"`; `"told"` if none did.
        status: `"pending"`, `"done"` or `"failed"`.
        y: The output of a run that is done.
        reason: Why a run failed.
        asked: The point as it was handed out, which `x` may be a rounding of.

    Example:
        >>> from torchmivor import Study
        >>> study = Study({"x": (0, 1)}, limit=0.5)
        >>> study.tell([0.2], [float("nan")])
        >>> study.runs[0].status, study.runs[0].reason
        ('failed', 'the output was nan')
    """

    number: int
    x: tuple[float, ...]
    step: str
    asked: tuple[float, ...]
    status: Status = "pending"
    y: float | None = None
    reason: str | None = None


class RunLog:
    """A record in memory. Runs are only ever added or settled, never removed."""

    def __init__(self) -> None:
        self.runs: tuple[Run, ...] = ()
        self.notes: dict[str, Any] = {}
        self._lock = threading.RLock()

    def refresh(self) -> None:
        """Take in what other processes have written."""

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Keep other writers out while `runs` is read and `write` is called once."""
        with self._lock:
            yield

    def write(self, changed: Sequence[Run], notes: dict[str, Any] | None = None) -> None:
        runs = list(self.runs)
        for run in changed:
            runs[run.number - 1 : run.number] = [run]
        self.runs, self.notes = tuple(runs), self.notes if notes is None else notes

    @contextmanager
    def running(self) -> Iterator[None]:
        """Claim the right to evaluate the pending runs."""
        yield

    def is_running(self) -> bool:
        return False

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.RLock())
