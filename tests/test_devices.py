"""Placement is checked on torch's lazy device, which mixes with the CPU as badly as CUDA does."""

from collections import Counter

import pytest
import torch
import torch._lazy.ts_backend
from scipy import stats
from support import SQUARE, STRATEGIES, ran, rand, run, square_study
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from torchmivor import OrdinaryKriging, Study
from torchmivor._support import devices
from torchmivor.geometry import CandidatePool, _distances, mipt_scores, nearest_sample

# The lazy device gets views wrong when one call returns several, so those are made one by one.
SLICED = {
    "unbind": lambda t, dim=0: tuple(t.select(dim, i) for i in range(t.shape[dim])),
    "split": lambda t, size, dim=0: tuple(t[i : i + size] for i in range(0, len(t) or 1, size)),
}


# These it lacks. Once their arguments have been checked, they take a detour through the CPU.
NOT_LAZY = {"cdist", "triu_indices", "addr_", "cholesky_inverse"}


def is_lazy(value):
    device = value.device if torch.is_tensor(value) else value
    return isinstance(device, torch.device) and device.type == "lazy"


def to_cpu(value):
    return value.cpu() if torch.is_tensor(value) else torch.device("cpu")


class OneDevice(TorchFunctionMode):
    def __torch_function__(self, op, types, args=(), kwargs=None):
        leaves = tree_leaves((args, kwargs))
        seen = {leaf.device.type for leaf in leaves if torch.is_tensor(leaf) and leaf.ndim}
        moves = ("to", "copy_", "_has_compatible_shallow_copy_type", "__set__")
        assert len(seen) < 2 or op.__name__ in moves, op
        if "lazy" in seen and op.__name__ in SLICED:
            return SLICED[op.__name__](*args, **(kwargs or {}))
        if op.__name__ in NOT_LAZY and any(is_lazy(leaf) for leaf in leaves):
            args, kwargs = tree_map(lambda x: to_cpu(x) if is_lazy(x) else x, (args, kwargs))
            return tree_map_only(torch.Tensor, lambda t: t.to("lazy"), op(*args, **(kwargs or {})))
        return op(*args, **(kwargs or {}))


class CountSynchronisations(TorchFunctionMode):
    """Counts the calls at which a CUDA stream would have to wait for the device."""

    WAITS = frozenset({
        "__bool__", "__float__", "__int__", "__index__", "item", "tolist", "numpy", "cpu",
        "nonzero", "bincount", "equal", "unique", "masked_select", "quantile",
    })  # fmt: skip

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_function__(self, op, types, args=(), kwargs=None):
        masked = op.__name__ in ("__getitem__", "__setitem__") and any(
            torch.is_tensor(index) and (index.dtype == torch.bool or not index.ndim)
            for index in tree_leaves(args[1])
        )
        self.counts[op.__name__] += masked or op.__name__ in self.WAITS
        return op(*args, **(kwargs or {}))


@pytest.fixture(scope="session")
def lazy():
    torch._lazy.ts_backend.init()
    return torch.device("lazy")


def test_the_guard_catches_a_mix(lazy):
    with pytest.raises(AssertionError), OneDevice():
        torch.ones(2, device=lazy) + torch.ones(2)


@pytest.mark.parametrize("strategy", ["mivor", "mivor+"])
def test_a_whole_study_stays_on_its_device(lazy, strategy):
    with OneDevice():
        study = square_study(strategy=strategy, device=lazy, n_candidates=200, n_initial=5)
        run(study, budget=7)
        X = study.ask(2)
        study.tell(X, X.sum(1))
        classes = study.classify([[0.95, 0.95], [0.1, 0.1]])
    assert classes.device.type == X.device.type == "lazy"
    assert classes.tolist() == [True, False]


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_no_tensor_is_made_on_the_default_device(strategy):
    bounds = SQUARE | {"c": stats.lognorm(0.2)} if strategy == "mivor+" else SQUARE
    study = Study(bounds, limit=1.5, strategy=strategy, n_candidates=300, device="cpu")
    with torch.device("meta"), OneDevice():
        run(study, lambda x: None if x[0] == 0.5 else x[0] + x[1], budget=16, batch_size=2)
        assert study.estimate().value == pytest.approx(0.125, abs=0.02)


@pytest.mark.parametrize("strategy", ["mipt", "mivor", "mivor+", "straddle"])
def test_host_synchronisations_do_not_grow_with_the_pool(strategy, monkeypatch):
    monkeypatch.setattr(_distances, "_CPU_KERNELS_FROM_PAIRS", float("inf"))
    monkeypatch.setattr(devices, "_CPU_BLOCK", 2**13)  # many blocks, even in a small pool
    X, totals = rand(20, 2), []
    for size in (10_000, 200_000):
        study = square_study(strategy=strategy, n_candidates=size)
        study.tell(X, X.sum(1))
        study.classify(X)  # the fit does not depend on the pool
        with CountSynchronisations() as mode:
            study.ask()
        totals.append(mode.counts.total())
    assert 0 < totals[1] <= totals[0] < 150


@pytest.mark.cuda
@pytest.mark.parametrize("tf32", [False, True])
def test_cuda_geometry_agrees_with_the_cpu(tf32, monkeypatch):
    monkeypatch.setattr(torch.backends.cuda.matmul, "allow_tf32", tf32)
    candidates, samples = rand(200_000, 10).float(), rand(300, 10, seed=1)
    distance, index = nearest_sample(candidates, samples)
    pool = CandidatePool(candidates.cuda())
    pool.add(samples)
    assert_close(nearest_sample(candidates.cuda(), samples), (distance, index), check_device=False)
    assert_close((pool.distance.cpu(), pool.owner.cpu().long()), (distance, index))
    assert pool.mipt_choice() == mipt_scores(candidates, samples).argmax()


@pytest.mark.cuda
def test_cuda_kriging_agrees_with_the_cpu():
    X, Q = rand(60, 3), rand(1000, 3, seed=1)
    Y = (5 * X).sin().abs().sum(1, keepdim=True)
    on_cpu, on_cuda = OrdinaryKriging(X, Y).fit(), OrdinaryKriging(X.cuda(), Y.cuda()).fit()
    assert_close(on_cuda.predict(Q), on_cpu.predict(Q), check_device=False, atol=1e-4, rtol=1e-3)


@pytest.mark.cuda
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_cuda_study_opens_on_the_cpu(strategy, tmp_path):
    study, Q = ran(20, strategy=strategy, device="cuda", path=tmp_path / "s.db"), rand(500, 2)
    loaded = Study.load(tmp_path / "s.db", device="cpu")
    assert_close(loaded.predict(Q)[0], study.predict(Q)[0], atol=1e-3, rtol=0)
