"""Parameters of several inputs side by side, so that one tensor operation serves them all."""

import dataclasses
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchmivor._support.devices import upload


@dataclass(frozen=True, eq=False)
class Batch:
    """Each tensor field has one row for each of k inputs. Methods take and give `n x k` values."""

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def kind(self) -> Hashable:
        """Batches of one kind can be joined."""
        return type(self).__name__, tuple(
            x.kind() if isinstance(x, Batch) else x.shape[1:] if torch.is_tensor(x) else x
            for x in self._fields().values()
        )

    def joined(self, others: Sequence[Self]) -> Self:
        changes: dict[str, Any] = {}
        for name, own in self._fields().items():
            theirs = [getattr(other, name) for other in others]
            if isinstance(own, Batch):
                changes[name] = own.joined(theirs)
            elif torch.is_tensor(own):
                changes[name] = torch.cat([own, *theirs])
        return dataclasses.replace(self, **changes)

    def like(self, values: Tensor) -> Self:
        """The batch on the device of `values`, and in their precision."""
        changes: dict[str, Any] = {}
        for name, own in self._fields().items():
            if isinstance(own, Batch):
                changes[name] = own.like(values)
            elif torch.is_tensor(own):
                dtype = values.dtype if own.is_floating_point() else own.dtype
                changes[name] = upload(own, values.device, dtype)
        return dataclasses.replace(self, **changes)


def row(value: ArrayLike, dtype: type = np.float64) -> Tensor:
    """One input's value of a field."""
    return torch.from_numpy(np.array([value], dtype=dtype))


def padded(values: ArrayLike, length: int, filler: float) -> Tensor:
    """One input's table, filled up to the power of two above `length` so that it can be joined."""
    table = np.asarray(values, dtype=np.float64)
    return row(np.append(table, np.full(2 ** length.bit_length() - len(table), filler)))


def search(tables: Tensor, values: Tensor) -> Tensor:
    """How many entries of its input's sorted table are at or below each value."""
    return torch.searchsorted(tables, values.detach().T.contiguous(), right=True).T


def take(tables: Tensor, places: Tensor) -> Tensor:
    """The entry at each place, from its input's table."""
    return tables.gather(1, places.T).T
