"""The answers of a study, through its public methods, on a flat boundary with a closed form."""

import pytest
import torch
from scipy import stats
from support import rand

from torchmivor import Study


@pytest.fixture(scope="module")
def study():
    """Class 1 is 0.6 a + 0.8 b >= 2 for standard normals, beside a constant."""
    inputs = {"a": stats.norm(), "span": 4.0, "b": stats.norm()}
    study = Study(inputs, region="load >= span / 2", device="cpu")
    a, b = (8 * rand(16, 2) - 4).T
    study.tell({"a": a, "span": [4.0] * 16, "b": b, "load": 0.6 * a + 0.8 * b})
    return study


def test_design_points_and_importance(study):
    assert study.design_points().tolist() == [pytest.approx([1.2, 4.0, 1.6], abs=0.05)]
    assert study.importance() == pytest.approx({"a": 0.36, "span": 0, "b": 0.64}, abs=0.03)


def test_a_sure_set_is_inside_class_1_and_the_same_for_any_points(study):
    X = 6 * rand(2000, 3, seed=1) - 3
    X[:, 1] = 4.0
    margin = 0.6 * X[:, 0] + 0.8 * X[:, 2] - 2
    sure = study.classify(X, confidence=0.95)
    assert margin[sure].min() >= 0
    assert sure[margin > 0.1].all()
    assert torch.equal(study.classify(X[:50], confidence=0.95), sure[:50])
    with pytest.raises(ValueError, match="confidence"):
        study.classify(X, confidence=95)
