import itertools
import math

import numpy as np
import pytest
import torch
from scipy import stats
from support import SQUARE

from torchmivor._domain.inputs import Choice, Integer
from torchmivor._domain.space import Space

CPU = torch.device("cpu")
NORMALS = dict.fromkeys("ab", stats.norm())
TEN = {f"x{i}": (0, 1) for i in range(10)}


def sample(space, n=8000):
    U, weights = space.candidates(1, n, CPU)
    weights = torch.ones(len(U)) if weights is None else weights
    return space.from_unit(U.double()), (weights / weights.sum()).double()


# The bounds, the constraint in words and in Python, its share, and an event with its share of that.
@pytest.mark.parametrize(
    ("bounds", "text", "holds", "allowed", "event", "share"),
    [
        (SQUARE, "a + b <= 1", lambda a, b: a + b <= 1, 0.5, lambda a, b: a >= 0.5, 0.25),
        (SQUARE, "a + b <= 0.1", lambda a, b: a + b <= 0.1, 0.005, lambda a, b: a > 0.05, 0.25),
        (
            SQUARE,
            "abs(a + b - 0.7) < 1e-4",
            lambda a, b: abs(a + b - 0.7) < 1e-4,
            1.4e-4,
            lambda a, b: a < 0.21,
            0.3,
        ),
        (
            SQUARE,
            "a + b < 0.01 or a + b > 1.98",
            lambda a, b: abs(a + b - 0.995) > 0.985,
            2.5e-4,
            lambda a, b: a < 0.5,
            0.2,
        ),
        (
            TEN,
            " + ".join(TEN) + " <= 1",
            lambda *x: sum(x) <= 1,
            1 / math.factorial(10),
            lambda *x: x[3] > 0.1,
            0.9**10,
        ),
        (
            NORMALS | {"c": 3},
            "a >= c",
            lambda a, b, c: a >= 3,
            stats.norm.sf(3),
            lambda a, b, c: (a > 3.2) & (b > 0),
            stats.norm.sf(3.2) / stats.norm.sf(3) / 2,
        ),
        (
            {"a": Integer(0, 999), "b": Integer(0, 999), "c": stats.norm()},
            "6 <= a + b <= 6",
            lambda a, b, c: a + b == 6,
            7e-6,
            lambda a, b, c: (a < 2) & (c > 0),
            1 / 7,
        ),
        (SQUARE, "sqrt(a - 0.5) >= 0", lambda a, b: a >= 0.5, 0.5, lambda a, b: a > 0.9, 0.2),
    ],
    ids=["half", "corner", "band", "two corners", "simplex", "tail", "few cells", "undefined"],
)
def test_samples_are_allowed_and_even(bounds, text, holds, allowed, event, share):
    space = Space(bounds, constraint=text)
    X, weights = sample(space)
    assert len(X) == 8000
    assert len(X.unique(dim=0)) > 7500
    assert holds(*X.T).all()
    assert float(weights[event(*X.T)].sum()) == pytest.approx(share, abs=0.025)
    assert space.allowed_share == pytest.approx(allowed, rel=0.35)
    design = space.from_unit(space.design(12, np.random.default_rng(0)))
    assert holds(*design.T).all()
    assert len(design.unique(dim=0)) == 12


def test_a_constraint_moves_the_inputs_that_are_correlated_with_it():
    bounds = NORMALS | {"c": stats.norm()}
    X, weights = sample(Space(bounds, correlation={("a", "c"): 0.8}, constraint="c > 2"), 20_000)
    mean = stats.norm.pdf(2) / stats.norm.sf(2)
    assert (weights @ X).tolist() == pytest.approx([0.8 * mean, 0, mean], abs=0.06)


def test_a_constrained_grid_is_listed_in_full():
    bounds = {
        "a": Integer(1, 6),
        "m": Choice(["x", "y"], [1, 3]),
        "b": Choice([1, 2, 4], [2, 1, 1]),
    }
    space = Space(bounds, constraint="a * b <= 6")
    grid = itertools.product(range(1, 7), [(0, 1), (1, 3)], [(1, 2), (2, 1), (4, 1)])
    exact = {(a, m, b): v * w for a, (m, v), (b, w) in grid if a * b <= 6}
    X, weights = sample(space)
    assert space.size == len(X) == len(exact)
    found = dict(zip(map(tuple, X.tolist()), weights.tolist(), strict=True))
    assert found == pytest.approx({x: w / sum(exact.values()) for x, w in exact.items()})
    assert space.allowed(space.design(30, np.random.default_rng(0))).tolist() == [True] * 30


def test_a_few_points_of_a_huge_grid_are_found():
    names = "abcdef"
    space = Space(dict.fromkeys(names, Integer(0, 99)), constraint=" + ".join(names) + " <= 2")
    X, _ = sample(space, 4000)
    assert len(X.unique(dim=0)) == math.comb(8, 2)
    assert (X.sum(1) <= 2).all()


@pytest.mark.parametrize(
    ("bounds", "text", "message"),
    [
        (SQUARE, "a + b > 2.5", "no point"),
        (SQUARE, "a < 0.3 and a > 0.4", "no point"),
        (SQUARE, "log(-1 - a) < 0", "no point"),
        (SQUARE | {"c": 2}, "c > 3", "no point"),
        (NORMALS, "a * a + b * b < -1", "no point"),
        (dict.fromkeys("ab", Integer(0, 9)), "0.2 < a - b < 0.8", "no point"),
        (SQUARE, "1 <= a + b <= 1", "no volume|no point"),
        (SQUARE, "a + bb <= 1", "did you mean 'b'"),
        (SQUARE | {"m": Choice(["x", "y"])}, "a + m <= 1", "'m' is a Choice of names"),
    ],
)
def test_a_constraint_that_cannot_hold_is_refused(bounds, text, message):
    with pytest.raises(ValueError, match=message):
        Space(bounds, constraint=text)


@pytest.mark.parametrize(("start", "far"), [(3, 5.5), (5, 6.5)])
def test_a_constraint_that_keeps_only_a_tail_is_sampled_far_into_it(start, far):
    others = {f"x{i}": stats.norm() for i in range(8)}
    space = Space({"a": stats.norm()} | others, constraint=f"a >= {start}")
    (X, weights), sf = sample(space, 40_000), stats.norm.sf
    assert (X[:, 0] >= start).all()
    assert space.allowed_share == pytest.approx(sf(start), rel=0.2)
    for event, share in [
        (X[:, 0] > start + 0.2, sf(start + 0.2) / sf(start)),
        (X[:, 0] > far, sf(far) / sf(start)),
        (X[:, 1] > 2, sf(2)),
    ]:
        assert float(weights[event].sum()) == pytest.approx(share, rel=0.2)


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("1 <= a + b + c <= 1", lambda a, b, c: a + b + c == 10),
        ("a + b - 0.3 <= 0", lambda a, b, c: a + b <= 3),
        ("not a + b <= 0.3", lambda a, b, c: a + b > 3),
        ("abs(a - b) < 0.2", lambda a, b, c: abs(a - b) < 2),
        ("3 * a / 2 <= c", lambda a, b, c: 3 * a <= 2 * c),
    ],
)
def test_listed_values_on_the_boundary_count_as_they_do_on_paper(text, holds):
    space = Space(dict.fromkeys("abc", Choice(np.arange(11) * 0.1)), constraint=text)
    grid = list(itertools.product(range(11), repeat=3))
    allowed = space.allowed_points(0.1 * torch.tensor(grid, dtype=torch.float64))
    assert allowed.tolist() == [holds(*point) for point in grid]
    assert space.size == int(allowed.sum())
