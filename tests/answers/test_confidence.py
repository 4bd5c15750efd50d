import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats

from torchmivor._answers.confidence import confident_score

LINE = torch.linspace(0, 1, 600, dtype=torch.float64)[:, None]
SAMPLE = SimpleNamespace(U=LINE)


def belief_with_patches(count):
    """Scores from -1 to 7 in each of `count` patches, whose errors are independent."""

    def predict(U):
        return 0.1 * (8 * (U[:, 0] * count % 1) - 1), torch.full_like(U[:, 0], 0.1)

    def paths(U, n, rng):
        errors = torch.from_numpy(rng.standard_normal((n, count)))
        return predict(U)[0] + 0.1 * errors[:, (U[:, 0] * count).long().clamp_max(count - 1)]

    return SimpleNamespace(predict=predict, paths=paths)


def score(patches, confidence):
    rng = np.random.default_rng(0)
    return confident_score(belief_with_patches(patches), SAMPLE, confidence, rng)


@pytest.mark.parametrize("patches", [1, 4, 30])
@pytest.mark.parametrize("confidence", [0.8, 0.95])
def test_the_statement_is_joint(patches, confidence):
    expected = stats.norm.ppf(confidence ** (1 / patches))
    assert score(patches, confidence) == pytest.approx(expected, abs=0.1)


def test_more_confidence_gives_a_smaller_set_inside_class_1():
    scores = [score(4, confidence) for confidence in (0.01, 0.5, 0.9, 0.99, 0.999, 1 - 1e-9)]
    assert scores == sorted(set(scores))
    assert scores[0] >= 0
    assert scores[-1] > stats.norm.isf(1e-9 / 4)


@pytest.mark.parametrize("confidence", [0, 1, 95, -0.5, math.nan, True, "0.95"])
def test_a_confidence_must_be_a_probability(confidence):
    with pytest.raises(ValueError, match="confidence"):
        score(1, confidence)
