"""The hyperparameter search: a particle swarm on batched Cholesky factors, then gradients.

The parameters are the logarithms of the length scales, followed by that of the noise ratio
(noise variance over σ²) if there is one. The search itself is bookkeeping on the host, and
so are the factorisations unless they are large.
"""

import math
from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import minimize
from threadpoolctl import ThreadpoolController
from torch import Tensor

from torchmivor._support.devices import (
    HOST,
    clear_memory_errors,
    each_block,
    require_memory,
    upload,
)
from torchmivor.kriging._algebra import Solution, smallest_nugget
from torchmivor.kriging._data import distinct_rows
from torchmivor.kriging._kernels import Correlation

Array = NDArray[np.float64]

# Length scales are relative to the spread of the samples along each axis.
LENGTHSCALE_BOUNDS, LENGTHSCALE_GUESSES = (1e-3, 1e5), (0.02, 3.0)
NOISE_BOUNDS, NOISE_GUESSES = (1e-10, 1e2), (1e-4, 0.3)
PARTICLES, GENERATIONS = 12, 5
INERTIA, ATTRACTION = 0.6, 1.5
PRIOR_WIDTH = 1.5
# How far a descent goes: the relative gain at which it stops, and its most evaluations.
Effort = tuple[float, int]
THOROUGH, PATIENT, QUICK = (1e-9, 200), (1e-4, 40), (1e-3, 15)
_BATCH_ELEMENTS = 2**20
# With fewer samples an evaluation takes the host a few milliseconds: about what a device would
# spend on launching its hundred operations and on being waited for.
_ON_DEVICE_FROM = 400


class SearchError(RuntimeError):
    """No hyperparameters gave a finite likelihood."""


