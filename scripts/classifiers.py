"""Gaussian-process classifiers that see only labels, for comparison with kriging.

Both use a squared-exponential kernel with an amplitude and one length scale per axis, fitted by
maximising their approximation of the marginal likelihood.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.optimize import minimize
from scipy.special import log_ndtr, ndtr
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Kernel

Array = NDArray[np.float64]


def initial_kernel(d: int) -> Kernel:
    return ConstantKernel(4.0, (1e-2, 1e4)) * RBF([0.1] * d, (1e-3, 1e2))


def laplace(X: Array, labels: NDArray[np.bool_]) -> GaussianProcessClassifier:
    return GaussianProcessClassifier(initial_kernel(X.shape[1])).fit(X, labels)


@dataclass
class Sites:
    """EP's Gaussian stand-ins for the probit likelihood (Rasmussen and Williams 2006, 3.6)."""

    precision: Array
    shift: Array
    log_evidence: float
    weights: Array
    """The latent mean at new points is k*ᵀ weights."""
    shrinkage: Array
    """The latent variance there is k** - k*ᵀ shrinkage k*."""


def propagate(K: Array, signs: Array, start: Sites | None = None) -> Sites:
    """Match all sites' moments at once, damped, until they stop moving."""
    n = len(signs)
    tau, nu = (np.zeros(n), np.zeros(n)) if start is None else (start.precision, start.shift)
    for _ in range(300):
        root = np.sqrt(tau)
        L = cholesky(np.eye(n) + root[:, None] * K * root, lower=True)
        V = solve_triangular(L, root[:, None] * K, lower=True)
        variance, mean = K.diagonal() - (V * V).sum(0), K @ nu - V.T @ (V @ nu)
        cavity_variance = 1 / (1 / variance - tau)
        cavity_mean = cavity_variance * (mean / variance - nu)
        scale = np.sqrt(1 + cavity_variance)
        z = signs * cavity_mean / scale
        hazard = np.exp(-z * z / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
        tilted_mean = cavity_mean + signs * cavity_variance * hazard / scale
        tilted_variance = cavity_variance - (cavity_variance / scale) ** 2 * hazard * (z + hazard)
        tau_step = np.maximum(1 / tilted_variance - 1 / cavity_variance, 0) - tau
        nu_step = tilted_mean / tilted_variance - cavity_mean / cavity_variance - nu
        if max(np.abs(tau_step * variance).max(), np.abs(nu_step * variance**0.5).max()) < 1e-4:
            break
        tau, nu = tau + 0.6 * tau_step, nu + 0.6 * nu_step
    # Z = Π (tilted mass / mass of cavity x site) x the Gaussian integral of prior x sites.
    site_mass = (
        np.log(variance / cavity_variance) + mean**2 / variance - cavity_mean**2 / cavity_variance
    ) / 2
    evidence = (log_ndtr(z) - site_mass).sum() - np.log(L.diagonal()).sum() + nu @ mean / 2
    shrinkage = root[:, None] * cho_solve((L, True), np.diag(root))
    return Sites(tau, nu, float(evidence), nu - shrinkage @ (K @ nu), shrinkage)


class ExpectationPropagation:
    """A probit classifier by expectation propagation (Minka 2001)."""

    def __init__(self, X: Array, labels: NDArray[np.bool_], kernel: Kernel | None = None) -> None:
        self.X, self.signs = X, np.where(labels, 1.0, -1.0)
        self.kernel = initial_kernel(X.shape[1]) if kernel is None else kernel
        self.sites = propagate(self.kernel(X), self.signs)

    def loss(self, theta: Array) -> tuple[float, Array]:
        """Minus the log evidence at these log hyperparameters, and its gradient."""
        self.kernel = self.kernel.clone_with_theta(theta)
        K, slopes = self.kernel(self.X, eval_gradient=True)
        self.sites = sites = propagate(K, self.signs, self.sites)
        inner = np.outer(sites.weights, sites.weights) - sites.shrinkage
        return -sites.log_evidence, -np.einsum("ij,ijk->k", inner, slopes) / 2

    def fit(self) -> Self:
        kernel, options = self.kernel, {"ftol": 1e-5, "maxfun": 40}
        best = minimize(self.loss, kernel.theta, jac=True, bounds=kernel.bounds, options=options)
        self.loss(best.x)
        return self

    def probability(self, Q: Array) -> Array:
        cross = self.kernel(Q, self.X)
        variance = self.kernel.diag(Q) - ((cross @ self.sites.shrinkage) * cross).sum(1)
        return ndtr(cross @ self.sites.weights / np.sqrt(1 + variance))

    def predict(self, Q: Array) -> NDArray[np.bool_]:
        return self.kernel(Q, self.X) @ self.sites.weights >= 0
