"""Reliability problems of the literature, each from `n x d` to `n`. Failure is at 0 and below."""

import math
from functools import cache

import numpy as np
from torch import Tensor


def truss(X: Tensor) -> Tensor:
    """The allowed sag of a 23-bar truss less its sag: E1, E2, A1, A2, then six loads."""
    e1, e2, a1, a2 = X[:, :4].T
    chords = X[:, 4:] @ X.new_tensor([36, 100, 140, 140, 100, 36])
    diagonals = X[:, 4:] @ X.new_tensor([1, 3, 5, 5, 3, 1])
    return 0.12 - chords / (e1 * a1) - 2 * math.sqrt(2) * diagonals / (e2 * a2)


def damped_oscillator(X: Tensor) -> Tensor:
    """The capacity of a secondary spring less its peak force under white noise."""
    mp, ms, kp, ks, zp, zs, intensity, capacity = X.T
    wp, ws = (kp / mp).sqrt(), (ks / ms).sqrt()
    wa, za = (wp + ws) / 2, (zp + zs) / 2
    detuning = (wp - ws) / wa
    alone = math.pi * intensity / (4 * zs * ws**3)
    tuning = za * zs / (zp * zs * (4 * za**2 + detuning**2) + ms / mp * za**2)
    coupling = (zp * wp**3 + zs * ws**3) * wp / (4 * za * wa**4)
    return capacity - 3 * ks * (alone * tuning * coupling).sqrt()


def lognormal_sum(X: Tensor) -> Tensor:
    d = X.shape[1]
    return d + 0.6 * math.sqrt(d) - X.sum(1)


def rare_four_branch(X: Tensor) -> Tensor:
    difference, total = X[:, 0] - X[:, 1], X[:, 0] + X[:, 1]
    curved = 5 + 0.1 * difference.square() - total.abs() / math.sqrt(2)
    return curved.minimum(9 / math.sqrt(2) - difference.abs())


def bowl(X: Tensor) -> Tensor:
    """Of the first two inputs."""
    return 2.5 - (X[:, 0] + X[:, 1]) / math.sqrt(2) + 0.1 * (X[:, 0] - X[:, 1]).square()


def turned_bowl(X: Tensor) -> Tensor:
    """The bowl along two orthonormal directions that every input has a part in."""
    return bowl(X @ X.new_tensor(_plane(X.shape[1])))


@cache
def _plane(d: int) -> list[list[float]]:
    return np.linalg.qr(np.random.default_rng(0).normal(size=(d, 2)))[0].tolist()
