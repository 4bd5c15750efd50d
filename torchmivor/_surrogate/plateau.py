"""Outputs that sit exactly on the limit over a whole region, as clipped values and labels do."""

from collections.abc import Sequence

import numpy as np


def limit_off_plateau(
    outputs: Sequence[float | None], chosen: Sequence[bool], limit: float, sign: float
) -> float:
    """The limit for the model: the user's, or halfway from a plateau at it to class 2.

    The model would ripple around a plateau, and put half of it in class 2. A regular design can
    also hit the limit by chance, so ties count only if a strategy has `chosen` one of them, or
    if they are all that there is of class 1. No run changes its class.
    """
    margins = sign * (np.array(outputs, dtype=float) - limit)
    ties = margins == 0
    if ties.sum() < 2 or ties.all() or (margins.max() > 0 and not ties[list(chosen)].any()):
        return limit
    others = margins[margins < 0] if margins.min() < 0 else margins[~ties]
    return limit - sign * float(np.abs(others).min()) / 2
