"""Stating one input, in Python and in a study file."""

import math
import tomllib

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from torchmivor._domain.inputs import Choice, Distribution, Integer, Log, as_input, from_table
from torchmivor._domain.space import Space


def moments(entry):
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    x = entry.from_unit(entry.unit_from_normal(torch.from_numpy(z))).numpy()
    mean = np.average(x, weights=weights)
    return mean, math.sqrt(np.average((x - mean) ** 2, weights=weights))


@pytest.mark.parametrize("name", ["normal", "lognormal", "gumbel", "weibull", "gamma", "uniform"])
@pytest.mark.parametrize("cov", [1e-4, 0.2, 1.5])
def test_a_distribution_has_the_moments_that_it_was_given(name, cov):
    assert moments(Distribution(name, mean=10, cov=cov)) == pytest.approx((10, 10 * cov), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "oracle"),
    [
        ("lognormal", stats.lognorm(0.198042, scale=math.exp(2.28297))),
        ("gumbel", stats.gumbel_r(9.09989, 1.55939)),
        ("weibull", stats.weibull_min(5.7974, scale=10.7998)),
    ],
)
def test_the_conventions_of_the_field(name, oracle):
    entry, z = Distribution(name, mean=10, std=2), torch.tensor([-3.0, 0, 3], dtype=torch.float64)
    found = entry.from_unit(entry.unit_from_normal(z)).tolist()
    assert found == pytest.approx(oracle.ppf(stats.norm.cdf(z)), rel=2e-5)


