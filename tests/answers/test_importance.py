import numpy as np
import pytest
import torch
from exact import exact, four_branch, normals
from scipy import stats

from torchmivor._answers.importance import importance
from torchmivor._domain.inputs import Choice, Distribution, Integer


def shares(bounds, margin, **options):
    found = importance(*exact(bounds, margin, **options))
    assert list(found) == list(bounds)
    assert min(found.values()) >= 0
    assert sum(found.values()) == pytest.approx(1)
    return list(found.values())


@pytest.mark.parametrize(("d", "beta"), [(1, 2), (3, 0), (3, -3), (5, 4.5), (30, 3)])
def test_a_flat_boundary_gives_alpha_squared(d, beta):
    alpha = np.random.default_rng(d).standard_normal(d)
    alpha /= np.linalg.norm(alpha)
    found = shares(normals(d), lambda *x: (torch.stack(x, 1) @ torch.tensor(alpha) - beta).expm1())
    assert found == pytest.approx(alpha**2, abs=0.002)


def test_skewed_inputs_are_measured_in_normal_scores():
    bounds = {"load": stats.lognorm(0.4), "strength": stats.lognorm(0.3, scale=5), "span": 4.0}
    found = shares(bounds, lambda load, strength, span: load - strength)
    assert found == pytest.approx([0.64, 0.36, 0], abs=0.005)


def test_opposite_regions_do_not_cancel():
    found = shares(normals(3), lambda a, b, c: (0.6 * a + 0.8 * b).abs() - 3)
    assert found == pytest.approx([0.36, 0.64, 0], abs=0.002)
    assert shares(normals(2), four_branch) == pytest.approx([0.5, 0.5], abs=0.03)


def test_modes_count_by_their_density_whatever_their_units():
    density = stats.norm.pdf([2.5, 3])
    found = shares(normals(2), lambda a, b: torch.maximum(a - 2.5, 1e6 * (b - 3)))
    assert found == pytest.approx(density / density.sum(), abs=0.04)


def test_ranges():
    cube = {"a": (0, 1), "b": (0, 100), "idle": (0, 1)}
    found = shares(cube, lambda a, b, idle: a + b / 100 - 1.5)
    assert found == pytest.approx([0.5, 0.5, 0], abs=0.03)
    assert shares(cube, lambda a, b, idle: 0.1 - (a - 0.5).abs()) == [1, 0, 0]


def test_correlation_lends_an_idle_input_nothing_and_order_does_not_matter():
    correlation = {("x1", "x3"): 0.8, ("x1", "x2"): 0.3}
    found = shares(normals(3), lambda a, b, c: 2 * a + b - 7, correlation=correlation)
    assert found == pytest.approx([0.8, 0.2, 0], abs=0.002)
    reverse = dict(reversed(normals(3).items()))
    found = shares(reverse, lambda c, b, a: 2 * a + b - 7, correlation=correlation)
    assert found == pytest.approx([0, 0.2, 0.8], abs=0.002)


def test_a_choice_counts_like_a_distribution_of_its_spread():
    load = Distribution("normal", mean=0, std=1)
    found = shares(
        {"a": load, "b": Choice([-1, 1]), "idle": Integer(1, 9)}, lambda a, b, _: a + b - 3
    )
    assert found == pytest.approx([0.5, 0.5, 0], abs=0.02)
    fine = shares({"a": (0, 1), "n": Integer(1, 100)}, lambda a, n: a + n / 100 - 1.2)
    assert fine == pytest.approx([0.5, 0.5], abs=0.1)


def test_the_order_of_names_does_not_matter():
    def with_effects(*effects):
        bounds = {"a": stats.norm(), "wood": Choice(["p", "q", "r"]), "idle": Choice(["s", "t"])}
        return shares(bounds, lambda a, wood, _: a + torch.tensor(effects)[wood.long()] - 3)

    first = with_effects(-1.0, 0.0, 1.0)
    assert first == pytest.approx(with_effects(0.0, 1.0, -1.0), abs=0.01)
    assert first == pytest.approx([0.55, 0.45, 0], abs=0.1)


def test_only_the_allowed_boundary_counts():
    found = shares(normals(2), lambda a, b: torch.maximum(a, b) - 2, constraint="x2 <= 1")
    assert found == pytest.approx([1, 0], abs=0.01)


def test_without_a_boundary_the_slopes_still_give_shares():
    found = shares(normals(2), lambda a, b: 0.6 * a + 0.8 * b - 30)
    assert found == pytest.approx([0.36, 0.64], abs=0.05)
    assert shares(normals(2), lambda a, b: 0 * a - 1) == [0.5, 0.5]
