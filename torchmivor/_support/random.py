"""Random numbers that depend on a study's seed alone, and on no global state or device."""

import zlib

import numpy as np
import torch
from torch import Tensor

_GOLDEN, _MIX_1, _MIX_2 = (
    constant - 2**64 for constant in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)


def stream(seed: int, purpose: str, step: int = 0) -> np.random.Generator:
    """A generator for one purpose and step, so that a resumed study draws the same numbers."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), step])


def draw_key(rng: np.random.Generator) -> int:
    return int(rng.integers(2**62))


def uniform(key: int, rows: int, columns: int, device: torch.device, first_row: int = 0) -> Tensor:
    """Rows of an endless float64 table of uniforms in (0, 1), made on the device.

    This is SplitMix64 on the entry's position. Unlike `torch.rand`, it gives the same numbers
    on every device and for every block size.
    """
    first = first_row * columns
    z = torch.arange(first + 1, first + rows * columns + 1, device=device).mul_(_GOLDEN).add_(key)
    high = torch.empty_like(z)

    def shifted(bits: int) -> Tensor:
        """torch has no unsigned shift, so the copies of the sign are masked off."""
        return torch.bitwise_right_shift(z, bits, out=high).bitwise_and_((1 << 64 - bits) - 1)

    for shift, multiplier in ((30, _MIX_1), (27, _MIX_2)):
        z.bitwise_xor_(shifted(shift)).mul_(multiplier)
    # The last mixing step changes only low bits, which a float has no room for.
    return shifted(32).double().add_(0.5).mul_(2.0**-32).view(rows, columns)


def normal(key: int, rows: int, columns: int, device: torch.device) -> Tensor:
    return torch.special.ndtri(uniform(key, rows, columns, device))
