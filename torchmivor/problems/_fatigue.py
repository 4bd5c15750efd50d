"""Two-scale high-cycle fatigue damage under periodic overloads.

A weak inclusion yields and accumulates damage inside an elastic bulk. docs/problems.md gives
the equations and says which constants are ours. Stresses are in MPa.
"""

import numpy as np
import torch
from torch import Tensor

from torchmivor._support.compiler import compiled

CYCLES = 100_000
BASE_AMPLITUDE = 233.0
YOUNG, POISSON = 200_000.0, 0.3
FATIGUE_LIMIT, HARDENING = 227.0, 20_600.0
DAMAGE_STRENGTH, CRACK_CLOSURE, CRITICAL_DAMAGE = 2.8, 0.2, 0.2

ESHELBY = 2 * (4 - 5 * POISSON) / (15 * (1 - POISSON))
CONSTRAINT = YOUNG / (2 * (1 + POISSON)) * (1 - ESHELBY)

_nodes, _weights = np.polynomial.legendre.leggauss(4)
QUADRATURE = tuple(zip(((_nodes + 1) / 2).tolist(), (_weights / 2).tolist(), strict=True))


@compiled
def _opening(stress: float, closure: float) -> float:
    """A squared stress, which counts for less in compression because cracks close."""
    return stress * stress * (1.0 if stress > 0 else closure)


@compiled
def _half_cycle(
    peak: float, strain: float, back_stress: float, damage: float
) -> tuple[float, float, float]:
    """Load to `peak`, and return the new plastic strain, back stress and damage."""
    trial = peak - 3 * CONSTRAINT * strain - back_stress
    excess = abs(trial) - FATIGUE_LIMIT
    if excess <= 0:
        return strain, back_stress, damage
    sign = 1.0 if trial > 0 else -1.0
    hardening = HARDENING * (1 - damage)
    flow = excess / (3 * CONSTRAINT + hardening)
    closure = CRACK_CLOSURE * ((1 - damage) / (1 - CRACK_CLOSURE * damage)) ** 2
    rate = 0.0
    for fraction, weight in QUADRATURE:
        lateral = CONSTRAINT * (strain + sign * fraction * flow)
        stress = peak - sign * (1 - fraction) * excess
        principal = _opening(stress - 2 * lateral, closure) + 2 * _opening(lateral, closure)
        release = ((1 + POISSON) * principal - POISSON * _opening(stress, closure)) / (2 * YOUNG)
        rate += weight * (release / DAMAGE_STRENGTH) ** 2
    return strain + sign * flow, back_stress + sign * hardening * flow, damage + rate * flow


@compiled
def _damage(overload: float, block: int) -> float:
    strain = back_stress = damage = 0.0
    for cycle in range(1, CYCLES + 1):
        amplitude = overload if cycle % (block + 1) == 0 else BASE_AMPLITUDE
        strain, back_stress, damage = _half_cycle(amplitude, strain, back_stress, damage)
        strain, back_stress, damage = _half_cycle(-amplitude, strain, back_stress, damage)
        if damage >= CRITICAL_DAMAGE:
            return CRITICAL_DAMAGE
    return damage


def fatigue_damage(X: Tensor) -> Tensor:
    """Damage after 100,000 cycles for each row (U0, f0)."""
    return torch.tensor(
        [_damage(overload, int(block + 0.5)) for overload, block in X.tolist()],
        dtype=X.dtype,
        device=X.device,
    )
