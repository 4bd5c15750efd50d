"""The public class."""

from torchmivor._study.study import Study

__all__ = ["Study"]
