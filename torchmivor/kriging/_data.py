"""Checks and clean-up of training data."""

import warnings

import numpy as np
import torch
from torch import Tensor

_REPEAT = 1e-5  # as a share of the samples' spread


def check_training_data(train_X: Tensor, train_Y: Tensor) -> tuple[Tensor, Tensor]:
    """Both as float64 tensors on one device."""
    device = train_X.device if torch.is_tensor(train_X) else None
    X = torch.as_tensor(train_X, dtype=torch.float64, device=device)
    Y = torch.as_tensor(train_Y, dtype=torch.float64, device=X.device)
    if X.dim() != 2 or not X.numel():
        raise ValueError(f"train_X must be n x d, with n >= 1; got shape {tuple(X.shape)}")
    if Y.shape != (len(X), 1):
        raise ValueError(f"train_Y must be {len(X)} x 1, as train_X is; got {tuple(Y.shape)}")
    for name, values in (("train_X", X), ("train_Y", Y)):
        if not values.isfinite().all():
            row = int((~values.isfinite()).nonzero()[0, 0])
            raise ValueError(f"{name} must be finite; row {row} is {values[row].tolist()}")
    return X, Y


def check_columns(X: Tensor, d: int) -> None:
    """One column would broadcast, and a transform may drop further ones, both in silence."""
    if X.dim() < 2 or X.shape[-1] != d:
        raise ValueError(f"X must have {d} columns, and a row for each point; got {tuple(X.shape)}")


def check_observations(X: Tensor, Y: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Y and its noise as columns. Like BoTorch, it lets them lack that last dimension."""
    Y, noise = _column(Y), None if noise is None else _column(noise)
    if X.dim() < 2 or Y.shape[-2] not in (1, X.shape[-2]):
        raise ValueError(
            f"X must be ... x n x d and Y ... x n x 1; got {tuple(X.shape)} and {tuple(Y.shape)}"
        )
    if not X.isfinite().all() or not Y.isfinite().all():
        raise ValueError("X and Y must be finite; leave failed runs out")
    if noise is not None and not (noise.isfinite() & (noise >= 0)).all():
        raise ValueError("noise must hold finite variances of at least 0")
    return Y.expand(*Y.shape[:-2], X.shape[-2], 1), noise


def _column(values: Tensor) -> Tensor:
    is_column = values.dim() > 1 and values.shape[-1] == 1
    return values if is_column else torch.atleast_1d(values)[..., None]


def distinct_rows(X: Tensor) -> Tensor:
    """The indices of the points that do not repeat, or all but repeat, an earlier one.

    To the likelihood each repeat would be a perfect prediction, and so evidence for a tiny σ².
    """
    points = X.detach().cpu().numpy()
    spread = np.ptp(points, axis=0)
    cells = np.round((points - points.min(0)) / np.where(spread > 0, spread, 1) / _REPEAT)
    rows = np.ascontiguousarray(cells).view(f"V{cells.itemsize * cells.shape[1]}")[:, 0]
    return torch.as_tensor(np.sort(np.unique(rows, return_index=True)[1]), device=X.device)


def warn_of_conflict(point: object, advice: str = "") -> None:
    warnings.warn(
        f"the point {point} has different outputs, so the model uses their mean; {advice}"
        "pass noise=True if the outputs are noisy",
        RuntimeWarning,
        stacklevel=4,
    )


def average_repeats(X: Tensor, y: Tensor, *, warn: bool) -> Tensor:
    """Give the copies of a point their mean output: no interpolant passes through two."""
    points, values = X.detach().cpu().numpy(), y.detach().cpu().numpy()
    if len(np.unique(points[:, 0])) == len(points):
        return y
    _, first, group = np.unique(points, axis=0, return_index=True, return_inverse=True)
    excess = values - values[first][group]
    if not excess.any():
        return y
    if warn:
        warn_of_conflict(points[np.flatnonzero(excess)[0]].tolist())
    means = values[first] + np.bincount(group, excess) / np.bincount(group)
    return torch.as_tensor(means[group], device=y.device)
