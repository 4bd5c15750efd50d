"""The coordinates that the models work in, and the terms that a trend may use."""

import copy
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from torchmivor._domain.space import Space
from torchmivor._support import random
from torchmivor._support.devices import HOST, upload

_KNOTS = 512  # linear interpolation between them errs by about 1e-5 of an input's spread
_MOST_PAIRED = 5  # with more inputs, the products of two fit more noise than signal
_LEAST_RATIO = 0.02  # of the median: towards 0 and below, the logarithm is held here
_WILDEST = 1e3  # standard deviations; a term that grows further would swamp the others


class Group(IntEnum):
    LINEAR = 0
    SKEWED = 1
    """The coordinate of an input that is linear neither in it nor in its logarithm."""
    SQUARE = 2
    PRODUCT = 3
    EXPONENTIAL = 4
    """The value of an input whose coordinate is its logarithm."""
    VALUE = 5
    LOGARITHM = 6


class Frame:
    """Unit points as standard deviations from the inputs' mean.

    The trend's terms are the coordinates, their squares, their products, and other views of each
    input: its value in the user's units, and its logarithm. So sums and power laws are both simple.

    Attributes:
        groups: The `Group` of each term. The runs decide how much each group counts.
    """

    def __init__(self, space: Space) -> None:
        self.space, self.d = space, space.d
        U = space.unit_from_normal(random.normal(0, 2048, space.n_random, HOST))
        if space.constrained and not space.weighted_axes:
            U = space.candidates(0, 2048, HOST)[0].double()
        self.centre, self.spread = U.mean(0), U.std(0, correction=0).clamp_min(0.02)
        axes, tables, views = _other_views(space, U)
        numeric = torch.tensor(space.numeric_axes, dtype=torch.long, device=HOST)
        paired = self.d if self.d <= _MOST_PAIRED else 0
        first, second = torch.triu_indices(paired, paired, 1, device=HOST)
        sides = U.new_empty(0, self.d)
        self._tensors = {
            HOST: (self.centre, self.spread, numeric, first, second, axes, tables, sides)
        }
        linear = np.full(self.d, Group.LINEAR)
        linear[axes.numpy()[np.array(views) == Group.VALUE]] = Group.SKEWED
        others = [*[Group.SQUARE] * len(numeric), *[Group.PRODUCT] * len(first), *views]
        self.groups = np.array([*linear, *others], dtype=int)

    def __deepcopy__(self, memo: object) -> "Frame":
        return self  # it never changes

    def with_sides(self, slope: Tensor) -> "Frame":
        """If the inputs are too many for all their products, with three that stand in for those.

        They are of two sums: of the inputs that raise the output, and of those that lower it.
        Loads act together, and so do strengths, which is often most of how the inputs interact.
        """
        if self.d <= _MOST_PAIRED:
            return self
        sides = torch.nn.functional.normalize(torch.stack([slope, -slope]).clamp_min(0))
        other = copy.copy(self)
        other._tensors = {HOST: (*self._tensors[HOST][:-1], sides)}
        other.groups = np.append(self.groups, [Group.PRODUCT] * 3)
        return other

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_tensors": {HOST: self._tensors[HOST]}}

    def _on(self, device: torch.device) -> tuple[Tensor, ...]:
        if device not in self._tensors:
            self._tensors[device] = tuple(upload(t, device) for t in self._tensors[HOST])  # type: ignore[assignment]
        return self._tensors[device]

    def standardised(self, U: Tensor) -> Tensor:
        centre, spread, *_ = self._on(U.device)
        return (U - centre) / spread

    def terms(self, U: Tensor, S: Tensor) -> Tensor:
        """The trend's terms, group after group, from unit points and their standardised form."""
        return torch.cat(self.term_rows(U.T.to(S.dtype), S.T)).T.contiguous()

    def term_rows(self, U: Tensor, S: Tensor) -> list[Tensor]:
        """Each group of terms, with the points as columns here and in the arguments."""
        *_, numeric, first, second, axes, tables, sides = self._on(U.device)
        squares = (S.index_select(0, numeric).square() - 1) / 2**0.5
        groups = [S, squares, S.index_select(0, first) * S.index_select(0, second)]
        if len(axes):
            groups.append(_interpolate(tables, U.index_select(0, axes)))
        if len(sides):
            sums = sides @ S
            groups += [(sums.square() - 1) / 2**0.5, sums[:1] * sums[1:]]
        return groups


def _interpolate(tables: Tensor, U: Tensor) -> Tensor:
    """Row j of `U` looked up in row j of `tables`, which goes on straight past its ends."""
    place = U * _KNOTS
    knot = place.detach().nan_to_num().clamp(0, _KNOTS - 1).long()
    return torch.lerp(tables.gather(1, knot), tables[:, 1:].gather(1, knot), place - knot)


def _other_views(space: Space, sample: Tensor) -> tuple[Tensor, Tensor, list[Group]]:
    """The axis of each further term, its standardised values at the knots, and its group."""
    knots = torch.linspace(0, 1, _KNOTS + 1, dtype=torch.float64, device=HOST)
    X, inputs = space.from_unit(knots[:, None].repeat(1, space.d)), list(space.inputs.values())
    axes, tables, groups = [], [knots.new_empty(0, _KNOTS + 1)], []

    def straight(x: Tensor) -> bool:
        return bool((x - torch.lerp(x[0], x[-1], knots)).abs().max() < 1e-6 * (x[-1] - x[0]))

    for axis in space.numeric_axes:
        x, at = X[:, space.axis_columns[axis]], sample[None, :, axis]
        if inputs[space.axis_columns[axis]].levels:
            continue
        typical, views = _interpolate(x[None], at), {}
        if x[0] > 0 and straight(x.log()):
            views[Group.EXPONENTIAL] = x
        else:
            if not straight(x):
                views[Group.VALUE] = x
            if typical.min() > 0:
                least = x[0] if x[0] > 0 else _LEAST_RATIO * typical.median()
                views[Group.LOGARITHM] = x.clamp_min(least).log()
        for group, view in views.items():
            typical = _interpolate(view[None], at)
            if (view := (view - typical.mean()) / typical.std()).abs().max() < _WILDEST:
                axes.append(axis)
                tables.append(view[None])
                groups.append(group)
    return torch.tensor(axes, dtype=torch.long, device=HOST), torch.cat(tables), groups
