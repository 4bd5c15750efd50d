"""The domain: the only place that converts between the user's units and the unit cube."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from botorch.models.transforms.input import InputTransform
from torch import Tensor

from torchmivor._domain.designs import initial_design
from torchmivor._domain.inputs import Range, as_input, from_description
from torchmivor._domain.labels import as_float64 as as_float64
from torchmivor._support import random
from torchmivor._support.devices import block_rows, require_memory
from torchmivor._support.text import parse_number

MAX_INPUTS = 100
SPREADS = (1.0, 1.5, 2.0, 3.0)
"""Candidates come in equal shares from distributions widened this much, to reach the tails."""

Bounds = Mapping[str, Any] | Tensor


class Space:
    """Named, independent inputs."""

    def __init__(
        self,
        bounds: Bounds,
        *,
        correlation: Any = None,
        correlation_kind: str = "pearson",
        constraint: str | None = None,
    ) -> None:
        if correlation or constraint:
            raise NotImplementedError("inputs are independent and unconstrained so far")
        if isinstance(bounds, Tensor):
            if bounds.dim() != 2 or len(bounds) != 2:
                raise ValueError(
                    f"a bounds tensor must be 2 x d, lows then highs; got {tuple(bounds.shape)}"
                )
            bounds = {f"x{i + 1}": pair for i, pair in enumerate(bounds.T.tolist())}
        if not isinstance(bounds, Mapping):
            raise TypeError(
                "bounds must be a mapping, {'a': (0, 1), 'b': (5, 9)}, or a 2 x d tensor of lows "
                f"then highs, torch.tensor([[0., 5.], [1., 9.]]); got a {type(bounds).__name__}"
            )
        if not 1 <= len(bounds) <= MAX_INPUTS:
            raise ValueError(f"bounds must have 1 to {MAX_INPUTS} inputs; got {len(bounds)}")
        self.inputs: dict[str, Range] = {}
        for name, value in bounds.items():
            if not isinstance(name, str) or not name.strip():
                raise ValueError(f"bounds: an input's name must be text; got {name!r}")
            try:
                self.inputs[name] = as_input(value)
            except ValueError as error:
                raise ValueError(f"bounds of {name!r}: {error}") from None
        self.d = self.n_columns = self.n_random = len(self.inputs)
        self.axis_columns, self.numeric_axes = list(range(self.d)), list(range(self.d))
        self.random_names, self.constrained = list(self.inputs), False
        axes = list(self.inputs.values())
        self.weighted_axes = [i for i, axis in enumerate(axes) if not axis.uniform]
        self._whole_axes = [(i, axis) for i, axis in enumerate(axes) if axis.levels]
        self.size = math.prod(axis.levels or math.inf for axis in axes)

    def describe(self) -> dict[str, Any]:
        bounds = [[name, axis.describe()] for name, axis in self.inputs.items()]
        return {
            "bounds": bounds,
            "correlation": None,
            "correlation_kind": "pearson",
            "constraint": None,
        }

    @classmethod
    def from_description(cls, stored: Mapping[str, Any]) -> "Space":
        return cls({name: from_description(axis) for name, axis in stored["bounds"]})

    def normal_from_unit(self, U: Tensor) -> Tensor:
        def score(axis: Any, u: Tensor) -> Tensor:
            if not axis.uniform and not axis.bounded:
                return (2 * u - 1) * 7
            share = u if axis.uniform else axis._scipy("cdf", axis.from_unit(u))
            return torch.special.ndtri(share).clamp(-7, 7)

        return self._each_axis(score, U)

    def allowed(self, U: Tensor) -> Tensor:
        return torch.ones_like(U[..., 0], dtype=torch.bool)

    def design(self, n: int, rng: np.random.Generator) -> Tensor:
        design = initial_design(n, self.d, rng)
        if axes := self.weighted_axes:
            levels = (design.argsort(0).argsort(0).double() + 0.5) / n
            design[:, axes] = self.unit_from_normal(1.5 * torch.special.ndtri(levels))[:, axes]
        return self.snap(design)

    def values(self, X: Tensor) -> dict[str, Tensor]:
        return dict(zip(self.inputs, X.unbind(-1), strict=True))

    def named(self, x: tuple[float, ...]) -> dict[str, float | int | str]:
        pairs = zip(self.inputs.items(), x, strict=True)
        return {name: int(value) if axis.levels else value for (name, axis), value in pairs}

    def parse_cell(self, name: str, value: Any) -> float:
        number = parse_number(value) if isinstance(value, str) else float(value)
        if number is None:
            raise ValueError(f"{name} must be a number; got {value!r}")
        return number

    def _each_axis(self, method: Callable[[Range, Tensor], Tensor], X: Tensor) -> Tensor:
        columns = zip(self.inputs.values(), X.unbind(-1), strict=True)
        return torch.stack([method(axis, column) for axis, column in columns], dim=-1)

    def to_unit(self, X: Tensor) -> Tensor:
        return self._each_axis(lambda axis, x: axis.to_unit(x), X)

    def from_unit(self, U: Tensor) -> Tensor:
        return self._each_axis(lambda axis, u: axis.from_unit(u), U)

    def snap(self, U: Tensor) -> Tensor:
        """Move unit points to the nearest ones that exist: in the cube, on whole numbers."""
        U = U.clamp(0, 1)
        for i, axis in self._whole_axes:
            U[:, i] = axis.to_unit(axis.from_unit(U[:, i]))
        return U

    def unit_from_normal(self, Z: Tensor) -> Tensor:
        """Unit points that follow the inputs' distribution if Z is standard normal."""
        return self.snap(self._each_axis(lambda axis, z: axis.unit_from_normal(z), Z))

    def log_density(self, U: Tensor) -> Tensor:
        """The log density of unit points under the inputs' distribution, up to a constant."""
        return self._each_axis(lambda axis, u: axis.log_density(u), U).sum(-1)

    def check(self, X: Any, device: torch.device | str = "cpu") -> Tensor:
        """`X` as an `n x d` float64 tensor inside the bounds. A single point may be flat."""
        points = as_float64("X", X, device)
        if points.dim() < 2 and (self.d == 1 or points.numel() in (0, self.d)):
            points = points.reshape(-1, self.d)
        if points.dim() != 2 or points.shape[1] != self.d:
            raise ValueError(
                f"X must be n x {self.d}, with columns {', '.join(self.inputs)}; "
                f"got shape {tuple(points.shape)}"
            )
        if (problem := self.first_outside(points)) is not None:
            raise ValueError(f"X, row {problem[0]}: {problem[1]}")
        return points

    def first_outside(self, points: Tensor) -> tuple[int, str] | None:
        """The first row that is outside the domain, and why."""
        inside = self._each_axis(lambda axis, x: axis.contains(x) & x.isfinite(), points)
        if inside.all():
            return None
        row, column = (~inside).nonzero()[0].tolist()
        name, axis = list(self.inputs.items())[column]
        return row, f"{name} = {points[row, column].item()!r} is outside {axis}"

    def require_room(self, n_candidates: int, device: torch.device) -> None:
        """Refuse a pool that would not fit, with the working arrays of a step."""
        count = int(min(n_candidates, self.size))
        require_memory("candidates (n_candidates)", count, 4 * self.d + 64, device)

    def candidates(self, key: int, n: int, device: torch.device) -> tuple[Tensor, Tensor | None]:
        """Up to `n` float32 unit points, and their importance weights if those differ.

        A grid of whole numbers with at most `n` points is listed in full.
        """
        if self.size <= n:
            ticks = [torch.arange(axis.levels or 0, device=device) for _, axis in self._whole_axes]
            grid = torch.cartesian_prod(*((tick + 0.5) / len(tick) for tick in ticks))
            return grid.view(-1, self.d).float(), None
        self.require_room(n, device)
        points = torch.empty(n, self.d, dtype=torch.float32, device=device)
        weights = points.new_empty(n) if self.weighted_axes else None
        rows = block_rows(self.d, device)
        for start in range(0, n, rows):
            U = random.uniform(key, min(rows, n - start), self.d, device, start)
            if weights is not None:
                turn = torch.arange(start, start + len(U), device=device)
                Z = widen(torch.special.ndtri(U), self.weighted_axes, turn)
                weights[start : start + rows] = (-log_widened_ratio(Z, self.weighted_axes)).exp()
                U = self.unit_from_normal(Z)
            points[start : start + rows] = self.snap(U)
        return points, weights


