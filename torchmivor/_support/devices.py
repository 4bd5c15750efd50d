"""Which device to use, how much fits on it, and how work is cut into blocks that do."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psutil
import torch
from torch import Tensor

HOST = torch.device("cpu")
# A CPU block should stay in cache; a GPU block must be large enough to fill the card.
# Both are far below the 2³¹ pairs at which CUDA's exact `cdist` fails.
_CPU_BLOCK, _GPU_BLOCK = 2**18, 2**25
_SHRINK = 4  # a block that did not fit is cut by this, so that few attempts are wasted
_NEVER_REFUSED = 2**26
_USABLE = 0.85  # of the free memory; the rest is for the working arrays of a step
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
# cuBLAS, cuSOLVER and the CPU's allocator raise a plain RuntimeError.
_OUT_OF_MEMORY_WORDS = ("out of memory", "ALLOC_FAILED", "can't allocate memory")


class DeviceMemoryError(MemoryError):
    """The work does not fit. Unlike torch's own error, no handler of failed fits catches it."""


def resolve_device(device: str | torch.device | None) -> torch.device:
    """The device that the user names, which must work; by default CUDA if it works, or the CPU."""
    if device is None and not torch.cuda.is_available():
        return HOST
    try:
        return _tried(torch.device("cuda" if device is None else device))
    except Exception as error:  # a broken driver or build raises errors of many classes
        cause = (str(error).strip() or repr(error)).splitlines()[0]
    if device is not None:
        raise ValueError(
            f"device {str(device)!r} is absent or lacks float64 ({cause}); use device='cpu'"
        )
    warnings.warn(
        f"CUDA is reported but does not work ({cause}), so the CPU is used; "
        "pass device='cpu' to silence this",
        stacklevel=3,
    )
    return HOST


def _tried(device: torch.device) -> torch.device:
    """The device with its index. A build that lacks the card's kernels still allocates on it."""
    if device.type in ("mps", "meta"):
        raise TypeError("it cannot compute in float64")
    ones = torch.ones(2, 2, dtype=torch.float64, device=device)
    if (ones @ ones).sum().item() != 8:
        raise RuntimeError("a matrix product came out wrong")
    return ones.device


def upload(values: Any, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """A tensor or array on `device`. Unlike a plain `to`, it does not wait for a GPU's queue."""
    tensor = (
        values if torch.is_tensor(values) else torch.as_tensor(values, dtype=dtype, device=HOST)
    )
    # CUDA stages unpinned memory before it returns, so the source is free to change.
    staged = tensor.device.type == "cpu" and device.type != "cpu" and not tensor.is_pinned()
    return tensor.to(device, dtype, non_blocking=staged)


def block_rows(width: int, device: torch.device) -> int:
    """How many rows of `width` numbers to process at a time."""
    elements = _CPU_BLOCK if device.type == "cpu" else _GPU_BLOCK
    return max(1, elements // max(1, width))


def _is_out_of_memory(error: RuntimeError) -> bool:
    named = any(words in str(error) for words in _OUT_OF_MEMORY_WORDS)
    return named or isinstance(error, torch.cuda.OutOfMemoryError)


@contextmanager
def clear_memory_errors(device: torch.device) -> Iterator[None]:
    """Turn running out of memory, in work that has no blocks, into a `DeviceMemoryError`."""
    try:
        yield
    except RuntimeError as error:
        if not _is_out_of_memory(error):
            raise
        elsewhere = "" if device.type == "cpu" else ", or pass device='cpu'"
        raise DeviceMemoryError(
            f"{device} ran out of memory; free some, or use fewer candidates (n_candidates) "
            f"or points at a time{elsewhere}"
        ) from error


def each_block(work: Callable[[slice], object], n: int, rows: int, device: torch.device) -> None:
    """Call `work` on slices of up to `rows` that cover `range(n)`, in order.

    A slice that runs out of memory is done again in smaller ones, so `work` must bear repeating.
    """
    start = 0
    with clear_memory_errors(device):
        while start < n:
            stop = min(n, start + rows)
            try:
                work(slice(start, stop))
                start = stop
            except RuntimeError as error:
                if stop - start == 1 or not _is_out_of_memory(error):
                    raise
                rows = max(1, (stop - start) // _SHRINK)


def map_blocks(function: Callable[..., Any], *tensors: Tensor, width: int) -> Any:
    """`function(*tensors)`, computed on blocks of rows, each of which needs `width` numbers.

    The function returns a tensor, or a tuple of them, with a row for each row that it is given.
    """
    n, device = len(tensors[0]), tensors[0].device
    if not n:
        return function(*tensors)
    whole: Any = None

    def work(rows: slice) -> None:
        nonlocal whole
        if rows.stop - rows.start == n:
            whole = function(*tensors)
            return
        found = function(*(tensor[rows] for tensor in tensors))
        if whole is None:
            room = tuple(part.new_empty(n, *part.shape[1:]) for part in _as_tuple(found))
            whole = room[0] if torch.is_tensor(found) else room
        for target, part in zip(_as_tuple(whole), _as_tuple(found), strict=True):
            target[rows] = part

    each_block(work, n, block_rows(width, device), device)
    return whole


def _as_tuple(found: Any) -> tuple[Tensor, ...]:
    return (found,) if torch.is_tensor(found) else tuple(found)


def free_memory(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    available = int(psutil.virtual_memory().available)
    try:
        return min(available, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return available


def require_memory(
    name: str,
    count: int,
    bytes_each: int,
    device: torch.device,
    *,
    power: int = 1,
    besides: int = 0,
) -> None:
    """Refuse `count` items, which grow as `count ** power`, if they and `besides` would not fit."""
    needed = count * bytes_each
    if needed + besides <= _NEVER_REFUSED:
        return
    usable = _USABLE * free_memory(device)
    if needed + besides > usable:
        fits = int(count * (max(0, usable - besides) / max(1, needed)) ** (1 / power))
        advice = f"about {fits:,} would fit" if fits else "free some memory"
        rest = f", and an estimate {besides / 1e9:.1f} GB," if besides else ""
        raise ValueError(
            f"{count:,} {name} need {needed / 1e9:,.1f} GB{rest} on {device}, which has "
            f"{usable / 1e9:.1f} GB to spare; {advice}"
        )
