"""The grammar and its arithmetic, against Python's own reading of the same text."""

import math
import random
import re

import pytest
import torch

from torchmivor._domain import grammar
from torchmivor._domain.expression import evaluate, show
from torchmivor._domain.region import MAX_OUTPUTS, Region

FUNCTIONS = {"abs": abs, "min": min, "max": max} | {
    name: getattr(math, name) for name in ("sqrt", "log", "exp")
}


def side(text):
    return next(grammar.sides(grammar.parse(f"{text} > 0", "region")))


def arithmetic(rng, depth):
    """Random text with few brackets, so that precedence and association decide its value."""
    if depth == 0:
        return rng.choice(["a", "b", "c", "a", "b", "2.", ".5", "1.25e0", "30E-1"])
    x, y, z = (arithmetic(rng, rng.randrange(depth)) for _ in range(3))
    forms = [f"{x}{operator}{y}" for operator in ("+", " - ", "*", " / ", "/", "**")]
    forms += [f"-{x}", f"+{x}", f"({x} - {y})", f"min({x}, {y})", f"max({x},{y},{z})"]
    return rng.choice([*forms, *(f"{name}({x})" for name in ("abs", "sqrt", "log", "exp"))])


@pytest.mark.parametrize("seed", range(3))
def test_arithmetic_is_pythons(seed):
    rng, compared = random.Random(seed), 0
    for _ in range(300):
        text, point = arithmetic(rng, 5), {name: rng.uniform(-1, 3) for name in "abc"}
        try:
            expected = eval(text, dict(FUNCTIONS), point)
            tree = side(text)
        except (ArithmeticError, TypeError, ValueError):
            continue
        values = {name: torch.tensor(x, dtype=torch.float64) for name, x in point.items()}
        if isinstance(expected, complex) or ("abs" in text and evaluate(tree, values).isnan()):
            continue  # Python goes on with a complex power
        assert float(evaluate(tree, values)) == pytest.approx(expected, rel=1e-9, abs=1e-12), text
        assert evaluate(tree, values, extend=True) == evaluate(tree, values), text
        assert side(show(tree)) == tree, text
        compared += 1
    assert compared > 200


def test_a_margin_stays_finite_where_a_root_is_undefined():
    x = torch.tensor([-2.0, 0.0, 4.0], dtype=torch.float64, requires_grad=True)
    for text in ("sqrt(x)", "log(x)", "x**1.5", "x**0.5"):
        assert evaluate(side(text), {"x": x})[0].isnan()
        extended = evaluate(side(text), {"x": x}, extend=True)
        assert extended[0] == extended[1] < extended[2]
        assert torch.autograd.grad(extended.sum(), x)[0].isfinite().all()
    assert evaluate(side("x**3"), {"x": x}, extend=True).tolist() == [-8, 0, 64]


@pytest.mark.parametrize(
    ("text", "outputs"),
    [
        ("`tip deflection` > `S (MPa)`", ("tip deflection", "S (MPa)")),
        ("σ_max>Δ2\tand\n  größe\N{NO-BREAK SPACE}<1", ("σ_max", "Δ2", "größe")),
        ("`failed` > 0 or `and` < `a`+a", ("failed", "and", "a")),
        ("max > log(log) and order<android or note>1", ("max", "log", "order", "android", "note")),
        ("lambda > e1 and 1e1 > E", ("lambda", "e1", "E")),
        ("ε̇ > 1 or तनाव > σ₁", ("ε̇", "तनाव", "σ₁")),
    ],
)
def test_names(text, outputs):
    region = Region.parse(text, [])
    assert (region.outputs, region.uses_failed) == (outputs, False)


