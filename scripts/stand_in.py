"""A stand-in for a CUDA device, which computes on the CPU and counts what a GPU would be asked.

Within `with StandIn() as device:`, tensors can be sent to "cuda". They stay in the host's memory
with a mark on their storage, and behave as CUDA's do: they do not mix with the host's, and NumPy
cannot read them. It says nothing about a GPU's speed or rounding.
"""

import sys
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

TINY = 1000
CUDA = torch.device("cuda", 0)

# Operations whose result, or its size, the host must know before it goes on.
WAITS = {
    "_local_scalar_dense", "equal", "allclose", "nonzero", "bincount", "masked_select", "_unique2",
    "unique_dim", "unique_consecutive", "repeat_interleave", "_linalg_check_errors", "_linalg_eigh",
    "_linalg_svd",
}  # fmt: skip
# Their work is the size of the index, however large the table.
GATHERS = {"index", "index_select", "gather", "take"}
SCATTERS = {"index_put_", "index_copy_", "index_add_", "index_fill_", "scatter_"}
NO_KERNEL = {"empty", "empty_like", "new_empty", "empty_strided", "_unsafe_view", "set_"}
FROM_DATA = {"tensor", "as_tensor", "asarray", "new_tensor"}
MAY_MIX = {
    "copy_",
    "__getitem__",
    "__setitem__",
    "_has_compatible_shallow_copy_type",
    "__set__",
    "__deepcopy__",
}


def on_device(value: Any) -> bool:
    if not isinstance(value, Tensor):
        return False
    with torch._C.DisableTorchFunction():
        return hasattr(value.untyped_storage(), "on_stand_in")


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def _marked(result: Any) -> Any:
    with torch._C.DisableTorchFunction():
        for tensor in _tensors(result):
            tensor.untyped_storage().on_stand_in = True
    return result


def _caller() -> str:
    """The innermost line of the package that is running."""
    frame: Any = sys._getframe()
    while frame and (
        "torchmivor" not in frame.f_globals.get("__name__", "")
        or frame.f_globals["__name__"].endswith("devices")
    ):
        frame = frame.f_back
    return f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno}" if frame else "elsewhere"


class StandIn:
    """`waits` and `tiny` count by the line that caused them; `operations` counts all by name.

    A result of more than `largest_tensor` bytes raises torch's error for a full device.
    """

    def __init__(self, largest_tensor: float = float("inf")) -> None:
        self.largest_tensor, self.paused = largest_tensor, False
        self.reset()

    def reset(self) -> None:
        self.waits: Counter[str] = Counter()
        self.tiny: Counter[str] = Counter()
        self.operations: Counter[str] = Counter()

    def __enter__(self) -> Self:
        answers = {
            "is_available": True,
            "synchronize": None,
            "mem_get_info": (2**34, 2**34),
            "memory_reserved": 0,
            "memory_allocated": 0,
            "max_memory_allocated": 0,
            "reset_peak_memory_stats": None,
            "get_device_name": "a stand-in device",
        }
        self._stack = ExitStack()
        for name, answer in answers.items():
            self._stack.enter_context(patch.object(torch.cuda, name, return_value=answer))
        self._stack.enter_context(_Kernels(self))
        self._stack.enter_context(_Placement(self))
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def wait(self) -> None:
        self.waits[_caller()] += 1

    def launch(self, name: str, size: int) -> None:
        self.operations[name] += 1
        if size < TINY:
            self.tiny[_caller()] += 1

    def allocate(self, result: Any) -> Any:
        if any(tensor.nbytes > self.largest_tensor for tensor in _tensors(result)):
            raise torch.cuda.OutOfMemoryError("CUDA out of memory.")
        return _marked(result)

    def transfer(self, source: Tensor, up: bool, non_blocking: bool = False) -> Tensor:
        """A copy either way is an operation, and a wait unless it is an upload told not to."""
        self.paused = True
        try:
            copy = source.clone()
        finally:
            self.paused = False
        self.launch("transfer", copy.numel())
        if not (up and non_blocking):
            self.wait()
        return self.allocate(copy) if up else copy


