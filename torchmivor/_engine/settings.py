"""What defines a study: checked once, stored with it, and compared when it is opened again."""

import dataclasses
import json
import secrets
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchmivor import strategies
from torchmivor._domain.inputs import from_description
from torchmivor._domain.space import Bounds, Space
from torchmivor._support.checks import finite_number, unknown, whole_number
from torchmivor._surrogate import AUTO
from torchmivor.kriging._kernels import KERNELS
from torchmivor.strategies import Strategy

MAX_RUNS = 10_000
SIGNS = {"above": 1.0, "below": -1.0}


@dataclass(frozen=True)
class Settings:
    space: Space
    limit: float
    target: str
    strategy: Strategy | None
    """None in a loaded study whose strategy is the user's own class."""
    seed: int
    n_initial: int
    n_candidates: int
    noise: bool
    kernel: str

    @classmethod
    def checked(
        cls,
        bounds: Bounds,
        *,
        limit: float,
        target: str,
        strategy: str | Strategy,
        seed: int | None,
        n_initial: int | None = None,
        n_candidates: int | None = None,
        noise: bool = False,
        kernel: str | None = None,
    ) -> "Settings":
        space, rule = Space(bounds), strategies._resolve(strategy)
        kernel = rule.kernel if kernel is None else kernel
        for name, value, known in (("target", target, SIGNS), ("kernel", kernel, [AUTO, *KERNELS])):
            if not isinstance(value, str) or value not in known:
                raise unknown(name, value, known)
        if noise not in (True, False):
            raise ValueError(
                f"noise must be True or False, as its size is estimated; got {noise!r}"
            )
        if n_initial is None:
            n_initial = min(5 * space.d, 2 * space.d + 6)
        if n_candidates is None:
            n_candidates = min(5000 * space.d, 10_000)
        return cls(
            space,
            finite_number("limit", limit),
            target,
            rule,
            secrets.randbits(32) if seed is None else whole_number("seed", seed, least=0),
            whole_number("n_initial", n_initial, most=MAX_RUNS),
            whole_number("n_candidates", n_candidates),
            bool(noise),
            kernel,
        )

    @property
    def sign(self) -> float:
        return SIGNS[self.target]

    def margin(self, y: Tensor) -> Tensor:
        """How far outputs are past the limit: at least 0 in class 1."""
        return self.sign * (y - self.limit)

    def describe(self) -> dict[str, Any]:
        """The settings as JSON data."""
        assert self.strategy is not None
        plain = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        bounds = [[name, axis.describe()] for name, axis in plain.pop("space").inputs.items()]
        return plain | {"bounds": bounds, "strategy": describe_strategy(self.strategy)}

    @classmethod
    def from_description(cls, stored: dict[str, Any], strategy: Strategy | None) -> "Settings":
        plain = dict(stored)
        space = Space({name: from_description(axis) for name, axis in plain.pop("bounds")})
        options = dict(plain.pop("strategy"))
        built_in = strategies._BY_NAME.get(options.pop("name"))
        if strategy is None and built_in is not None:
            strategy = built_in(**options)
        return cls(space=space, strategy=strategy, **plain)


def describe_strategy(strategy: Strategy) -> dict[str, Any]:
    """A built-in strategy's name and options. Of a user's own, only the class name is known."""
    for name, kind in strategies._BY_NAME.items():
        if type(strategy) is kind:
            return {"name": name} | {key: float(value) for key, value in vars(strategy).items()}
    return {"name": f"class {type(strategy).__name__}"}


def differences(stored: dict[str, Any], given: dict[str, Any]) -> list[str]:
    """One phrase for each of the `given` settings that is not as stored."""
    there, here = _flatten(stored), _flatten(given)
    return [
        f"{key} is {json.dumps(there[key])} in the file but {json.dumps(value)} here"
        for key, value in here.items()
        if key in there and there[key] != value
    ]


def _flatten(settings: dict[str, Any]) -> dict[str, Any]:
    flat = dict(settings)
    if bounds := flat.pop("bounds", None):
        flat["the list of inputs in bounds"] = [name for name, _ in bounds]
        flat |= {f"bounds[{name!r}]": axis for name, axis in bounds}
    return flat
