import numpy as np
import pytest

UQpy = pytest.importorskip("UQpy")

import benchmark_ak_mcs  # noqa: E402


def test_predictions_in_blocks_are_those_of_uqpy():
    rng = np.random.default_rng(0)
    runs, points = rng.normal(size=(20, 3)), rng.normal(size=(benchmark_ak_mcs.BLOCK + 9, 3))
    kriging = benchmark_ak_mcs.Kriging(3)
    kriging.fit(runs, 5 + 3 * np.sin(runs).prod(1), optimizations_number=1)
    mean, deviation = kriging.predict(points, True)
    expected = UQpy.GaussianProcessRegression.predict(kriging, points, True)
    np.testing.assert_allclose(mean, expected[0].ravel(), rtol=1e-8)
    np.testing.assert_allclose(deviation, expected[1], rtol=1e-5)


@pytest.mark.parametrize("flags", [[], ["--redraw"]])
def test_it_solves_the_bowl(tmp_path, capsys, flags):
    benchmark_ak_mcs.main(["--quick", "--processes", "1", "--output", str(tmp_path), *flags])
    cells = capsys.readouterr().out.strip().splitlines()[-1].strip("| ").split(" | ")
    name, seeds, stopped, runs, region_error, *_ = cells
    assert (name, seeds, stopped) == ("bowl", "1", "1")
    assert 12 < int(runs) < 40
    assert float(region_error) < 5


def test_only_a_stop_can_be_false():
    common = {"probability": 4.2073e-3, "bias": 0.0}
    records = [
        common | {"stopped": stopped, "runs": runs, "region_error": error}
        for stopped, runs, error in [(True, 20, 0.3), (False, 50, 0.2), (False, 50, 0.01)]
    ]
    expected = ["bowl", 3, 1, "over 50", "20.00", "0.00", "0.00", 1]
    assert benchmark_ak_mcs.row("bowl", records) == expected