class _Kernels(TorchDispatchMode):
    """Sees the operations that torch's functions come down to."""

    def __init__(self, device: StandIn) -> None:
        super().__init__()
        self.device = device

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = op(*args, **(kwargs or {})), op.overloadpacket.__name__
        inputs = _tensors((args, kwargs))
        if self.device.paused or op.is_view or not any(map(on_device, inputs)):
            return result
        indices = _tensors(args[1]) if name in ("index", "index_put_") else []
        crosses = name == "copy_" and args[1].dim() and on_device(args[0]) != on_device(args[1])
        crosses = crosses or any(not on_device(index) for index in indices)
        if crosses or name in WAITS or any(index.dtype == torch.bool for index in indices):
            self.device.wait()
        touched = inputs + _tensors(result)
        if name in GATHERS:
            touched = touched[1:]
        elif name in SCATTERS:
            touched = inputs[1:]
        if name not in NO_KERNEL:
            self.device.launch(name, max(tensor.numel() for tensor in touched))
        return result if op._schema.is_mutable else self.device.allocate(result)


class _Placement(TorchFunctionMode):
    """Sees the calls as they are written, and so their `device` arguments."""

    def __init__(self, device: StandIn) -> None:
        super().__init__()
        self.device = device

    def __torch_function__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = dict(kwargs or {}), op.__name__
        inputs = _tensors((args, kwargs))
        there = any(map(on_device, inputs))
        if name in ("to", "cpu", "cuda"):
            return self._move(name, args[0], args[1:], kwargs)
        if there and name == "_parse_to":  # as from `module.to(tensor)`
            return CUDA, *op(*args, **kwargs)[1:]
        if there and name == "__get__":
            answers = {"device": CUDA, "is_cuda": True, "is_cpu": False}
            return answers[key] if (key := op.__self__.__name__) in answers else op(*args)
        if there and name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        if there and name == "tolist":
            self.device.wait()
        if there and name not in MAY_MIX and any(t.dim() and not on_device(t) for t in inputs):
            raise RuntimeError(f"{name}: expected all tensors to be on the same device")
        if name in ("__getitem__", "__setitem__") and there and not on_device(args[0]):
            raise RuntimeError(f"{name}: a tensor on the host cannot be indexed from the device")
        named = None if name == "_parse_to" else kwargs.get("device")
        if named is None and not (there and name == "new_tensor"):
            result = op(*args, **kwargs)
            return _marked(result) if there and name == "__deepcopy__" else result
        wanted = named is None or torch.device(named).type == "cuda"
        if wanted:
            kwargs["device"] = "cpu"
        result = op(*args, **kwargs)
        if name in FROM_DATA:
            return result if on_device(result) == wanted else self.device.transfer(result, wanted)
        if wanted and not on_device(result):
            if name not in NO_KERNEL:
                self.device.launch(name, result.numel())
            return self.device.allocate(result)
        if not wanted and on_device(result):  # as from `zeros_like(x, device="cpu")`
            del result.untyped_storage().on_stand_in
        return result

    def _move(self, name: str, tensor: Tensor, args: Any, kwargs: dict[str, Any]) -> Tensor:
        copy, there = kwargs.pop("copy", False), on_device(tensor)
        wanted, dtype, non_blocking = name == "cuda", None, kwargs.get("non_blocking", False)
        if name == "to":
            target, dtype, non_blocking, _ = torch._C._nn._parse_to(*args, **kwargs)
            wanted = there if target is None else target.type == "cuda"
            if args and isinstance(args[0], Tensor):
                wanted = on_device(args[0])
        tensor = tensor.to(dtype or tensor.dtype, copy=copy)
        return tensor if wanted == there else self.device.transfer(tensor, wanted, non_blocking)
