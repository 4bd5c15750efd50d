"""The set that lies wholly in class 1 with a given probability."""

import numpy as np
import torch
from scipy.special import ndtri

from torchmivor._answers.sampling import Sample
from torchmivor._support.checks import finite_number
from torchmivor._surrogate import Belief

# Joint paths cost the cube of the number of points; the error's field is smooth enough for these.
_POINTS, _PATHS = 1500, 2000
# The set's edge falls among these scores; beyond them the model is not wrong.
_EDGE = (1.0, 6.0)
# A quantile needs this many paths beyond it.
_LEAST_TAIL = 10


def checked_confidence(confidence: float) -> float:
    if not 0 < (number := finite_number("confidence", confidence)) < 1:
        raise ValueError(
            f"confidence is a probability between 0 and 1, such as 0.95; got {confidence!r}"
        )
    return number


def confident_score(
    belief: Belief, sample: Sample, confidence: float, rng: np.random.Generator
) -> float:
    """The score s for which all of {margin / deviation >= s} is in class 1, with `confidence`.

    The set holds a wrong point only if the model overrates the margin by s deviations somewhere
    near its edge. So s is a quantile of the largest such error, over joint paths. The points are
    not weighted: the statement holds in the tails as it does in the bulk.
    """
    confidence = checked_confidence(confidence)
    pointwise = max(float(ndtri(confidence)), 0.0)
    # Bonferroni's bound, which holds however the errors depend on each other.
    bound = max(float(-ndtri((1 - confidence) / len(sample.U))), pointwise)
    if (1 - confidence) * _PATHS < _LEAST_TAIL:
        return bound
    margin, deviation = belief.predict(sample.U)
    score = (margin / deviation).double().cpu().numpy()
    (inside,) = np.nonzero(np.isfinite(score) & (score >= 0))
    if not len(inside):
        return bound
    inside = rng.permutation(inside)
    off_edge = np.abs(score[inside] - score[inside].clip(*_EDGE))
    chosen = torch.from_numpy(inside[off_edge.argsort(kind="stable")[:_POINTS]]).to(margin.device)
    errors = (margin[chosen] - belief.paths(sample.U[chosen], _PATHS, rng)) / deviation[chosen]
    largest = errors.amax(1).double().cpu().numpy()
    return float(np.clip(np.quantile(largest, confidence, method="higher"), pointwise, bound))
