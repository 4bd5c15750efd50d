"""One call of a simulator, reduced to plain data that can cross between processes."""

import math
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

_LONGEST_REASON = 1000


class RunFailed(Exception):
    """A failure that is fully explained by its message, with no traceback worth showing."""


@dataclass(frozen=True)
class Outcome:
    y: float = math.nan
    reason: str | None = None
    traceback: str = ""

    @classmethod
    def of_error(cls, error: BaseException) -> "Outcome":
        if isinstance(error, RunFailed):
            return cls(reason=str(error)[:_LONGEST_REASON])
        reason = "".join(traceback.format_exception_only(error)).strip()
        return cls(math.nan, reason[:_LONGEST_REASON], "".join(traceback.format_exception(error)))


def evaluate(simulator: Callable[[Any], Any], inputs: Any, count: int) -> list[Outcome]:
    """Call the simulator once, expecting `count` outputs. Only an interrupt escapes."""
    try:
        returned = simulator(inputs)
        values = returned.detach().cpu().tolist() if hasattr(returned, "detach") else returned
        flat = np.asarray(values, dtype=object).reshape(-1)
        if len(flat) != count:
            raise RunFailed(f"the simulator returned {len(flat)} values, not {count}: {returned!r}")
    except (Exception, SystemExit) as error:
        return [Outcome.of_error(error)] * count
    return [_outcome(value) for value in flat]


def _outcome(value: Any) -> Outcome:
    try:
        y = math.nan if np.iscomplexobj(value) else float(value)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        y = math.nan
    if math.isfinite(y):
        return Outcome(y)
    return Outcome(reason=f"the simulator returned {value!r}"[:_LONGEST_REASON])
