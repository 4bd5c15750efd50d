"""One mode of an output: its own runs give its value, and the other modes' runs bound it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmivor._surrogate.data import Data
from torchmivor._surrogate.frame import Group
from torchmivor._surrogate.model import Model
from torchmivor._surrogate.recipes import Parameters
from torchmivor._surrogate.search import search
from torchmivor._surrogate.selection import WITH_TREND, Notes

BINDING = 3.0
"""Standard deviations. A bound with more room changes nothing; one so far passed is broken."""

_REFIT_GROWTH = 1.1
_DEAREST_BOUND = 10.0  # in log likelihood, so that one run in the wrong mode does not decide
# A mode with too few runs to fit is taken for a plane of unknown slope, slightly bent.
_PLANE: Parameters = {"group": [5.0 if g <= Group.SKEWED else -1.0 for g in Group], "length": [0.5]}

Priced = tuple[float, Model]
"""A model, after minus its log likelihood and the price of what was chosen from the data."""


@dataclass(frozen=True)
class Mode:
    """Its runs among all those of the output.

    Attributes:
        t: All the outputs, on the scale that the modes share.
        side: As in `Modes`.
        notes: What the last fit left, which `fit` updates.
    """

    data: Data
    t: Tensor
    side: float
    own: Tensor
    others: Tensor
    notes: Notes

    def fit(self, largest: Model | None) -> Priced:
        """The mode as fitted, or as a plane if that explains more. `largest` has most runs."""
        exact, d, options = self.data.rows(self.own), self.data.frame.d, []
        if len(exact) >= d + 3 and exact.y.min() < exact.y.max():
            model = Model(WITH_TREND, exact, self._searched(exact))
            options.append(self._bounded(model, model.freedom(), searched=True))
            if len(exact) > 2 * d + 6 or options[0][1] is model:
                return options[0]
        variance = self._size(largest) ** 2 / math.exp(_PLANE["group"][0])
        plane = Model(WITH_TREND, exact, _PLANE, variance=variance)
        options.append(self._bounded(plane, math.log(len(self.data)), searched=False))
        return min(options, key=lambda option: option[0])

    def _searched(self, exact: Data) -> Parameters:
        notes, runs = self.notes, self.notes.get("runs", 0)
        if not runs <= len(exact) < _REFIT_GROWTH * runs:
            start = notes.get("parameters", _PLANE)
            if "runs" not in notes:
                start = search(WITH_TREND, exact, start, widely=True)
            notes.update(parameters=search(WITH_TREND, exact, start, widely=False), runs=len(exact))
        return notes["parameters"]

    def _searched_with_bounds(self, rows: Data) -> Parameters:
        notes = self.notes
        if len(self.data) >= _REFIT_GROWTH * notes.get("bounded at", 0):
            wide = _PLANE | {"variance": [2 * math.log(self.t[self.own].std()) - 3]}
            found = notes.get("bounded", wide)
            for _ in range(2):  # each search with bounds takes only a short step
                found = search(WITH_TREND, rows, found, widely=False)
            notes.update({"bounded": found, "bounded at": len(self.data)})
        return notes["bounded"]

    def _room(self, model: Model) -> Tensor:
        """By how many standard deviations the model keeps within each run's output."""
        mean, deviation = model.process.predict(self.data.U)
        return self.side * (self.t - mean) / deviation

    def _bounded(self, alone: Model, freedom: float, *, searched: bool) -> Priced:
        """A model of the mode's own runs, held within the other runs' outputs."""
        price, room = alone.deviance() + freedom, self._room(alone)
        broken = bool((room[self.others] < -BINDING).any())
        binding = self.others & ((room < BINDING) | broken)
        if self.side == 0 or not binding.any():
            return price, alone
        loose = torch.where(self.own, self.data.y, -self.side * torch.inf)
        rows = self.data.changed(**{"low" if self.side > 0 else "high": loose})
        rows = rows.rows(self.own | binding)
        if searched and broken:  # as it is, it would only dip at the runs whose bounds it breaks
            found = self._searched_with_bounds(rows)
            alone = Model(WITH_TREND, alone.data, found, variance=math.exp(found["variance"][0]))
            price, room = alone.deviance() + alone.freedom(), self._room(alone)
        model = Model(WITH_TREND, rows, alone.parameters, variance=alone.process.variance)
        # Each bound costs what it surprises the others, or as much as it broke the mode alone.
        expected, deviation = model.without_each()
        among = (self.side * (model.t - expected) / deviation)[~rows.exact]
        room = torch.where(room[binding] < -BINDING, room[binding], among)
        return price - float(torch.special.log_ndtr(room).clamp_min(-_DEAREST_BOUND).sum()), model

    def _size(self, largest: Model | None) -> float:
        """How steep a plane may be: by how far its runs stand out."""
        U, t, rest = self.data.U[self.own], self.t[self.own], self.t[~self.own]
        excess = (t - largest.process.mean(U)).abs().max() if largest else 0.0
        return max(float(excess), float(rest.std()) if len(rest) > 1 else 1.0, 1e-6)
