"""From the record to the next run."""

import json
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from torchmivor._answers.stopping import Goal, Verdict
from torchmivor._engine.analyst import Analyst
from torchmivor._engine.chooser import Chooser
from torchmivor._engine.repeats import repeat
from torchmivor._record.log import Run
from torchmivor._surrogate import Belief
from torchmivor.strategies import CHALLENGE, Proposal


class Planner:
    def __init__(self, analyst: Analyst) -> None:
        self._analyst = analyst
        self._chooser = Chooser(analyst.settings, analyst.device)

    def next_run(self, runs: Sequence[Run], notes: dict[str, Any], goal: Goal | None) -> Run | None:
        """The run to follow `runs`, or None if no point is left. It updates `notes` in place."""
        analyst, number = self._analyst, self._analyst.log.last_number + 1

        def belief() -> Belief:
            fit = analyst.fit(runs)
            notes["model"] = fit.notes
            return fit.survey.belief

        def verdict() -> Verdict:
            belief()
            return analyst.verdict(runs, goal)

        def new_point() -> Proposal | None:
            return self._from_strategy(runs, notes, belief, verdict)

        proposal: Proposal | None
        if goal and analyst.progress(goal, runs) == "challenging":
            due = verdict().challenge.next
            assert due is not None
            proposal = Proposal(due[0], CHALLENGE)
        elif self._may_repeat(runs) and len(belief().U):
            proposal = repeat(verdict().survey, number, new_point)
        else:
            proposal = new_point()
        if proposal is None:
            return None
        point = proposal.point.cpu()
        if goal and proposal.step != "initial" and analyst.can_fit(runs):
            belief()  # the goal needs a fit at every step, which should not start from nothing
        if proposal.step == CHALLENGE and (due := verdict().challenge.next) is not None:
            made = notes.setdefault("challenge", {"runs": {}})
            made["runs"][str(number)] = [int(belief().classify(point[None])), int(due[1])]
            made.update(vars(goal) if goal else {})
        x = tuple(analyst.space.from_unit(point[None])[0].tolist())
        return Run(number, x, proposal.step, asked=x)

    def _may_repeat(self, runs: Sequence[Run]) -> bool:
        settings, size = self._analyst.settings, self._analyst.space.size
        on_noisy_grid = settings.noise and math.isfinite(size) and settings.strategy is not None
        past_the_design = len(runs) >= min(settings.n_initial, size)
        return on_noisy_grid and past_the_design and self._analyst.can_fit(runs)

    def _from_strategy(
        self,
        runs: Sequence[Run],
        notes: dict[str, Any],
        belief: Callable[[], Belief],
        verdict: Callable[[], Verdict],
    ) -> Proposal | None:
        analyst, memory = self._analyst, notes.get("strategy", {})
        self._chooser.follow(analyst.units([run.asked for run in runs]))
        failed = torch.from_numpy(np.array([run.status == "failed" for run in runs], dtype=bool))
        classes = analyst.classes(runs)
        if analyst.settings.limit is None:
            y = 2 * classes - 1
        else:
            y = analyst.table(runs)[:, 0].masked_fill(failed, torch.nan)
        ready = analyst.can_fit(runs)
        proposal = self._chooser.propose(y, failed, memory, belief, classes, verdict, ready=ready)
        try:
            notes["strategy"] = json.loads(json.dumps(memory, allow_nan=False))
        except (TypeError, ValueError) as error:
            raise TypeError(f"a strategy's memory must be JSON data: {error}") from None
        return proposal
