import random
import tomllib
from pathlib import Path

import pytest
from scipy import stats

from torchmivor import Choice, Distribution, Study
from torchmivor._cli.syntax import MAX_DEPTH, read_toml

LAB = """
limit = 1.5
[inputs]
"Größe" = [0, 2000]
b = [0, 1]
"""
REGION = LAB.replace("limit = 1.5", 'region = "p > 1 or q > 2"')
SOLVER = '[simulator]\ncommand = ["{python}", "{b}", "{Größe}"]\n'
TWO_OUTPUTS = "[outputs]\np = { pattern = 'p=(.+)' }\nq = { pattern = 'q=(.+)' }\n"


def test_a_file_states_the_same_study_as_python(cli):
    cli.write(
        "all.toml",
        """
        region = "stress >= strength or failed"
        constraint = "plate <= 3 * span"
        correlation = [["strength", "load", 0.4]]
        correlation_kind = "spearman"
        n_candidates = 200
        [inputs]
        load = { distribution = "gumbel", mean = 50e3, cov = 0.15 }
        strength = { distribution = "normal", mean = 355, std = 20, low = 300 }
        by_moments = { distribution = "gamma", mean = 2, std = 1 }
        by_scipy = { distribution = "gamma", a = 2, scale = 3 }
        flaws = { distribution = "poisson", mu = 3 }
        plate = { values = [8, 10, 16], weights = [0.5, 0.25, 0.25] }
        alloy = { values = ["S235", "S355"] }
        span = 4.0
        """,
    )
    rows = cli.rows("ask all.toml -n 6")
    assert {row["plate"] for row in rows} == {"8", "10"}
    assert {row["alloy"] for row in rows} == {"S235", "S355"}
    assert all(row["flaws"].isdigit() and float(row["span"]) == 4 for row in rows)
    inputs = {
        "load": Distribution("gumbel", mean=50e3, cov=0.15),
        "strength": Distribution("normal", mean=355, std=20, low=300),
        "by_moments": Distribution("gamma", mean=2, std=1),
        "by_scipy": stats.gamma(2, scale=3),
        "flaws": stats.poisson(3),
        "plate": Choice([8, 10, 16], weights=[0.5, 0.25, 0.25]),
        "alloy": Choice(["S235", "S355"]),
        "span": 4.0,
    }
    study = Study(  # a stored study refuses settings other than its own
        inputs,
        region="stress >= strength or failed",
        constraint="plate <= 3 * span",
        correlation={("load", "strength"): 0.4},
        correlation_kind="spearman",
        path="all.db",
    )
    assert len(study.runs) == 6


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LAB.replace("limit", "limt"), "did you mean 'limit'"),
        (LAB.replace("limit = 1.5", ""), "or a 'region'"),
        ("limit = 1", "[inputs]"),
        ('region = "p > 1"' + LAB, "not both"),
        (LAB + "[run]\nbudgte = 3", "did you mean 'budget'"),
        (LAB + "[slurm]\noption = []", "did you mean 'options'"),
        (LAB + "seed = 3", "belongs at the top"),
        (LAB + 'constraint = "b < 0.5"', "belongs at the top"),
        (LAB + 'correlation = [["b", "Größe", 0.5]]', "belongs at the top"),
        (LAB + 'files = ["a", "b"]', "belongs under [simulator]"),
        (REGION + TWO_OUTPUTS + 'constraint = "b < 0.5"', "belongs at the top"),
        (LAB.replace("1.5", '"1.5"'), "without quotes"),
        (LAB.replace("1.5", "true"), "must be a number"),
        (LAB + "c = { low = 1, hihg = 2 }", "did you mean 'high'"),
        (LAB + 'c = { distribution = "normal" }', "mean"),
        (LAB + 'c = { distribution = "lognorm" }', "needs the parameter 's'"),
        (LAB + 'c = { low = 0, high = 2, type = "log" }', "above 0"),
        (LAB + "c = [8, 10, 16]", "values"),
        ('correlation = [["b", "c", 0.5]]' + LAB, "'c'"),
        (LAB, "needs a command"),
        (f'output = ""{LAB}{SOLVER}', "has an empty name"),
        (f'output = "b"{LAB}{SOLVER}', "'b' is taken"),
        (REGION.replace("p >", "run >") + SOLVER, "'run' is taken"),
        (LAB + SOLVER + TWO_OUTPUTS, "which of the [outputs]"),
        (f'output = "r"{LAB}{SOLVER}{TWO_OUTPUTS}', "unknown output 'r'"),
        (REGION + SOLVER, "outputs"),
        (REGION.replace("q >", "qq >") + SOLVER + TWO_OUTPUTS, "'qq'"),
        (LAB + '[simulator]\ncommand = "solver {b}"', "must be a list"),
        (LAB + '[simulator]\ncommand = ["no-such-solver"]', "missing or not executable"),
        (LAB + '[simulator]\ncommand = ["{python}", "{b}"]', "has {Größe}"),
        (LAB + SOLVER + 'files = ["mesh.inc"]', "mesh.inc"),
        (LAB + SOLVER + 'on_change = "refuze"', "did you mean 'refuse'"),
        (LAB + SOLVER + "[slurm]\noptions = [3]", "options"),
        # As people type it.
        (LAB.replace("1.5", "1,5"), "line 2, column 10): limit = 1,5; write numbers with a"),
        (LAB.replace("1.5", ".5"), "a digit on each side"),
        (LAB.replace("1.5", "−1.5"), "a hyphen"),
        (LAB.replace("= 1.5", "=\xa01.5"), "non-breaking space"),
        ("noise = True" + LAB, "lower case"),
        ("target = below" + LAB, "put text in quotes"),
        ("target = “below”" + LAB, "straight quotes"),
        (LAB + SOLVER + r'result_pattern = "y = (\S+)"', "'single quotes'"),
        (LAB + "c = { low = 1,\nhigh = 2 }", "one line"),
        (LAB + "c = [0, 1", "Unclosed array"),
        # Past the limits.
        pytest.param(LAB + "c = " + "[" * 5000 + "]" * 5000, "at most 16 deep", id="lists"),
        pytest.param(LAB + "c = " + "{a=" * 5000 + "1" + "}" * 5000, "line 6: ", id="tables"),
        pytest.param(LAB + '"c".' * 200_000 + "c = 1", "at most 16 deep", id="key"),
        pytest.param(LAB + "[" + "c." * 200_000 + "c]", "at most 16 deep", id="heading"),
        pytest.param(LAB + "#" * 2**20, "at most 1 MB", id="size"),
        pytest.param(LAB + "c = " + '"""\\' * 200_000, "lab.toml", id="quotes"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_bad_study_file_is_one_clear_line(cli, text, message):
    cli.write("lab.toml", text)
    error = cli("run lab.toml --budget 1", 1)
    assert message in error
    assert error.startswith("torchmivor: error: lab.toml: ")
    assert error.count("\n") == 1
    assert not Path("lab.db").exists()


def test_a_slip_in_an_expression_is_pointed_at(cli):
    cli.write("lab.toml", REGION.replace(" or ", " | "))
    _, text, caret = cli("status lab.toml", 1).splitlines()
    assert text[caret.index("^")] == "|"


@pytest.mark.parametrize(
    "use", ['constraint = "b < seed"\n{}', '{}[simulator]\ntemplate = "deck"', "{}" + SOLVER]
)
def test_a_constant_may_be_named_like_a_key_if_it_is_used(cli, use):
    cli.write("deck", "{seed:03d}")
    cli.write("lab.toml", use.replace("{}", LAB + "seed = 3\n").replace("{b}", "{seed}"))
    assert cli.status("lab.toml")["inputs"] == ["Größe", "b", "seed"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows(cli, encoding):
    Path("lab.toml").write_text(LAB, encoding=encoding, newline="\r\n")
    assert cli.status("lab.toml")["inputs"] == ["Größe", "b"]


def test_only_structure_counts_as_depth(tmp_path):
    """Brackets, dots and quotes in text and comments are no nesting, and hide none."""
    rng, file = random.Random(0), tmp_path / "any.toml"
    inside = {
        '"': ["'", r"\"", r"\\"],
        "'": ['"', "\\"],
        '"""': ["'''", '"x', '""x', r"\"", r"\\", "\n", "\\\n"],
        "'''": ['"""', "'x", "''x", "\\", "\n"],
    }
    for _ in range(300):
        quote = rng.choice(list(inside))
        text = "".join(rng.choices([*inside[quote], "#", *(c * 20 for c in "[]{.")], k=8))
        ending = quote + quote[0] * rng.randrange(len(quote))
        depth = rng.choice([MAX_DEPTH, MAX_DEPTH + 1])
        nested = "[" * (depth - 1) + "]" * (depth - 1)
        source = f"# it's {'[' * 30}\na = [{quote}{text}{ending}, {'1.5, ' * 20}{nested}]"
        file.write_text(source)
        if depth <= MAX_DEPTH:
            assert read_toml(file) == tomllib.loads(source)
        else:
            with pytest.raises(ValueError, match="nested"):
                read_toml(file)
