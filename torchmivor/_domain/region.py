"""The question: where comparisons of outputs and inputs, joined by `and` and `or`, hold."""

import functools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchmivor._domain import grammar
from torchmivor._domain.comparison import Comparison, sort_names
from torchmivor._domain.expression import Name, Number

__all__ = ["MAX_OUTPUTS", "Comparison", "Region"]

MAX_OUTPUTS = 20
MAX_SPLITS = 32  # of one comparison: enough for abs on every output, while nested abs would double
_OPPOSITE = {"<": ">=", "<=": ">", ">": "<=", ">=": "<"}


@dataclass(frozen=True)
class _Failed:
    negated: bool


@dataclass(frozen=True)
class _Join:
    word: str
    operands: tuple["_Tree", ...]


# A whole number is the index of a comparison.
_Tree = int | _Failed | _Join


@dataclass(frozen=True)
class Region:
    """A condition on outputs, inputs and whether the run fails.

    Two regions are equal if they differ only in spacing or in how a number is written.

    >>> region = Region.parse("not 1 <= f <= 2 or 10 * gain < load", ["load"])
    >>> region.outputs, list(region.parts)
    (('f', 'gain'), ['not 1 <= f <= 2', '10 * gain < load'])
    >>> [comparison.threshold for comparison in region.comparisons]
    [('f', 1.0, -1.0), ('f', 2.0, 1.0), None]
    """

    text: str = field(compare=False)
    outputs: tuple[str, ...]
    """In order of first appearance, as are the inputs."""
    inputs: tuple[str, ...]
    comparisons: tuple[Comparison, ...] = field(repr=False)
    """With no `not` left above them. A part has all those of its parent."""
    _tree: _Tree = field(repr=False)
    _parts: tuple["Region", ...] = field(default=(), repr=False, compare=False)
    from_limit: bool = field(default=False, repr=False)

    @classmethod
    def parse(cls, text: str, input_names: Iterable[str]) -> "Region":
        """The region that `text` describes. Each name that is not an input is an output."""
        region = cls._of(text, grammar.parse(text, "region"), set(input_names))
        if (count := len(region.outputs)) > MAX_OUTPUTS:
            raise ValueError(f"region may name {MAX_OUTPUTS} outputs; got {count}")
        if not region.outputs and not region.uses_failed:
            raise ValueError(
                f"region {region.text!r} names no output, so no run could inform it. An output "
                "needs a name that no input has; to leave out part of the inputs, use constraint"
            )
        return region

    @classmethod
    def parse_constraint(cls, text: str, input_names: Iterable[str]) -> "Region":
        """A condition on inputs alone."""
        known = list(input_names)
        return cls._of(text, grammar.parse(text, "constraint", only=known), known)

    @classmethod
    def of_limit(cls, limit: float, target: str, output: str = "y") -> "Region":
        """One output at or above the limit, or at or below it."""
        operator = {"above": ">=", "below": "<="}[target]
        comparison = Comparison.of(Name(output), operator, Number(float(limit)), ())
        return cls(comparison.text, (output,), (), (comparison,), 0, from_limit=True)

    @classmethod
    def _of(cls, text: str, parsed: grammar.Condition, input_names: Collection[str]) -> "Region":
        builder = _Builder(input_names)
        tree = builder.build(parsed)
        comparisons = tuple(builder.indices)

        def region(text: str, node: grammar.Condition, tree: _Tree, *parts: Region) -> Region:
            # From the text's own order: splitting max(a, b) > c would put c before b.
            outputs, inputs = sort_names(grammar.sides(node), input_names)
            return cls(text.strip(), outputs, inputs, comparisons, tree, parts)

        if not (isinstance(parsed, grammar.Logic) and parsed.word == "or"):
            return region(text, parsed, tree)
        assert isinstance(tree, _Join)
        return region(
            text, parsed, tree, *map(region, parsed.texts, parsed.operands, tree.operands)
        )

    @property
    def uses_failed(self) -> bool:
        return any(isinstance(leaf, _Failed) for leaf in _leaves(self._tree))

    @property
    def parts(self) -> dict[str, "Region"]:
        """What the outermost `or` joins, by its text. Without an `or`, the region itself."""
        return {part.text: part for part in self._parts or [self]}

    def combine(self, margins: Sequence[Tensor], failed: Tensor | None = None) -> Tensor:
        """The region's margin from one for each comparison: `and` takes the least, `or` the most.

        `failed` is the margin of that word. None says that no run fails.
        """

        def leaf(node: int | _Failed) -> Tensor:
            if isinstance(node, int):
                return margins[node]
            margin = _never(margins, -math.inf) if failed is None else failed
            return -margin if node.negated else margin

        return _reduce(self._tree, leaf)

    def holds(
        self,
        values: Mapping[str, Tensor],
        failed: Tensor | None = None,
        *,
        listed: Collection[str] = (),
    ) -> Tensor:
        """1.0, 0.0, or NaN where the answer hangs on a comparison that has a NaN in it.

        `failed` is true or 1.0 where the run failed, and may be NaN. None says that none did.
        `listed` is as for `Comparison.holds`.
        """
        fails = _never(list(values.values()), 0.0) if failed is None else failed.double()

        # With "unknown" halfway between false and true, the least and the most are Kleene's logic.
        def leaf(node: int | _Failed) -> Tensor:
            if isinstance(node, int):
                return self.comparisons[node].holds(values, listed).nan_to_num(0.5)
            return (1 - fails if node.negated else fails).nan_to_num(0.5)

        truth = torch.broadcast_tensors(_reduce(self._tree, leaf), fails, *values.values())[0]
        return torch.where(truth == 0.5, torch.nan, truth)

    def missing(self, available: Iterable[str], input_names: Iterable[str] = ()) -> str | None:
        """A phrase for the outputs that are not `available`, each with its nearest match."""
        given = list(available)
        known = [name for name in [*input_names, *given] if name not in self.outputs]
        absent = [name for name in self.outputs if name not in given]
        return ", ".join(f"{name!r}{grammar.suggestion(name, known)}" for name in absent) or None


