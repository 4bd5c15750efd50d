"""The linear algebra of ordinary kriging, from one Cholesky factor L Lᵀ = R.

With o = L⁻¹1, v = L⁻¹r and u = 1 - oᵀv:

    μ = oᵀL⁻¹y / oᵀo,   e = L⁻¹(y - μ),   σ² = eᵀe / n,
    mean = μ + vᵀe,     covariance = σ² (R** - vᵀv + uᵀu / oᵀo).
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

_COLUMNS = 256  # of the inverse factor at a time, so that it is never held whole


def smallest_nugget(n: int, dtype: torch.dtype) -> float:
    """Rounding moves the eigenvalues of an n x n correlation matrix by about n ε."""
    return 4 * n * torch.finfo(dtype).eps


def cholesky_with_nugget(R: Tensor) -> Tensor:
    """Factorise R with the smallest nugget, in steps of ten, that lets it succeed."""
    n = R.shape[-1]
    identity = torch.eye(n, dtype=R.dtype, device=R.device)
    nugget = smallest_nugget(n, R.dtype)
    while nugget < 1:
        L, failed = torch.linalg.cholesky_ex(R + nugget * identity)
        if not failed.any():
            return L
        nugget *= 10
    raise ValueError("the correlation matrix is not positive definite; check the length scales")


def whiten(L: Tensor, B: Tensor, *, upper: bool = False) -> Tensor:
    """L⁻¹B. Batch dimensions that L lacks become columns: broadcasting is far slower."""
    extra = B.dim() - L.dim()
    if extra <= 0:
        return torch.linalg.solve_triangular(L, B, upper=upper)
    front, back = tuple(range(extra)), tuple(range(-extra, 0))
    columns = B.movedim(front, back)
    solved = torch.linalg.solve_triangular(L, columns.flatten(-extra - 1), upper=upper)
    return solved.unflatten(-1, columns.shape[-extra - 1 :]).movedim(back, front)


@dataclass
class Solution:
    """A solved kriging system. `y` may have batch dimensions that `L` lacks."""

    L: Tensor
    ones: Tensor
    """o, `... x n x 1`."""
    residual: Tensor
    """e, `... x n x 1`."""
    trend: Tensor
    """μ, `... x 1 x 1`."""

    @classmethod
    def solve(cls, L: Tensor, y: Tensor) -> "Solution":
        # Taking one output off first keeps the digits of data with a large offset.
        offset = y[..., :1, None]
        ones = whiten(L, torch.ones_like(L[..., :1]))
        whitened = whiten(L, y.unsqueeze(-1) - offset)
        trend = ones.mT @ whitened / (ones.mT @ ones)
        return cls(L, ones, whitened - trend * ones, trend + offset)

    @property
    def process_variance(self) -> Tensor:
        return self.residual.square().mean((-2, -1))

    @property
    def log_psi(self) -> Tensor:
        """log σ² + log det R / n: the paper's reduced likelihood, to be minimised."""
        return self.process_variance.log() + 2 * self.L.diagonal(dim1=-2, dim2=-1).log().mean(-1)

    @cached_property
    def weights(self) -> Tensor:
        """R⁻¹(y - μ), `... x n`."""
        return whiten(self.L.mT, self.residual, upper=True).squeeze(-1)

    @cached_property
    def inverse_factor(self) -> Tensor:
        identity = torch.eye(self.L.shape[-1], dtype=self.L.dtype, device=self.L.device)
        return whiten(self.L, identity.expand_as(self.L))

    def condition(self, r: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        """Mean, and covariance over σ², from `... x n x q` and `... x q x q` correlations."""
        v = whiten(self.L, r)
        u = 1 - self.ones.mT @ v
        mean = (self.trend + self.residual.mT @ v).squeeze(-2)
        return mean, prior - v.mT @ v + u.mT @ u / (self.ones.mT @ self.ones)

    def mean_at(self, r: Tensor) -> Tensor:
        """The mean alone, from `q x n` correlations: O(n) a point."""
        return r @ self.weights + self.trend[0]

    def variance_at(self, r: Tensor) -> Tensor:
        """The variance over σ², from `q x n` correlations: O(n²) a point."""
        # A product with L⁻¹ beats a triangular solve, and halving skips its block of zeros.
        half = r.shape[1] // 2
        top = r[:, :half] @ self.inverse_factor[:half, :half].T
        bottom = r @ self.inverse_factor[half:].T
        o = self.ones[:, 0]
        along = top @ o[:half] + bottom @ o[half:]
        return self.variance_from(top.square_().sum(1) + bottom.square_().sum(1), along)

    def variance_from(self, explained: Tensor, along: Tensor) -> Tensor:
        """The variance over σ², from vᵀv and oᵀv."""
        return (1 - explained + (1 - along).square() / self.ones.square().sum()).clamp_min_(0)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Errors y - ŷ, and variances over σ², with μ estimated anew each time (Dubrule 1983).

        With Q = R⁻¹ - R⁻¹1 1ᵀR⁻¹ / 1ᵀR⁻¹1 they are (Q y)ᵢ / Qᵢᵢ and 1 / Qᵢᵢ.
        """
        direction = self.ones / torch.linalg.vector_norm(self.ones, dim=-2, keepdim=True)

        def squared_norms(index: Tensor) -> Tensor:
            columns = whiten(self.L, (every[:, None] == index).to(self.L.dtype))
            return (columns - direction @ (direction.mT @ columns)).square_().sum(-2)

        every = torch.arange(self.L.shape[-1], device=self.L.device)
        precision = torch.cat([squared_norms(index) for index in every.split(_COLUMNS)], -1)
        precision = precision.clamp_min(torch.finfo(self.L.dtype).eps)
        return self.weights / precision, 1 / precision
