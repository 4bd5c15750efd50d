"""When a study has answered its question."""

from dataclasses import dataclass
from typing import Literal

from torchmivor._support.checks import positive_number

Progress = Literal["working", "tolerance"]


@dataclass(frozen=True)
class Goal:
    """What `Study.run` was asked to reach, besides its budget."""

    tolerance: float | None = None

    def __post_init__(self) -> None:
        if self.tolerance is not None and positive_number("tolerance", self.tolerance) >= 1:
            raise ValueError(
                f"tolerance is a share below 1, such as 0.05 for 5 %; got {self.tolerance}"
            )
