"""The search for a recipe's hyperparameters."""

import math

import numpy as np
import torch
from scipy.optimize import minimize

from torchmivor._surrogate.data import Data
from torchmivor._surrogate.likelihood import PRIORS, UNFIT, Likelihood, lean_to_noise
from torchmivor._surrogate.model import Model
from torchmivor._surrogate.recipes import Array, Parameters, Recipe, length_rates
from torchmivor._surrogate.warp import Floored
from torchmivor.kriging import (
    KERNELS,
    PAPER_KERNEL,
    QUICK,
    THOROUGH,
    Objective,
    SearchError,
    distinct_rows,
    polish,
    swarm,
)

Blocks = dict[str, Array]

# Evaluations for a descent from the last values, and from nothing.
_WARM, _COLD = 15, 50
_GOOD_ENOUGH = 0.004  # a gain in log likelihood that would change no decision
_OTHER_LENGTHS, _SHORTEST_BESIDE_NOISE = (-2.0, -1.0, 0.0, 1.0), -0.6
# Stand-ins hold only near the hyperparameters that they were made for.
_ROUNDS_WITH_BOUNDS, _STEP_WITH_BOUNDS = 2, 0.8


def search(recipe: Recipe, data: Data, start: Parameters | None, *, widely: bool) -> Parameters:
    """A descent from `start`, or with `widely` from the best of that and a few other points."""
    if not data.exact.all():
        return _search_with_bounds(recipe, data, start)
    if not data.noise:
        data = data.rows(distinct_rows(data.U))
    likelihood, blocks = Likelihood(recipe, data), recipe.blocks(data, start)
    if recipe.warp is Floored:
        warp = recipe.transform(data, blocks)
        assert isinstance(warp, Floored)
        blocks["floor"] = np.arctanh([warp.share]).round(5)
    if widely or start is None:
        others = _other_starts(recipe, blocks)
        blocks = min(others if start is None else [blocks, *others], key=lambda b: likelihood(b)[0])
    patience = 2 if recipe.parts > 1 or recipe.directions or recipe.tilted else 1
    blocks = _descend(likelihood, blocks, patience * (_COLD if start is None else _WARM))
    if recipe.warp is Floored:
        blocks["floor"] = np.array([likelihood.floor(blocks)])
    return _plain(blocks)


def _other_starts(recipe: Recipe, blocks: Blocks) -> list[Blocks]:
    # Equal parts would stay equal.
    apart = np.linspace(0, -1, recipe.parts).repeat(len(blocks["each length"]) // recipe.parts)
    starts = [blocks | {"length": np.array([x]), "each length": apart} for x in _OTHER_LENGTHS]
    if "slack" in blocks:  # too little slack is a trap: short lengths then stand in for it
        starts += [start | {"slack": np.array([3.0])} for start in starts[-2:]]
    return starts


def _search_with_bounds(recipe: Recipe, data: Data, start: Parameters | None) -> Parameters:
    """At the stand-ins' fixed point, their likelihood has the gradient of the bounds' own."""
    stand_ins = None
    for _ in range(_ROUNDS_WITH_BOUNDS * (3 if start is None else 1)):
        model = Model(recipe, data, start, stand_ins)
        stand_ins = model.stand_ins
        likelihood = Likelihood(recipe, data, stand_ins)
        start = _plain(_descend(likelihood, model.blocks, _WARM // 2, _STEP_WITH_BOUNDS))
    assert start is not None
    return start


def _descend(
    likelihood: Likelihood, blocks: Blocks, evaluations: int, farthest: float = math.inf
) -> Blocks:
    names, sizes = list(blocks), [len(values) for values in blocks.values()]
    ends = np.cumsum(sizes)
    # L-BFGS does best if a unit step means as much in every block.
    unit = np.repeat([min(PRIORS[name].width, 2.0) for name in names], sizes)
    unit *= np.repeat([0.1 if name == "directions" else 1.0 for name in names], sizes)
    low, high = np.repeat([PRIORS[name].bounds for name in names], sizes, axis=0).T
    if likelihood.recipe.trend and "slack" in blocks:
        # Beside a trend, a stationary part with short lengths would take the place of the noise.
        low[np.repeat([name.endswith("length") for name in names], sizes)] = _SHORTEST_BESIDE_NOISE
    point = np.concatenate(list(blocks.values())).clip(low, high)
    low, high = np.maximum(low, point - farthest), np.minimum(high, point + farthest)

    def split(flat: Array) -> Blocks:
        return {n: flat[end - size : end] for n, size, end in zip(names, sizes, ends, strict=True)}

    tried: dict[bytes, tuple[float, Array, Array]] = {}

    def at(scaled: Array) -> tuple[float, Array, Array]:
        if (key := scaled.tobytes()) not in tried:
            value, gradient = likelihood(split(flat := scaled * unit))
            tried[key] = value, np.concatenate([gradient[name] for name in names]) * unit, flat
        return tried[key]

    # The first step is the gradient itself, which must not leap to the bounds.
    first, slope, _ = at(start := point / unit)
    size = max(1.0, 3 * float(np.linalg.norm(slope)))
    minimize(
        lambda scaled: ((at(scaled)[0] - first) / size, at(scaled)[1] / size),
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=np.column_stack([low / unit, high / unit]),
        options={
            "maxfun": evaluations,
            "maxls": 6,
            "gtol": 0.05 / size,
            "ftol": _GOOD_ENOUGH / size,
        },
    )
    value, _, best = min(tried.values(), key=lambda found: found[0])
    if value >= UNFIT:
        raise SearchError("no hyperparameters gave a finite likelihood")
    return split(best)


def _plain(blocks: Blocks) -> Parameters:
    return {name: values.tolist() for name, values in blocks.items()}


def search_as_kriging(
    recipe: Recipe, data: Data, start: Parameters | None, rng: np.random.Generator | None
) -> Parameters:
    """`OrdinaryKriging`'s search, for a kernel that the user named. An `rng` drives its swarm."""
    frame, t = data.frame, recipe.warp(data).encode(data.y, data.U)
    # The paper's model is fitted as published, with no prior on its lengths.
    published, profile = recipe.kernel == PAPER_KERNEL, recipe.slack_profiles(data, t).get("slack")
    ones = None if profile is None else torch.ones_like(t)
    kernel, lean = KERNELS[recipe.kernel], lean_to_noise(data)
    objective = Objective(kernel, data.U, t, ones, regularised=not published, lean=lean)
    # Its parameters are logarithms of lengths in the cube, then of the noise ratio.
    offset = np.log(frame.spread.numpy() / length_rates(frame, recipe.blocks(data, None))[0])
    offset = offset if profile is None else np.append(offset, math.log(profile[0]))
    point = objective.guesses.mean(0)
    if start is not None:
        point = offset + np.concatenate([start["each length"], start.get("slack", [])])
    if rng is not None:
        point = swarm(objective, rng, point)
    best = (
        polish(objective, point, THOROUGH if published and rng is not None else QUICK)[0] - offset
    )
    return {"each length": best[: frame.d].tolist(), "slack": best[frame.d :].tolist()}
