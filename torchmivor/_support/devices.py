"""Which device to use, how much fits on it, and how large a block of work should be."""

from pathlib import Path

import psutil
import torch

# A CPU block should stay in cache; a GPU block must be large enough to fill the card.
# Both are far below the 2³¹ pairs at which CUDA's exact `cdist` fails.
_CPU_BLOCK, _GPU_BLOCK = 2**18, 2**25
_NEVER_REFUSED = 2**26
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def resolve_device(device: str | torch.device | None) -> torch.device:
    """CUDA when present, unless the user names a device; it must compute in float64."""
    if device is None:
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        if torch.device(device).type in ("mps", "meta"):
            raise TypeError("it cannot compute in float64")
        return torch.zeros(1, dtype=torch.float64, device=device).device
    except (RuntimeError, TypeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(
            f"device {str(device)!r} is absent or lacks float64 ({cause}); use device='cpu'"
        ) from None


def block_rows(width: int, device: torch.device) -> int:
    """How many rows of `width` numbers to process at a time."""
    elements = _CPU_BLOCK if device.type == "cpu" else _GPU_BLOCK
    return max(1, elements // max(1, width))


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
    name: str, count: int, bytes_each: int, device: torch.device, *, power: int = 1
) -> None:
    """Refuse `count` items that would not fit. The total grows as `count ** power`."""
    needed = count * bytes_each
    if needed <= _NEVER_REFUSED:
        return
    usable = 0.8 * free_memory(device)
    if needed > usable:
        fits = int(count * (usable / needed) ** (1 / power))
        raise ValueError(
            f"{count:,} {name} need {needed / 1e9:,.1f} GB on {device}, which has "
            f"{usable / 1e9:.1f} GB to spare; about {fits:,} would fit"
        )
