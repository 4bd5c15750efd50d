"""Every kind of input, against SciPy's own distribution functions and against closed forms."""

import copy
import json
import math
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import special, stats
from support import rand
from torch.testing import assert_close

from torchmivor._domain.inputs import Choice, Distribution, Integer, Log
from torchmivor._domain.space import Space

CPU = torch.device("cpu")
Normal, Gamma = stats.Normal, stats.make_distribution(stats.gamma)


class Parabola(stats.rv_continuous):
    def _cdf(self, x):
        return x**2


def table(values, weights):
    return stats.rv_discrete(values=(values, np.divide(weights, sum(weights))))


def own(distribution):
    return distribution, distribution


def cut(parent, low, high):
    kept = parent.cdf(high) - parent.cdf(low)
    return SimpleNamespace(
        cdf=lambda x: (parent.cdf(x) - parent.cdf(low)) / kept,
        sf=lambda x: (parent.sf(x) - parent.sf(high)) / kept,
    )


# Each input, and an oracle for its distribution function.
CONTINUOUS = {
    "range": ((-2, 5), stats.uniform(-2, 7)),
    "log": (Log(1e-3, 10), stats.loguniform(1e-3, 10)),
    "uniform": own(stats.uniform(3, 2)),
    "loguniform": own(stats.loguniform(1e-6, 1)),
    "normal": own(stats.norm(3, 2)),
    "lognormal": own(stats.lognorm(2.5, scale=3)),
    "gumbel of maxima": own(stats.gumbel_r(1, 2)),
    "gumbel of minima": own(stats.gumbel_l(1, 2)),
    "weibull": own(stats.weibull_min(1.7, scale=4)),
    "reversed weibull": own(stats.weibull_max(2.5, loc=3)),
    "frechet": own(stats.invweibull(4)),
    "rayleigh": own(stats.rayleigh(scale=2)),
    "exponential": own(stats.expon(scale=3)),
    "gamma": own(stats.gamma(0.3)),
    "cauchy": own(stats.cauchy()),
    "beta": own(stats.beta(2, 5)),
    "skewed beta": own(stats.beta(0.1, 5)),
    "triangle": own(stats.triang(0.3, 1, 4)),
    "cut on one side": own(stats.truncnorm(-1, math.inf, 5, 2)),
    "cut far out": own(stats.truncnorm(8, 9)),
    "cut pareto": own(stats.truncpareto(0.3, 1e6)),
    "shifted loguniform": own(stats.loguniform(1e-4, 1, loc=1)),
    "histogram": own(stats.rv_histogram(([1, 0, 5, 2], [0, 1, 2, 4, 9]), density=False)),
    "decades": own(stats.rv_histogram(([1, 3, 2], [1e-6, 1e-4, 0.01, 1]), density=False)(0, 2)),
    "own class": own(Parabola(a=0, b=1)(loc=2)),
    "kernel density": (
        stats.gaussian_kde([-1, 1], bw_method=math.sqrt(0.5)),
        stats.Mixture([Normal(mu=-1, sigma=1), Normal(mu=1, sigma=1)]),
    ),
    "new normal": own(Normal(mu=1, sigma=2)),
    "new uniform": own(stats.Uniform(a=1, b=2)),
    "mixture": own(stats.Mixture([Normal(), Normal(mu=9, sigma=2)], weights=[0.3, 0.7])),
    "mixture with a gap": own(stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=2, b=3)])),
    "made": own(3 * Gamma(a=2) + 1),
    "mirrored": own(-Gamma(a=2)),
    "exponentiated": own(stats.exp(Normal(mu=1, sigma=0.3))),
    "logarithm": own(stats.log(Gamma(a=3))),
    "folded": own(stats.abs(Normal(mu=1, sigma=1))),
    "truncated": (stats.truncate(Normal(), lb=-1, ub=3), stats.truncnorm(-1, 3)),
    "cut normal": (
        Distribution("normal", mean=355, std=20, low=300),
        stats.truncnorm(-2.75, math.inf, 355, 20),
    ),
    "cut gamma": (Distribution("gamma", mean=4, std=2, high=7), cut(stats.gamma(4), 0, 7)),
    "cut weibull": (
        Distribution("weibull", mean=2, cov=1, low=1, high=6),
        cut(stats.expon(scale=2), 1, 6),
    ),
}
DISCRETE = {
    "integer": (Integer(-2, 6), stats.randint(-2, 7)),
    "choice": (Choice([16, 8, 10]), table([8, 10, 16], [1, 1, 1])),
    "weighted": (Choice([1, 10, 1000, 5], [5, 3, 0.1, 0]), table([1, 10, 1000], [5, 3, 0.1])),
    "names": (Choice(["x", "y", "z"], [1, 6, 3]), table([0, 1, 2], [1, 6, 3])),
    "two names": (Choice(["on", "off"]), stats.randint(0, 2)),
    "constant": (4.5, table([4.5], [1])),
    "poisson": own(stats.poisson(3, loc=2)),
    "geometric": own(stats.geom(0.01)),
    "two-sided": own(stats.skellam(2, 5)),
    "empirical": (stats.ecdf([3, 1, 3, 7]), table([1, 3, 7], [1, 2, 1])),
    "listed": own(table([1, 2, 5], [2, 3, 5])),
}
KINDS = CONTINUOUS | DISCRETE


