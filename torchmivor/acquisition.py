"""Level-set search inside a BoTorch loop of your own.

μ is the posterior mean minus the limit, and s the posterior standard deviation. The acquisition
functions take `b x 1 x d` points and return `b` values to maximise.

Example:
    >>> from torchmivor import OrdinaryKriging, tplhd
    >>> X = tplhd(10, 2)
    >>> model = OrdinaryKriging(X, X.sum(1, keepdim=True)).fit()
    >>> Straddle(model, limit=1.5)(X[:4, None] / 2).shape
    torch.Size([4])
"""

import math
from abc import abstractmethod
from typing import Any

import torch
from botorch.acquisition import AnalyticAcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.utils.transforms import average_over_ensemble_models, t_batch_mode_transform
from torch import Tensor

from torchmivor._domain.space import Bounds, as_float64
from torchmivor._engine.chooser import Chooser
from torchmivor._engine.settings import MAX_RUNS, Settings
from torchmivor._support.checks import finite_number, positive_number, whole_number
from torchmivor._support.devices import resolve_device
from torchmivor._surrogate import BoTorchSurrogate
from torchmivor.kriging import unfloored_variance
from torchmivor.strategies import Strategy

__all__ = ["ExpectedFeasibility", "Proposer", "Straddle", "U"]


class _LevelSetFunction(AnalyticAcquisitionFunction):
    def __init__(
        self, model: Model, limit: float, *, posterior_transform: PosteriorTransform | None = None
    ) -> None:
        super().__init__(model, posterior_transform=posterior_transform)
        self.limit = finite_number("limit", limit)
        self.X_pending = None  # BoTorch's loops over a batch read it

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        if X_pending is not None:
            raise UnsupportedError(
                f"{type(self).__name__} chooses one point at a time; for a batch, use Proposer"
            )

    @t_batch_mode_transform(expected_q=1)
    @average_over_ensemble_models
    def forward(self, X: Tensor) -> Tensor:
        posterior = self.model.posterior(X, posterior_transform=self.posterior_transform)
        variance = unfloored_variance(posterior)
        deviation = variance.clamp_min(torch.finfo(variance.dtype).tiny ** 0.5).sqrt()
        return self._score((posterior.mean - self.limit).abs(), deviation)[..., 0, 0]

    @abstractmethod
    def _score(self, gap: Tensor, deviation: Tensor) -> Tensor:
        """The value, from |μ| and s."""


class U(_LevelSetFunction):
    """-|μ| / s (Echard et al. 2011), negated because BoTorch maximises."""

    def _score(self, gap: Tensor, deviation: Tensor) -> Tensor:
        return -gap / deviation


class Straddle(_LevelSetFunction):
    """`width` s - |μ| (Bryan et al. 2005)."""

    def __init__(
        self,
        model: Model,
        limit: float,
        *,
        width: float = 1.96,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        super().__init__(model, limit, posterior_transform=posterior_transform)
        self.width = positive_number("width", width)

    def _score(self, gap: Tensor, deviation: Tensor) -> Tensor:
        return self.width * deviation - gap


class ExpectedFeasibility(_LevelSetFunction):
    """E[max(0, `width` s - |output - limit|)] (Bichon et al. 2008)."""

    def __init__(
        self,
        model: Model,
        limit: float,
        *,
        width: float = 2.0,
        posterior_transform: PosteriorTransform | None = None,
    ) -> None:
        super().__init__(model, limit, posterior_transform=posterior_transform)
        self.width = positive_number("width", width)

    def _score(self, gap: Tensor, deviation: Tensor) -> Tensor:
        # The tent function is a second difference of ramps, and E[max(0, z + Z)] = zΦ(z) + φ(z).
        def ramp(z: Tensor) -> Tensor:
            below = torch.special.erfc(-z / math.sqrt(2)) / 2
            return z * below + (-z * z / 2).exp() / math.sqrt(2 * math.pi)

        z = -gap / deviation
        return deviation * (ramp(z + self.width) - 2 * ramp(z) + ramp(z - self.width))


class Proposer:
    """MiVor, or another strategy, for any single-output BoTorch model and without a `Study`.

    It keeps its candidate pool and the strategy's state between calls. The arguments mean what
    they mean for `Study`.

    Example:
        >>> from torchmivor import OrdinaryKriging, tplhd
        >>> X = tplhd(10, 2)
        >>> Y = X.sum(1, keepdim=True)
        >>> proposer = Proposer(torch.tensor([[0.0, 0.0], [1.0, 1.0]]), limit=1.5)
        >>> proposer.propose(OrdinaryKriging(X, Y).fit(), X, Y, q=3).shape
        torch.Size([3, 2])
    """

    def __init__(
        self,
        bounds: Bounds,
        *,
        limit: float,
        target: str = "above",
        strategy: str | Strategy = "mivor",
        seed: int | None = 0,
        n_candidates: int | None = None,
        device: str | torch.device | None = None,
    ) -> None:
        self._limit = finite_number("limit", limit)
        self._settings = Settings.checked(
            bounds,
            limit=limit,
            target=target,
            strategy=strategy,
            seed=seed,
            n_initial=1,
            n_candidates=n_candidates,
        )
        self._chooser = Chooser(self._settings, resolve_device(device))
        self._settings.space.require_room(self._settings.n_candidates, self._chooser.device)
        self._memory: dict[str, Any] = {}

    def propose(
        self,
        model: Model,
        train_X: Tensor,
        train_Y: Tensor,
        *,
        q: int = 1,
        X_pending: Tensor | None = None,
    ) -> Tensor:
        """`q x d` new points, with the dtype and device of `train_X`.

        Args:
            model: A model fitted to the data, in the same units.
            train_X: The `n x d` inputs so far. Appending rows between calls is fastest.
            train_Y: Their `n x 1` outputs; NaN marks a failed run.
            q: How many points to spread out.
            X_pending: Points that are still being evaluated.
        """
        settings, chooser, space = self._settings, self._chooser, self._settings.space
        q = whole_number("q", q, most=MAX_RUNS)
        if model.num_outputs != 1:
            raise ValueError(f"model must have one output; it has {model.num_outputs}")
        X, y = space.check(train_X, chooser.device), as_float64("train_Y", train_Y, chooser.device)
        if y.shape not in ((len(X), 1), (len(X),)):
            raise ValueError(f"train_Y must be {len(X)} x 1, as train_X is; got {tuple(y.shape)}")
        like = train_X if torch.is_tensor(train_X) and train_X.is_floating_point() else X
        surrogate = BoTorchSurrogate(model, space, self._limit, settings.sign, like)
        failed = ~y.flatten().isfinite()
        y = y.flatten().masked_fill(failed, torch.nan)
        if X_pending is not None:
            X = torch.cat([X, space.check(X_pending, chooser.device)])
        known = len(X)
        for _ in range(q):
            chooser.follow(space.to_unit(X))
            pending = len(X) - len(y)
            y = torch.cat([y, y.new_full((pending,), torch.nan)])
            failed = torch.cat([failed, failed.new_zeros(pending)])
            proposal = chooser.propose(y, failed, self._memory, lambda: surrogate)
            if proposal is None:
                break
            X = torch.cat([X, space.from_unit(proposal.point[None]).to(like).to(X)])
        return X[known:].to(like)
