"""Prediction at many points, in bounded memory and without gradients."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchmivor._support import compiler
from torchmivor._support.devices import block_rows, each_block
from torchmivor.kriging._algebra import Solution
from torchmivor.kriging._kernels import Correlation, Mixture, ProductMatern32, Radial

if TYPE_CHECKING:
    from torchmivor.kriging._compiled import Predictor

# For one call on fewer pairs, loading the compiled kernel costs more than it saves.
_COMPILED_FROM_PAIRS = 2**23
COMPILED_VARIANCE_UP_TO = 1024  # samples; a larger factor leaves the cache, and BLAS is as fast
_LEAST_ROWS = 256  # a matrix product is slow on fewer


def compiled_predictor(
    kernel: Correlation, sites: Tensor, width: int, solution: Solution
) -> "Predictor | None":
    """The fast way to predict, if Numba is installed and the system is float64 on the CPU."""
    known = isinstance(kernel, Mixture | ProductMatern32 | Radial)
    if not (compiler.AVAILABLE and known and sites.is_cpu and sites.dtype == torch.float64):
        return None
    from torchmivor.kriging._compiled import Predictor

    return Predictor(kernel, sites, width, solution)


def bulk_moments(
    kernel: Correlation,
    solution: Solution,
    scaled_inputs: Tensor,
    lengthscale: Tensor,
    X: Tensor,
    quantities: int,
) -> Tensor:
    """`quantities x q`: the mean at `q x d` points and, if two are asked, the variance over σ²."""
    (n, d), predictor = scaled_inputs.shape, None
    if n * len(X) >= _COMPILED_FROM_PAIRS and n <= COMPILED_VARIANCE_UP_TO:
        predictor = compiled_predictor(kernel, scaled_inputs, d, solution)
    moments = X.new_empty(quantities, len(X), dtype=scaled_inputs.dtype)

    def fill(rows: slice) -> None:
        scaled = X[rows] / lengthscale
        if predictor is None:
            r = kernel.bulk(scaled, scaled_inputs)
            moments[0, rows] = solution.mean_at(r)
            if quantities == 2:
                moments[1, rows] = solution.variance_at(r)
            return
        mean, *rest = predictor.sums(scaled, variance=quantities == 2)
        moments[0, rows] = mean + solution.trend[0]
        if rest:
            moments[1, rows] = solution.variance_from(*rest)

    rows = block_rows(n if predictor is None else d, X.device)
    each_block(fill, len(X), max(_LEAST_ROWS, rows), X.device)
    return moments
