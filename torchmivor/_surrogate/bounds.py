"""Runs that only bound a value, by expectation propagation (Minka 2001).

Each bound is replaced by a noisy observation, its stand-in, such that the posterior has the mean
and variance at that run which the bound itself would give.
"""

import numpy as np
from scipy.special import log_ndtr

from torchmivor._surrogate.likelihood import inverse_factor
from torchmivor._surrogate.recipes import Array

# A bound is blurred by this share of σ, or runs on both sides of it would make K singular.
_BLUR = 2e-3
_SWEEPS, _DAMPING, _SETTLED = 40, 0.6, 0.02
_WEAKEST = 1e-5  # the least share of the variance that a stand-in removes; it keeps it finite


def truncated_moments(low: Array, high: Array) -> tuple[Array, Array]:
    """The mean of a standard normal between the bounds, and one minus its variance."""
    flip = low > -high  # work in the lower tail, where log Φ keeps its digits
    a, b = np.where(flip, -high, low).clip(-1e4, 1e3), np.where(flip, -low, high).clip(-1e3, 1e4)
    a = np.minimum(a, b - 1e-4)
    upper = log_ndtr(b)
    log_mass = upper + np.log1p(-np.exp(log_ndtr(a) - upper))
    at_a, at_b = (np.exp(-x * x / 2 - log_mass) / np.sqrt(2 * np.pi) for x in (a, b))
    mean = at_a - at_b
    shrink = mean * mean + b * at_b - a * at_a
    return np.where(flip, -mean, mean), shrink.clip(_WEAKEST, 1 - 1e-6)


def stand_ins(
    K: Array, low: Array, high: Array, variance: float, start: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Targets and noise variances for runs with covariance `variance` x K, from a `start`.

    Exact runs, where `low` equals `high`, keep the values that they have in `start`.
    """
    (targets, noise), bounded = (values.copy() for values in start), low < high
    low, high, previous = low[bounded], high[bounded], None
    for _ in range(_SWEEPS):
        if (root := inverse_factor(variance * K + np.diag(noise))) is None:
            K = K + 1e-9 * np.diag(K.diagonal())
            continue
        ones = root.sum(1)
        root -= np.outer(ones / (ones @ ones), ones @ root)
        precision = np.square(root).sum(0)[bounded].clip(1e-300)
        old_targets, old_noise = targets[bounded], noise[bounded]
        # The cavity: what the other runs say of each bounded one.
        mean = old_targets - (root @ targets @ root)[bounded] / precision
        cavity = (1 / precision - old_noise).clip(1e-12 * variance, 1e6 * variance)
        width = np.sqrt(cavity + _BLUR**2 * variance)
        shift, shrink = truncated_moments((low - mean) / width, (high - mean) / width)
        new_noise, new_targets = width**2 / shrink - cavity, mean + shift * width / shrink
        weight, old_weight = _DAMPING / new_noise, (1 - _DAMPING) / old_noise
        noise[bounded] = 1 / (weight + old_weight)
        targets[bounded] = (weight * new_targets + old_weight * old_targets) * noise[bounded]
        if previous is not None and (np.abs(mean - previous) / width).max() < _SETTLED:
            break
        previous = mean
    return targets, noise
