"""Choosing among recipes, deciding when a refit is worth its time, and how far to trust it."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchmivor._support.devices import HOST
from torchmivor._surrogate import caution
from torchmivor._surrogate.data import Data
from torchmivor._surrogate.likelihood import lean_to_noise
from torchmivor._surrogate.model import Model
from torchmivor._surrogate.recipes import Parameters, Recipe
from torchmivor._surrogate.search import search, search_as_kriging
from torchmivor._surrogate.warp import Compressed, Floored, Logarithmic, Softened, Warp
from torchmivor.kriging import SearchError

Notes = dict[str, Any]

AUTO = "auto"
SMOOTH = "matern52-radial"
WITH_TREND = Recipe(SMOOTH, trend=True)
_TURNED = Recipe(SMOOTH, Softened, directions=1)
RECIPES = (
    Recipe(SMOOTH, Softened),
    Recipe("matern12-radial", Softened),
    Recipe(SMOOTH, Compressed),
    Recipe("gaussian"),
    Recipe("gaussian", Logarithmic),
    Recipe("gaussian", Softened, slack_from=1.0),
    Recipe(SMOOTH, Softened, slack_from=1.5),
    *(Recipe("gaussian", warp, parts=parts) for parts in (2, 3) for warp in (Warp, Logarithmic)),
    Recipe("gaussian", Logarithmic, parts=4),
    WITH_TREND,
    Recipe("gaussian", Floored, trend=True),
    Recipe(SMOOTH, Floored, trend=True, tilted=True),
    Recipe("gaussian", trend=True, ripple=True),
    _TURNED,
    Recipe("gaussian", trend=True, directions=1),
    Recipe(SMOOTH, Floored, trend=True, directions=2),
)

# A few more runs hardly move the hyperparameters, unless one of them is a surprise.
_REFIT_GROWTH, _RESELECT_GROWTH, _SURPRISE = 1.06, 1.2, 5.0
_WIDE_SEARCH_UP_TO = 30  # runs; with more, the last values are a better start than any guess
_SEARCHED_RUNS = 320  # more hardly move the hyperparameters, and a search takes time n³
_LIKELIHOOD_WEIGHT, _HANDICAP, _LEEWAY = 0.7, 2.0, 0.5
_UNFITTED = {"length": [-1.0]}  # short, so that runs that say nothing vouch for little
_OUT_OF_THE_RACE = 6.0  # a recipe so far behind sits out until the runs have grown by half or more
_LEAST_GROWTH = 1.07  # between two choices, or a rough output would call for one at every step


def contenders(data: Data) -> list[Recipe]:
    if not data.exact.all():
        return [WITH_TREND]
    return [recipe for recipe in RECIPES if _suits(recipe, data)]


def _suits(recipe: Recipe, data: Data) -> bool:
    n, d = data.U.shape
    if data.noise and (recipe.kernel == "matern12-radial" or (recipe.trend and recipe.directions)):
        return False  # these would pass the noise off as signal
    if recipe.directions:  # it needs many more runs than it has angles
        return d > recipe.directions and n >= 2 * d * recipe.directions + 4
    if recipe.parts > 1:
        return min(n, _SEARCHED_RUNS) >= 10 * recipe.parts * d
    if recipe.ripple or recipe.tilted:
        return not data.noise and n >= (2 if recipe.tilted else 1) * d + 10
    # Slack would be a second kind of noise, and on a line a few runs pin a jump down anyway.
    return recipe.slack_from is None or (d > 1 and not data.noise)


def score(model: Model) -> float:
    """Lower is better."""
    return model.class_loss() + _LIKELIHOOD_WEIGHT * (model.deviance() + model.freedom())


def _choose(models: Sequence[Model], scores: Sequence[float]) -> Model:
    """The usual model, unless another is clearly better and classifies hardly worse."""
    n, d = models[0].data.U.shape
    recipes = [model.recipe for model in models]
    usual = recipes.index(_TURNED) if _TURNED in recipes and n >= 2 * d * d else 0
    best, to_beat, loss = models[usual], scores[usual] - _HANDICAP, models[usual].class_loss()
    for model, own in zip(models, scores, strict=True):
        if own < to_beat and model.class_loss() <= loss + _LEEWAY + (scores[usual] - own) / 10:
            best, to_beat = model, own
    return best


def for_search(data: Data) -> Data:
    """Of many runs, half from near the reference and half from all over."""
    most = max(_SEARCHED_RUNS, 5 * data.frame.d)
    if len(data) <= most:
        return data
    order = (data.y - data.reference).abs().argsort(stable=True)
    spread = np.linspace(most // 2, len(data) - 1, most // 2).round().astype(int)
    return data.rows(torch.cat([order[: most // 2], order[spread]]).sort().values)


class Selection:
    """Fits one set of data. It depends on its arguments alone, and updates `notes`."""

    def __init__(self, data: Data, kernel: str, notes: Notes, rng: np.random.Generator) -> None:
        self.data, self.notes, self._rng, self._named = data, notes, rng, kernel != AUTO
        self._recipes = [Recipe(kernel)] if self._named else contenders(data)
        self._known: dict[str, Parameters] = notes.setdefault("parameters", {})
        self.surprised = self.reselected = False
        self.before: Model | None = None

    def fit(self) -> Model:
        data, notes, n = self.data, self.notes, len(self.data)
        if n < 3 or data.y.max() == data.y.min():
            return Model(self._recipes[0], data, _UNFITTED)
        model = self.before = self._as_before()
        growth = _LEAST_GROWTH if self.surprised and not self._named else _RESELECT_GROWTH
        if model is None or n >= growth * notes["selected_at"] or (self.surprised and self._named):
            model = self._reselected(widely=model is None or n <= _WIDE_SEARCH_UP_TO)
        elif self.surprised or n >= _REFIT_GROWTH * notes["fitted_at"]:
            model = Model(model.recipe, data, self._search(model.recipe), model.stand_ins)
        notes |= {"deviance_per_run": model.deviance() / n, "last_run": int(data.numbers[-1])}
        if not self._named and data.exact.any():
            if self.before is None and data.exact.all():
                notes["misses"] = self._held_out(model.recipe)
            missed = notes.get("misses", [])
            model.process.caution = caution.caution(caution.surprises(model, missed))
        if data.noise:  # the search took σ² to be this much larger than the process does
            model.process.caution *= math.sqrt(n / (n - 1 - 2 * lean_to_noise(data)))
        return model

    def _held_out(self, recipe: Recipe) -> caution.Misses:
        """For runs that came all at once: the errors of a search that has not seen the last."""
        data = for_search(self.data)
        kept = len(data) - min(caution.KEPT, len(data) // 3)
        earlier = data.rows(torch.arange(kept, device=HOST))
        if kept < 3 or earlier.y.min() == earlier.y.max():
            return []
        start = self._known.get(str(recipe)) if recipe.directions else None  # none would stay none
        try:
            model = Model(recipe, self.data, search(recipe, earlier, start, widely=True))
        except SearchError:
            return []
        return caution.misses(model, int(earlier.numbers[-1]))[-caution.KEPT :]

    def _as_before(self) -> Model | None:
        """The last choice with its last hyperparameters, which the new runs put to the test."""
        data, notes = self.data, self.notes
        recipe = next((r for r in self._recipes if str(r) == notes.get("choice")), None)
        if recipe is None:
            return None
        model = Model(recipe, data, self._known.get(str(recipe)))
        if data.exact.all():
            self.surprised = model.deviance() > len(data) * notes["deviance_per_run"] + _SURPRISE
        if not self._named:
            missed = notes.get("misses", []) + caution.misses(model, notes["last_run"])
            notes["misses"] = missed[-caution.KEPT :]
        return model

    def _reselected(self, *, widely: bool) -> Model:
        n, benched = len(self.data), self.notes.setdefault("benched", {})
        data = for_search(self.data)
        models: list[Model] = []
        for recipe in self._recipes:
            if not models or n >= benched.get(str(recipe), 0):
                parameters = self._search(recipe, widely or self._named, models)
                models.append(Model(recipe, data, parameters))
        model = models[0]
        if len(models) > 1:
            scores = [score(model) for model in models]
            model = _choose(models, scores)
            for other, own in zip(models[1:], scores[1:], strict=True):
                if (
                    behind := (own - min(scores)) / (_OUT_OF_THE_RACE + n / 5)
                ) > 1 and other is not model:
                    # Learned directions can leap ahead at once, when the runs become enough.
                    patience = 0 if other.recipe.directions else min(behind - 1, 3) / 3
                    benched[str(other.recipe)] = int((1.4 + patience) * n)
        self.notes |= {"selected_at": n, "choice": str(model.recipe)}
        self.reselected = True
        return model if data is self.data else Model(model.recipe, self.data, model.parameters)

    def _search(
        self, recipe: Recipe, widely: bool = False, rivals: Sequence[Model] = ()
    ) -> Parameters | None:
        data, start = for_search(self.data), self._known.get(str(recipe))
        try:
            if self._named:
                found = search_as_kriging(recipe, data, start, self._rng if widely else None)
            elif recipe.directions and rivals and str(recipe) != self.notes.get("choice"):
                found = search(recipe, data, first_directions(recipe, rivals), widely=False)
                found = search(recipe, data, found, widely=False)
            else:
                found = search(recipe, data, start, widely=widely)
            self._known[str(recipe)] = found
        except (RuntimeError, FloatingPointError, np.linalg.LinAlgError) as error:
            message = f"the hyperparameter search failed ({error}); keeping the last good values"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        self.notes["fitted_at"] = len(self.data)
        return self._known.get(str(recipe))


def first_directions(recipe: Recipe, rivals: Sequence[Model]) -> Parameters:
    """A start for learned directions: those in which the best other model's slope varies most."""
    like = [model for model in rivals if model.recipe.trend == recipe.trend] or rivals
    model = min(like, key=score)
    slopes = model.slopes()
    if recipe.trend:  # the trend takes what is common to all
        slopes = slopes - slopes.mean(0)
    directions = torch.linalg.svd(slopes, full_matrices=False).Vh[: recipe.directions].T
    start = dict(model.parameters or {})
    length = start.get("length", [0.0])[0]
    return start | {
        "directions": (directions / 3).round(decimals=3).flatten().tolist(),
        "length": [length + 0.5],
    }
