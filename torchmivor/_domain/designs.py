"""One-shot designs in the unit cube."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.stats import qmc
from torch import Tensor

from torchmivor._support.checks import whole_number

# Past this the columns of a TPLHD are strongly correlated: 0.96 for 20 points in 10-D.
_MAX_TPLHD_START = 5
_MAX_TPLHD_NUMBERS = 50_000_000


def tplhd(n: int, d: int) -> Tensor:
    """Translational propagation Latin hypercube design (Viana, Venter and Balabanov 2010).

    Returns `n x d` float64 points. Each column holds each of the levels 1/n … 1 once.

    Example:
        >>> tplhd(4, 2).tolist()
        [[0.25, 0.25], [0.75, 0.5], [0.5, 0.75], [1.0, 1.0]]
    """
    n, d = whole_number("n", n), whole_number("d", d)
    k = max(1, int(n ** (1 / d)))
    while k**d < n:
        k += 1
    size = k**d
    if size * d > _MAX_TPLHD_NUMBERS:
        raise ValueError(
            f"tplhd({n}, {d}) would have to build {k}^{d} points, and at most "
            f"{_MAX_TPLHD_NUMBERS // d:,} fit; use a Sobol or Latin hypercube design"
        )
    points: NDArray[Any] = np.ones((1, d))
    for axis in range(d):
        shift = np.where(np.arange(d) < axis, float(k) ** (axis - 1), float(k) ** axis)
        shift[axis] = size / k
        points = np.concatenate([points + copy * shift for copy in range(k)])
    if size > n:
        central = np.argsort(np.square(points - size / 2).sum(1), kind="stable")[:n]
        points = points[central].argsort(0, kind="stable").argsort(0) + 1
    return torch.as_tensor(points / n, dtype=torch.float64, device="cpu")


def latin_hypercube(n: int, d: int, rng: np.random.Generator) -> Tensor:
    return torch.as_tensor(qmc.LatinHypercube(d, rng=rng).random(n), device="cpu")


def initial_design(n: int, d: int, rng: np.random.Generator) -> Tensor:
    """The paper's TPLHD where it is sound, and a Latin hypercube in higher dimensions."""
    return tplhd(n, d) if d <= _MAX_TPLHD_START else latin_hypercube(n, d, rng)
