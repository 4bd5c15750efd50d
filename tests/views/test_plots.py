import numpy as np
import pytest
from matplotlib.colors import to_rgba
from scipy import stats
from support import SQUARE, ran, run, square_study, total

from torchmivor import Choice, Distribution, Integer, Log, Study
from torchmivor._views import style


def labels(figure):
    legend = figure.legends[0] if figure.legends else figure.axes[0].get_legend()
    return {text.get_text() for text in legend.get_texts()}


def is_shaded(figure, point, colour=style.REGION):
    """Whether the colour shows within a few pixels of a point of the first panel."""
    figure.canvas.draw()
    x, y = figure.axes[0].transData.transform(point).astype(int)
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1][y - 8 : y + 9, x - 8 : x + 9] / 255
    return np.isclose(pixels, to_rgba(colour), atol=0.1).all(-1).any()


def ticks(ruler):
    return [text.get_text() for text in ruler.get_ticklabels()]


def drawn_runs(axes):
    return np.vstack([line.get_xydata() for line in axes.lines if line.get_linestyle() == "None"])


def test_the_map_shows_the_region_and_each_kind_of_run():
    study = ran(20, lambda x: None if x[0] == 0.1 else total(x), strategy="mivor")
    study.ask()
    figure = study.plot(cells=True)
    kinds = {"initial run", "candidate run", "failed run", "pending run"}
    assert kinds | {"output ≥ 1.5", "boundary", "Voronoi cells"} <= labels(figure)
    figure = study.plot()
    assert is_shaded(figure, (0.93, 0.87))
    assert not is_shaded(figure, (0.35, 0.35))


def test_runs_in_class_2_are_hollow():
    study = ran(14)
    lines = [line for line in study.plot().axes[0].lines if line.get_fillstyle() == "none"]
    hollow = np.vstack([line.get_xydata() for line in lines])
    assert sorted(hollow.tolist()) == sorted(study.X[study.y < 1.5].tolist())


def test_a_curve_on_a_logarithmic_axis():
    study = Study({"cost in $ or $": Log(1, 1e4)}, limit=1.0, target="below")
    run(study, np.log10, budget=8)
    figure = study.plot(cells=True)
    assert (figure.axes[0].get_xscale(), figure.axes[0].get_xlim()) == ("log", (1, 1e4))
    assert is_shaded(figure, (1.2, 3))
    assert not is_shaded(figure, (5000, 0.5))


def test_slices_show_the_inputs_that_matter():
    bounds = {"idle": (0, 1), "n": Integer(0, 3), "s": stats.norm(), "a": (0, 1), "b": (0, 2)}
    study = Study(bounds, limit=5.0, n_candidates=1000)
    run(study, lambda x: x[1:].sum(), budget=20)
    shown = [(axes.get_xlabel(), axes.get_ylabel()) for axes in study.plot().axes]
    assert shown == [("n", "s"), ("n", "a"), ("n", "b"), ("s", "a"), ("s", "b"), ("a", "b")]
    figure = study.plot(inputs=["a", "b"], at={"n": 3, "s": 0.5})
    assert is_shaded(figure, (0.83, 1.13))
    assert not is_shaded(figure, (0.13, 0.93))
    with pytest.raises(ValueError, match="did you mean 'idle'"):
        study.plot(inputs=["idel"])


def test_the_estimate_over_the_runs_ends_at_the_estimate():
    study = ran(13)
    (line,) = study.plot("estimate").axes[0].lines
    assert list(line.get_xdata()) == [10, 11, 12, 13]
    assert line.get_ydata()[-1] == study.estimate().value


def test_a_study_with_no_result_can_be_drawn():
    study = square_study()
    study.ask(3)
    assert labels(study.plot()) == {"pending run"}


def small(bounds, simulator, budget=20, **options):
    study = Study(bounds, strategy="mipt", n_candidates=1000, device="cpu", **options)
    run(study, simulator, budget=budget, named=True)
    return study


@pytest.mark.filterwarnings("ignore:.*fail")
def test_a_map_shows_each_part_the_failing_region_and_what_is_forbidden():
    def simulator(a, b):
        return None if a < 0.3 else {"stress": a, "sag": b}

    region = "stress > 0.8 or sag > 0.7"
    figure = small(SQUARE, simulator, 40, region=region, constraint="a + b <= 1.7").plot()
    assert {region, "stress > 0.8", "sag > 0.7", "runs fail", "not allowed"} <= labels(figure)
    assert is_shaded(figure, (0.9, 0.3))
    assert not is_shaded(figure, (0.55, 0.3))
    # Each part's boundary goes on through the other part.
    assert is_shaded(figure, (0.8, 0.8), style.nth_line(0)["color"])
    assert is_shaded(figure, (0.9, 0.7), style.nth_line(1)["color"])
    assert is_shaded(figure, (0.95, 0.95), style.FORBIDDEN)
    assert not is_shaded(figure, (0.95, 0.95))
    (hatched,) = (area for area in figure.axes[0].collections if any(getattr(area, "hatches", [])))
    (path,) = hatched.get_paths()
    assert path.contains_points([(0.1, 0.5), (0.6, 0.5)]).tolist() == [True, False]


