"""Ordinary kriging: kernels, algebra, the hyperparameter search and the BoTorch model."""

from torchmivor.kriging import _paths  # noqa: F401  (it registers itself with BoTorch)
from torchmivor.kriging._algebra import Solution as Solution
from torchmivor.kriging._algebra import cholesky_with_nugget as cholesky_with_nugget
from torchmivor.kriging._algebra import smallest_nugget as smallest_nugget
from torchmivor.kriging._algebra import whiten as whiten
from torchmivor.kriging._bulk import COMPILED_VARIANCE_UP_TO as COMPILED_VARIANCE_UP_TO
from torchmivor.kriging._bulk import compiled_predictor as compiled_predictor
from torchmivor.kriging._data import average_repeats as average_repeats
from torchmivor.kriging._data import check_columns as check_columns
from torchmivor.kriging._data import check_observations as check_observations
from torchmivor.kriging._data import distinct_rows as distinct_rows
from torchmivor.kriging._data import warn_of_conflict as warn_of_conflict
from torchmivor.kriging._fit import PATIENT as PATIENT
from torchmivor.kriging._fit import QUICK as QUICK
from torchmivor.kriging._fit import THOROUGH as THOROUGH
from torchmivor.kriging._fit import Objective as Objective
from torchmivor.kriging._fit import SearchError as SearchError
from torchmivor.kriging._fit import polish as polish
from torchmivor.kriging._fit import swarm as swarm
from torchmivor.kriging._kernels import KERNELS as KERNELS
from torchmivor.kriging._kernels import PAPER_KERNEL as PAPER_KERNEL
from torchmivor.kriging._kernels import Correlation as Correlation
from torchmivor.kriging._kernels import Mixture as Mixture
from torchmivor.kriging._kernels import WithTrend as WithTrend
from torchmivor.kriging._kernels import squared_distances as squared_distances
from torchmivor.kriging._list import KrigingList as KrigingList
from torchmivor.kriging._model import OrdinaryKriging
from torchmivor.kriging._modules import AnyScaleNormal as AnyScaleNormal
from torchmivor.kriging._modules import unfloored_variance as unfloored_variance

# Names imported `as` themselves are for the rest of the package; only this one is public.
__all__ = ["OrdinaryKriging"]
