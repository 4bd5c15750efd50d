"""Choosing among recipes, and deciding when a refit is worth its time."""

import copy
import warnings
from typing import Any

import numpy as np
import torch

from torchmivor._surrogate.base import deviation_of
from torchmivor._surrogate.recipes import Data, Fitted, Recipe
from torchmivor._surrogate.warp import Compressed, Logarithmic, Softened, Warp

AUTO = "auto"
RECIPES = (
    Recipe("matern52-radial", Softened, turned=True),
    Recipe("matern52-radial", Softened),
    Recipe("matern12-radial", Softened),
    Recipe("matern52-radial", Compressed),
    Recipe("gaussian"),
    Recipe("gaussian", Logarithmic),
    Recipe("gaussian", Softened, slack_from=1.0),
    Recipe("matern52-radial", Softened, slack_from=1.5),
    *(Recipe("gaussian", warp, parts=parts) for parts in (2, 3) for warp in (Warp, Logarithmic)),
)

# A few more samples hardly move the hyperparameters, unless one of them is a surprise.
REFIT_GROWTH, RESELECT_GROWTH, SURPRISE = 1.06, 1.2, 5.0
SWARM_UP_TO = 30
# A sum of kernels needs runs for its many length scales, and its fit memory for each pair of runs.
RUNS_PER_SCALE, LARGEST_MIXTURE = 10, 2**27
LIKELIHOOD_WEIGHT, HANDICAP, LEEWAY, LEAST_PROBABILITY = 0.7, 2.0, 0.5, 0.01


def _contenders(data: Data) -> list[Recipe]:
    low, high = data.y.aminmax()
    if low < data.limit < high and ((data.y == low) | (data.y == high)).all():
        # On labels, a smoother kernel shrinks its length scales until it forgets the region.
        return [Recipe("matern12-radial")]
    return [recipe for recipe in RECIPES if _suits(recipe, data)]


def _suits(recipe: Recipe, data: Data) -> bool:
    n, d = data.U.shape
    if recipe.turned:  # it needs many more runs than it has angles
        return d > 1 and n >= 2 * d * d
    if recipe.parts > 1:
        scales = recipe.parts * d
        return n >= RUNS_PER_SCALE * scales and n * n * scales <= LARGEST_MIXTURE
    # Slack would be a second kind of noise, and on a line a few runs pin a jump down anyway.
    return recipe.slack_from is None or (d > 1 and not data.noise)


def class_loss(model: Fitted) -> float:
    """The log loss of each sample's class when that sample is left out."""
    error, variance = model.kriging.leave_one_out()
    side = torch.where(model.margins >= 0, 1.0, -1.0)
    right = torch.special.ndtr(side * (model.margins - error) / deviation_of(variance))
    return -float(right.clamp_min(LEAST_PROBABILITY).log().sum())


def choose(models: list[Fitted]) -> Fitted:
    """The first model, unless another is clearly better and classifies no worse."""
    if len(models) == 1:
        return models[0]
    losses = [class_loss(model) for model in models]
    scores = [
        loss + LIKELIHOOD_WEIGHT * (model.deviance() + model.extra_freedom())
        for model, loss in zip(models, losses, strict=True)
    ]
    best, to_beat = models[0], scores[0] - HANDICAP
    for model, loss, score in zip(models, losses, scores, strict=True):
        if score < to_beat and loss <= losses[0] + LEEWAY:
            best, to_beat = model, score
    return best


def fit_surrogate(
    data: Data, kernel: str, previous: dict[str, Any] | None, rng: np.random.Generator
) -> tuple[Fitted, dict[str, Any]]:
    """The model of `data`, and the notes from which the next fit starts.

    It depends on its arguments alone, so a study that is loaded from its file goes on as before.
    """
    recipes = _contenders(data) if kernel == AUTO else [Recipe(kernel)]
    n = len(data.y)
    notes = copy.deepcopy(previous) or {"parameters": {}, "selected_at": 0, "choice": None}
    if n < 3 or data.y.max() == data.y.min():
        return Fitted(recipes[0], data, None), notes
    known = notes["parameters"]

    def refitted(recipe: Recipe, *, globally: bool) -> Fitted:
        try:
            known[str(recipe)] = recipe.search(
                data, known.get(str(recipe)), rng if globally else None
            )
        except (RuntimeError, FloatingPointError, np.linalg.LinAlgError) as error:
            message = f"the hyperparameter search failed ({error}); keeping the last good values"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        notes["fitted_at"] = n
        return Fitted(recipe, data, known.get(str(recipe)))

    model = None
    chosen = next((recipe for recipe in recipes if str(recipe) == notes["choice"]), None)
    if chosen is not None and n < RESELECT_GROWTH * notes["selected_at"]:
        model = Fitted(chosen, data, known.get(str(chosen)))
        if model.deviance() > n * notes["deviance_per_run"] + SURPRISE:
            model = None
        elif n >= REFIT_GROWTH * notes["fitted_at"]:
            model = refitted(chosen, globally=False)
    if model is None:
        # One recipe gets the swarm each time; several, each warm, would mostly repeat it.
        models = [
            refitted(recipe, globally=len(recipes) == 1 or n <= SWARM_UP_TO or chosen is None)
            for recipe in recipes
        ]
        model = choose(models)
        notes |= {"selected_at": n, "choice": str(model.recipe)}
    notes["deviance_per_run"] = model.deviance() / n
    return model, notes