@pytest.mark.parametrize(
    ("text", "python"),
    [
        ("5.0", 5.0),
        ("[1, 2]", (1, 2)),
        ('{ low = 1, high = 9, type = "log" }', Log(1, 9)),
        ('{ low = 1, high = 9, type = "integer" }', Integer(1, 9)),
        ("{ values = [8, 10] }", Choice([8, 10])),
        ('{ values = ["a", "b"], weights = [1, 3] }', Choice({"a": 1, "b": 3})),
        (
            '{ distribution = "lognormal", mean = 3, cov = 0.1, low = 2 }',
            Distribution("lognormal", mean=3, std=0.3, low=2),
        ),
        ('{ distribution = "gamma", a = 2, scale = 3 }', stats.gamma(2, scale=3)),
        ('{ distribution = "uniform", loc = 2, scale = 3 }', stats.Uniform(a=2, b=5)),
        ('{ distribution = "uniform", low = 0.5, high = 3 }', (0.5, 3)),
        ('{ distribution = "truncnorm", a = -1, b = inf }', stats.truncnorm(-1, math.inf)),
        ('{ distribution = "norm", low = -1 }', stats.truncate(stats.Normal(), lb=-1)),
        ('{ distribution = "poisson", mu = 3 }', stats.poisson(3)),
        ('{ distribution = "randint", low = 1, high = 4 }', stats.randint(1, 4)),
        (
            "{ edges = [0, 1, 3], weights = [0.25, 0.75] }",
            stats.rv_histogram(([1, 3], [0, 1, 3]), density=False),
        ),
        (
            '{ mixture = [{ distribution = "norm" }, [3, 4]], weights = [0.2, 0.8] }',
            stats.Mixture([stats.Normal(), stats.Uniform(a=3, b=4)], weights=[0.2, 0.8]),
        ),
    ],
)
def test_a_study_file_says_what_python_says(text, python):
    assert from_table(tomllib.loads(f"a = {text}")["a"]).describe() == as_input(python).describe()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[8, 10, 16]", "values = "),
        ('["a", "b"]', "values = "),
        ("true", "expected"),
        ("nan", "finite"),
        ("{ values = 3 }", "must be a list"),
        ("{ values = [[1], [2]] }", "each value"),
        ("{ values = [1, 2], weight = [1, 1] }", "did you mean 'weights'"),
        ("{ mean = 1, std = 1 }", "need a distribution"),
        ('{ distribution = "normal" }', "a mean.*did you mean 'norm'"),
        ('{ distribution = "normal", std = 1 }', "need a mean"),
        ('{ distribution = "lognorm", mean = 1, cov = 0.1 }', "did you mean 'lognormal'"),
        ('{ distribution = "gamma", mean = 1, scale = 2 }', "unknown key 'scale'"),
        ('{ distribution = "norm", loc = [1, 2] }', "more than one value"),
        ('{ distribution = "norm", loc = "1" }', "finite number"),
        ('{ distribution = "norm", loc = inf }', "invalid parameters"),
        ('{ distribution = "poisson", mu = 3, high = 5 }', "only continuous"),
        ("{ edges = [0, 2, 1], weights = [1, 1] }", "must rise"),
        ("{ edges = [0, 1, 2], weights = [1] }", "2 bins, but 1 weights"),
        ("{ mixture = [] }", "weights must"),
        ("{ mixture = [{ values = [1, 2] }] }", "a mixture holds"),
    ],
)
def test_a_bad_entry_in_a_study_file(text, message):
    with pytest.raises(ValueError, match=message):
        from_table(tomllib.loads(f"a = {text}")["a"])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Distribution("gumbell", mean=1, std=1), "did you mean 'gumbel'"),
        (lambda: Distribution("normal", mean=1), "either std or cov"),
        (lambda: Distribution("normal", mean=1, std=1, cov=1), "not both"),
        (lambda: Distribution("normal", mean=0, cov=0.1), "give std"),
        (lambda: Distribution("normal", mean=1, std=0), "std must be above 0"),
        (lambda: Distribution("weibull", mean=-1, std=1), "mean above 0"),
        (lambda: Distribution("normal", mean=1, std=1, low=2, high=1), "below high"),
        (lambda: Distribution("normal", mean=1, std=1, low=1000), "no probability"),
        (lambda: Distribution("lognormal", mean=1, std=1, high=0), "no probability"),
        (lambda: Choice([]), "all numbers or all names"),
        (lambda: Choice("abc"), "needs a list"),
        (lambda: Choice([1, "a"]), "all numbers or all names"),
        (lambda: Choice([1, 2, 1.0]), "twice"),
        (lambda: Choice([1, math.nan]), "finite"),
        (lambda: Choice(["a", "b\nc"]), "one line"),
        (lambda: Choice([1, 2], [1]), "2 values, but 1 weights"),
        (lambda: Choice([1, 2], [1, -1]), "at least 0"),
        (lambda: Choice({1, 2}, [1, 3]), "no order"),
        (lambda: Choice(["a", "b"], {"a": 1, "c": 1}), "labelled"),
        (lambda: Choice(range(10**9)), "at most 1,000,000"),
        (lambda: as_input(stats.geom(1e-7)), "more than 1,000,000 values"),
        (lambda: as_input(stats.Normal), "frozen"),
        (lambda: as_input(stats.Normal(mu=[0, 1], sigma=1)), "more than one value"),
        (lambda: Choice(pd.Series([8, 8, 10]).value_counts()), "values or weights"),
        (lambda: as_input(stats.multivariate_normal([0, 0])), "use correlation"),
        (lambda: as_input({"mean": 1, "std": 2}), "use Distribution"),
        (lambda: as_input(pd.Series({"mean": 1, "std": 2})), "use Distribution"),
        (lambda: Space({"a": 1.0}), "1 to 100 inputs that vary"),
        (lambda: Space({"a": Choice([f"n{i}" for i in range(201)])}), "at most 200 axes"),
    ],
)
def test_a_bad_input_is_refused_with_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_labelled_weights_follow_their_labels():
    for weights in ({"b": 3, "a": 1}, pd.Series({"b": 3, "a": 1})):
        assert Choice(["a", "b"], weights).weights == (1, 3)
    counts = pd.Series([10, 8, 10]).value_counts()
    assert Choice(counts.index, counts) == Choice([10, 8], [2, 1])
    assert Choice(pd.Series(["a", "b"]), pd.Series([1, 3])).weights == (1, 3)


def test_a_simulator_gets_each_value_in_the_type_that_it_was_given():
    bounds = {"n": Integer(1, 3), "p": Choice(np.array([8, 10])), "r": Choice([1.0, 2]), "k": 3}
    space = Space(bounds | {"c": 3.0, "m": Choice(["x"]), "q": stats.poisson(2)})
    named = space.named((2.0, 8.0, 1.0, 3.0, 3.0, 0.0, 1.0))
    assert list(map(type, named.values())) == [int, int, float, int, float, str, int]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Choice([8, 10], {0.7, 0.3}), "no order"),
        (lambda: Choice({8: 0.7, 10: 0.3}, [1, 1]), "weights already"),
        (lambda: Choice(pd.DataFrame({"plate": [8, 10]})), "list of numbers or of names"),
        (lambda: Log(1e-200, 1e200), "308 decades"),
        (lambda: Distribution("normal", mean=1, std=1, low=np.zeros(2)), "low must be"),
    ],
)
def test_what_would_be_misread_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
