"""The state of a study: hands out runs, settles them, and keeps the model up to date."""

import copy
import dataclasses
import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmivor import _random
from torchmivor._estimate import Estimate, estimate
from torchmivor._ledger import Ledger, Run
from torchmivor._sampler import Sampler
from torchmivor._settings import MAX_RUNS, Settings
from torchmivor._surrogate import Data, Fitted, fit_surrogate
from torchmivor.kriging._data import average_repeats

# A told point settles an asked one if it is a rounding of it, or this close in the unit cube.
_SAME_RUN, _SIX_DIGITS = 1e-3, 5.1e-6


class Result(NamedTuple):
    """What is known of one point: its output, or NaN and the reason."""

    x: tuple[float, ...]
    y: float
    reason: str | None = None


class Campaign:
    def __init__(self, settings: Settings, ledger: Ledger, device: torch.device) -> None:
        self.settings, self.ledger, self.device = settings, ledger, device
        self.space = settings.space
        self.sampler = Sampler(settings, device)
        self._last_fit: tuple[Fitted, dict[str, Any]] | None = None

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
        y = y if settings.noise else average_repeats(U, y, warn=False)
        return Data(U, y, settings.limit, settings.sign, settings.noise)

    def fit(self, runs: Sequence[Run] | None = None) -> tuple[Fitted, dict[str, Any]]:
        """The model of the runs that are done. Asking for it never changes later proposals."""
        done = [run for run in runs or self.ledger.runs if run.status == "done"]
        if self._last_fit is None or len(self._last_fit[0].margins) != len(done):
            rng = _random.stream(self.settings.seed, "fit", len(done))
            previous = self.ledger.notes.get("model")
            self._last_fit = fit_surrogate(self.data(done), self.settings.kernel, previous, rng)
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
            pairs = zip(current, results, strict=True)
            self.ledger.write([_settled(*pair) for pair in pairs if pair[0].status != "done"])

    def tell(self, results: Sequence[Result], *, skip_known: bool = False) -> list[Run]:
        """Record results at any points, all or none. Returns the runs that changed."""
        with self.ledger.transaction():
            if skip_known:
                results = self._unknown(results)
            waiting = [run for run in self.ledger.runs if run.status != "done"]
            changed, added = [], 0
            for result, run in zip(results, self._match(results, waiting), strict=True):
                if run is None:
                    added += 1
                    run = Run(len(self.ledger.runs) + added, result.x, "told", asked=result.x)
                changed.append(_settled(run, result))
            self.require_room(added)
            self.ledger.write(changed)
        return changed

    def _unknown(self, results: Sequence[Result]) -> list[Result]:
        """The results that the study lacks, allowing for a spreadsheet's 15 digits."""

        def key(values: Sequence[float]) -> tuple[str, ...]:
            return tuple(f"{value + 0.0:.12g}" for value in values)

        settled = [run for run in self.ledger.runs if run.status != "pending"]
        known = {key([*run.x, y]) for run in settled for y in (math.nan, run.y) if y is not None}
        return [
            r for r in results if key([*r.x, r.y if math.isfinite(r.y) else math.nan]) not in known
        ]

    def _match(self, results: Sequence[Result], waiting: list[Run]) -> list[Run | None]:
        """For each result, the pending run that it settles or the failed one that it mends."""
        if not waiting:
            return [None] * len(results)
        asked = self.tensor([run.asked for run in waiting], "cpu")
        told = self.tensor([result.x for result in results], "cpu")
        asked_unit, told_unit = self.space.to_unit(asked).numpy(), self.space.to_unit(told).numpy()
        points, free = asked.numpy(), np.ones(len(waiting), dtype=bool)
        pending = np.array([run.status == "pending" for run in waiting])
        matches: list[Run | None] = []
        for result, unit in zip(results, told_unit, strict=True):
            gap = np.abs(asked_unit - unit)
            rounded = np.abs(points - result.x) <= _SIX_DIGITS * np.abs(points)
            rounded |= points.round(6) == result.x
            near = pending[:, None] & (gap <= _SAME_RUN)
            fits = free & (rounded | near).all(1) & (pending | math.isfinite(result.y))
            best = int(np.where(fits, gap.max(1), np.inf).argmin())
            matches.append(waiting[best] if fits[best] else None)
            free[best] &= not fits[best]
        return matches


def _settled(run: Run, result: Result) -> Run:
    if math.isfinite(result.y):
        return dataclasses.replace(run, x=result.x, status="done", y=result.y, reason=None)
    reason = result.reason or f"the output was {result.y}"
    return dataclasses.replace(run, x=result.x, status="failed", reason=reason)
