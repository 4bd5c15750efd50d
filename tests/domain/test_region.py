"""Regions against a brute-force evaluation: Python's, one point at a time."""

import itertools
import math
import pickle
import random

import pytest
import torch

from torchmivor._domain.region import Region

# Halves are exact in floats, so many of these points lie exactly on a boundary.
GRID = torch.cartesian_prod(*[torch.tensor([-2, -0.5, 0, 1, 2.0]).double()] * 3)
VALUES = dict(zip("abx", GRID.repeat(2, 1).T, strict=True))
FAILED = torch.arange(2 * len(GRID)) >= len(GRID)


def quantity(rng, depth):
    if depth == 0:
        return rng.choice(["a", "b", "x", "a", "b", "1", "0.5", "-2", "0"])
    p, q, r = (quantity(rng, rng.randrange(depth)) for _ in range(3))
    factor = rng.choice(["2", "-2", "0.5", "-4"])
    forms = [f"({p} + {q})", f"({p} - {q})", f"{p} * {q}", f"{factor} * {p}", f"{p} / {factor}"]
    return rng.choice([*forms, f"-{p}", f"abs({p})", f"min({p}, {q})", f"max({p}, {q}, {r})"])


def condition(rng, depth):
    if depth == 0:
        links = [
            f" {rng.choice(['<', '<=', '>', '>='])} {quantity(rng, rng.randrange(3))}"
            for _ in range(rng.choice([1, 1, 2, 3]))
        ]
        return "failed" if rng.random() < 0.1 else quantity(rng, 4) + "".join(links)
    p, q = (condition(rng, rng.randrange(depth)) for _ in range(2))
    return rng.choice([f"{p} and {q}", f"{p} or {q}", f"not {p}", f"({p} or {q})", f"not ({p})"])


def regions(seed, count=80):
    rng = random.Random(seed)
    for _ in range(count):
        text = condition(rng, rng.randrange(4))
        if {"a", "b"} & set(compile(text, "", "eval").co_names):
            yield Region.parse(text, ["x"])


def brute_force(text):
    code = compile(text, "", "eval")
    rows = zip(*(column.tolist() for column in (*VALUES.values(), FAILED)), strict=True)
    points = (dict(zip([*VALUES, "failed"], row, strict=True)) for row in rows)
    return torch.tensor([eval(code, point) for point in points])


def margins(region, values=VALUES):
    return [comparison.margin(values) for comparison in region.comparisons]


@pytest.mark.parametrize("seed", range(4))
def test_regions_their_margins_and_their_parts_agree_with_python(seed):
    for region in regions(seed):
        assert torch.equal(region.holds(VALUES, FAILED), brute_force(region.text).double())
        union = torch.zeros_like(FAILED)
        for text, part in region.parts.items():
            expected = brute_force(text)
            assert torch.equal(part.holds(VALUES, FAILED), expected.double()), text
            margin = part.combine(margins(region), FAILED.double() - 0.5).expand_as(FAILED)
            assert torch.equal((margin > 0)[margin != 0], expected[margin != 0]), text
            union |= expected
        assert torch.equal(union, brute_force(region.text)), region.text


def test_each_comparison_says_what_its_text_and_threshold_say():
    thresholds = 0
    for comparison in (c for region in regions(4) for c in region.comparisons):
        margin, expected = comparison.margin(VALUES), brute_force(comparison.text)
        holds = margin > 0 if comparison.strict else margin >= 0
        assert torch.equal(holds.expand_as(expected), expected), comparison.text
        if comparison.threshold is not None:
            output, limit, sign = comparison.threshold
            assert torch.equal(margin, sign * (VALUES[output] - limit))
            thresholds += 1
    assert thresholds > 50


def test_an_answer_without_an_output_is_true_whatever_that_output_was():
    decided = 0
    for region in regions(5):
        truth = region.holds(VALUES | {"b": torch.tensor(math.nan)}, FAILED)
        known = ~truth.isnan()
        for b in (-7.0, -0.5, 0.0, 1.0, 9.0):
            full = region.holds(VALUES | {"b": torch.tensor(b).double()}, FAILED)
            assert torch.equal(truth[known], full[known]), region.text
        decided += int(known.sum()) * ("b" in region.outputs)
    assert decided > 1000


