"""From the record to the next run."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchmivor._answers.stopping import Goal
from torchmivor._engine.analyst import Analyst
from torchmivor._engine.chooser import Chooser
from torchmivor._record.log import Run
from torchmivor._surrogate import Belief


class Planner:
    def __init__(self, analyst: Analyst) -> None:
        self._analyst = analyst
        self._chooser = Chooser(analyst.settings, analyst.device)

    def next_run(self, runs: Sequence[Run], notes: dict[str, Any], goal: Goal | None) -> Run | None:
        """The run to follow `runs`, or None if no point is left. It updates `notes` in place."""
        analyst, pool = self._analyst, self._chooser.pool
        pool.add(analyst.units([run.asked for run in runs[len(pool.samples) :]]))

        def fit() -> Belief:
            belief, notes["model"] = analyst.fit(runs)
            return belief

        failed = torch.from_numpy(np.array([run.status == "failed" for run in runs], dtype=bool))
        memory = notes.get("strategy", {})
        y = analyst.outputs(runs)
        proposal = self._chooser.propose(y, failed.to(analyst.device), memory, fit)
        if proposal is None:
            return None
        try:
            notes["strategy"] = json.loads(json.dumps(memory, allow_nan=False))
        except (TypeError, ValueError) as error:
            raise TypeError(f"a strategy's memory must be JSON data: {error}") from None
        x = tuple(analyst.space.from_unit(proposal.point.cpu()).tolist())
        return Run(len(runs) + 1, x, proposal.step, asked=x)
