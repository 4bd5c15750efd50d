import math

import numpy as np
import pytest
import torch
from botorch.test_functions import Branin
from support import rand

from torchmivor import problems, tplhd


def test_the_papers_twelve_class_1_counts():
    problem, counts = problems.get("drop-wave"), []
    for n in [*range(50, 551, 50), 10_000]:
        U = tplhd(n, 2)
        counts.append(int((problem(torch.stack([1 + U[:, 0], 2 * U[:, 1]], dim=1)) >= 0).sum()))
    assert counts == [9, 16, 22, 31, 35, 46, 51, 58, 65, 74, 82, 1475]


@pytest.mark.parametrize("d", [1, 2, 3, 5])
@pytest.mark.parametrize("n", [1, 2, 7, 27, 64, 125, 130])
def test_tplhd_is_a_latin_hypercube(n, d):
    levels = (tplhd(n, d) * n).sort(0).values
    np.testing.assert_allclose(levels.T, [range(1, n + 1)] * d)


def test_tplhd_refuses_what_it_cannot_build():
    with pytest.raises(ValueError, match="Sobol or Latin"):
        tplhd(100, 40)


@pytest.mark.parametrize(
    ("k1", "k2", "exponent", "tolerance"),
    [
        (0.55, 0.20, 0.01013, 2e-4),
        (0.70, 0.16, 0.00785, 2e-4),
        (0.85, 0.12, 0.00326, 2e-4),
        (1.00, 0.00, -0.01267, 2e-4),
        (0.75, 0.30, -0.01734, 2e-4),
        (0.55, 0.08, -0.04878, 2e-4),
        (0.50, 0.45, -0.05040, 3e-4),
        (0.90, 0.55, -0.1813, 2e-3),
    ],
)
def test_mass_on_belt_against_lsoda_with_tangent_equations(k1, k2, exponent, tolerance):
    assert problems.get("mass-on-belt")([k1, k2]) == pytest.approx(exponent, abs=tolerance)


def test_the_double_well_has_a_chaotic_band():
    chaotic, regular = problems.get("mass-on-belt-double-well")([[0.95, 0.23], [0.75, 0.15]])
    assert chaotic > 0
    assert regular == pytest.approx(-0.0966, abs=0.005)


def test_fatigue_spot_values():
    spots = torch.tensor(
        [
            [233, 50, 0.01867968],
            [233, 10000, 0.01867968],
            [300, 100, 0.02078226],
            [300, 5000, 0.01872003],
            [370, 50, 0.02761150],
            [370, 300, 0.02019190],
            [370, 1000, 0.01913058],
            [370, 10000, 0.01872067],
        ]
    )
    np.testing.assert_allclose(problems.get("fatigue")(spots[:, :2]), spots[:, 2], rtol=1e-5)


def test_branin_is_botorchs():
    X = 15 * rand(20, 2) - torch.tensor([5, 0])
    torch.testing.assert_close(problems.get("branin")(X), Branin()(X))


def test_michalewicz_has_six_regions_and_six_of_51_samples_in_them():
    problem = problems.get("michalewicz")
    assert np.diff((problem(np.linspace(-10, 0, 5000)) >= 0).numpy()).sum() == 12
    assert (problem(np.linspace(-10, 0, 51)) >= 0).sum() == 6


@pytest.mark.parametrize(
    ("name", "share"),
    [
        ("higdon", 0.3464),
        ("branin", 0.2536),
        ("hartmann6", 0.057),
        ("ellipsoid10", 0.05),
        ("ellipsoid20", 0.05),
        ("four-branch", 2.222795e-3),
        ("rastrigin", 7.298e-2),
        ("oscillator", 2.860e-2),
    ],
)
def test_class_1_shares(name, share):
    _, weights, in_class_1 = problems.get(name)._reference
    assert weights[in_class_1].sum() / weights.sum() == pytest.approx(share, rel=0.025)


def test_accuracy_counts_misses_and_false_alarms():
    problem = problems.get("drop-wave")
    assert problem.accuracy(lambda X: problem(X) >= 0) == (1, 1, 0)
    everything = problem.accuracy(lambda X: np.ones(len(X), dtype=bool))
    assert everything == pytest.approx((1, 0, 8525 / 1475))


def test_one_flat_point_gives_a_float():
    expected = math.sin(0.2 * math.pi) + 0.2 * math.sin(0.8 * math.pi) - 0.5
    assert problems.get("higdon")(np.array([1.0])) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("truss", 1.508e-3),
        ("damped-oscillator", 4.78e-3),
        ("rare-damped-oscillator", 3.78e-7),
        ("lognormal40", 1.98e-3),
        ("rare-four-branch", 7.120e-6),
        ("bowl", 4.2073e-3),
        ("bowl50", 4.2073e-3),
        ("turned-bowl50", 4.2073e-3),
    ],
)
def test_the_reliability_problems_have_their_known_probabilities(name, published):
    _, weights, fails = problems.get(name)._reference
    assert weights[fails].sum().item() == pytest.approx(published, rel=0.03)


def test_accuracy_takes_a_column_and_refuses_what_is_no_class():
    problem = problems.get("higdon")
    problem.accuracy(lambda X: X.zero_()[:, 0] > 0)  # must not reach the reference
    assert problem.accuracy(lambda X: problem(X)[:, None] >= 0) == (1, 1, 0)
    for classify in (problem, lambda X: problem(X)[:9] >= 0):
        with pytest.raises(ValueError, match="booleans"):
            problem.accuracy(classify)


def test_points_by_name():
    problem, point = problems.get("branin"), {"x2": 2.0, "x1": 1.0}
    assert problem(point) == problem([1.0, 2.0])
    for table in ([point], {"x1": [1.0], "x2": [2.0]}):
        assert problem(table).tolist() == [problem(point)]