def test_three_valued_logic():
    pairs = list(itertools.product([1.0, -1.0, math.nan], repeat=2))
    values = dict(zip("ab", torch.tensor(pairs).T, strict=True))
    for text, expected in {
        "a > 0 and b > 0": "10?000?0?",
        "a > 0 or b > 0": "11110?1??",
        "not (a > 0 or b > 0)": "00001?0??",
        "max(a, b) > 0": "11110?1??",
        "a + b > 0": "10?00????",
        "sqrt(a) > 0": "111??????",
    }.items():
        truth = Region.parse(text, []).holds(values).tolist()
        assert "".join("?" if math.isnan(t) else str(int(t)) for t in truth) == expected, text


def test_infinite_outputs_compare_as_numbers():
    values = {"a": torch.tensor([math.inf, -math.inf]), "b": torch.tensor(math.inf)}
    assert Region.parse("3 - a <= 0", []).holds(values).tolist() == [1, 0]
    assert Region.parse("a >= b", []).holds(values).tolist() == [1, 0]


@pytest.mark.parametrize(
    ("text", "thresholds"),
    [
        ("3 - g <= 0", [("g", 3, 1)]),
        ("1e6*s >= 2", [("s", 2e-6, 1)]),
        ("10 * (3 - b) > 0", [("b", 3, -1)]),
        ("g + 1 < 3 * g - 2**3", [("g", 4.5, 1)]),
        ("n / 10 > 0.3", [("n", 3, 1)]),
        ("not 1 <= f <= sqrt(4)", [("f", 1, -1), ("f", 2, 1)]),
        ("abs(d) >= 12", [("d", 12, 1), ("d", -12, -1)]),
        ("abs(f - 1000) / 1000 < 0.05", [("f", 1050, -1), ("f", 950, 1)]),
        ("min(3 - a, 1e6 * (3 - b)) <= 0", [("a", 3, 1), ("b", 3, 1)]),
        ("1 - max(a, abs(b)) / 2 < 0", [("a", 2, 1), ("b", 2, 1), ("b", -2, -1)]),
        ("a > 1 or a > 1 and failed", [("a", 1, 1)]),
        ("g > x", [None]),
        ("g > h", [None]),
        ("g * g > 1", [None]),
        ("1 / g > 1", [None]),
        ("g - g >= 0", [None]),
        ("abs(a) + abs(b) > 1", [None]),
        ("x * abs(a) > 1", [None]),
        ("a > max(x, 1)", [None]),
        ("1e-300 * g > 1e300", [None]),
    ],
)
def test_thresholds(text, thresholds):
    assert [c.threshold for c in Region.parse(text, ["x"]).comparisons] == thresholds


def test_splitting_is_bounded():
    widest = "max(" + ", ".join(f"abs(g{i})" for i in range(20)) + ") > 1"
    assert [c.threshold is not None for c in Region.parse(widest, []).comparisons] == [True] * 40
    assert len(Region.parse("abs(" * 30 + "a" + " - 1)" * 30 + " > 1", []).comparisons) < 50


def test_names_are_in_order_of_first_appearance():
    region = Region.parse("max(z, load * m) > a or (span < z and failed)", ["span", "load", "idle"])
    assert (region.outputs, region.inputs) == (("z", "m", "a"), ("load", "span"))
    parts = {text: (part.outputs, part.uses_failed) for text, part in region.parts.items()}
    assert parts == {
        "max(z, load * m) > a": (("z", "m", "a"), False),
        "span < z and failed": (("z",), True),
    }


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        (" abs(a) > 1\n", ["abs(a) > 1"]),
        ("not 1 <= a <= 2 or b>-37 or failed", ["not 1 <= a <= 2", "b>-37", "failed"]),
        ("((a + 1) > (2) or not (b > 1))", ["(a + 1) > (2)", "not (b > 1)"]),
        ("(a > 1 or b > 1) and a < 2", ["(a > 1 or b > 1) and a < 2"]),
        ("(a > 1) and (b > 1) or (a < 0 or b < 0)", ["(a > 1) and (b > 1)", "a < 0 or b < 0"]),
    ],
)
def test_parts_keep_the_users_text(text, parts):
    assert list(Region.parse(text, []).parts) == parts


