"""Hands out a study's runs, and settles them when their results come back."""

import copy
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmivor._answers.stopping import Goal
from torchmivor._engine.analyst import Analyst
from torchmivor._engine.planner import Planner
from torchmivor._engine.settings import MAX_RUNS, Settings
from torchmivor._record.log import Run, RunLog
from torchmivor._record.matching import Result, match, unknown_results


class Dispatcher:
    def __init__(self, settings: Settings, log: RunLog, device: torch.device) -> None:
        self.settings, self.log, self.device = settings, log, device
        self.space = settings.space
        self.analyst = Analyst(settings, log, device)
        self._planner = Planner(self.analyst)

    def runs(self, status: str) -> list[Run]:
        return [run for run in self.log.runs if run.status == status]

    def tensor(self, rows: Sequence[tuple[float, ...]], device: Any = None) -> Tensor:
        array = np.array(rows, dtype=np.float64).reshape(-1, self.space.d)
        return torch.from_numpy(array).to(device or self.device)

    def new_run(self, goal: Goal | None = None) -> Run | None:
        """Choose a point and record it as pending; None if every point has been tried."""
        while True:
            self.log.refresh()
            runs, notes = self.log.runs, copy.deepcopy(self.log.notes)
            self.require_room(1)
            run = self._planner.next_run(runs, notes, goal)
            if run is None:
                return None
            # The choice is made outside the transaction, so that results are never kept waiting.
            with self.log.transaction():
                if len(self.log.runs) == len(runs):
                    self.log.write([run], notes)
                    return run

    def require_room(self, count: int) -> None:
        if (room := MAX_RUNS - len(self.log.runs)) < count:
            raise ValueError(
                f"a study holds at most {MAX_RUNS:,} runs; {room:,} more would fit, not {count:,}"
            )

    def settle(self, runs: Sequence[Run], results: Sequence[Result]) -> None:
        """Record the results of runs that were handed out."""
        with self.log.transaction():
            current = [self.log.runs[run.number - 1] for run in runs]
            pairs = list(zip(current, results, strict=True))
            # Another process may have told one meanwhile; a result that differs is kept beside it.
            extra = unknown_results([r for run, r in pairs if run.status == "done"], current)
            self._write(
                [pair for pair in pairs if pair[0].status != "done"]
                + [(None, result) for result in extra if math.isfinite(result.y)]
            )

    def tell(
        self, results: Sequence[Result], *, skip_known: bool = False, replace: bool = False
    ) -> list[Run]:
        """Record results at any points, all or none. Returns the runs that changed."""
        with self.log.transaction():
            if skip_known:
                results = unknown_results(results, self.log.runs, corrections=replace)
            runs = match(results, self.log.runs, self.space, replace=replace)
            return self._write(list(zip(runs, results, strict=True)))

    def _write(self, pairs: Sequence[tuple[Run | None, Result]]) -> list[Run]:
        """Give each run its result. A result without a run becomes a new one."""
        changed, added = [], 0
        for run, result in pairs:
            if run is None:
                added += 1
                run = Run(len(self.log.runs) + added, result.x, "told", asked=result.x)
            changed.append(_settled(run, result))
        self.require_room(added)
        self.log.write(changed)
        return changed


def _settled(run: Run, result: Result) -> Run:
    if math.isfinite(result.y):
        return dataclasses.replace(run, x=result.x, status="done", y=result.y, reason=None)
    reason = result.reason or f"the output was {result.y}"
    return dataclasses.replace(run, x=result.x, status="failed", y=None, reason=reason)
