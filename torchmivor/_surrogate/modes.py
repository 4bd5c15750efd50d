"""An output that is the largest, or the smallest, of several smooth modes.

A margin folded from several failure modes has kinks, which one smooth model fits badly. Here each
run gives the value of one mode, and a bound on all the others.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmivor._surrogate.data import Data
from torchmivor._surrogate.model import Model
from torchmivor._surrogate.recipes import Parameters
from torchmivor._surrogate.search import search
from torchmivor._surrogate.selection import WITH_TREND, Notes, caution, latest
from torchmivor._surrogate.warp import Warp

MOST_MODES = 6
_SWEEPS = 3
_REFIT_GROWTH = 1.1
# A mode with too few runs to fit is taken for a plane of unknown slope, slightly bent.
_YOUNG: Parameters = {"group": [5.0, -1.0, -1.0, -1.0], "length": [0.5]}
_PRICE_OF_A_MODE = 4.0  # in log likelihood
_BINDING = 3.0  # standard deviations; a bound with more room changes nothing


class Modes:
    """The modes of one output.

    Attributes:
        side: 1 if the output is the largest of the modes, -1 if it is the smallest.
        owner: The mode that gave each run's output.
    """

    def __init__(
        self, data: Data, side: float, owner: Tensor, fits: list[dict[str, Any]] | None = None
    ) -> None:
        """Runs whose `owner` is -1 are left out. `fits` are from the `notes` of earlier modes."""
        self.data, self.side = data.changed(scale=data.scale or Warp(data).scale), side
        self._t = Warp(self.data).encode(data.y, data.U)
        kept = owner[owner >= 0].unique()
        self.owner = torch.where(owner < 0, -1, torch.searchsorted(kept, owner))
        self._fits = [dict(fits[k]) if fits and k < len(fits) else {} for k in kept.tolist()]
        self.models: list[Model] = [None] * len(kept)  # type: ignore[list-item]
        self.price = 0.0
        """Minus the log likelihood, plus what was chosen from the data."""
        self.surprises: list[float] = []
        done: list[Model] = []
        for k in self.owner[self.owner >= 0].bincount().argsort(descending=True).tolist():
            self.models[k] = self._mode(k, done)
            done.append(self.models[k])

    def _mode(self, k: int, larger: list[Model]) -> Model:
        data, own, fit = self.data, self.owner == k, self._fits[k]
        count, d, exact = int(own.sum()), data.frame.d, data.rows(own)
        others = (self.owner >= 0) & ~own
        if count >= d + 3 and exact.y.min() < exact.y.max():
            if count >= _REFIT_GROWTH * fit.get("runs", 0) or count < fit["runs"]:
                fit.update(
                    parameters=search(WITH_TREND, exact, fit.get("parameters"), widely=False),
                    runs=count,
                )
            model = Model(WITH_TREND, exact, fit["parameters"])
            mean, deviation = model.process.predict(data.U)
            room = self.side * (self._t - mean) / deviation
            self.price += model.deviance() + model.freedom()
            self.price += float((-torch.special.log_ndtr(room[others])).clamp_max(10).sum())
            if not (others := others & (room < _BINDING)).any():
                return self._priced(model, larger)
            parameters = fit["parameters"] | {"variance": [math.log(model.process.variance)]}
        else:
            size = self._size(own, larger)
            parameters = _YOUNG | {"variance": [2 * math.log(size) - _YOUNG["group"][0]]}
            self.price += (count - 1) * (math.log(size * data.scale) + 1.5) + math.log(
                1 + len(data)
            )  # type: ignore[operator]
        loose = torch.where(own, data.y, -self.side * torch.inf)
        bounded = data.changed(**{"low" if self.side > 0 else "high": loose})
        return self._priced(Model(WITH_TREND, bounded.rows(own | others), parameters), larger)

    def _priced(self, model: Model, larger: list[Model]) -> Model:
        if larger:  # a model's likelihood leaves out its mean, and only the first may
            self.price += _PRICE_OF_A_MODE + math.log(float(self.data.y.std()))
        return model

    def _size(self, own: Tensor, larger: list[Model]) -> float:
        """How steep a young mode may be: by how far its runs stand out."""
        U, t = self.data.U[own], self._t[own]
        excess = (t - larger[0].process.mean(U)).abs().max() if larger else 0.0
        rest = self._t[~own]
        return max(float(excess), float(rest.std()) if len(rest) > 1 else 1.0, 1e-6)

    def _scores(self) -> Tensor:
        """Each run's distance above each mode, had it been left out, and that mode's deviation."""
        rows = []
        for k, model in enumerate(self.models):
            mean, deviation = model.process.predict(self.data.U)
            error, own = self._t - mean, self.owner == k
            left_out, variance = (values[model.data.exact] for values in model.process.left_out)
            error[own], deviation[own] = left_out, variance.sqrt()
            rows.append(torch.stack([self.side * error / deviation, deviation]))
        return torch.stack(rows, 1)

    def _likeliest_owners(self) -> tuple[Tensor, Tensor]:
        """For each run, the mode that explains it best, which may be a new one; and its score."""
        z, deviation = self._scores()
        # Heavy tails, since a mode's deviations are themselves estimates.
        explains = -2.5 * (z.square() / 4).log1p() - deviation.log()
        stays_below = torch.special.log_ndtr(z).clamp_min(-15)
        own_way = -self._t.std().log() - _PRICE_OF_A_MODE - 1e9 * (len(z) >= MOST_MODES)
        odds = torch.cat([explains - stays_below, own_way.expand(1, z.shape[1])])
        owner = odds.argmax(0)
        return owner, z.gather(0, owner[None].clamp_max(len(z) - 1))[0].abs()

    def following(self) -> "Modes":
        """With each run that has no owner given to one."""
        new = self.owner < 0
        if not new.any():
            return self
        owner, z = self._likeliest_owners()
        fits = [dict(fit) for fit in self._fits]
        for k in owner[new & (z > _BINDING) & (owner < len(fits))].tolist():
            fits[k]["runs"] = 0  # a surprise calls for a refit
        followed = Modes(self.data, self.side, torch.where(new, owner, self.owner), fits)
        followed.surprises = z[new & (owner < len(fits)) & ~self.data.remote].tolist()
        return followed

    def settled(self) -> "Modes":
        """With runs moved between the modes for as long as that lowers the price."""
        best = self
        for _ in range(_SWEEPS):
            owner = best._likeliest_owners()[0]
            owner = torch.where(owner == len(best.models), best.owner, owner)
            if torch.equal(owner, best.owner):
                break
            fits = [fit | {"runs": 0} for fit in best._fits]
            if (moved := Modes(self.data, self.side, owner, fits)).price >= best.price:
                break
            best = moved
        return best

    @classmethod
    def resumed(cls, data: Data, notes: Notes) -> "Modes | None":
        known = dict(zip(notes["numbers"], notes["owner"], strict=True))
        owner = torch.from_numpy(np.array([known.get(n, -1) for n in data.numbers.tolist()]))
        if owner.max() < 1:
            return None
        return cls(data, notes["side"], owner, notes["fits"]).following()

    def keep(self, notes: Notes) -> None:
        """Write what `resumed` reads, and set each mode's caution."""
        notes["surprises"] = latest(notes.get("surprises", []) + self.surprises)
        notes.update(side=self.side, fits=self._fits)
        notes.update(numbers=self.data.numbers.tolist(), owner=self.owner.tolist())
        for model in self.models:
            model.process.caution = caution(notes["surprises"])
