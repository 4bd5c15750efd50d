"""The forms that a model may take, and how hyperparameters become a prior and a transform."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmivor._surrogate.covariance import Covariance
from torchmivor._surrogate.data import Data
from torchmivor._surrogate.frame import Frame, Group
from torchmivor._surrogate.warp import Floored, Warp

Array = NDArray[np.float64]
Parameters = dict[str, list[float]]
"""Hyperparameters by block, as JSON data. An absent block is all zeros, its prior's centre."""


@dataclass(frozen=True)
class Recipe:
    kernel: str
    warp: type[Warp] = Warp
    trend: bool = False
    slack_from: float | None = None
    """Where a model for jumps starts to give runs slack, in mean margins from the limit."""
    ripple: bool = False
    """Whether the output has a part that is too fine to resolve."""
    directions: int = 0
    """How many learned directions have length scales of their own."""
    parts: int = 1
    """How many copies of the kernel are summed, each with length scales of its own."""
    tilted: bool = False
    """Whether the floor of a `Floored` output depends on the inputs. Such a model, of loads
    against strengths, also has the terms of `Frame.with_sides`."""

    def __str__(self) -> str:
        flags = [name for name in ("trend", "ripple", "tilted") if getattr(self, name)]
        flags += ["jumps"] * (self.slack_from is not None)
        flags += [f"{self.directions} directions"] * (self.directions > 0)
        flags += [f"{self.parts} parts"] * (self.parts > 1)
        return ", ".join([self.kernel, self.warp.__name__.lower(), *flags])

    def frame(self, data: Data) -> Frame:
        return data.frame_with_sides if self.tilted else data.frame

    def block_sizes(self, data: Data) -> dict[str, int]:
        """Logarithms, but for directions, floor and tilt. An "each" adds to the block before."""
        d = data.frame.d
        slack = data.noise or self.ripple or self.slack_from is not None
        sizes = {
            "length": 1,
            "each length": self.parts * d,
            "directions": self.directions * d,
            "group": self.trend * len(Group),
            "each term": self.trend * len(self.frame(data).groups),
            "slack": int(slack),
            "remote": int(data.remote.any()),
            "floor": int(self.warp is Floored),
            "tilt": self.tilted * d,
            "variance": int(data.exact.any() != data.exact.all() or _has_brackets(data)),
        }
        return {name: size for name, size in sizes.items() if size}

    def blocks(self, data: Data, parameters: Parameters | None) -> dict[str, Array]:
        given = parameters or {}
        return {
            name: np.array(given[name]) if len(given.get(name, ())) == size else np.zeros(size)
            for name, size in self.block_sizes(data).items()
        }

    def covariance(self, frame: Frame, blocks: dict[str, Array]) -> Covariance:
        directions = amplitudes = None
        if self.directions:
            directions = torch.from_numpy(blocks["directions"].reshape(frame.d, -1))
        if self.trend:
            amplitudes = torch.from_numpy(np.sqrt(term_variances(frame, blocks)))
        rates = torch.from_numpy(length_rates(frame, blocks))
        return Covariance(frame, self.kernel, rates, directions, amplitudes)

    def transform(self, data: Data, blocks: dict[str, Array]) -> Warp:
        if self.warp is not Floored:
            return self.warp(data)
        tilt = torch.from_numpy(blocks["tilt"]) if self.tilted else None
        return Floored(data, float(blocks["floor"][0]), tilt)

    def slack_profiles(self, data: Data, t: Tensor) -> dict[str, Tensor]:
        """For each block of slack, every run's share of it."""
        profiles = {"remote": data.remote.double()} if data.remote.any() else {}
        if self.slack_from is not None:
            size = t.abs() / t.abs().mean().clamp_min(1e-300)
            profiles["slack"] = _USUAL_SLACK * (size - self.slack_from).clamp_min(0).square()
        elif data.noise or self.ripple:
            profiles["slack"] = torch.full_like(t, _USUAL_SLACK)
        return profiles


_USUAL_SLACK = 5e-3  # noise of 7 % of the signal: where a search for it starts


def _has_brackets(data: Data) -> bool:
    """Whether some bounds have two ends, and so say something of the output's scale."""
    return bool((~data.exact & data.low.isfinite() & data.high.isfinite()).any())


def length_rates(frame: Frame, blocks: dict[str, Array]) -> Array:
    """One over the length scales, `parts x d`. Distances grow as √d, and so do useful lengths."""
    logarithms = blocks["length"] + blocks["each length"].reshape(-1, frame.d)
    return np.exp(-logarithms) / math.sqrt(frame.d)


def term_variances(frame: Frame, blocks: dict[str, Array]) -> Array:
    """With all blocks at 0, each group of terms has the variance of the stationary part."""
    sizes = np.bincount(frame.groups)[frame.groups]
    return np.exp(blocks["group"][frame.groups] + blocks["each term"]) / sizes
