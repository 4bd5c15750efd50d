"""A Duffing oscillator on a moving belt, with elasto-plastic friction.

The output is a finite-time Lyapunov exponent. docs/problems.md gives the equations and says
which constants are the paper's and which are ours.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchmivor._support.compiler import compiled

BELT_SPEED = 0.1
FORCING, FREQUENCY = 0.1, 0.6
STATIC_FRICTION, KINETIC_FRICTION, STRIBECK_SPEED = 0.3, 0.15, 0.1
BRISTLE_STIFFNESS, BRISTLE_DAMPING, VISCOSITY = 100.0, 10.0, 0.1
BREAKAWAY = 0.7 * KINETIC_FRICTION / BRISTLE_STIFFNESS

PERIOD = 2 * math.pi / FREQUENCY
STEPS_PER_PERIOD = 2000  # the bristle equation is stiff: 1000 is the stability limit
STEP = PERIOD / STEPS_PER_PERIOD
STEPS_PER_RESCALING = 200
SEPARATION = 1e-8

State = tuple[float, float, float]


@compiled
def _rates(x: float, v: float, z: float, force: float, k1: float, k2: float) -> State:
    """Time derivatives of position, velocity and bristle deflection (unit mass and load)."""
    slip = BELT_SPEED - v
    dz = slip
    if slip * z > 0 and abs(z) > BREAKAWAY:
        stribeck = math.exp(-((slip / STRIBECK_SPEED) ** 2))
        friction = KINETIC_FRICTION + (STATIC_FRICTION - KINETIC_FRICTION) * stribeck
        steady = friction / BRISTLE_STIFFNESS
        sliding = 1.0
        if abs(z) < steady:
            sliding = (1 - math.cos(math.pi * (abs(z) - BREAKAWAY) / (steady - BREAKAWAY))) / 2
        dz -= sliding * abs(slip) * z / steady
    drag = BRISTLE_STIFFNESS * z + BRISTLE_DAMPING * dz + VISCOSITY * slip
    return v, drag + force - k1 * x * x * x - k2 * x, dz


@compiled
def _runge_kutta(state: State, force: State, k1: float, k2: float) -> State:
    """One classical step. `force` is the forcing at its start, middle and end."""
    x, v, z = state
    h = STEP / 2
    a = _rates(x, v, z, force[0], k1, k2)
    b = _rates(x + h * a[0], v + h * a[1], z + h * a[2], force[1], k1, k2)
    c = _rates(x + h * b[0], v + h * b[1], z + h * b[2], force[1], k1, k2)
    d = _rates(x + STEP * c[0], v + STEP * c[1], z + STEP * c[2], force[2], k1, k2)
    return (
        x + STEP / 6 * (a[0] + 2 * (b[0] + c[0]) + d[0]),
        v + STEP / 6 * (a[1] + 2 * (b[1] + c[1]) + d[1]),
        z + STEP / 6 * (a[2] + 2 * (b[2] + c[2]) + d[2]),
    )


@compiled
def _exponent(k1: float, k2: float, first_period: int, last_period: int) -> float:
    """Mean growth rate of the gap to a companion trajectory, which is rescaled as it goes."""
    main, companion = (0.0, 0.0, 0.0), (SEPARATION, 0.0, 0.0)
    force = (0.0, 0.0, 0.0)
    growth = 0.0
    for step in range(1, last_period * STEPS_PER_PERIOD + 1):
        force = (
            force[2],
            FORCING * math.sin(FREQUENCY * STEP * (step - 0.5)),
            FORCING * math.sin(FREQUENCY * STEP * step),
        )
        main = _runge_kutta(main, force, k1, k2)
        companion = _runge_kutta(companion, force, k1, k2)
        if step % STEPS_PER_RESCALING == 0:
            dx, dv, dz = companion[0] - main[0], companion[1] - main[1], companion[2] - main[2]
            ratio = math.sqrt(dx * dx + dv * dv + dz * dz) / SEPARATION
            if not 0 < ratio < math.inf:
                return math.nan
            if step > first_period * STEPS_PER_PERIOD:
                growth += math.log(ratio)
            companion = (main[0] + dx / ratio, main[1] + dv / ratio, main[2] + dz / ratio)
    return growth / ((last_period - first_period) * PERIOD)


def lyapunov_exponent(X: Tensor, *, double_well: bool = False) -> Tensor:
    """λ in 1/s for each row (K1, K2)."""
    sign, window = (-1, (30, 110)) if double_well else (1, (10, 20))
    values: NDArray[np.float64] = np.array(
        [_exponent(k1, sign * k2, *window) for k1, k2 in X.tolist()], dtype=float
    )
    if not np.isfinite(values).all():
        point = X[int(np.isfinite(values).argmin())].tolist()
        raise FloatingPointError(f"the integration diverged at (K1, K2) = {point}")
    return torch.as_tensor(values, device=X.device)
