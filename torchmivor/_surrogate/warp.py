"""Monotone transforms of an output, which send its reference value to 0."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmivor._support.devices import upload
from torchmivor._surrogate.data import Data

_LARGEST_EXPONENT = 200.0


class Warp:
    """z = y - reference, divided by its typical size. Subclasses also bend it.

    The methods take the unit points too, since one subclass depends on them.
    """

    def __init__(self, data: Data) -> None:
        self.reference, near = data.reference, data.y[~data.remote]
        margin = (near if len(near) else data.y) - data.reference
        self.scale = data.scale or self._scale(data.y - data.reference, margin)
        self.scale = self.scale or float(margin.abs().mean()) or abs(data.reference) or 1.0

    def _scale(self, margin: Tensor, near: Tensor) -> float:
        """From the margins of all the runs, and of those that are not remote."""
        return float(near.abs().mean())

    def _bend(self, z: Tensor) -> Tensor:
        return z

    def _unbend(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `_bend`, and its derivative."""
        return t, torch.ones_like(t)

    def _local_scale(self, U: Tensor) -> Tensor | float:
        return self.scale

    def encode(self, y: Tensor, U: Tensor) -> Tensor:
        return self._bend((y - self.reference) / self._local_scale(U))

    def decode(self, t: Tensor, U: Tensor) -> tuple[Tensor, Tensor]:
        """The output y, and dy/dt."""
        (z, slope), scale = self._unbend(t), self._local_scale(U)
        return self.reference + scale * z, scale * slope


class Softened(Warp):
    """asinh(z): linear near the limit and logarithmic far from it."""

    def _bend(self, z: Tensor) -> Tensor:
        return z.asinh()

    def _unbend(self, t: Tensor) -> tuple[Tensor, Tensor]:
        t = t.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        return t.sinh(), t.cosh()


class Compressed(Softened):
    """asinh on the scale of the median margin, which a few huge outputs do not move."""

    def _scale(self, margin: Tensor, near: Tensor) -> float:
        return float(near.abs().quantile(0.6))


class Logarithmic(Warp):
    """log(1 + κz) / κ: the logarithm of the height above a floor, or of the depth below a ceiling.

    The floor is just past the outputs of the commoner class.
    """

    FLOOR = 1.5
    curvature: float

    def _scale(self, margin: Tensor, near: Tensor) -> float:
        self.curvature = 1.0 if margin.median() < 0 else -1.0
        return self.FLOOR * float(-(self.curvature * margin).min())

    def _bend(self, z: Tensor) -> Tensor:
        return (self.curvature * z).clamp_min(math.expm1(-20)).log1p() / self.curvature

    def _unbend(self, t: Tensor) -> tuple[Tensor, Tensor]:
        exponent = (self.curvature * t).clamp_max(_LARGEST_EXPONENT)
        return exponent.expm1() / self.curvature, exponent.exp()


def depth(z: NDArray[np.float64], side: float) -> tuple[float, int]:
    """How far the runs go towards a floor (side >= 0) or a ceiling, and the run that does."""
    reach = np.maximum(-z if side >= 0 else z, np.abs(z) / 20)  # some way, even if none does
    return float(reach.max()) or 1.0, int(reach.argmax())


class Floored(Logarithmic):
    """The logarithm with a fitted floor, on either side. At a distant floor it is no bend at all.

    With a `tilt` the floor is itself a power law of the inputs. Resistance minus load then becomes
    the logarithm of their ratio, which is nearly linear if both are products of powers.

    Args:
        floor: One over the floor's distance from the reference, signed, in the output's units.
    """

    NEAREST = 0.9995  # of the way to the floor that a run may lie; the likelihood has a pole there

    def __init__(self, data: Data, floor: float = 0.0, tilt: Tensor | None = None) -> None:
        self._frame, self.tilt = data.frame, tilt
        super().__init__(data)
        reach = depth(((data.y - self.reference) / self._local_scale(data.U)).numpy(), floor)[0]
        share = min(max(abs(floor) * self.scale * reach, 1e-6), self.NEAREST)
        self.share = math.copysign(share, floor)
        """How much of the way to the floor the runs go."""
        self.curvature = self.share / reach

    def _scale(self, margin: Tensor, near: Tensor) -> float:
        return float(near.abs().mean())

    def _local_scale(self, U: Tensor) -> Tensor | float:
        if self.tilt is None:
            return self.scale
        exponent = self._frame.standardised(U) @ upload(self.tilt, U.device)
        return self.scale * exponent.clamp(-20, 20).exp()
