"""One inequality of a region, and how `abs`, `min` and `max` come apart into plainer ones."""

import dataclasses
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchmivor._domain.expression import (
    Call,
    Chain,
    Expression,
    Name,
    Number,
    affine,
    evaluate,
    magnitude,
    names,
    show,
)

_Path = tuple[int, ...]
_ROUNDING = 4 * sys.float_info.epsilon


@dataclass(frozen=True)
class Comparison:
    left: Expression
    operator: str
    right: Expression
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]

    @classmethod
    def of(
        cls, left: Expression, operator: str, right: Expression, input_names: Collection[str]
    ) -> "Comparison":
        return cls(left, operator, right, *sort_names([left, right], input_names))

    @property
    def text(self) -> str:
        return f"{show(self.left)} {self.operator} {show(self.right)}"

    @property
    def strict(self) -> bool:
        return "=" not in self.operator

    @cached_property
    def threshold(self) -> tuple[str, float, float] | None:
        """(output, limit, sign), if this says sign * (output - limit) >= 0, or > 0 if strict."""
        if len(self.outputs) != 1 or self.inputs:
            return None
        line = affine(self._difference)
        if line is None or not line[0] or abs(limit := -line[1] / line[0]) > sys.float_info.max:
            return None
        return self.outputs[0], float(limit), self._sign if line[0] > 0 else -self._sign

    def margin(self, values: Mapping[str, Tensor]) -> Tensor:
        """At least 0 where this holds, or above 0 if strict. A threshold's is in output units."""
        large, small = (evaluate(side, values, extend=True) for side in self._sides)
        return large - small

    def holds(self, values: Mapping[str, Tensor], listed: Collection[str] = ()) -> Tensor:
        """1.0 or 0.0, and NaN where a side is missing or undefined.

        Inputs with `listed` values often lie right on a boundary. Among those alone, sides that
        differ only by rounding are equal, as 0.1 + 0.2 and 0.3 are on paper.
        """
        large, small = (evaluate(side, values) for side in self._sides)
        if not self.outputs and all(name in listed for name in self.inputs):
            slack = _ROUNDING * magnitude(self._difference, values).nan_to_num(0.0, 0.0)
            large = torch.where((large - small).abs() < slack, small, large)
        truth = large > small if self.strict else large >= small
        return torch.where(large.isnan() | small.isnan(), torch.nan, truth.double())

    def branches(self) -> tuple[str, list["Comparison"]] | None:
        """An "and" or "or" of comparisons that says the same without one `abs`, `min` or `max`.

        What rises with max(a, b) holds if it does for a or for b; what falls, if for both.
        A sum of such terms stays whole, as its branches would multiply and be no plainer.
        """
        found = list(_extremes(self._difference, self._sign, self.outputs))
        if len(found) != 1:
            return None
        path, call, direction = found[0]
        choices = call.arguments
        if call.function == "abs":
            choices = (*choices, Call("-", choices))
        pieces = []
        for choice in choices:
            sides = [self.left, self.right]
            sides[path[0]] = _replaced(sides[path[0]], path[1:], choice)
            pieces.append(Comparison.of(sides[0], self.operator, sides[1], self.inputs))
        return "or" if (direction > 0) != (call.function == "min") else "and", pieces

    @property
    def _sign(self) -> float:
        return 1.0 if ">" in self.operator else -1.0

    @property
    def _difference(self) -> Expression:
        return Chain(("+", "-"), (self.left, self.right))

    @property
    def _sides(self) -> tuple[Expression, Expression]:
        """The side that must be the larger, then the other."""
        left, right, sign = self.left, self.right, self._sign
        if self.threshold is not None:
            output, limit, sign = self.threshold
            left, right = Name(output), Number(limit)
        return (left, right) if sign > 0 else (right, left)


def sort_names(
    sides: Iterable[Expression], input_names: Collection[str]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The outputs and the inputs that `sides` name, each in order of first appearance."""
    used = dict.fromkeys(name for side in sides for name in names(side))
    outputs = tuple(name for name in used if name not in input_names)
    return outputs, tuple(name for name in used if name in input_names)


def _extremes(
    tree: Expression, direction: float, outputs: Collection[str], path: _Path = ()
) -> Iterator[tuple[_Path, Call, float]]:
    """Each `abs`, `min` or `max` of outputs with which `tree` only rises (1) or falls (-1)."""
    if isinstance(tree, Call) and tree.function in ("abs", "min", "max"):
        if any(name in outputs for name in names(tree)):
            yield path, tree, direction
    elif isinstance(tree, Call) and tree.function == "-":
        yield from _extremes(tree.arguments[0], -direction, outputs, (*path, 0))
    elif isinstance(tree, Chain) and tree.is_sum:
        for i, term in enumerate(tree.arguments):
            sign = 1 if tree.operators[i] == "+" else -1
            yield from _extremes(term, sign * direction, outputs, (*path, i))
    elif isinstance(tree, Chain):
        factors = [factor.value for factor in tree.arguments if isinstance(factor, Number)]
        others = [i for i, factor in enumerate(tree.arguments) if not isinstance(factor, Number)]
        if len(others) == 1 and tree.operators[others[0]] == "*" and all(factors):
            sign = (-1) ** sum(factor < 0 for factor in factors)
            i = others[0]
            yield from _extremes(tree.arguments[i], sign * direction, outputs, (*path, i))


def _replaced(tree: Expression, path: _Path, new: Expression) -> Expression:
    if not path:
        return new
    assert isinstance(tree, Call | Chain)
    arguments = list(tree.arguments)
    arguments[path[0]] = _replaced(arguments[path[0]], path[1:], new)
    return dataclasses.replace(tree, arguments=tuple(arguments))
