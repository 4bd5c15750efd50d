"""The posterior density of a recipe's hyperparameters, and its gradient, in NumPy on the host.

With K the covariance over σ², Q its inverse with the constant mean projected out and a = Q t,
the derivative of minus the log likelihood is tr(W ∂K) / 2, where W = Q - a aᵀ / σ².
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.linalg import lapack

from torchmivor._surrogate.data import Data
from torchmivor._surrogate.frame import Group
from torchmivor._surrogate.recipes import Array, Recipe, length_rates, term_variances
from torchmivor._surrogate.warp import Floored, Warp, depth
from torchmivor.kriging import KERNELS, smallest_nugget

UNFIT = 1e9  # finite, so that a line search backs off
_LEAN_TO_NOISE = 1.5
# Pairs at a time. Whole matrices from torch's aligned allocator leave holes in the heap that it
# cannot use again, over 100 MB in one search.
_BLOCK = 2**14


@dataclass(frozen=True)
class Prior:
    """Centred on 0. Heavy tails let a few members of a block stand out, and hold the rest."""

    width: float
    bounds: tuple[float, float]
    heavy: bool = False

    def penalty(self, values: Array) -> tuple[float, Array]:
        z = values / self.width
        if not self.heavy:
            return float(z @ z) / 2, z / self.width
        return 2 * float(np.log1p(z * z / 3).sum()), 4 * z / (3 + z * z) / self.width  # Student's


PRIORS = {
    "length": Prior(1.3, (-5, 7)),
    "each length": Prior(0.8, (-9, 9), heavy=True),
    "directions": Prior(1.0, (-50, 50), heavy=True),
    # A trend a million times the rest leaves digits enough to factorise their sum.
    "group": Prior(5.0, (-12, 14)),
    "each term": Prior(0.8, (-14, 14), heavy=True),
    "slack": Prior(8.0, (-18, 12)),
    "remote": Prior(8.0, (-20, 20)),
    "floor": Prior(1.5, (-4, 4)),
    "tilt": Prior(0.05, (-1.5, 1.5), heavy=True),
    "variance": Prior(4.0, (-25, 25)),
}


def penalty(blocks: dict[str, Array]) -> float:
    """Minus the log prior. The floor is left out: it is stored in other units than searched."""
    return sum(PRIORS[name].penalty(v)[0] for name, v in blocks.items() if name != "floor")


def lean_to_noise(data: Data) -> float:
    """The power of the noise variance that is its prior, if the user says that there is noise.

    A smooth model can pass through a few noisy runs, and the likelihood is then the same for any
    small noise. This prior takes the largest that the runs allow; many runs overrule it.
    """
    return min(_LEAN_TO_NOISE, (len(data) - 1) / 6) if data.noise else 0.0


def inverse_factor(K: Array) -> Array | None:
    """L⁻¹ for K = L Lᵀ, or None if there is none. It overwrites K."""
    L, failed = lapack.dpotrf(K.T, lower=1, overwrite_a=1, clean=1)
    return None if failed else lapack.dtrtri(L, lower=1, overwrite_c=1)[0]


def _rounded(t: torch.Tensor) -> torch.Tensor:
    """Below what the nugget resolves. It makes the search the same in any units."""
    return (t * 2**22).round() / 2**22


class Likelihood:
    """Minus the log posterior. Here the block "floor" is atanh of `Floored.share`.

    Args:
        stand_ins: For bounded runs, the targets and the noise variances that replace them.
    """

    def __init__(
        self, recipe: Recipe, data: Data, stand_ins: tuple[Array, Array] | None = None
    ) -> None:
        self.recipe, self.data, self.stand_ins = recipe, data, stand_ins
        self._frame = frame = recipe.frame(data)
        self._kernel: Any = KERNELS[recipe.kernel]  # every recipe's is radial
        S = frame.standardised(data.U)
        self._S = (S - S.mean(0)).numpy()
        self._terms = frame.terms(data.U, S).numpy() if recipe.trend else None
        t = recipe.warp(data).encode(data.y, data.U)
        self._profiles = {k: v.numpy() for k, v in recipe.slack_profiles(data, t).items()}
        self._targets = _rounded(t).numpy() if stand_ins is None else stand_ins[0]
        self._scale = Warp(data).scale
        self._z, self._uncentred = (
            _rounded((data.y - data.reference) / self._scale).numpy(),
            S.numpy(),
        )

    def __call__(self, blocks: dict[str, Array]) -> tuple[float, dict[str, Array]]:
        if self.recipe.warp is not Floored:
            value, gradient, _ = self._of_targets(blocks, self._targets)
        else:
            value, gradient = self._through_the_warp(blocks)
        if not math.isfinite(value):
            return UNFIT, {name: np.zeros_like(values) for name, values in blocks.items()}
        for name, values in blocks.items():
            cost, slope = PRIORS[name].penalty(values)
            value, gradient[name] = value + cost, gradient.get(name, 0) + slope
        return value, gradient

    def floor(self, blocks: dict[str, Array]) -> float:
        """The block "floor" as it is stored."""
        z, share = self._tilted(blocks)
        return share / depth(z, share)[0] / self._scale

    def _tilted(self, blocks: dict[str, Array]) -> tuple[Array, float]:
        z = self._z * np.exp(-self._uncentred @ blocks["tilt"]) if "tilt" in blocks else self._z
        return z, math.tanh(blocks["floor"][0]) + 1e-7

    def _through_the_warp(self, blocks: dict[str, Array]) -> tuple[float, dict[str, Array]]:
        """t = log(1 + κz) / κ, whose slope joins the likelihood so that warps compare."""
        z, share = self._tilted(blocks)
        reach, deepest = depth(z, share)
        curvature, weight = share / reach, 1 - 1 / len(z)
        height = 1 + curvature * z
        t = np.log1p(curvature * z) / curvature
        value, gradient, by_t = self._of_targets(blocks, t)
        value += weight * curvature * t.sum()
        by_curvature = by_t @ (z / height - t) / curvature + weight * (z / height).sum()
        gradient["floor"] = np.array([by_curvature / reach * (1 - share**2)])
        if "tilt" in blocks:
            S = self._uncentred
            value += weight * (S @ blocks["tilt"]).sum()
            by_run = weight - (by_t + weight * curvature) * z / height
            gradient["tilt"] = by_run @ S + by_curvature * curvature * S[deepest]
        return value, gradient

    def _of_targets(
        self, blocks: dict[str, Array], t: Array
    ) -> tuple[float, dict[str, Array], Array]:
        """Minus the log likelihood, its gradient by block, and that by target."""
        frame, n = self._frame, len(t)
        coordinates = [self._S * rates for rates in length_rates(frame, blocks)]
        if self.recipe.directions:
            turned = self._S @ blocks["directions"].reshape(frame.d, -1)
            coordinates = [np.hstack([coordinates[0], turned])]
        correlations, slopes = zip(*map(self._stationary, coordinates), strict=True)
        K: Array = correlations[0] if len(coordinates) == 1 else np.mean(correlations, axis=0)
        if self._terms is not None:
            terms = self._terms * np.sqrt(term_variances(frame, blocks))
            K += terms @ terms.T
        slacks = {name: math.exp(blocks[name][0]) * p for name, p in self._profiles.items()}
        variance = math.exp(blocks["variance"][0]) if "variance" in blocks else 1.0
        noise = np.zeros(n) if self.stand_ins is None else self.stand_ins[1] / variance
        rounding = smallest_nugget(n, torch.float64) / n
        K.flat[:: n + 1] += rounding * K.trace() + noise + sum(slacks.values())
        if (root := inverse_factor(K)) is None:
            return math.inf, {}, np.zeros(n)

        ones, volume = root.sum(1), -np.log(root.diagonal()).sum()
        length = math.sqrt(ones @ ones)
        root -= np.outer(ones / length**2, ones @ root)  # now Q = rootᵀ root
        residual = root @ (t - t[0])
        misfit, a = float(residual @ residual), residual @ root
        lean = lean_to_noise(self.data)
        count = n - 1 - 2 * lean
        if self.stand_ins is None:
            variance = max(misfit / count, 1e-300)
        value = volume + math.log(length) + (misfit / variance + count * math.log(variance)) / 2

        W = root.T @ root - np.outer(a / variance, a)
        diagonal = W.diagonal()
        gradient = {name: np.array([diagonal @ slack / 2]) for name, slack in slacks.items()}
        gradient["variance"] = np.array([count - misfit / variance - diagonal @ noise]) / 2
        if lean:
            value -= lean * blocks["slack"][0]
            gradient["slack"] -= lean
        if self._terms is not None:
            # From the factor: W itself has lost the digits that a strong trend needs.
            each = np.square(root @ terms).sum(0) - np.square(a @ terms) / variance
            each = (each + rounding * diagonal.sum() * np.square(terms).sum(0)) / 2
            gradient["each term"] = each
            gradient["group"] = np.bincount(frame.groups, each, len(Group))
        return value, gradient | self._by_length(W, coordinates, slopes), a / variance

    def _stationary(self, coordinates: Array) -> tuple[Array, Array]:
        """The correlations R, and -2 dR/ds for squared distances s."""
        R, norms = coordinates @ coordinates.T, np.square(coordinates).sum(1)
        slope = -2 * R + norms + norms[:, None]  # s, until its slope takes its place
        np.fill_diagonal(slope, 0)
        blocks = (torch.from_numpy(matrix).view(-1).split(_BLOCK) for matrix in (R, slope))
        for correlation, squared in zip(*blocks, strict=True):
            correlation.copy_(self._kernel.profile(squared.clamp_min_(1e-24)))
            torch.mul(correlation, self._kernel.log_slope(squared), out=squared)
        np.fill_diagonal(slope, 0)
        return R, slope

    def _by_length(
        self, W: Array, coordinates: list[Array], slopes: tuple[Array, ...]
    ) -> dict[str, Array]:
        d, each, gradient = self.data.frame.d, [], {}
        for E, slope in zip(coordinates, slopes, strict=True):
            slope *= W
            pull = (slope @ E - slope.sum(1)[:, None] * E) / len(coordinates)  # by coordinate
            each.append(-(pull * E)[:, :d].sum(0))
            if self.recipe.directions:
                gradient["directions"] = (self._S.T @ pull[:, d:]).ravel()
        by_length = np.concatenate(each)
        return gradient | {"each length": by_length, "length": by_length.sum(keepdims=True)}
