"""Keeps the belief in step with the runs, and answers from it. It never writes to the record."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmivor._answers.estimate import Estimate, estimate
from torchmivor._answers.stopping import Goal, Progress
from torchmivor._engine.settings import Settings
from torchmivor._record.log import Run, RunLog
from torchmivor._support import random
from torchmivor._surrogate import Belief, Data, fit_surrogate, limit_off_plateau
from torchmivor.kriging._data import average_repeats

# A model of the initial design alone can be sure of itself without ever having been tested.
_LEAST_CHOSEN_RUNS = 8
# A small sample is enough to see that a study is far from its goal.
_GLANCE = 2**10


class Analyst:
    def __init__(self, settings: Settings, log: RunLog, device: torch.device) -> None:
        self.settings, self.space, self.log, self.device = settings, settings.space, log, device
        self._last_fit: tuple[Belief, dict[str, Any]] | None = None
        self._fitted_to: list[Run] = []

    def units(self, rows: Sequence[tuple[float, ...]]) -> Tensor:
        X = np.array(rows, dtype=np.float64).reshape(-1, self.space.d)
        return self.space.to_unit(torch.from_numpy(X).to(self.device))

    def outputs(self, runs: Sequence[Run]) -> Tensor:
        return torch.from_numpy(np.array([run.y for run in runs], dtype=float)).to(self.device)

    def data(self, done: Sequence[Run]) -> Data:
        if not done:
            raise RuntimeError("the study has no successful run yet; call run or tell first")
        settings = self.settings
        U, y = self.units([run.x for run in done]), self.outputs(done)
        limit = settings.limit
        if not settings.noise:
            y = average_repeats(U, y, warn=False)
            chosen = [run.step not in ("initial", "told") for run in done]
            limit = limit_off_plateau([run.y for run in done], chosen, limit, settings.sign)
        return Data(U, y, limit, settings.sign, settings.noise)

    def _fit(
        self, done: Sequence[Run], previous: dict[str, Any] | None
    ) -> tuple[Belief, dict[str, Any]]:
        rng = random.stream(self.settings.seed, "fit", len(done))
        model, notes = fit_surrogate(self.data(done), self.settings.kernel, previous, rng)
        return Belief(model, self.space), notes

    def fit(self, runs: Sequence[Run]) -> tuple[Belief, dict[str, Any]]:
        """The belief after `runs`, and the notes from which the next fit should start."""
        done = _done(runs)
        if self._last_fit is None or done != self._fitted_to:
            self._last_fit, self._fitted_to = self._fit(done, self.log.notes.get("model")), done
        return self._last_fit

    def belief(self) -> Belief:
        """The present belief. Asking for it never changes later proposals."""
        return self.fit(self.log.runs)[0]

    def estimate(self) -> Estimate:
        return self._estimate(self.belief())

    def _estimate(self, belief: Belief) -> Estimate:
        return estimate(belief, random.stream(self.settings.seed, "estimate"))

    def history(self, checkpoints: int) -> dict[int, Estimate]:
        """The estimate from the first successful runs, at a few counts, and from all of them."""
        done, final, notes = _done(self.log.runs), self.estimate(), None
        counts = np.linspace(min(self.settings.n_initial, len(done)), len(done), checkpoints)
        history = {}
        for count in sorted(set(counts.round().astype(int).tolist()))[:-1]:
            belief, notes = self._fit(done[:count], notes)
            history[count] = self._estimate(belief)
        return history | {len(done): final}

    def progress(self, goal: Goal) -> Progress:
        """Whether the study has reached its goal."""
        enough = len(_done(self.log.runs)) >= self.settings.n_initial + _LEAST_CHOSEN_RUNS
        if goal.tolerance is None or not enough:
            return "working"
        glance = estimate(self.belief(), random.stream(self.settings.seed, "glance"), _GLANCE)
        near = glance.region_error < 1.25 * goal.tolerance
        return "tolerance" if near and self.estimate().region_error < goal.tolerance else "working"


def _done(runs: Sequence[Run]) -> list[Run]:
    return [run for run in runs if run.status == "done"]
