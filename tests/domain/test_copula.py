import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, special, stats
from torch.testing import assert_close

from torchmivor._domain.inputs import Choice, Distribution, Integer
from torchmivor._domain.space import Space

CPU = torch.device("cpu")
NORMALS = dict.fromkeys("abc", stats.norm())
# ln(1 + ρ v₁v₂) / ζ₁ζ₂, for ρ = 0.6 and coefficients of variation of 0.2 and 1
LOGNORMALS = math.log(1.12) / math.sqrt(math.log(1.04) * math.log(2))


def lognormal(cov):
    return Distribution("lognormal", mean=7, cov=cov)


def pair(a, b, value, kind="pearson"):
    return Space({"a": a, "b": b}, correlation={("a", "b"): value}, correlation_kind=kind)


@pytest.mark.parametrize(
    ("a", "b", "value", "kind", "exact"),
    [
        (stats.norm(3, 2), stats.norm(), -0.7, "pearson", -0.7),
        (lognormal(0.2), lognormal(1), 0.6, "pearson", LOGNORMALS),
        (stats.norm(), lognormal(1), 0.5, "pearson", 0.5 / math.sqrt(math.log(2))),
        ((0, 1), (5, 9), 0.5, "pearson", 2 * math.sin(math.pi / 12)),
        ((0, 1), stats.norm(), 0.5, "pearson", 0.5 * math.sqrt(math.pi / 3)),
        (Integer(0, 1), stats.norm(), 0.5, "pearson", 0.5 * math.sqrt(math.pi / 2)),
        (Integer(0, 1), Choice([3, 9]), 0.8, "pearson", math.sin(0.4 * math.pi)),
        (stats.cauchy(), lognormal(1), 0.5, "spearman", 2 * math.sin(math.pi / 12)),
        (Integer(0, 1), Choice([3, 9]), 0.8, "spearman", math.sin(0.4 * math.pi)),
        (stats.cauchy(), lognormal(1), 0.5, "copula", 0.5),
    ],
)
def test_each_meaning_against_its_closed_form(a, b, value, kind, exact):
    assert float(pair(a, b, value, kind).copula[0, 1]) == pytest.approx(exact, abs=2e-5)


def test_pearson_against_the_double_integral():
    a, b = stats.gumbel_r(), stats.gamma(0.8)
    r = float(pair(a, b, -0.5).copula[0, 1])
    z = np.linspace(-5.5, 5.5, 201)
    density = stats.multivariate_normal(cov=[[1, r], [r, 1]]).pdf(np.dstack(np.meshgrid(z, z)))
    x, y = ((d.ppf(special.ndtr(z)) - d.mean()) / d.std() for d in (a, b))
    found = integrate.simpson(integrate.simpson(density * np.outer(y, x), x=z), x=z)
    assert found == pytest.approx(-0.5, abs=1e-4)


def test_candidates_design_and_density_follow_the_copula():
    bounds = {"a": lognormal(0.5), "k": 2.0, "m": Choice(["x", "y"]), "b": (0, 1)}
    space = Space(bounds, correlation={("b", "a"): 0.85})
    U, weights = space.candidates(0, 40_000, CPU)
    covariance = np.cov(space.from_unit(U.double())[:, [0, 3]].T, aweights=weights)
    assert covariance[0, 1] / math.sqrt(covariance.diagonal().prod()) == pytest.approx(
        0.85, abs=0.01
    )
    design = space.from_unit(space.design(20, np.random.default_rng(0)))
    assert stats.spearmanr(design[:, 0], design[:, 3]).statistic > 0.8

    space = pair(stats.norm(), stats.norm(), 0.6)
    U = space.candidates(0, 20, CPU)[0].double()
    exact = stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]]).logpdf(space.from_unit(U))
    assert np.ptp(space.log_density(U).numpy() - exact) < 1e-9
    assert_close(space.unit_from_normal(space.normal_from_unit(U)), U)


def test_a_correlated_grid_has_exact_shares():
    correlation = {("a", "b"): 0.5, ("b", "c"): -0.3, ("a", "c"): 0.2}
    bounds = dict.fromkeys("abc", Integer(0, 1)) | {"d": Choice([0, 1], [1, 3])}
    space = Space(bounds, correlation=correlation, correlation_kind="copula")
    U, weights = space.candidates(0, 16, CPU)
    orthant = 1 / 8 + sum(map(math.asin, correlation.values())) / (4 * math.pi)
    assert space.from_unit(U)[-1].tolist() == [1, 1, 1, 1]
    assert float(weights[-1]) / 16 == pytest.approx(0.75 * orthant, rel=1e-3)


def test_every_way_to_state_a_correlation_is_stored_alike():
    matrix = [[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]]
    table = pd.DataFrame(matrix, index=list("abc"), columns=list("abc")).loc[
        list("cab"), list("bca")
    ]
    for given in ({("c", "a"): 0.5}, [["a", "c", 0.5]], matrix, torch.tensor(matrix), table):
        stored = Space(NORMALS, correlation=given).describe()
        assert stored["correlation"] == [["a", "c", 0.5]]
    assert_close(Space.from_description(stored).copula, torch.tensor(matrix).double())


@pytest.mark.parametrize(
    ("bounds", "correlation", "message"),
    [
        (NORMALS, {("a", "bb"): 0.5}, "did you mean 'b'"),
        (NORMALS, {("a", "b"): 1.0}, "between -1 and 1"),
        (NORMALS, {("a", "b"): math.nan}, "finite"),
        (NORMALS, {("a", "a"): 0.5}, "can only be 1"),
        (NORMALS, {("a", "b"): 0.5, ("b", "a"): 0.4}, "twice"),
        (NORMALS, {"ab": 0.5}, "must be pairs"),
        (NORMALS, 0.5, "must be pairs"),
        (NORMALS, np.eye(2), "a row for each input"),
        ({"a": (0, 1), "b": 2.0}, {("a", "b"): 0.5}, "'b' is a constant"),
        ({"a": (0, 1), "b": Choice(["x", "y"])}, {("a", "b"): 0.5}, "no order"),
        ({"a": (0, 1), "b": stats.t(2)}, {("a", "b"): 0.5}, "'b' are too heavy.*spearman"),
        (dict.fromkeys("ab", lognormal(1)), {("a", "b"): -0.6}, "'a' and 'b'.*-0.500 and 1.000"),
        (
            NORMALS | {"d": (0, 1)},
            {("a", "b"): 0.9, ("b", "c"): 0.9, ("a", "d"): 0.1},
            "not positive definite: the values among 'a', 'b', 'c' cannot",
        ),
        (
            dict.fromkeys("abc", lognormal(1)),
            {("a", "b"): -0.4, ("b", "c"): -0.4, ("a", "c"): -0.4},
            "not positive definite once",
        ),
    ],
)
def test_a_correlation_that_cannot_be_is_refused(bounds, correlation, message):
    with pytest.raises(ValueError, match=message):
        Space(bounds, correlation=correlation)
