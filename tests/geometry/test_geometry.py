import numpy as np
import pytest
import torch
from scipy.spatial import ConvexHull, Voronoi
from scipy.spatial.distance import cdist
from stand_in import StandIn
from support import rand

from torchmivor._support import compiler, random
from torchmivor.geometry import (
    CandidatePool,
    _distances,
    _pool,
    mipt_scores,
    nearest_sample,
    voronoi_volumes,
)


@pytest.fixture(params=["cdist", "products", "compiled"])
def _kernel(request, monkeypatch):
    if request.param == "compiled":
        pytest.importorskip("numba")
    threshold = float("inf") if request.param == "cdist" else 0
    monkeypatch.setattr(_distances, "_CPU_KERNELS_FROM_PAIRS", threshold)
    monkeypatch.setattr(compiler, "AVAILABLE", request.param == "compiled")


def near_ties(d, seed):
    """Candidates on and beside the bisectors, and samples that repeat or nearly repeat."""
    samples = rand(40, d, seed=seed)
    samples = torch.cat([samples, samples[:3], samples[3:9] + 1e-9 * rand(6, d)])
    middles = ((samples[:40, None] + samples[:40]) / 2).flatten(0, 1)
    nudged = middles + 1e-7 * (rand(1600, d, seed=seed + 1) - 0.5)
    return torch.cat([middles, nudged, samples, rand(1000, d, seed=seed + 2)]).float(), samples


def assert_nearest(distance, index, candidates, samples):
    table = cdist(candidates.double(), samples)
    np.testing.assert_allclose(table[np.arange(len(table)), index], table.min(1), rtol=1e-14)
    np.testing.assert_allclose(distance, table.min(1), rtol=1e-6)
    assert not np.isin(index, [40, 41, 42]).any()  # exact ties go to the earlier sample


@pytest.mark.usefixtures("_kernel")
@pytest.mark.parametrize("d", [2, 23])
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1, 100), (1e-20, 0)])
def test_nearest_against_brute_force(d, scale, shift):
    candidates, samples = (scale * points + shift for points in near_ties(d, seed=d))
    assert_nearest(*nearest_sample(candidates, samples), candidates, samples)


@pytest.mark.parametrize("d", [1, 2, 10, 20])
@pytest.mark.parametrize("products", [True, False])
def test_the_updated_pool_against_brute_force(d, products, monkeypatch):
    monkeypatch.setattr(_pool, "has_cpu_products", lambda device: products)
    candidates, samples = near_ties(d, seed=d)
    pool = CandidatePool(candidates)
    for added in range(0, len(samples), 7):
        pool.add(samples[added : added + 7])
        assert_nearest(pool.distance, pool.owner, candidates, samples[: added + 7])


@pytest.mark.parametrize("d", [2, 20])
@pytest.mark.parametrize("together", [1, 7])
def test_the_pool_on_a_device_against_brute_force(d, together):
    candidates, samples = near_ties(d, seed=d)
    with StandIn():
        pool = CandidatePool(candidates.cuda())
        for batch in samples.split(together):
            pool.add(batch)
        found = nearest_sample(pool.points, pool.samples)
    assert_nearest(pool.distance, pool.owner, candidates, samples)
    assert_nearest(*found, candidates, samples)


@pytest.mark.usefixtures("_kernel")
def test_ties_on_a_grid_fall_alike_however_the_samples_come(monkeypatch):
    """A resumed study adds its runs all at once, and must go on as if it had not stopped."""
    monkeypatch.setattr(_pool, "_CPU_SECTION", 700)
    ticks = (torch.arange(6, dtype=torch.float64) + 0.5) / 6
    grid = torch.cartesian_prod(*[ticks] * 2)
    candidates = torch.cartesian_prod(*[(torch.arange(42) + 0.5) / 42] * 2)
    samples = grid[rand(36).argsort()[:25]]
    singly, together = CandidatePool(candidates), CandidatePool(candidates)
    for sample in samples.split(1):
        singly.add(sample)
    together.add(samples[:3])
    together.add(samples[3:])
    assert torch.equal(singly.owner, together.owner)
    assert torch.equal(singly.distance, together.distance)