def widen(Z: Tensor, axes: list[int], turn: Tensor) -> Tensor:
    """Stretch each standard normal row along `axes` by the entry of SPREADS that `turn` picks."""
    chosen = Z.new_tensor([i in axes for i in range(Z.shape[1])])
    return Z * (1 + (Z.new_tensor(SPREADS)[turn % len(SPREADS), None] - 1) * chosen)


def log_widened_ratio(Z: Tensor, axes: list[int]) -> Tensor:
    """The log of the widened mixture's density over the standard normal's."""
    spreads = Z.new_tensor(SPREADS)
    chosen = Z.new_tensor([i in axes for i in range(Z.shape[1])])
    squared = (Z.square() * chosen).sum(1, keepdim=True)
    parts = squared / 2 * (1 - spreads**-2) - len(axes) * spreads.log()
    return parts.logsumexp(1) - math.log(len(SPREADS))


class ToUnitCube(InputTransform):
    """A space as a BoTorch input transform, followed by a turn of the axes if one is given."""

    transform_on_train = transform_on_eval = transform_on_fantasize = True

    def __init__(self, space: Space, axes: Tensor | None) -> None:
        super().__init__()
        self.space, self.axes = space, axes

    def transform(self, X: Tensor) -> Tensor:
        U = self.space.to_unit(X)
        return U if self.axes is None else U @ self.axes.to(U)
