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
from torchmivor._surrogate.frame import Group
from torchmivor._surrogate.model import Model
from torchmivor._surrogate.recipes import Parameters
from torchmivor._surrogate.search import search
from torchmivor._surrogate.selection import WITH_TREND, Notes
from torchmivor._surrogate.warp import Warp

MOST_MODES = 6
_SWEEPS = 3
_REFIT_GROWTH = 1.1
# A mode with too few runs to fit is taken for a plane of unknown slope, slightly bent.
_YOUNG: Parameters = {"group": [5.0 if g <= Group.SKEWED else -1.0 for g in Group], "length": [0.5]}
_PRICE_OF_A_MODE = 4.0  # in log likelihood
_BINDING = 3.0  # standard deviations; a bound with more room changes nothing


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
        self.price = self._price_of_gate() + (len(kept) - 1) * self._price_of_a_mean()
        """Minus the log likelihood, plus what was chosen from the data."""
        fitted: dict[int, Model] = {}
        for k in self.owner[self.owner >= 0].bincount().argsort(descending=True).tolist():
            price, fitted[k] = self._mode(k, next(iter(fitted.values()), None))
            self.price += price
        self.models = [fitted[k] for k in range(len(kept))]

    def _price_of_a_mean(self) -> float:
        """A model's likelihood leaves out its mean, and only the first may."""
        return _PRICE_OF_A_MODE + math.log(float(self.data.y.std()))

    def _price_of_gate(self) -> float:
        n, d = self.data.U.shape
        return (
            (self.side == 0) * (d + 1) * math.log(n) * 0.8
        )  # about what a plane through them costs

    def _mode(self, k: int, largest: Model | None) -> tuple[float, Model]:
        """The mode as fitted, or as a plane of unknown slope if that explains more."""
        own, fit, d = self.owner == k, self._fits[k], self.data.frame.d
        count, exact, options = int(own.sum()), self.data.rows(own), []
        if count >= d + 3 and exact.y.min() < exact.y.max():
            if not fit.get("runs", 0) <= count < _REFIT_GROWTH * fit.get("runs", 0):
                start = fit.get("parameters", _YOUNG)
                start = (
                    search(WITH_TREND, exact, start, widely=True) if "runs" not in fit else start
                )
                fit.update(parameters=search(WITH_TREND, exact, start, widely=False), runs=count)
            model = Model(WITH_TREND, exact, fit["parameters"])
            options.append(self._bounded(own, model, model.freedom(), fit))
            if count > 2 * d + 6 or options[0][1] is model:
                return options[0]
        variance = self._size(own, largest) ** 2 / math.exp(_YOUNG["group"][0])
        plane = Model(WITH_TREND, exact, _YOUNG, variance=variance)
        options.append(self._bounded(own, plane, math.log(len(self.data))))
        return min(options, key=lambda option: option[0])

    def _bounded(
        self, own: Tensor, model: Model, freedom: float, fit: dict[str, Any] | None = None
    ) -> tuple[float, Model]:
        """A model of a mode's own runs, held within the other runs' outputs, and its price."""
        data, price = self.data, model.deviance() + freedom
        mean, deviation = model.process.predict(data.U)
        binding = (self.owner >= 0) & ~own & (self.side * (self._t - mean) < _BINDING * deviation)
        if self.side == 0 or not binding.any():
            return price, model
        binding |= (
            (self.owner >= 0)
            & ~own
            & bool((self.side * (self._t - mean) < -_BINDING * deviation).any())
        )
        loose = torch.where(own, data.y, -self.side * torch.inf)
        rows = data.changed(**{"low" if self.side > 0 else "high": loose}).rows(own | binding)
        alone = self.side * (self._t - mean) / deviation
        parameters = (model.parameters or {}) | {"variance": [math.log(model.process.variance)]}
        if fit is not None and alone[binding].min() < -_BINDING:
            # With its own hyperparameters it would only dip at the runs whose bounds it breaks.
            if len(data) >= _REFIT_GROWTH * fit.get("bounded at", 0):
                wider = _YOUNG | {"variance": [2 * math.log(self._t[own].std()) - 3]}
                fit["bounded"] = search(WITH_TREND, rows, fit.get("bounded", wider), widely=False)
                fit["bounded"] = search(WITH_TREND, rows, fit["bounded"], widely=False)
                fit["bounded at"] = len(data)
            parameters = fit["bounded"]
            model = Model(
                WITH_TREND, data.rows(own), parameters, variance=math.exp(parameters["variance"][0])
            )
            price = model.deviance() + model.freedom()
            mean, deviation = model.process.predict(data.U)
            alone = self.side * (self._t - mean) / deviation
        model = Model(WITH_TREND, rows, parameters, variance=math.exp(parameters["variance"][0]))
        # Each bound costs what it surprises the others, or as much as it broke the mode alone.
        process = model.process
        error, variance = process.left_out
        width = (variance - process.sites.slack * process.variance).clamp_min(1e-300).sqrt()
        room = (self.side * (model.t - process.sites.targets + error) / width)[~rows.exact]
        room = torch.where(alone[binding] < -_BINDING, alone[binding], room)
        return price - float(torch.special.log_ndtr(room).clamp_min(-10).sum()), model

    def _size(self, own: Tensor, largest: Model | None) -> float:
        """How steep a young mode may be: by how far its runs stand out."""
        U, t = self.data.U[own], self._t[own]
        excess = (t - largest.process.mean(U)).abs().max() if largest else 0.0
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
            rows.append(torch.stack([(self.side or 1) * error / deviation, deviation]))
        return torch.stack(rows, 1)

    def _likeliest_owners(self) -> tuple[Tensor, Tensor]:
        """For each run, the mode that explains it best, which may be a new one; and its score."""
        z, deviation = self._scores()
        # Heavy tails, since a mode's deviations are themselves estimates.
        explains = -2.5 * (z.square() / 4).log1p() - deviation.log()
        stays_below = torch.special.log_ndtr(z).clamp_min(-15) * abs(self.side)
        own_way = (
            -self._t.std().log()
            - _PRICE_OF_A_MODE
            - 1e9 * (len(z) >= (MOST_MODES if self.side else 2))
        )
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
        return max(self.surprises, default=0) > 2 * _BINDING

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
        notes["surprises"] = [*notes.get("surprises", []), *(min(z, 4) for z in self.surprises)][
            -KEPT:
        ]
        notes.update(side=self.side, fits=self._fits)
        notes.update(numbers=self.data.numbers.tolist(), owner=self.owner.tolist())
        for model, fit in zip(self.models, self._fits, strict=True):
            # A mode has few runs, so each counts: the last that it predicted, and any left out.
            own = surprises(model, [fit["miss"]] if "miss" in fit else [])
            if (exact := model.data.exact & ~model.data.remote).sum() > 2:
                own.append(float(model.standardised_errors()[exact].square().mean().sqrt()))
            model.process.caution = min(max([caution(notes["surprises"]), *own]), MOST_CAUTION)
