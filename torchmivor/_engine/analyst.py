"""Keeps the belief in step with the runs, and answers from it. It never writes to the record."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmivor._answers.challenge import Trials
from torchmivor._answers.estimate import Estimate
from torchmivor._answers.measure import Measure
from torchmivor._answers.sampling import Sample
from torchmivor._answers.stopping import Goal, Progress, Verdict
from torchmivor._answers.survey import Survey
from torchmivor._engine.settings import Settings
from torchmivor._record.log import Run, RunLog
from torchmivor._support import random
from torchmivor._support.devices import upload
from torchmivor._surrogate import Belief, Evidence, Frame, fit_belief

Notes = Mapping[str, Any]

# A model of the initial design alone can be sure of itself without ever having been tested.
_LEAST_LATER_RUNS = 5
# Past this many runs a fit takes seconds and hardly moves, so the history reuses the last one.
_MOST_REFITTED = 300


@dataclass(frozen=True)
class Fit:
    """What follows from one set of finished runs, and the notes from which the next fit starts."""

    runs: list[Run]
    notes: dict[str, Any]
    survey: Survey
    measure: Measure


class Analyst:
    def __init__(self, settings: Settings, log: RunLog, device: torch.device) -> None:
        self.settings, self.space, self.log, self.device = settings, settings.space, log, device
        self._last_fit: Fit | None = None
        self._last_verdict: tuple[Any, Verdict] | None = None

    @cached_property
    def _frame(self) -> Frame:
        return Frame(self.space)

    # The runs as tensors, on the host.

    def points(self, rows: Sequence[tuple[float, ...]]) -> Tensor:
        return torch.from_numpy(np.array(rows, dtype=np.float64).reshape(-1, self.space.n_columns))

    def units(self, rows: Sequence[tuple[float, ...]]) -> Tensor:
        """A point that has no place in the domain as it now is goes far outside the cube."""
        return self.space.to_unit(self.points(rows)).nan_to_num(3.0).clamp(-2, 3)

    def table(self, runs: Sequence[Run]) -> Tensor:
        """The `n x k` outputs of the region, NaN where a run gave none."""
        names = self.settings.region.outputs
        rows = [[run.outputs.get(name, math.nan) for name in names] for run in runs]
        return torch.from_numpy(np.array(rows, dtype=float).reshape(len(runs), len(names)))

    def outputs(self, runs: Sequence[Run]) -> Tensor:
        """The same on the study's device."""
        return upload(self.table(runs), self.device)

    def classes(self, runs: Sequence[Run]) -> Tensor:
        """1 or 0, and NaN for a run that is pending or leaves the class open."""
        region = self.settings.region
        values = self.space.values(self.points([run.x for run in runs]))
        values |= zip(region.outputs, self.table(runs).T, strict=True)
        classes = region.holds(values, _flags([run.status == "failed" for run in runs]))
        return classes.masked_fill(_flags([run.status == "pending" for run in runs]), torch.nan)

    def _evidence(self, runs: Sequence[Run], notes: Notes) -> Evidence:
        U = self.units([run.x for run in runs])
        if not any(run.status == "done" for run in runs):
            raise RuntimeError("the study has no successful run yet; call run or tell first")
        usable = Evidence.usable(U)
        runs = [run for run, use in zip(runs, usable.tolist(), strict=True) if use]
        if not any(run.status == "done" for run in runs):
            raise RuntimeError(
                "the study has no successful run in or near its inputs as they now are; "
                "call run or tell first"
            )
        return Evidence(
            self._frame,
            self.settings.region,
            self.points([run.x for run in runs]),
            U[usable],
            self.table(runs),
            _flags([run.status == "failed" for run in runs]),
            torch.from_numpy(np.array([run.number for run in runs], dtype=np.int64)),
            _flags([run.step in ("initial", "told") for run in runs]),
            _challenges(runs, notes)[0],
            self.settings.noise,
            self.device,
        )

    def can_fit(self, runs: Sequence[Run]) -> bool:
        """Whether there is a run that informs the model of each output."""
        done = [run for run in runs if run.status == "done"]
        usable = Evidence.usable(self.units([run.x for run in done]))
        return bool(usable.any() and self.table(done)[usable].isfinite().any(0).all())

    # The belief.

    def _fit(self, runs: list[Run], previous: dict[str, Any] | None, *, rough: bool = False) -> Fit:
        seed, step = self.settings.seed, sum(run.status == "done" for run in runs)
        evidence = self._evidence(runs, self.log.notes)
        belief, notes = fit_belief(
            evidence, self.settings.kernel, previous, lambda: random.stream(seed, "fit", step)
        )
        survey = Survey(belief, seed)
        return Fit(runs, notes, survey, Measure(survey, self.device, rough=rough))

    def fit(self, runs: Sequence[Run]) -> Fit:
        finished = [run for run in runs if run.status != "pending"]
        if self._last_fit is None or finished != self._last_fit.runs:
            self._last_fit = self._fit(finished, self.log.notes.get("model"))
        return self._last_fit

    def belief(self) -> Belief:
        """The present belief. Asking for it never changes later proposals."""
        return self.fit(self.log.runs).survey.belief

    def sample(self) -> Sample:
        """An importance sample that is rich in the rarer class."""
        return self.fit(self.log.runs).measure.sample

    # Judging it.

    def verdict(self, runs: Sequence[Run], goal: Goal | None = None) -> Verdict:
        """Without a `goal`, the last one that the study was given says what would matter."""
        notes = self.log.notes
        if not goal:
            last = notes.get("stop", {})
            last = last if last.get("n_runs") == len(runs) else {}
            last = (
                last
                if last.get("tolerance") or last.get("acceptable")
                else notes.get("challenge", {})
            )
            goal = Goal(last.get("tolerance"), last.get("acceptable"))
        key = (tuple(runs), goal)
        if self._last_verdict is None or self._last_verdict[0] != key:
            self._last_verdict = key, self._verdict(self.fit(runs), runs, goal)
        return self._last_verdict[1]

    def _verdict(self, fit: Fit, runs: Sequence[Run], goal: Goal) -> Verdict:
        since, belief = self.settings.revised_at, fit.survey.belief
        chosen = [run for run in runs if run.step != "told" and run.number > since]
        shown = dict(zip(belief.evidence.numbers.tolist(), belief.classes.tolist(), strict=True))
        classes = torch.from_numpy(
            np.array([shown.get(run.number, math.nan) for run in chosen], dtype=float)
        )
        expected, in_gap = _challenges(chosen, self.log.notes)
        pending = _flags([run.status == "pending" for run in chosen])
        leaps = belief.leaps()
        trials = Trials(
            self.units([run.x for run in chosen]).clamp(0, 1),
            torch.where(pending, expected, classes),
            expected,
            in_gap,
            _flags([run.number in leaps for run in chosen]),
            pending,
            self.units([run.asked for run in runs]),
        )
        return Verdict(fit.survey, fit.measure, trials, goal, self.settings.seed)

    def estimate(self) -> Estimate:
        return self.verdict(self.log.runs).estimate()

    def history(self, checkpoints: int) -> dict[int, Estimate]:
        """The estimate from the first successful runs, at a few counts, and from all of them."""
        finished, final, notes = self.fit(self.log.runs).runs, self.estimate(), None
        ends = [i + 1 for i, run in enumerate(finished) if run.status == "done"]
        counts = np.linspace(min(self.settings.n_initial, len(ends)), len(ends), checkpoints)
        history = {}
        for count in sorted(set(counts.round().astype(int).tolist()))[:-1]:
            if self.can_fit(runs := finished[: ends[count - 1]]):
                if count > _MOST_REFITTED:
                    survey = Survey(self.belief().before(runs[-1].number + 1), self.settings.seed)
                    fit = Fit(runs, notes or {}, survey, Measure(survey, self.device, rough=True))
                else:
                    fit = self._fit(runs, notes, rough=True)
                history[count], notes = self._verdict(fit, runs, Goal()).estimate(), fit.notes
        return history | {len(ends): final}

    def progress(self, goal: Goal, runs: Sequence[Run] | None = None) -> Progress:
        """Whether the study has reached its goal."""
        runs = self.log.runs if runs is None else runs
        later = sum(run.status != "pending" and run.step != "challenge" for run in runs)
        if (
            not goal
            or later < self.settings.n_initial + _LEAST_LATER_RUNS
            or not self.can_fit(runs)
        ):
            return "working"
        return self.verdict(runs, goal).progress


def _flags(values: list[bool]) -> Tensor:
    return torch.from_numpy(np.array(values, dtype=bool))


def _challenges(runs: Sequence[Run], notes: Notes) -> tuple[Tensor, Tensor]:
    """For each challenge the class that was expected, else NaN; and whether it went into a gap."""
    made = notes.get("challenge", {}).get("runs", {})
    rows = np.array([made.get(str(run.number), (math.nan, 0)) for run in runs], dtype=float)
    expected, in_gap = torch.from_numpy(rows.reshape(-1, 2)).T
    return expected, in_gap == 1
