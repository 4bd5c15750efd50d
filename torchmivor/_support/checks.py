"""Argument checks shared by every layer. Each error names the argument and what would work."""

import math
import operator
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any


def whole_number(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """`value` as an int. Floats such as 1e6 are accepted; booleans are not."""
    try:
        whole = isinstance(value, float) and value.is_integer()
        number = int(value) if whole else operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}")
    if most is not None and number > most:
        raise ValueError(f"{name} must be at most {most:,}; got {number:,}")
    return number


def finite_number(name: str, value: Any) -> float:
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, RuntimeError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{name} must be a finite number; got {value!r}")
    return number


def positive_number(name: str, value: Any) -> float:
    number = finite_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be above 0; got {value!r}")
    return number


def unknown(kind: str, given: object, known: Iterable[str]) -> ValueError:
    """The error for a name that is not in `known`, with the closest one if there is one."""
    names = list(known)
    close = get_close_matches(str(given).lower(), names, n=1)
    hint = f"did you mean {close[0]!r}? " if close else ""
    return ValueError(f"unknown {kind} {given!r}; {hint}choose from {', '.join(names)}")
