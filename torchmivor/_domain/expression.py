"""Arithmetic on named values: the sides of a comparison, as trees."""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction

import torch
from torch import Tensor

KEYWORDS = ("and", "or", "not", "failed")
FUNCTIONS = ("abs", "min", "max", "sqrt", "log", "exp")


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Call:
    """One of `FUNCTIONS`, a negation "-" or a power "**"."""

    function: str
    arguments: tuple["Expression", ...]


@dataclass(frozen=True)
class Chain:
    """A sum or a product, from left to right. Flat, so that a long one is not deep.

    Each argument has its operator; that of the first is "+" or "*".
    """

    operators: tuple[str, ...]
    arguments: tuple["Expression", ...]

    @property
    def is_sum(self) -> bool:
        return self.operators[0] == "+"


Expression = Number | Name | Call | Chain

_EXACT: dict[str, Callable[..., Tensor]] = {
    "-": torch.neg,
    "**": torch.pow,
    "abs": torch.abs,
    "min": lambda *values: functools.reduce(torch.minimum, values),
    "max": lambda *values: functools.reduce(torch.maximum, values),
    "sqrt": torch.sqrt,
    "log": torch.log,
    "exp": torch.exp,
}
_EXTENDED: dict[str, Callable[..., Tensor]] = _EXACT | {
    "**": lambda x, power: torch.where((x <= 0) & (power != power.round()), 0.0, x).pow(power),
    "sqrt": lambda x: torch.where(x <= 0, 0.0, x).sqrt(),
    "log": lambda x: x.clamp(min=torch.finfo(x.dtype).tiny).log(),
}
_OPERATORS: dict[str, Callable[..., Tensor]] = {
    "+": torch.add,
    "-": torch.sub,
    "*": torch.mul,
    "/": torch.div,
}


def evaluate(tree: Expression, values: Mapping[str, Tensor], *, extend: bool = False) -> Tensor:
    """The value of `tree`, broadcast over the values that it names.

    A root or logarithm of a negative number is NaN. With `extend` it keeps its value at zero
    instead, since a model's guess at a positive output may overshoot.
    """
    functions = _EXTENDED if extend else _EXACT
    device = next((value.device for value in values.values()), "cpu")

    def visit(node: Expression) -> Tensor:
        if isinstance(node, Number):
            return torch.full((), node.value, dtype=torch.float64, device=device)
        if isinstance(node, Name):
            value = values[node.name]
            return value if value.is_floating_point() else value.double()
        if isinstance(node, Call):
            return functions[node.function](*map(visit, node.arguments))
        total = visit(node.arguments[0])
        for operator, argument in zip(node.operators[1:], node.arguments[1:], strict=True):
            total = _OPERATORS[operator](total, visit(argument))
        return total

    return visit(tree)


def magnitude(tree: Expression, values: Mapping[str, Tensor]) -> Tensor:
    """The size of `tree` if no terms cancelled, to which its rounding error is in proportion."""
    if isinstance(tree, Call) and tree.function in ("-", "abs", "min", "max"):
        return _EXACT["max"](*(magnitude(argument, values) for argument in tree.arguments))
    if not isinstance(tree, Chain):
        return evaluate(tree, values).abs()
    total = magnitude(tree.arguments[0], values)
    for operator, argument in zip(tree.operators[1:], tree.arguments[1:], strict=True):
        size = evaluate(argument, values).abs() if operator == "/" else magnitude(argument, values)
        total = _OPERATORS["+" if tree.is_sum else operator](total, size)
    return total


def names(tree: Expression) -> Iterator[str]:
    """The names in `tree` from left to right, with repeats."""
    if isinstance(tree, Name):
        yield tree.name
    elif not isinstance(tree, Number):
        for argument in tree.arguments:
            yield from names(argument)


def affine(tree: Expression) -> tuple[Fraction, Fraction] | None:
    """The slope and offset of a tree with one name, if it is a straight line in it.

    Numbers count as the decimals that were typed, so `n / 10 > 0.3` crosses at exactly 3.
    """
    if isinstance(tree, Number):
        return Fraction(0), Fraction(repr(tree.value))
    if isinstance(tree, Name):
        return Fraction(1), Fraction(0)
    if isinstance(tree, Call):
        line = affine(tree.arguments[0]) if tree.function == "-" else None
        return None if line is None else (-line[0], -line[1])
    slope, offset = Fraction(0), Fraction(0 if tree.is_sum else 1)
    for operator, argument in zip(tree.operators, tree.arguments, strict=True):
        if (line := affine(argument)) is None:
            return None
        a, b = line
        if operator == "+":
            slope, offset = slope + a, offset + b
        elif operator == "-":
            slope, offset = slope - a, offset - b
        elif operator == "*" and not (slope and a):
            slope, offset = slope * b + offset * a, offset * b
        elif operator == "/" and b and not a:
            slope, offset = slope / b, offset / b
        else:
            return None
    return slope, offset


def show(tree: Expression) -> str:
    """Text that parses back to `tree`."""
    if isinstance(tree, Number):
        return repr(tree.value).removesuffix(".0")
    if isinstance(tree, Name):
        plain = tree.name.isidentifier() and tree.name not in KEYWORDS
        return tree.name if plain else f"`{tree.name}`"
    if isinstance(tree, Call) and tree.function in FUNCTIONS:
        return f"{tree.function}({', '.join(map(show, tree.arguments))})"
    shown = [show(a) if _binding(a) > _binding(tree) else f"({show(a)})" for a in tree.arguments]
    if isinstance(tree, Call):
        return f"-{shown[0]}" if tree.function == "-" else "**".join(shown)
    rest = zip(tree.operators[1:], shown[1:], strict=True)
    return shown[0] + "".join(f" {operator} {text}" for operator, text in rest)


def _binding(tree: Expression) -> int:
    """How tightly the text of `tree` holds together, from a sum to a name."""
    if isinstance(tree, Chain):
        return 0 if tree.is_sum else 1
    if isinstance(tree, Call):
        return {"-": 2, "**": 3}.get(tree.function, 4)
    return 2 if show(tree).startswith("-") else 4