def reloaded(space):
    return Space.from_description(json.loads(json.dumps(space.describe(), allow_nan=False)))


def weighted_sample(space, n, key=0):
    U, weights = space.candidates(key, n, CPU)
    weights = torch.ones(len(U)) if weights is None else weights
    return space.from_unit(U.double()), (weights / weights.sum()).double()


@pytest.mark.parametrize("kind", CONTINUOUS)
def test_quantiles_are_right_far_into_both_tails(kind):
    given, oracle = CONTINUOUS[kind]
    space, z = Space({"a": given}), np.linspace(-5, 5, 41) + 0.013
    U = space.unit_from_normal(torch.from_numpy(z)[:, None])
    x = space.from_unit(U)[:, 0].numpy()
    above = getattr(oracle, "sf", None) or oracle.ccdf
    found = np.where(z < 0, special.ndtri(oracle.cdf(x)), -special.ndtri(above(x)))
    assert found == pytest.approx(z, abs=1e-5)
    assert space.normal_from_unit(U)[:, 0].numpy() == pytest.approx(z, abs=1e-5)


@pytest.mark.parametrize("kind", CONTINUOUS)
def test_each_axis_resolves_its_bulk_and_has_the_right_density(kind):
    given, oracle = CONTINUOUS[kind]
    space, edges = Space({"a": given}), torch.linspace(0, 1, 1025, dtype=torch.float64)[:, None]
    shares = np.diff(oracle.cdf(space.from_unit(edges)[:, 0].numpy()))
    density = space.log_density((edges[1:] + edges[:-1]) / 2).exp().numpy()
    assert shares.max() * 1024 <= 12
    assert density / density.sum() == pytest.approx(shares, abs=2e-6)


@pytest.mark.parametrize("kind", sorted(DISCRETE.keys() - {"constant"}))
def test_a_discrete_input_is_listed_with_its_exact_shares(kind):
    given, oracle = DISCRETE[kind]
    space = Space({"a": given})
    X, weights = weighted_sample(space, 10_000)
    assert len(X) == len(X.unique()) == space.size
    assert weights.numpy() == pytest.approx(oracle.pmf(X[:, 0].numpy()), rel=1e-5)
    density = space.log_density(space.to_unit(X)).softmax(0)
    assert_close(density, weights, rtol=1e-5, atol=0)


@pytest.mark.parametrize("seed", range(12))
def test_any_mix_of_kinds_goes_to_the_cube_and_back_is_stored_and_has_exact_shares(seed):
    rng = np.random.default_rng(seed)
    # Between them, the seeds cover every kind.
    kinds = list(dict.fromkeys([*list(KINDS)[seed::12], *rng.choice(list(KINDS), 4).tolist()]))
    rng.shuffle(kinds)
    space = Space({kind: KINDS[kind][0] for kind in kinds})
    Z = torch.from_numpy(rng.normal(0, 1.2, (200, space.n_random)))
    U = space.unit_from_normal(Z)
    X = space.from_unit(U)
    assert U.shape == (200, space.d)
    assert_close(space.to_unit(space.check(X)), U, atol=1e-8, rtol=0)
    assert_close(space.snap(U), U)
    assert_close(space.unit_from_normal(space.normal_from_unit(U)), U, atol=1e-7, rtol=0)
    assert_close(space.to_unit(X.view(4, 50, -1)), space.to_unit(X).view(4, 50, -1))
    assert torch.equal(space.check([space.named(x) for x in X[:5].tolist()]), X[:5])
    space.check(space.from_unit(space.design(12, rng)))
    space.check(space.from_unit(rand(50, space.d, seed=seed).round()).float())

    for twin in (reloaded(space), pickle.loads(pickle.dumps(space)), copy.deepcopy(space)):
        assert twin.describe() == space.describe()
        assert torch.equal(twin.from_unit(twin.unit_from_normal(Z)), X)

    sample, weights = weighted_sample(space, 20_000, seed)
    for column, kind in enumerate(kinds):
        edge = float(X[column, column])
        share = float(weights[sample[:, column] <= edge].sum())
        assert share == pytest.approx(float(KINDS[kind][1].cdf(edge)), abs=0.025), kind


def test_a_slanted_half_space_has_its_exact_share():
    bounds = {"a": Distribution("normal", mean=1, std=2), "n": stats.poisson(3), "c": 2}
    X, weights = weighted_sample(Space(bounds), 100_000)
    n = np.arange(40)
    exact = stats.poisson(3).pmf(n) @ stats.norm(1, 2).sf(12 - n)
    assert float(weights[X.sum(1) >= 14].sum()) == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize("kind", ["log", "lognormal", "weibull", "gamma", "skewed beta", "choice"])
