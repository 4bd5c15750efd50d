"""Closed-form test functions, each from `n x d` to `n`."""

import math

import torch
from torch import Tensor


def higdon(X: Tensor) -> Tensor:
    angle = 2 * math.pi * X[:, 0]
    return (angle / 10).sin() + 0.2 * (angle / 2.5).sin() - 0.5


def modified_higdon(X: Tensor) -> Tensor:
    x = X[:, 0]
    right = torch.where(x < 4, 0.1 * x - (-x).exp(), -0.1 * x.sin() - 0.06)
    return torch.where(x < 0, higdon(X), right)


def michalewicz(X: Tensor) -> Tensor:
    x = X[:, 0]
    return -0.6 * x.sin() * (x.square() / math.pi).sin() ** 20 - 0.1


def drop_wave(X: Tensor) -> Tensor:
    x1, x2 = X.T
    squared_radius = X.square().sum(1)
    wave = 0.05 - (1 + (12 * squared_radius.sqrt()).cos()) / (squared_radius / 2 + 2)
    return torch.where(x2 > x1, 1 - (x1 * x2).abs(), wave)


def branin(X: Tensor) -> Tensor:
    x1, x2 = X.T
    valley = x2 - 5.1 * (x1 / (2 * math.pi)) ** 2 + 5 * x1 / math.pi - 6
    return valley.square() + 10 * (1 - 1 / (8 * math.pi)) * x1.cos() + 10


def hartmann6(X: Tensor) -> Tensor:
    from botorch.test_functions import Hartmann

    return Hartmann(dim=6, negate=True).to(X)(X)


def ellipsoid(X: Tensor) -> Tensor:
    axis = torch.arange(1, X.shape[1] + 1, device=X.device)
    return ((X - 0.4).square() / axis).sum(1)


def four_branch(X: Tensor) -> Tensor:
    difference, total = X[:, 0] - X[:, 1], X[:, 0] + X[:, 1]
    curved = 3 + 0.1 * difference.square() - total.abs() / math.sqrt(2)
    return torch.minimum(curved, 7 / math.sqrt(2) - difference.abs())


def rastrigin(X: Tensor) -> Tensor:
    return 10 - (X.square() - 5 * (2 * math.pi * X).cos()).sum(1)


def oscillator(X: Tensor) -> Tensor:
    mass, c1, c2, yield_displacement, force, duration = X.T
    frequency = ((c1 + c2) / mass).sqrt()
    return 3 * yield_displacement - (2 * force / (c1 + c2) * (frequency * duration / 2).sin()).abs()
