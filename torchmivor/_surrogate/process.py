"""A Gaussian process with a constant mean, conditioned on runs. It answers on any device.

Some runs have slack: the smooth part may miss them, as if they were noisy. Unless the slack stands
for true noise, what it misses is added back, so that the sum still passes through the run:

- in the run's Voronoi cell, if the slack is for a jump, which then stays where it is;
- at the run alone, if it is for a ripple or for a run far out in the tails.
"""

import copy
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmivor._support.devices import HOST, clear_memory_errors, map_blocks, upload
from torchmivor._surrogate.base import deviation_of
from torchmivor._surrogate.covariance import Covariance
from torchmivor.kriging import (
    COMPILED_VARIANCE_UP_TO,
    Solution,
    compiled_predictor,
    distinct_rows,
    smallest_nugget,
    squared_distances,
    whiten,
)

# From this many runs on, a factorisation is worth the wait for a GPU.
LARGE = 1000
# Neighbours count by inverse squared distance to these powers: a nearly sharp edge for the mean,
# and a wide one for the variance, because the jump may be anywhere between two runs.
_NEIGHBOURS, _MEAN_POWER, _VARIANCE_POWER = 3, 6, 2
_COMPILED_FROM_PAIRS = (
    2**13
)  # so that a question about a few points does not wait for Numba to load
_AT_A_RUN = 1e-12  # squared distance in the cube: float32 rounding of a point stays below it


@dataclass(frozen=True)
class Sites:
    """The runs as a process sees them.

    Attributes:
        slack: Each run's noise variance, over that of the process.
        restored: Whether what the smooth part misses there is added back.
        bounded: Whether the target and slack stand in for a bound.
    """

    U: Tensor
    targets: Tensor
    slack: Tensor
    restored: Tensor
    bounded: Tensor
    numbers: Tensor

    def rows(self, index: Tensor) -> "Sites":
        return Sites(*(column[index] for column in vars(self).values()))

    def followed_by(self, U: Tensor, targets: Tensor, slack: Tensor) -> "Sites":
        no = torch.zeros_like(targets, dtype=torch.bool)
        more = (U, targets, slack, no, no, self.numbers[-1].expand(len(U)))
        return Sites(*map(torch.cat, zip(vars(self).values(), more, strict=True)))