def test_each_output_has_a_curve_with_its_name_and_limits():
    region = "not 0.2 < gain < 0.9 or `cost in $ or $` > 50"
    study = small({"a": (0, 1)}, lambda a: {"gain": a, "cost in $ or $": 80 * a}, 10, region=region)
    figure = study.plot()
    figure.canvas.draw()
    assert [axes.get_ylabel() for axes in figure.axes] == ["gain", r"cost in \$ or \$"]
    limits = [
        sorted(line.get_ydata()[0] for line in axes.lines if line.get_label() == "limit")
        for axes in figure.axes
    ]
    assert limits == [[0.2, 0.9], [50]]
    runs = drawn_runs(figure.axes[1])
    assert runs[:, 1] == pytest.approx(80 * runs[:, 0])


def test_choices_get_a_band_each_and_constants_no_axis():
    bounds = {"span": 4.0, "wood": Choice(["pine", "_oak", "$fir$"]), "plate": Choice([16, 8, 10])}
    weights = {"pine": 0, "_oak": 20, "$fir$": 0}
    study = small(bounds, lambda span, wood, plate: plate + weights[wood], 9, limit=12.0)
    figure = study.plot()
    (axes,) = figure.axes
    assert ticks(axes.xaxis) == ["pine", " _oak", r"\$fir\$"]
    assert ticks(axes.yaxis) == ["8", "10", "16"]
    shaded = [[is_shaded(figure, (x + 0.3, y + 0.3)) for x in range(3)] for y in range(3)]
    assert shaded == [[False, True, False], [False, True, False], [True, True, True]]
    assert sorted(drawn_runs(axes).tolist()) == [[x, y] for x in range(3) for y in range(3)]
    assert "wood = _oak" in study.plot(inputs=["plate"], at={"wood": "_oak"}).axes[0].get_title()
    with pytest.raises(ValueError, match="'span' is a constant"):
        study.plot(inputs=["span"])


@pytest.mark.parametrize(
    "law",
    [stats.loguniform(1e-6, 1), stats.lognorm(2), stats.cauchy(100), stats.weibull_min(0.5)],
    ids=lambda law: law.dist.name,
)
def test_the_bulk_of_a_skewed_input_gets_room(law):
    study = Study({"a": law, "b": (0, 1)}, limit=1.0)
    study.ask(4)
    (axes,) = study.plot().axes
    quartiles = [(x, 0.5) for x in law.ppf([0.25, 0.5, 0.75])]
    across = (axes.transData + axes.transAxes.inverted()).transform(quartiles)[:, 0]
    assert 0 < across[0] < across[2] < 1
    assert np.diff(across).min() > 0.025


def test_correlated_inputs_show_where_they_lie():
    bounds = {name: Distribution("normal", mean=0, std=1) for name in "ab"}
    study = Study(bounds, limit=1.0, correlation={("a", "b"): -0.8})
    (line,) = study.plot().axes[0].lines
    a, b = line.get_xydata().T
    assert (a**2 + 1.6 * a * b + b**2) / 0.36 == pytest.approx(stats.chi2(2).ppf(0.95), rel=1e-3)


def test_runs_outside_revised_ranges_are_counted_and_not_drawn():
    study = ran(16, strategy="mipt")
    study.revise(bounds={"a": (0.5, 1), "b": (0, 1)})
    (axes,) = study.plot(cells=True).axes
    inside = [list(run.x) for run in study.runs if run.x[0] >= 0.5]
    assert axes.get_xlim() == (0.5, 1)
    assert sorted(drawn_runs(axes).tolist()) == sorted(inside)
    assert f"{16 - len(inside)} runs outside" in axes.get_title()


@pytest.mark.parametrize("huge", [1e30, -1.7e308])
def test_a_stand_in_for_very_large_does_not_flatten_the_curve(huge):
    study, x = Study({"a": (0, 1)}, limit=0.4, device="cpu"), np.linspace(0, 1, 12)
    study.tell(x[:, None], np.where(x > 0.7, huge, x))
    figure = study.plot()
    figure.canvas.draw()
    (axes,) = figure.axes
    assert axes.get_ylim() == pytest.approx((0, 0.64), abs=0.2)
    assert "beyond" in axes.get_ylabel()


def test_a_narrow_input_is_written_in_full():
    study = Study({"bore": (999.9, 1000.1), "pin": (499.99, 500.01)}, limit=1.0)
    (axes,) = (figure := study.plot(inputs=["bore"], at={"pin": 500.004})).axes
    figure.canvas.draw()
    assert "1000.0" in ticks(axes.xaxis)
    assert "pin = 500.004" in axes.get_title()


def test_arguments_of_the_wrong_kind_are_named():
    study = square_study()
    with pytest.raises(TypeError, match="at must map inputs to values"):
        study.plot(at=[0.5, 0.5])
    with pytest.raises(TypeError, match="ax must be one Matplotlib Axes"):
        study.plot(ax=np.array([None, None]))
    with pytest.raises(ValueError, match="unknown input 2"):
        study.plot(inputs=2)
