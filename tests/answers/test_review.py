"""The answers for a design review, from fitted models and through `Study`."""

import numpy as np
import pytest
import torch
from exact import normals
from support import SQUARE, rand, run

from torchmivor import Study


@pytest.fixture(scope="module")
def two_sided():
    """Fails where 0.6 x1 + 0.8 x2 is above 2.5 or below -3. x3 is idle."""
    study = Study(normals(3), region="not -3 < y < 2.5", n_candidates=1000, device="cpu")
    run(study, lambda x: 0.6 * x[0] + 0.8 * x[1], tolerance=0.05, budget=50)
    return study


def test_each_side_has_its_design_point_and_both_drive_the_same_inputs(two_sided):
    expected = np.outer([2.5, -3], [0.6, 0.8, 0])
    assert two_sided.design_points().numpy() == pytest.approx(expected, abs=0.05)
    assert two_sided.importance() == pytest.approx({"x1": 0.36, "x2": 0.64, "x3": 0}, abs=0.03)


def test_the_confident_set_is_right_and_covers_most_of_class_1(two_sided):
    X = 8 * rand(20_000, 3) - 4
    y, density = 0.6 * X[:, 0] + 0.8 * X[:, 1], (-X.square().sum(1) / 2).exp()
    truth, sure = (y <= -3) | (y >= 2.5), two_sided.classify(X, confidence=0.95)
    assert truth[sure].all()
    assert density[sure].sum() > 0.8 * density[truth].sum()


def test_nothing_is_sure_where_failing_runs_hide_the_class():
    study, X = Study(SQUARE, limit=0.5, device="cpu"), rand(60, 2)
    study.tell(X, torch.where(X[:, 0] < 0.5, X[:, 1], torch.nan))
    assert study.classify([[0.1, 0.9], [0.9, 0.9]], confidence=0.9).tolist() == [True, False]


def test_a_yield_has_a_point_for_each_limit_as_its_rejects_have():
    X = 8 * rand(30, 2) - 4
    outputs = {"f": 0.98 * X[:, 0] + 0.199 * X[:, 1], "g": 0.98 * X[:, 0] - 0.199 * X[:, 1]}
    for region in ("f < 3 and g < 3.01", "f >= 3 or g >= 3.01"):
        study = Study(normals(2), region=region, device="cpu")
        study.tell(X, outputs)
        expected = np.array([[2.94, 0.597], [2.95, -0.599]])
        assert study.design_points().numpy() == pytest.approx(expected, abs=0.05)