@pytest.mark.parametrize(
    ("text", "place", "says"),
    [
        ("a > 1 or", "", "found the end"),
        ("a > > 1", ">", "expected a number, a name or"),
        ("a + b", "a + b", "must be compared"),
        ("a > 1 and b", "b", "must be compared"),
        ("a > 1 or fails", "fails", "did you mean 'failed'"),
        ("a > 1 or Failed", "Failed", "did you mean 'failed'"),
        ("(a > 1) + 2 > 0", "a > 1", "not a number"),
        ("failed > 0", "failed", "backticks"),
        ("(a > 1 or b > 2", "(", "never closed"),
        ("a > 1) or b > 2", ")", "never opened"),
        ("`tip deflection > 1", "`", "never closed"),
        ("` ` > 1", "` `", "no name"),
        ("tip deflection > 1", "deflection", "backticks"),
        ("'a b' > 1", "'", "backticks"),
        ("a.b > 1", ".", "backticks"),
        ("a == 1", "==", "window"),
        ("a => 1", "=>", "write >="),
        ("a ≤ 1", "≤", "write <="),
        ("a > 1 && b > 2", "&", "write and"),
        ("a > 1 OR b > 2", "OR", "write or"),
        ("NOT a > 1", "a", "write not"),
        ("a^2 > 1", "^", r"write \*\*"),
        ("a² > 1", "²", r"write \*\*"),
        ("2a > 1", "a", r"needs \*"),
        ("a > 12 mm", "mm", "no unit"),
        ("a > 1,5", ",", "decimal point"),
        ("sqr(a) > 1", "sqr", "did you mean 'sqrt'"),
        ("min(a) > 1", "min(a)", "two or more"),
        ("log(a, 10) > 1", "log(a, 10)", "one argument"),
        ("a > 1e999", "1e999", "finite"),
        ("a > 1 + 9**9**9**9", "9**9**9", "finite"),
        ("a > sqrt(-1)", "sqrt(-1)", "finite"),
        ("a / (1 - 1) > 0", "1 - 1", "divides by zero"),
        ("a > 1 if b else 2", "if", "expected an operator"),
        ("a[0] > 1", "[", "not accepted"),
        ("print(a) > 1", "print", "unknown function"),
        ("a > 1; b > 2", ";", "not accepted"),
        ("a > 1 or\n" * 30 + "b ? 2", "?", "not accepted"),
    ],
)
def test_an_error_points_at_the_place(text, place, says):
    with pytest.raises(ValueError, match=says) as caught:
        Region.parse(text, [])
    first, line, marks = str(caught.value).split("\n")
    start = int(re.match(r"region, character (\d+): ", first)[1]) - 1
    assert text[start : start + len(place)] == place
    assert line[marks.index("^") : len(marks)] == place
    assert len(line) <= 100


@pytest.mark.parametrize(
    "nest",
    [
        lambda n: "(" * n + "a > 1" + ")" * n,
        lambda n: "abs(" * n + "a" + " - 1)" * n + " > 1",
        lambda n: "max(b, 2 * " * n + "a" + " + 1)" * n + " > 1",
        lambda n: "(b > 1 or b < 0 and " * n + "a > 1" + ")" * n,
        lambda n: "not " * n + "a > 1",
        lambda n: "-" * n + "a > 1",
        lambda n: "a**" * n + "a > 1",
    ],
)
def test_the_limit_on_depth(nest):
    text, point = nest(grammar.MAX_DEPTH), {"a": 1.125, "b": -40.0}
    region = Region.parse(text, [])
    values = {name: torch.tensor(x, dtype=torch.float64) for name, x in point.items()}
    assert region.holds(values) == eval(text, dict(FUNCTIONS), point)
    assert all(comparison.text for comparison in region.comparisons)
    for depth in (grammar.MAX_DEPTH + 1, 150):
        with pytest.raises(ValueError, match=f"more than {grammar.MAX_DEPTH} deep"):
            Region.parse(nest(depth), [])


def test_the_limits_on_length_and_outputs():
    longest = ("a+" * 1998 + "a>1").ljust(grammar.MAX_LENGTH)
    assert Region.parse(longest, []).comparisons[0].threshold == ("a", 1 / 1999, 1.0)
    with pytest.raises(ValueError, match="4,000 characters; got 4,001"):
        Region.parse(longest + " ", [])
    text = " or ".join(f"g{i} < 0" for i in range(MAX_OUTPUTS + 1))
    assert len(Region.parse(text, ["g0"]).outputs) == MAX_OUTPUTS
    with pytest.raises(ValueError, match="20 outputs; got 21"):
        Region.parse(text, [])


def test_what_is_not_an_expression():
    with pytest.raises(ValueError, match="region is empty"):
        Region.parse(" \n", [])
    with pytest.raises(TypeError, match="constraint must be text"):
        Region.parse_constraint(lambda x: x > 0, ["a"])


def test_mistyped_text_is_refused_or_means_what_it_does_in_python():
    rng, accepted = random.Random(0), 0
    words = "not ( a + 2. * b <= max ( a , b ) < 3. ) or - a ** 2. > b and failed".split()  # noqa: SIM905
    point = {"a": 0.75, "b": 1.5}
    values = {name: torch.tensor(x, dtype=torch.float64) for name, x in point.items()}
    for _ in range(1500):
        typed, place = list(words), rng.randrange(len(words))
        typed[place : place + rng.randrange(3)] = rng.sample(words, rng.randrange(3))
        try:
            region = Region.parse(text := " ".join(typed), [])
        except ValueError:
            continue
        if "max" not in region.outputs:
            expected = eval(text, FUNCTIONS | {"failed": True}, point)
            assert region.holds(values, torch.tensor(True)) == expected, text
            accepted += 1
    assert accepted > 100


def test_the_nearest_name():
    known = ["Stress", "strength", "deflection"]
    assert [grammar.nearest(name, known) for name in ("stres", "STRESS", "strenght", "mass")] == [
        "Stress",
        "Stress",
        "strength",
        None,
    ]
