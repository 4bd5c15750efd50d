"""Numba, where the `fast` extra has installed it."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

AVAILABLE = find_spec("numba") is not None


def compiled(function: Function, **options: Any) -> Function:
    """Compile a scalar function on its first call; without Numba it stays plain Python."""
    if not AVAILABLE:
        return function
    import numba

    try:
        return cast(Function, numba.njit(nogil=True, cache=True, **options)(function))
    except RuntimeError:  # a read-only installation has nowhere to keep the cache
        return cast(Function, numba.njit(nogil=True, **options)(function))