class _Builder:
    """Pushes `not` down into the comparisons, splits them, and numbers each distinct one."""

    def __init__(self, input_names: Collection[str]) -> None:
        self.input_names = input_names
        self.indices: dict[Comparison, int] = {}
        self.splits_left = 0

    def build(self, node: grammar.Condition, negated: bool = False) -> _Tree:
        if isinstance(node, grammar.Failed):
            return _Failed(negated)
        if isinstance(node, grammar.Relation):
            operator = _OPPOSITE[node.operator] if negated else node.operator
            self.splits_left = MAX_SPLITS
            return self._split(Comparison.of(node.left, operator, node.right, self.input_names))
        if node.word == "not":
            return self.build(node.operands[0], not negated)
        operands = tuple(self.build(operand, negated) for operand in node.operands)
        word = "and" if (node.word == "and") != negated else "or"
        return operands[0] if len(operands) == 1 else _Join(word, operands)

    def _split(self, comparison: Comparison) -> _Tree:
        if not self.splits_left or (branches := comparison.branches()) is None:
            return self.indices.setdefault(comparison, len(self.indices))
        self.splits_left -= 1
        return _Join(branches[0], tuple(map(self._split, branches[1])))


def _leaves(tree: _Tree) -> Iterator[int | _Failed]:
    if isinstance(tree, _Join):
        for operand in tree.operands:
            yield from _leaves(operand)
    else:
        yield tree


def _reduce(tree: _Tree, leaf: Callable[[int | _Failed], Tensor]) -> Tensor:
    if not isinstance(tree, _Join):
        return leaf(tree)
    join = torch.minimum if tree.word == "and" else torch.maximum
    return functools.reduce(join, (_reduce(operand, leaf) for operand in tree.operands))


def _never(beside: Sequence[Tensor], value: float) -> Tensor:
    """What stands for `failed` when no run fails, on the device of the other values."""
    device = beside[0].device if len(beside) else "cpu"
    return torch.full((), value, dtype=torch.float64, device=device)