def test_the_map_to_the_cube_has_gradients(kind):
    space = Space({"a": KINDS[kind][0], "b": 2.0, "c": KINDS["shifted loguniform"][0]})
    with torch.inference_mode():  # must not spoil what is kept for later calls
        X = space.from_unit(0.5 + 0.2 * rand(4, 2))
        space.to_unit(X)
    X = X.clone() * torch.tensor([1.01, 1, 1])
    assert torch.autograd.gradcheck(space.coordinates, X.requires_grad_(), eps=1e-8, rtol=1e-2)


def test_samples_never_reach_scipy(monkeypatch):
    space = Space({kind: given for kind, (given, _) in KINDS.items()})
    for method in ("cdf", "sf", "ppf", "isf", "pdf", "logpdf"):
        monkeypatch.delattr(stats.rv_continuous, method)
    U = space.candidates(0, 100, CPU)[0]
    assert space.log_density(U).isfinite().all()
    assert space.normal_from_unit(space.to_unit(space.from_unit(U.double()))).isfinite().all()


def test_a_slow_distribution_is_asked_for_a_bounded_number_of_values():
    asked = []

    class Slow(stats.rv_continuous):
        def _cdf(self, x):
            asked.append(np.size(x))
            return special.expit(x)

    Space({"a": Slow()}).candidates(0, 50_000, CPU)
    assert sum(asked) < 3000


def test_a_point_outside_the_bounds_is_extrapolated_unless_it_has_no_place():
    bounds = {
        "a": (0, 1),
        "s": Distribution("lognormal", mean=1, cov=0.2, high=1.2),
        "p": Choice([8, 10, 16]),
        "m": Choice(["x", "y"]),
        "c": 4.0,
    }
    X = [[2, 1.5, 20, 0, 4], [0, -1, 8, 0, 4], [0, 1, 8, 2, 4], [0, 1, 8, 0, 5]]
    U = Space(bounds).to_unit(torch.tensor(X, dtype=torch.float64))
    assert (U[0, :3] > 1).all()
    assert U[1:].isnan().all()


def test_names_are_all_equally_far_apart_and_all_in_the_design():
    space = Space({"a": (0, 1), "m": Choice(list("wxyz"), [1000, 1, 1, 1]), "c": 3})
    assert (space.d, space.n_columns, space.n_random) == (5, 3, 2)
    assert (space.axis_columns, space.numeric_axes) == ([0, 1, 1, 1, 1], [0])
    U = space.to_unit(space.check({"a": 0.5, "m": list("wxyz")}))
    assert torch.pdist(U).unique().numel() == 1
    design = space.from_unit(space.design(8, np.random.default_rng(0)))
    assert sorted(design[:, 1].tolist()) == [0, 0, 1, 1, 2, 2, 3, 3]


def test_a_dropped_name_keeps_a_number_but_has_no_place():
    old = Space({"m": Choice(["x", "y", "z"])})
    new = reloaded(Space({"m": Choice(["z", "x"])}).after(old))
    X = torch.tensor([[new.parse_cell("m", name)] for name in "xyz"], dtype=torch.float64)
    assert [new.named(x)["m"] for x in X.tolist()] == ["x", "y", "z"]
    assert new.to_unit(X).isnan().any(1).tolist() == [False, True, False]
    assert "'y' is outside" in new.first_outside(X)[1]


def test_the_released_axes_and_descriptions_are_kept():
    frozen = stats.lognorm(0.2, scale=2)
    space = Space({"a": (1, 3), "n": Integer(1, 4), "s": frozen})
    X = space.from_unit(torch.tensor([[0.25, 0.3, 0.5 + 2 / 14]], dtype=torch.float64))
    assert X[0].tolist() == pytest.approx([1.5, 2, frozen.ppf(special.ndtr(2))], rel=1e-12)
    parameters = {"s": 0.2, "loc": 0.0, "scale": 2.0}
    stored = {"kind": "distribution", "name": "lognorm", "parameters": parameters}
    assert space.describe()["bounds"][2] == ["s", stored]
    assert Space.from_description({"bounds": [["s", stored]]}).inputs["s"].high == pytest.approx(
        2 * math.exp(1.4)
    )


def test_no_tensor_is_made_on_the_default_device():
    bounds = {kind: given for kind, (given, _) in KINDS.items()}
    bounds["fresh"] = stats.beta(0.123, 4.56)  # no other test has had it tabulated
    options = {"correlation": {("gamma", "poisson"): 0.3}, "constraint": "range + beta < -1.95"}
    with torch.device("meta"):
        space = Space(bounds, **options)
        U = torch.cat([space.candidates(0, 50, CPU)[0], space.design(5, np.random.default_rng(0))])
        assert space.allowed(space.to_unit(space.check(space.from_unit(U)))).all()
        assert space.log_density(U).isfinite().all()
