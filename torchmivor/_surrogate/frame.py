"""The coordinates that the models work in, and the terms that a trend may use."""

import torch
from torch import Tensor

from torchmivor._domain.space import Space
from torchmivor._support import random
from torchmivor._support.devices import HOST, upload

_KNOTS = 512  # linear interpolation between them errs by about 1e-5 of an input's spread
_MOST_PAIRED = 10  # past this many inputs, products of two outnumber the runs of a usual study
_WILDEST = 1e3  # standard deviations; a term that grows further would swamp the others


class Frame:
    """Unit points as standard deviations from the inputs' mean.

    The trend has groups of terms: the coordinates, their squares, their products, and a second
    view of each input. That is its value in the user's units if its axis is not linear in those,
    and otherwise its logarithm. Sums and power laws are then both simple.
    """

    def __init__(self, space: Space) -> None:
        self.space, self.d = space, space.d
        U = space.unit_from_normal(random.normal(0, 2048, space.n_random, HOST))
        if space.constrained and not space.weighted_axes:
            U = space.candidates(0, 2048, HOST)[0].double()
        self.centre, self.spread = U.mean(0), U.std(0, correction=0).clamp_min(0.02)
        axes, tables = _second_views(space, U)
        numeric = torch.tensor(space.numeric_axes, dtype=torch.long, device=HOST)
        paired = self.d if self.d <= _MOST_PAIRED else 0
        first, second = torch.triu_indices(paired, paired, 1, device=HOST)
        self._tensors = {HOST: (self.centre, self.spread, numeric, first, second, axes, tables)}
        self.group_sizes = [self.d, len(numeric), len(first), len(axes)]

    def __deepcopy__(self, memo: object) -> "Frame":
        return self  # it never changes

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
        *_, numeric, first, second, axes, tables = self._on(U.device)
        squares = (S.index_select(0, numeric).square() - 1) / 2**0.5
        groups = [S, squares, S.index_select(0, first) * S.index_select(0, second)]
        return [*groups, _interpolate(tables, U.index_select(0, axes))] if len(axes) else groups


def _interpolate(tables: Tensor, U: Tensor) -> Tensor:
    """Row j of `U` looked up in row j of `tables`, which goes on straight past its ends."""
    place = U * _KNOTS
    knot = place.detach().nan_to_num().clamp(0, _KNOTS - 1).long()
    return torch.lerp(tables.gather(1, knot), tables[:, 1:].gather(1, knot), place - knot)


def _second_views(space: Space, sample: Tensor) -> tuple[Tensor, Tensor]:
    """The axes that have a second view, and its standardised values at the knots."""
    knots = torch.linspace(0, 1, _KNOTS + 1, dtype=torch.float64, device=HOST)
    X, inputs = space.from_unit(knots[:, None].repeat(1, space.d)), list(space.inputs.values())
    axes, tables = [], [knots.new_empty(0, _KNOTS + 1)]
    for axis in space.numeric_axes:
        column = space.axis_columns[axis]
        x = X[:, column]
        if inputs[column].levels:
            continue
        if (x - torch.lerp(x[0], x[-1], knots)).abs().max() < 1e-6 * (x[-1] - x[0]):
            if x[0] <= 0:
                continue
            x = x.log()
        typical = _interpolate(x[None], sample[None, :, axis])
        x = (x - typical.mean()) / typical.std()
        if x.abs().max() < _WILDEST:
            axes.append(axis)
            tables.append(x[None])
    return torch.tensor(axes, dtype=torch.long, device=HOST), torch.cat(tables)