class Process:
    """The posterior of a prior with fixed hyperparameters.

    Args:
        variance: σ², if it is not to be estimated.
        ripple: The variance, over σ², of a part of the output too fine for the runs to resolve.
        jumps: Whether slack is restored over whole cells.
        caution: The factor on every standard deviation.
    """

    def __init__(
        self,
        covariance: Covariance,
        sites: Sites,
        device: torch.device,
        *,
        variance: float | None = None,
        ripple: float = 0.0,
        jumps: bool = False,
        caution: float = 1.0,
    ) -> None:
        self.covariance, self.sites, self.device = covariance, sites, device
        self.ripple, self.jumps, self.caution = ripple, jumps, caution
        self._home = home = device if len(sites.U) >= LARGE else HOST
        self._copies: dict[torch.device, Process] = {}
        self._prior = covariance.on(home)
        U, targets, slack = (upload(v, home) for v in (sites.U, sites.targets, sites.slack))
        self._embedded = self._prior.embed(U)
        with clear_memory_errors(home):
            L, self.nugget = self._factorise(slack)
        self.solution = solution = Solution.solve(L, targets)
        self._factor, self._weights, self._level = L, solution.weights, float(solution.trend)
        self._ones = solution.ones[:, 0]
        self._mean_variance = 1 / float(self._ones @ self._ones)
        self._coefficients = self._prior.trend(self._embedded).T @ self._weights
        self._residuals = slack * self._weights * upload(sites.restored, home)
        pinned = upload(sites.restored.nonzero()[:, 0], home)
        self._pins, self._pin_residuals = U[pinned], self._residuals[pinned]
        if variance is None:
            # Equal outputs give σ² = 0, which would claim certainty; their size is the only scale.
            equal = bool(sites.targets.min() == sites.targets.max())
            variance = (self._level**2 or 1.0) if equal else self._estimated_variance()
        self.variance = variance

    def _estimated_variance(self) -> float:
        exact = self.sites.U[self.sites.slack == 0]
        repeats = len(exact) - len(distinct_rows(exact)) if len(exact) else 0
        return float(self.solution.residual.square().sum()) / max(1, len(self.sites.U) - repeats)

    def _factorise(self, slack: Tensor) -> tuple[Tensor, float]:
        """The Cholesky factor, and the smallest nugget, in steps of ten, that allowed it."""
        prior, A = self._prior, self._embedded
        K = map_blocks(lambda block: prior.bulk(block, A), A, width=len(A))
        diagonal = prior.diagonal(A)
        nugget = smallest_nugget(len(A), K.dtype) * float(diagonal.mean())
        for _ in range(16):
            K.diagonal().copy_(diagonal + slack + nugget)
            L, failed = torch.linalg.cholesky_ex(K)
            if not failed:
                return L, nugget
            nugget *= 10
        raise FloatingPointError("the covariance matrix is not positive definite")

    def _on(self, device: torch.device) -> "Process":
        """The process that answers for points on `device`: a copy there, unless it is large."""
        if device == self._home or self._home != HOST:
            return self
        if device not in self._copies:
            moved = self._copies[device] = copy.copy(self)
            tensors = {k: v for k, v in vars(self).items() if torch.is_tensor(v)}
            vars(moved).update({name: upload(value, device) for name, value in tensors.items()})
            moved._prior, moved._home, moved._copies = self.covariance.on(device), device, {}
        return self._copies[device]

    # Answers.

    def mean(self, U: Tensor) -> Tensor:
        return self._answer(U, variance=False)[0]

    def predict(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation."""
        mean, deviation = self._answer(U, variance=True)
        return mean, deviation

    def _answer(self, U: Tensor, *, variance: bool) -> list[Tensor]:
        own, (n, columns) = self._on(U.device), self._embedded.shape
        suits = own._home == HOST and n * len(U) >= _COMPILED_FROM_PAIRS
        suits &= n <= COMPILED_VARIANCE_UP_TO or not variance
        predictor = own._predictor if suits else None
        # Few runs must not make the blocks too long for the cache, nor many too short for BLAS.
        tabled = predictor is None or self.jumps
        width = min(max(n * tabled, columns, 32), 512)

        def answer(block: Tensor) -> tuple[Tensor, ...]:
            A = own._prior.embed(block)
            mean, *sums = (predictor.sums if predictor else own._sums)(A, variance=variance)
            added, extra, at_run = own._restored(block, A)
            mean = mean + (added + own._level)
            if not variance:
                return (mean,)
            return mean, deviation_of(own._variance(A, *sums, extra=extra, at_run=at_run))

        return [part.to(U.device) for part in map_blocks(answer, upload(U, own._home), width=width)]

    def joint(self, U: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, the standard deviation, and the `n x n` correlations."""
        own, points = self._on(U.device), U
        U = upload(U, own._home)
        A = own._prior.embed(U)
        stationary = own._prior.stationary(A, own._embedded)
        added, cell_variance, at_run = own._restored(U, A)
        mean = own._smooth_mean(A, stationary) + (added + own._level)
        whitened = own._whitened(A, stationary)
        explained, along = whitened.square().sum(0), own._ones @ whitened
        C = own._prior.bulk(A, A).addmm_(whitened.T, whitened, alpha=-1)
        C += (1 - along[:, None]) * ((1 - along) * own._mean_variance)
        variance = own._variance(A, explained, along, extra=cell_variance, at_run=at_run)
        C *= self.variance * self.caution**2
        if cell_variance is not None:  # a jump moves a whole cell at once
            cell = own._cell_distances(A).argmin(1)
            C += (cell[:, None] == cell) * (cell_variance[:, None] * cell_variance).sqrt()
        deviation = deviation_of(variance)
        C = (C / deviation / deviation[:, None]).clamp_(-1, 1)
        C.diagonal().fill_(1)
        return mean.to(points.device), deviation.to(points.device), C.to(points.device)

    @cached_property
    def noise(self) -> float:
        """The variance that blurs a new run: that of true noise, or of a ripple."""
        exact = self.sites.slack[~self.sites.bounded]
        return float(exact.min()) * self.variance if len(exact) else 0.0

    def restored(self, U: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For `... x d` points: what is added to the smooth part's mean and variance, and whether
        they are runs, where the smooth part's variance is taken away."""
        own = self._on(U.device)
        flat = upload(U, own._home).reshape(-1, U.shape[-1]).double()
        added, variance, at_run = own._restored(flat, own._prior.embed(flat))
        zeros = torch.zeros_like(flat[:, 0])
        at_run = zeros.bool() if at_run is None else at_run
        if variance is None:
            ripple = (zeros + self.ripple).masked_fill(at_run, self.nugget)
            variance = ripple * (self.variance * self.caution**2)
        added, variance, at_run = (
            part.view(U.shape[:-1]).to(U.device) for part in (added + zeros, variance, at_run)
        )
        return added, variance, at_run

    # The smooth part. With v = L⁻¹k, its mean takes vᵀe, and its variance vᵀv and oᵀv.

    @cached_property
    def _predictor(self) -> Any:
        prior = self._prior
        return compiled_predictor(prior.correlation, self._embedded, prior.width, self.solution)

    def _sums(self, A: Tensor, *, variance: bool) -> tuple[Tensor, ...]:
        stationary = self._prior.stationary(A, self._embedded)
        mean = self._smooth_mean(A, stationary)
        if not variance:
            return (mean,)
        whitened = self._whitened(A, stationary)
        along = self._ones @ whitened
        return mean, whitened.square_().sum(0), along

    def _smooth_mean(self, A: Tensor, stationary: Tensor) -> Tensor:
        return torch.addmv(stationary @ self._weights, self._prior.trend(A), self._coefficients)

    def _whitened(self, A: Tensor, stationary: Tensor) -> Tensor:
        """v as columns. It overwrites `stationary`."""
        if self._prior.amplitudes is not None:
            stationary.addmm_(self._prior.trend(A), self._prior.trend(self._embedded).T)
        return whiten(self._factor, stationary.T)

    def _variance(
        self,
        A: Tensor,
        explained: Tensor,
        along: Tensor,
        *,
        extra: Tensor | None,
        at_run: Tensor | None,
    ) -> Tensor:
        left = self._prior.diagonal(A) - explained + (1 - along).square() * self._mean_variance
        left = left.clamp_min(self.nugget / 10) + self.ripple
        if at_run is not None:
            left = left.masked_fill(at_run, self.nugget)
        variance = left * (self.variance * self.caution**2)
        return variance if extra is None else variance + extra

    # What is added back.

    def _restored(
        self, U: Tensor, A: Tensor
    ) -> tuple[Tensor | float, Tensor | None, Tensor | None]:
        """The addition to the mean; for jumps that to the variance, else which points are runs."""
        if self.jumps:
            return *self._in_cells(self._cell_distances(A)), None
        if not len(self._pins):
            return 0.0, None, None
        U = U.detach().double()
        rows = self._near_pins(U) if U.is_cpu else slice(None)
        added, at_run = torch.zeros_like(U[:, 0]), torch.zeros_like(U[:, 0], dtype=torch.bool)
        gap, pin = squared_distances(U[rows], self._pins).min(1)
        at_run[rows] = gap < _AT_A_RUN
        added[rows] = self._pin_residuals[pin]
        return added * at_run, None, at_run

    def _near_pins(self, U: Tensor) -> Tensor:
        """A point at a run is as near it along any line, which is far quicker to rule out."""
        line = torch.arange(U.shape[1], dtype=U.dtype, device=HOST).cos() / math.sqrt(U.shape[1])
        pins, places = np.sort((self._pins @ line).numpy()), (U @ line).numpy()
        reach = 2 * math.sqrt(_AT_A_RUN)
        following = np.append(pins, np.inf)[pins.searchsorted(places - reach)]
        return torch.from_numpy(np.flatnonzero(following <= places + reach))

    def _cell_distances(self, A: Tensor) -> Tensor:
        d = self.sites.U.shape[1]  # cells are of the plain cube, whatever the length scales
        stretch = upload(self.covariance.frame.spread, A.device) / self._prior.rates[0]
        return squared_distances(A[..., :d] * stretch, self._embedded[:, :d] * stretch)

    def _in_cells(self, squared: Tensor) -> tuple[Tensor, Tensor]:
        nearest, index = squared.topk(min(_NEIGHBOURS, squared.shape[-1]), largest=False)
        closeness, residuals = nearest[..., :1] / nearest, self._residuals[index]
        sharp, wide = closeness**_MEAN_POWER, closeness**_VARIANCE_POWER
        mean = (sharp * residuals).sum(-1) / sharp.sum(-1)
        return mean, (wide * (residuals - mean[..., None]).square()).sum(-1) / wide.sum(-1)

    # Checks against its own runs.

    @cached_property
    def left_out(self) -> tuple[Tensor, Tensor]:
        """The error and variance at each run, slack included, when that run is left out."""
        error, variance = self.solution.leave_one_out()
        return error.cpu(), variance.cpu() * self.variance

    def innovations(self) -> Tensor:
        """The standard deviation at each run, slack included, given only the runs before it."""
        return self.solution.L.diagonal().cpu() * math.sqrt(self.variance)

    def deviance(self) -> float:
        """Minus the log likelihood of the targets, with the mean integrated out."""
        n, solution = len(self.sites.U) - 1, self.solution
        misfit = float(solution.residual.square().sum()) / self.variance
        volume = float(solution.L.diagonal().log().sum() + solution.ones.norm().log())
        return volume + (misfit + n * math.log(2 * math.pi * self.variance)) / 2

    # The same prior with other runs.

    def __getstate__(self) -> dict[str, Any]:
        """A pickle does not depend on Numba, or on a device."""
        return {k: v for k, v in vars(self).items() if k != "_predictor"} | {"_copies": {}}

    def __deepcopy__(self, memo: Any) -> "Process":
        return self  # a fitted process never changes, and BoTorch copies a model for each fantasy

    def _with(self, sites: Sites) -> "Process":
        kept = {name: vars(self)[name] for name in ("variance", "ripple", "jumps", "caution")}
        return Process(self.covariance, sites, self.device, **kept)

    def believing(self, U: Tensor) -> "Process":
        """As if runs at `U` had confirmed the mean. A run that gives a bound tells less."""
        mean, deviation = self.predict(U)
        bounded = float(self.sites.bounded.all())
        slack = bounded * deviation.square() / self.variance + self.ripple
        return self._with(self.sites.followed_by(U, mean - self.restored(U)[0], slack))

    def before(self, number: int) -> "Process":
        """With only the runs before this one, or else the first."""
        kept = self.sites.numbers < max(number, int(self.sites.numbers[0]) + 1)
        return self if kept.all() else self._with(self.sites.rows(kept))