def test_failed():
    alone, margin = Region.parse("failed", ["a"]), torch.tensor([2.0, -3.0])
    assert (alone.outputs, alone.comparisons, alone.uses_failed) == ((), (), True)
    assert alone.holds({}, margin > 0).tolist() == [1, 0]
    assert alone.combine([], margin).tolist() == [2, -3]
    sound = Region.parse("a < 1 and not failed", [])
    assert sound.combine([torch.ones(2)], margin).tolist() == [-2, 1]
    assert sound.combine([torch.ones(2)], None).tolist() == [1, 1]
    assert sound.holds({"a": torch.zeros(())}, torch.tensor(math.nan)).isnan()


def test_a_region_needs_something_that_a_run_tells():
    with pytest.raises(ValueError, match=r"names no output.*constraint"):
        Region.parse("a > 1", ["a"])


@pytest.mark.parametrize(("target", "expected"), [("above", [0, 1, 1]), ("below", [1, 1, 0])])
def test_a_limit_is_a_region_that_includes_it(target, expected):
    region = Region.of_limit(0.1, target)
    y = torch.tensor([math.nextafter(0.1, 0), 0.1, math.nextafter(0.1, 1)], dtype=torch.float64)
    assert region.holds({"y": y}).tolist() == expected
    assert (region.outputs, region.inputs, region.from_limit) == (("y",), (), True)
    named = Region.of_limit(-2, target, "tip gap")
    assert Region.parse(named.text, []).comparisons == named.comparisons


def test_constraints():
    constraint = Region.parse_constraint("a + b <= 1 and not x > 0", "abx")
    assert (constraint.outputs, constraint.inputs) == ((), ("a", "b", "x"))
    assert torch.equal(constraint.holds(VALUES) == 1, brute_force(constraint.text))
    with pytest.raises(ValueError, match=r"constraint, character 5: 'lenght'.*mean 'length'"):
        Region.parse_constraint("2 * lenght < width", ["length", "width"])
    with pytest.raises(ValueError, match="'failed' is not known before a run"):
        Region.parse_constraint("a < 1 or failed", ["a"])


def test_a_misspelt_name_gets_its_nearest_match():
    region = Region.parse("stres > strenght or mass > 1", ["strength"])
    assert region.missing(["stres", "strenght", "mass", "more"]) is None
    assert region.missing(["stress"], ["strength"]) == (
        "'stres' (did you mean 'stress'?), 'strenght' (did you mean 'strength'?), 'mass'"
    )


def test_margins_broadcast_keep_the_dtype_and_have_gradients():
    region = Region.parse("a * x > 2 and abs(b) < 3 and x < 9", ["x"])
    paths = torch.tensor([[1.0], [4.0]], requires_grad=True)
    values = {"a": paths, "b": torch.zeros(2, 3), "x": torch.tensor([1.0, 2.0, 3.0])}
    margin = region.combine(margins(region, values))
    assert (margin.tolist(), margin.dtype) == ([[-1, 0, 1], [2, 3, 3]], torch.float32)
    assert torch.autograd.grad(margin.sum(), paths)[0].tolist() == [[6], [1]]


def test_all_stays_on_the_device_of_the_values():
    region = Region.parse("(max(a, 2)**0.5 > log(x) or failed) and 1 < 2 and a < 3", ["x"])
    values = {name: torch.empty(4, device="meta") for name in "ax"}
    assert region.holds(values).is_meta
    assert region.combine(margins(region, values)).is_meta


def test_equality_ignores_spacing_and_survives_a_pickle():
    region = Region.parse("a >= 1000 or failed", [])
    assert {region, pickle.loads(pickle.dumps(region)), Region.parse("(a>=1e3)or failed", [])} == {
        region
    }
    for other in ("a > 1000 or failed", "a >= 1001 or failed", "a >= 1000 or not failed"):
        assert Region.parse(other, []) != region
