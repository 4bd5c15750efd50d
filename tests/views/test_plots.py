import numpy as np
import pytest
from matplotlib.colors import to_rgba
from scipy import stats
from support import ran, run, square_study, total

from torchmivor import Integer, Log, Study
from torchmivor._views import plots


def labels(figure):
    legend = figure.legends[0] if figure.legends else figure.axes[0].get_legend()
    return {text.get_text() for text in legend.get_texts()}


def is_shaded(figure, point):
    figure.canvas.draw()
    x, y = figure.axes[0].transData.transform(point).astype(int)
    pixel = np.asarray(figure.canvas.buffer_rgba())[-y, x] / 255
    return np.allclose(pixel, to_rgba(plots.REGION), atol=0.01)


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
