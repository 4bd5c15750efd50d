"""The state of a study: hands out runs, settles them, and keeps the model up to date."""

import copy
import dataclasses
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmivor import _random
from torchmivor._estimate import Estimate, estimate
from torchmivor._ledger import Ledger, Run
from torchmivor._matching import Result, match, unknown_results
from torchmivor._sampler import Sampler
from torchmivor._settings import MAX_RUNS, Settings
from torchmivor._surrogate import Data, Fitted, fit_surrogate, limit_off_plateau
from torchmivor.kriging._data import average_repeats


class Campaign:
    def __init__(self, settings: Settings, ledger: Ledger, device: torch.device) -> None:
        self.settings, self.ledger, self.device = settings, ledger, device
        self.space = settings.space
        self.sampler = Sampler(settings, device)
        self._last_fit: tuple[Fitted, dict[str, Any]] | None = None
        self._fitted_to: list[Run] = []

    def runs(self, status: str) -> list[Run]:
        return [run for run in self.ledger.runs if run.status == status]

    def tensor(self, rows: Sequence[tuple[float, ...]], device: Any = None) -> Tensor:
        array = np.array(rows, dtype=np.float64).reshape(-1, self.space.d)
        return torch.from_numpy(array).to(device or self.device)

    def outputs(self, runs: Sequence[Run]) -> Tensor:
        return torch.from_numpy(np.array([run.y for run in runs], dtype=float)).to(self.device)

    def data(self, done: Sequence[Run]) -> Data:
        if not done:
            raise RuntimeError("the study has no successful run yet; call run or tell first")
        settings = self.settings
        U, y = self.space.to_unit(self.tensor([run.x for run in done])), self.outputs(done)
        limit = settings.limit
        if not settings.noise:
            y = average_repeats(U, y, warn=False)
            chosen = [run.step not in ("initial", "told") for run in done]
            limit = limit_off_plateau([run.y for run in done], chosen, limit, settings.sign)
        return Data(U, y, limit, settings.sign, settings.noise)

    def fit(self, runs: Sequence[Run] | None = None) -> tuple[Fitted, dict[str, Any]]:
        """The model of the runs that are done. Asking for it never changes later proposals."""
        done = [run for run in runs or self.ledger.runs if run.status == "done"]
        if self._last_fit is None or done != self._fitted_to:
            rng = _random.stream(self.settings.seed, "fit", len(done))
            previous = self.ledger.notes.get("model")
            self._last_fit = fit_surrogate(self.data(done), self.settings.kernel, previous, rng)
            self._fitted_to = done
        return self._last_fit

    def estimate(self) -> Estimate:
        return estimate(self.fit()[0], self.space, _random.stream(self.settings.seed, "estimate"))

    def new_run(self) -> Run | None:
        """Choose a point and record it as pending; None if every point has been tried."""
        while True:
            self.ledger.refresh()
            runs, notes = self.ledger.runs, copy.deepcopy(self.ledger.notes)
            self.require_room(1)
            run = self._propose(runs, notes)
            if run is None:
                return None
            # The choice is made outside the transaction, so that results are never kept waiting.
            with self.ledger.transaction():
                if len(self.ledger.runs) == len(runs):
                    self.ledger.write([run], notes)
                    return run

    def _propose(self, runs: Sequence[Run], notes: dict[str, Any]) -> Run | None:
        pool = self.sampler.pool
        pool.add(self.space.to_unit(self.tensor([run.asked for run in runs[len(pool.samples) :]])))

        def fit() -> Fitted:
            model, notes["model"] = self.fit(runs)
            return model

        failed = torch.from_numpy(np.array([run.status == "failed" for run in runs], dtype=bool))
        memory = notes.get("strategy", {})
        proposal = self.sampler.propose(self.outputs(runs), failed.to(self.device), memory, fit)
        if proposal is None:
            return None
        try:
            notes["strategy"] = json.loads(json.dumps(memory, allow_nan=False))
        except (TypeError, ValueError) as error:
            raise TypeError(f"a strategy's memory must be JSON data: {error}") from None
        x = tuple(self.space.from_unit(proposal.point.cpu()).tolist())
        return Run(len(runs) + 1, x, proposal.step, asked=x)

    def require_room(self, count: int) -> None:
        if (room := MAX_RUNS - len(self.ledger.runs)) < count:
            raise ValueError(
                f"a study holds at most {MAX_RUNS:,} runs; {room:,} more would fit, not {count:,}"
            )

    def settle(self, runs: Sequence[Run], results: Sequence[Result]) -> None:
        """Record the results of runs that were handed out."""
        with self.ledger.transaction():
            current = [self.ledger.runs[run.number - 1] for run in runs]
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
        with self.ledger.transaction():
            if skip_known:
                results = unknown_results(results, self.ledger.runs, corrections=replace)
            runs = match(results, self.ledger.runs, self.space, replace=replace)
            return self._write(list(zip(runs, results, strict=True)))

    def _write(self, pairs: Sequence[tuple[Run | None, Result]]) -> list[Run]:
        """Give each run its result. A result without a run becomes a new one."""
        changed, added = [], 0
        for run, result in pairs:
            if run is None:
                added += 1
                run = Run(len(self.ledger.runs) + added, result.x, "told", asked=result.x)
            changed.append(_settled(run, result))
        self.require_room(added)
        self.ledger.write(changed)
        return changed


def _settled(run: Run, result: Result) -> Run:
    if math.isfinite(result.y):
        return dataclasses.replace(run, x=result.x, status="done", y=result.y, reason=None)
    reason = result.reason or f"the output was {result.y}"
    return dataclasses.replace(run, x=result.x, status="failed", y=None, reason=reason)
