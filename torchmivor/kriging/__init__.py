"""Ordinary kriging: kernels, algebra, the hyperparameter search and the BoTorch model."""

from torchmivor.kriging._model import OrdinaryKriging

__all__ = ["OrdinaryKriging"]