def test_an_interrupted_update_leaves_no_trace(monkeypatch):
    monkeypatch.setattr(_pool, "_CPU_SECTION", 1000)
    candidates, samples = near_ties(2, seed=0)
    pool = CandidatePool(candidates)
    pool.add(samples[:5])
    screen = pool._screen

    def interrupt(section, *rest):
        if section.start:
            raise KeyboardInterrupt
        return screen(section, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(pool, "_screen", interrupt)
        with pytest.raises(KeyboardInterrupt):
            pool.add(rand(1, 2, seed=5))
    pool.add(samples[5:7])
    assert_nearest(pool.distance, pool.owner, candidates, samples[:7])


@pytest.mark.usefixtures("_kernel")
@pytest.mark.parametrize("m", [1, 2, 9])
def test_few_samples_and_distant_candidates(m):
    samples = rand(m, 2)
    candidates = (rand(37, 2, seed=1) - 0.5).float() * torch.logspace(-3, 30, 37)[:, None]
    assert_nearest(*nearest_sample(candidates, samples), candidates, samples)


@pytest.mark.usefixtures("_kernel")
@pytest.mark.parametrize("precision", ["highest", "high", "medium"])
def test_reduced_matmul_precision_and_autocast_change_nothing(precision):
    candidates, samples = near_ties(10, seed=0)
    pool = CandidatePool(candidates)
    torch.set_float32_matmul_precision(precision)
    try:
        with torch.autocast("cpu"):
            found = nearest_sample(candidates, samples)
            pool.add(samples)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert_nearest(*found, candidates, samples)
    assert_nearest(pool.distance, pool.owner, candidates, samples)


def test_volumes_against_exact_voronoi_areas():
    samples = rand(15, 2).numpy()
    # Mirror images in the four walls cut the cells off at the square.
    mirrors = [samples * flip + wall for flip, wall in (
        ([-1, 1], [0, 0]), ([-1, 1], [2, 0]), ([1, -1], [0, 0]), ([1, -1], [0, 2])
    )]  # fmt: skip
    diagram = Voronoi(np.vstack([samples, *mirrors]))
    cells = (diagram.regions[region] for region in diagram.point_region[:15])
    areas = np.array([ConvexHull(diagram.vertices[cell]).volume for cell in cells])
    pool = CandidatePool(random.uniform(7, 200_000, 2, torch.device("cpu")).float())
    pool.add(torch.from_numpy(samples))
    for volumes in (pool.volumes(), voronoi_volumes(pool.points, pool.samples)):
        assert (np.abs(volumes.numpy() - areas) < 4 * np.sqrt(areas / 200_000)).all()


@pytest.mark.parametrize("seed", range(12))
def test_mipt_against_its_formula(seed):
    candidates, samples = rand(60, 2, seed=seed), rand(4 + 2 * seed**2, 2, seed=99)
    distance = cdist(candidates, samples).min(1)
    allowed = ((candidates[:, None] - samples).abs().amin((1, 2)) >= 1 / 60).numpy()
    expected = distance * allowed if allowed.any() else distance
    np.testing.assert_allclose(mipt_scores(candidates, samples), expected)
    pool = CandidatePool(candidates)
    pool.add(samples)
    assert pool.mipt_choice() == expected.argmax()


def test_candidates_are_splitmix64_whatever_the_block():
    # The generator's published first outputs for the seed 1234567.
    expected = [6457827717110365317, 3203168211198807973, 9817491932198370423, 4593380528125082431]
    cpu = torch.device("cpu")
    table = random.uniform(1234567, 2, 2, cpu)
    np.testing.assert_allclose(table.flatten(), np.array(expected, dtype=float) / 2**64, atol=1e-9)
    assert torch.equal(random.uniform(1234567, 1, 2, cpu, first_row=1), table[1:])


@pytest.mark.parametrize("samples", [rand(3), rand(3, 3), rand(0, 2), rand(3, 2) / 0])
def test_bad_samples(samples):
    with pytest.raises(ValueError, match="samples must be"):
        voronoi_volumes(rand(5, 2), samples)


@pytest.mark.parametrize(
    ("points", "samples", "error"),
    [
        (torch.ones(4, 2).long(), None, TypeError),
        (torch.ones(4), None, ValueError),
        (torch.full((4, 2), torch.nan), None, ValueError),
        (rand(4, 2), [[0.0, 1.0]], TypeError),
        (rand(4, 2), torch.ones(2), ValueError),
        (rand(4, 2), torch.ones(1, 3), ValueError),
        (rand(4, 2), torch.full((1, 2), torch.nan), ValueError),
    ],
)
def test_a_pool_names_its_bad_argument(points, samples, error):
    with pytest.raises(error, match="^points must" if samples is None else "^samples must"):
        CandidatePool(points).add(samples)


def test_a_pool_without_samples_has_no_cells():
    assert CandidatePool(rand(4, 2)).volumes().shape == (0,)
