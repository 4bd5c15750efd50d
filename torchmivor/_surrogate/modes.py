"""An output that is the largest, or the smallest, of several smooth modes.

A margin folded from several failure modes has kinks, which one smooth model fits badly. Here each
run gives the value of one mode, and a bound on all the others.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmivor._surrogate.caution import KEPT, MOST_CAUTION, caution, surprises
from torchmivor._surrogate.data import Data
from torchmivor._surrogate.mode import BINDING, Mode
from torchmivor._surrogate.model import Model
from torchmivor._surrogate.selection import Notes
from torchmivor._surrogate.warp import Warp

_MOST_MODES, _SWEEPS = 6, 3  # more of either take long, and seldom gain
_PRICE_OF_A_MODE = 4.0  # in log likelihood
# The factor on the deviations of a mode that had to be bent to keep its bounds. The output is then
# not quite the largest of smooth modes, and this one is least right where it meets the others.
_MISFIT = 3.0
_PRICE_OF_A_JUMP = 0.8  # times (d + 1) log n: about what it takes to place a plane among n runs


class Modes:
    """The modes of one output.

    Attributes:
        side: 1 if the output is the largest of the modes, -1 if it is the smallest. 0 if there
            are two with a jump between them, so that a run says nothing of the other.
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
        self.surprises: list[float] = []
        # A model's likelihood leaves out its mean, and only the first may.
        self.price = (len(kept) - 1) * (_PRICE_OF_A_MODE + math.log(float(data.y.std())))
        """Minus the log likelihood, plus what was chosen from the data."""
        if side == 0:
            self.price += _PRICE_OF_A_JUMP * (data.frame.d + 1) * math.log(len(data))
        fitted: dict[int, Model] = {}
        for k in self.owner[self.owner >= 0].bincount().argsort(descending=True).tolist():
            own = self.owner == k
            mode = Mode(self.data, self._t, side, own, (self.owner >= 0) & ~own, self._fits[k])
            price, fitted[k] = mode.fit(next(iter(fitted.values()), None))
            self.price += price
        self.models = [fitted[k] for k in range(len(kept))]

    def _scores(self) -> Tensor:
        """Each run's distance above each mode, had it been left out, and that mode's deviation."""
        rows = []
        for k, model in enumerate(self.models):
            mean, deviation = model.process.predict(self.data.U)
            error, own = self._t - mean, self.owner == k
            left_out, variance = (values[model.data.exact] for values in model.process.left_out)
            error[own], deviation[own] = left_out, variance.sqrt()
            rows.append(torch.stack([(self.side or 1) * error / deviation, deviation]))
        return torch.stack(rows, 1)

    def _likeliest_owners(self) -> tuple[Tensor, Tensor]:
        """For each run, the mode that explains it best, which may be a new one; and its score."""
        z, deviation = self._scores()
        # Heavy tails, since a mode's deviations are themselves estimates.
        explains = -2.5 * (z.square() / 4).log1p() - deviation.log()
        stays_below = torch.special.log_ndtr(z).clamp_min(-15) * abs(self.side)
        full = len(z) >= (_MOST_MODES if self.side else 2)
        own_way = -self._t.std().log() - (math.inf if full else _PRICE_OF_A_MODE)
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
        for k in owner[new & (z > BINDING) & (owner < len(fits))].tolist():
            fits[k]["runs"] = 0  # a surprise calls for a refit
        errors = z * self._scores()[1].gather(0, owner[None].clamp_max(len(fits) - 1))[0]
        for row in (new & (owner < len(fits)) & ~self.data.remote).nonzero()[:, 0].tolist():
            miss = [int(self.data.numbers[row]), float(errors[row]) * self.models[0].warp.scale]
            fits[owner[row]]["miss"] = miss
        followed = Modes(self.data, self.side, torch.where(new, owner, self.owner), fits)
        followed.surprises = z[new & (owner < len(fits)) & ~self.data.remote].tolist()
        return followed

    @property
    def shaken(self) -> bool:
        """Whether a new run fitted no mode well."""
        return max(self.surprises, default=0) > 2 * BINDING

    def with_side(self, side: float) -> "Modes":
        return Modes(self.data, side, self.owner, self._fits)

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
        latest = [min(z, 4) for z in self.surprises]  # a larger one is its own mode's concern
        notes["surprises"] = [*notes.get("surprises", []), *latest][-KEPT:]
        notes.update(side=self.side, fits=self._fits)
        notes.update(numbers=self.data.numbers.tolist(), owner=self.owner.tolist())
        for model, fit in zip(self.models, self._fits, strict=True):
            # A mode has few runs, so each counts: the last that it predicted, and any left out.
            own = surprises(model, [fit["miss"]] if "miss" in fit else [])
            if (exact := model.data.exact & ~model.data.remote).sum() > 2:
                own.append(float(model.standardised_errors()[exact].square().mean().sqrt()))
            if model.parameters == fit.get("bounded"):
                own = [_MISFIT * z for z in [caution(notes["surprises"]), *own]]
            model.process.caution = min(max([caution(notes["surprises"]), *own]), MOST_CAUTION)
