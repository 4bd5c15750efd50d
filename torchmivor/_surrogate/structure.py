"""Whether an output is one smooth function, several modes, or two sides of a jump."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmivor._surrogate import partitions
from torchmivor._surrogate.data import Data
from torchmivor._surrogate.model import Model
from torchmivor._surrogate.modes import Modes
from torchmivor._surrogate.selection import AUTO, Notes, Selection
from torchmivor.kriging import SearchError

_MOST_RUNS, _MOST_INPUTS = 400, 30  # past these, sorting the runs takes too long
_RECONSIDER_GROWTH, _SHAKEN_GROWTH = 1.25, 1.08  # of the runs; the second after a surprise
# In log likelihood for each run. True modes gain several; a rough output gains less by chance.
_HANDICAP = 0.7
_OUTLIER = 5.0  # standard deviations
_NO_FIT = (SearchError, FloatingPointError, np.linalg.LinAlgError)


class Structure(NamedTuple):
    side: float
    """1 if the output is the largest of its modes, -1 if it is the smallest."""
    models: list[Model]
    past_the_jump: Model | None = None


def fit_structure(data: Data, kernel: str, notes: Notes, rng: np.random.Generator) -> Structure:
    """One model, unless modes explain the runs clearly better. It updates `notes`."""
    n, d = data.U.shape
    suited = kernel == AUTO and bool(data.exact.all()) and not data.noise
    suited &= d + 6 <= n <= _MOST_RUNS and 1 < d <= _MOST_INPUTS and bool(data.y.std() > 0)
    earlier = notes.pop("modes", {})
    try:
        modes = Modes.resumed(data, earlier) if earlier and suited else None
    except _NO_FIT:
        modes = None
    growth = _SHAKEN_GROWTH if modes and modes.shaken else _RECONSIDER_GROWTH
    if modes is None or not _usable(modes) or n >= growth * earlier["since"]:
        known, selection = notes.get("last_run", 0), Selection(data, kernel, notes, rng)
        single, rivals = selection.fit(), []
        if suited and (modes or selection.reselected or selection.surprised):
            rivals = _rivals(
                modes, _guesses(data, None if modes else selection.before, known, rng), data
            )
        # A model for jumps already has two pieces, and knows less of where they meet.
        handicap = 0.0 if single.process.jumps else _HANDICAP * n / (2 if modes else 1)
        to_beat = single.deviance() + single.freedom() - handicap
        if not (rivals := [rival for rival in rivals if rival.price < to_beat]):
            return Structure(1.0, [single])
        modes, earlier["since"] = min(rivals, key=lambda rival: rival.price), n
    notes["modes"] = earlier
    modes.keep(earlier)
    if modes.side:
        return Structure(modes.side, modes.models)

    def chosen(name: str, side: Model) -> Model:
        """Neither side of a jump bounds the other, so each gets its own choice of model."""
        return Selection(
            side.data.changed(scale=None), kernel, notes.setdefault(name, {}), rng
        ).fit()

    first, second = sorted(modes.models, key=lambda model: int(model.data.numbers[0]))
    return Structure(1.0, [chosen("before the jump", first)], chosen("past the jump", second))


def _usable(modes: Modes) -> bool:
    sizes = [len(model.data) for model in modes.models]
    return len(sizes) > 1 and (modes.side != 0 or min(sizes) > 2)


def _rivals(present: Modes | None, guesses: list[tuple[float, Tensor]], data: Data) -> list[Modes]:
    """The present modes and each guess, settled; and each pair, as a kink and as a jump."""
    try:
        rivals = [present.settled()] if present else []
        rivals += [Modes(data, side, owner).settled() for side, owner in guesses]
        for pair in [rival for rival in rivals if len(rival.models) == 2]:
            rivals += [pair.with_side(side) for side in ((0,) if pair.side else (1, -1))]
    except _NO_FIT:  # one model of all the runs is still at hand
        return []
    return [rival for rival in rivals if _usable(rival)]


def _guesses(
    data: Data, before: Model | None, known: int, rng: np.random.Generator
) -> list[tuple[float, Tensor]]:
    S = data.frame.standardised(data.U).numpy()
    found = [
        (s, torch.from_numpy(owner)) for s, owner in partitions.guesses(S, data.y.numpy(), rng)
    ]
    if before is not None:  # a new run far from its prediction may be the first of a mode
        z = before.standardised_errors() * (data.numbers > known)
        if z.abs().max() > _OUTLIER:
            side = float(z[z.abs().argmax()].sign())
            found.append((side, (side * z > _OUTLIER).long()))
    return found
