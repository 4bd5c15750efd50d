"""Prediction at many points, in bounded memory and without gradients."""

import torch
from torch import Tensor

from torchmivor._support import compiler
from torchmivor._support.devices import block_rows, each_block
from torchmivor.kriging._algebra import Solution
from torchmivor.kriging._kernels import Correlation, ProductMatern32

# Below this many pairs, loading the compiled kernel costs more than it saves.
_COMPILED_FROM_PAIRS = 2**23
# With more samples the inverse factor leaves the cache, and a matrix product is as fast.
_COMPILED_UP_TO_SAMPLES = 1024
_LEAST_ROWS = 256  # a matrix product is slow on fewer


def bulk_moments(
    kernel: Correlation,
    solution: Solution,
    scaled_inputs: Tensor,
    lengthscale: Tensor,
    X: Tensor,
    quantities: int,
) -> Tensor:
    """`quantities x q`: the mean at `q x d` points and, if two are asked, the variance over σ²."""
    n = len(scaled_inputs)
    if (
        compiler.AVAILABLE
        and isinstance(kernel, ProductMatern32)
        and X.device.type == "cpu"
        and scaled_inputs.dtype == torch.float64
        and X.dtype in (torch.float32, torch.float64)
        and n <= _COMPILED_UP_TO_SAMPLES
        and n * len(X) >= _COMPILED_FROM_PAIRS
    ):
        from torchmivor.kriging._compiled import product_matern_moments

        return product_matern_moments(solution, scaled_inputs, lengthscale, X, quantities)
    moments = X.new_empty(quantities, len(X), dtype=scaled_inputs.dtype)

    def fill(rows: slice) -> None:
        r = kernel.bulk(X[rows] / lengthscale, scaled_inputs)
        moments[0, rows] = solution.mean_at(r)
        if quantities == 2:
            moments[1, rows] = solution.variance_at(r)

    each_block(fill, len(X), max(_LEAST_ROWS, block_rows(n, X.device)), X.device)
    return moments
