"""The parts of the domain that no run has been near, of which a model can know nothing."""

import torch
from torch import Tensor

from torchmivor._answers.survey import Survey
from torchmivor._domain.space import Space


def has_new_name(space: Space, U: Tensor, runs: Tensor) -> Tensor:
    """Which unit points have a name of a `Choice` that none of the runs has."""
    axes = sorted(set(range(space.d)) - set(space.numeric_axes))
    return ((U[:, axes] > 0.5) & ~(runs[:, axes] > 0.5).any(0)).any(1)


def unexplored_shares(survey: Survey, directions: Tensor) -> tuple[float, float]:
    """The shares of class 1 and of class 2 in a large half-space with no run, or at a new name."""
    belief, space = survey.belief, survey.space
    if not len(belief.U):
        return 1.0, 1.0
    (U, _, weights), plain = survey.glance.sample, survey.glance.scores.plain
    runs, Z = belief.evidence.Z[belief.classed], space.normal_from_unit(U)
    by_class = torch.stack([weights * (plain >= 0), weights * (plain < 0)], 1)
    new = has_new_name(space, U, belief.evidence.U)

    def beyond(directions: Tensor) -> Tensor:
        reach = (directions @ runs.T).amax(1, keepdim=True)
        return ((directions @ Z.T > reach + 1e-6) | new).double() @ by_class

    # Runs from a narrower domain leave out one end of an input, or the side opposite their centre.
    axes = torch.diag(torch.ones_like(runs[0]))
    away = torch.nn.functional.normalize(-runs.mean(0, keepdim=True))
    cut_off = beyond(torch.cat([axes, -axes, away])).amax(0)
    # A few random directions are always left over, so the largest of all would never shrink.
    class_1, class_2 = beyond(directions).quantile(0.9, dim=0).maximum(cut_off).tolist()
    return class_1, class_2