class Objective:
    """log ψ of standardised outputs, as a function of the parameters.

    `noise_profile` is each sample's share of the noise, or None for exact data. With
    `regularised`, a wide log-normal prior keeps a few samples from being fitted as white noise.
    `lean` is the power of the noise variance that is its prior.
    """

    def __init__(
        self,
        kernel: Correlation,
        X: Tensor,
        y: Tensor,
        noise_profile: Tensor | None = None,
        *,
        regularised: bool = False,
        lean: float = 0.0,
    ) -> None:
        if len(X) < _ON_DEVICE_FROM:
            X, y = X.to(HOST), y.to(HOST)
        if noise_profile is not None:
            noise_profile = noise_profile.to(X.device)
        else:
            keep = distinct_rows(X)
            X, y = X[keep], y[keep]
        self.n, self.d = X.shape
        require_memory("samples", self.n, 8 * self.n * (self.d + 8), X.device, power=2)
        self.kernel, self.noise_profile, self.regularised = kernel, noise_profile, regularised
        self._lean = 2 * lean / self.n
        # Rounding, far below what the nugget resolves, makes the search the same in any units.
        self.y = ((y - y.mean()) / y.std() * 2**26).round() / 2**26
        with clear_memory_errors(X.device):
            row, column = torch.triu_indices(self.n, self.n, 1, device=X.device)
            self.pair_index = row * self.n + column
            axes = X.T.contiguous()
            self.features = kernel.pair_features(axes.index_select(1, row).sub_(axes[:, column]))
        spread = (X.amax(0) - X.amin(0)).cpu().numpy()
        self.log_spread = np.log(np.where(spread > 0, spread, 1.0))
        self.bounds = self._box(LENGTHSCALE_BOUNDS, NOISE_BOUNDS)
        # Distances grow as √d, and so do useful length scales.
        self.guesses = self._box(np.multiply(LENGTHSCALE_GUESSES, self.d**0.5), NOISE_GUESSES)

    def _box(self, lengthscale: Array | tuple[float, float], noise: tuple[float, float]) -> Array:
        box = np.log(lengthscale)[:, None] + self.log_spread
        return box if self.noise_profile is None else np.column_stack([box, np.log(noise)])

    def _prior(self, parameters: Array) -> tuple[Array, Array]:
        """-2/n times the log prior, and its gradient."""
        deviation = (parameters - self.guesses.mean(0)) * self.regularised
        deviation[..., self.d :] = 0
        slope = 2 * deviation / (PRIOR_WIDTH**2 * self.n)
        return (slope * deviation).sum(-1) / 2, slope

    def _solve(self, scales: Tensor) -> tuple[Solution, Tensor, Tensor]:
        """The systems for `b x p` exponentiated parameters, their correlations, and log ψ."""
        pairs = self.kernel.pairs(self.features, scales[:, : self.d])
        R = pairs.new_zeros(len(scales), self.n**2).index_copy_(1, self.pair_index, pairs)
        R = R.view(-1, self.n, self.n).mT  # the lower triangle, which is all that Cholesky reads
        diagonal = R.diagonal(dim1=1, dim2=2).fill_(1 + smallest_nugget(self.n, R.dtype))
        if self.noise_profile is not None:
            diagonal.add_(scales[:, self.d :] * self.noise_profile)
        L, failed = torch.linalg.cholesky_ex(R)
        solution = Solution.solve(L, self.y)
        value = solution.log_psi
        if self._lean:
            value = value - self._lean * (solution.process_variance * scales[:, self.d]).log()
        return solution, pairs, value.masked_fill((failed != 0) | ~value.isfinite(), math.inf)

    def _scales(self, parameters: Array) -> Tensor:
        return upload(np.exp(parameters), self.y.device, self.y.dtype)

    def values(self, parameters: Array) -> Array:
        """The objective for `b x p` parameters."""
        scales, values = self._scales(parameters), self.y.new_empty(len(parameters))

        def fill(batch: slice) -> None:
            values[batch] = self._solve(scales[batch])[2]

        each_block(fill, len(scales), max(1, _BATCH_ELEMENTS // self.n**2), self.y.device)
        return values.cpu().numpy() + self._prior(parameters)[0]

    def value_and_gradient(self, parameters: Array) -> tuple[float, Array]:
        """∂log ψ = tr(W ∂R) / n, with W = R⁻¹ - a aᵀ / σ² and a = R⁻¹(y - μ)."""
        scales = self._scales(parameters)
        solution, pairs, log_psi = self._solve(scales[None])
        value = float(log_psi[0])
        if not math.isfinite(value):
            return 1e3, np.zeros_like(parameters)  # finite, so that the line search backs off
        a = solution.weights[0] / solution.process_variance.sqrt()
        W = torch.cholesky_inverse(solution.L[0]).T.addr_(a, a, alpha=self._lean - 1)
        weighted = W.reshape(-1).index_select(0, self.pair_index) * pairs[0]
        gradient = 2 * self.kernel.pair_gradient(self.features, scales[: self.d], weighted)
        if self.noise_profile is not None:
            by_noise = scales[self.d :] * (W.diagonal() @ self.noise_profile)
            gradient = torch.cat([gradient, by_noise - self._lean * self.n])
        penalty, slope = self._prior(parameters)
        return value + float(penalty), gradient.cpu().numpy() / self.n + slope


def swarm(objective: Objective, rng: np.random.Generator, start: Array | None) -> Array:
    """The best parameters that a particle swarm finds. `start` joins it as one particle."""
    low, high = objective.guesses
    # Particles start near the diagonal: in many dimensions a random corner is white noise.
    along = np.linspace(0, 1, PARTICLES)[:, None]
    position = low + (high - low) * (along + rng.normal(0, 0.15, (PARTICLES, len(low))))
    if start is not None:
        position[0] = start
    position = position.clip(*objective.bounds)
    velocity = np.zeros_like(position)
    best, best_value = position.copy(), objective.values(position)
    for _ in range(GENERATIONS - 1):
        own, social = ATTRACTION * rng.random((2, *position.shape))
        leader = best[best_value.argmin()]
        velocity = INERTIA * velocity + own * (best - position) + social * (leader - position)
        position = (position + velocity).clip(*objective.bounds)
        value = objective.values(position)
        improved = value < best_value
        best[improved], best_value[improved] = position[improved], value[improved]
    return best[best_value.argmin()]


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")


def polish(objective: Objective, start: Array, effort: Effort = THOROUGH) -> tuple[Array, float]:
    """Descend from `start` with L-BFGS-B. Returns the parameters and their objective."""
    tolerance, evaluations = effort
    # SciPy's idle BLAS threads would spin against torch's between two evaluations.
    with _thread_pools().limit(limits=1), clear_memory_errors(objective.y.device):
        result = minimize(
            objective.value_and_gradient,
            start.clip(*objective.bounds),
            jac=True,
            method="L-BFGS-B",
            bounds=objective.bounds.T.tolist(),
            options={"ftol": tolerance, "maxfun": evaluations, "maxls": 6, "maxcor": 20},
        )
    if not result.fun < 1e3:
        raise SearchError("the likelihood is not finite at any hyperparameters tried")
    return result.x, float(result.fun)
