"""Numba, where the `fast` extra has installed it."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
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


def on_threads(kernel: Callable[..., None], arrays: Sequence[Any], *fixed: Any) -> None:
    """Call `kernel(*rows, *fixed)` on shares of the arrays' rows, on as many threads as torch."""
    import numpy as np
    import torch

    threads = torch.get_num_threads()
    # More shares than threads, so that a thread that is held up does not hold up the rest.
    shares = zip(*(np.array_split(array, 4 * threads) for array in arrays), strict=True)
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda rows: kernel(*rows, *fixed), shares))
