"""Time torchmivor against its peers: same data, same threads, one run.

Each time is the best of a few repeats; slow peers run once. The peers always use the CPU, and those
that are not installed are left out. Run it while the machine is otherwise idle, or else with
OMP_NUM_THREADS=1, which measures processor time.
"""

import argparse
import os
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import scaling
import torch
from botorch import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from experiments import table
from gpytorch.mlls import ExactMarginalLogLikelihood
from scaling import Row, Setup, mean_step, response, step, timed, told_study, uniform
from scipy.spatial import KDTree
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern
from torch import Tensor

from torchmivor import OrdinaryKriging, Study, problems
from torchmivor._support import compiler
from torchmivor._support.devices import resolve_device
from torchmivor.geometry import CandidatePool, nearest_sample

MILLION = 10**6


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The best time. What takes more than three seconds is not repeated."""
    times = [timed(work)]
    while len(times) < repeats and min(times) < 3:
        times.append(timed(work))
    return min(times)


def warm_seconds(work: Callable[[], Any], setup: Setup, repeats: int = 5) -> float:
    work()  # the first call may compile a kernel
    return seconds(work, setup.repeats(repeats))


def without_numba(work: Callable[[], Any], setup: Setup) -> str:
    if not compiler.AVAILABLE or setup.device.type != "cpu":
        return ""
    compiler.AVAILABLE = False
    try:
        return f"{seconds(work, setup.repeats(2)):.3g} s without Numba"
    finally:
        compiler.AVAILABLE = True


def fit_sklearn(X: Tensor) -> GaussianProcessRegressor:
    kernel = ConstantKernel() * Matern([1.0] * X.shape[1], nu=1.5)
    return GaussianProcessRegressor(kernel, normalize_y=True).fit(X.numpy(), response(X).numpy())


def fit_ours(X: Tensor, device: torch.device) -> OrdinaryKriging:
    return OrdinaryKriging(X.to(device), response(X)[:, None].to(device)).fit()


def fit(setup: Setup, n: int, d: int) -> Iterator[Row]:
    X = uniform(setup.runs(n), d)
    Y, remark = response(X)[:, None], ""

    def botorch() -> None:
        model = SingleTaskGP(X, Y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))

    own_time = warm_seconds(lambda: fit_ours(X, setup.device), setup)
    peers = {
        "scikit-learn": seconds(lambda: fit_sklearn(X), setup.repeats(2)),
        "SingleTaskGP": seconds(botorch, setup.repeats(2)),
    }
    if find_spec("smt"):
        from smt.surrogate_models import KRG

        smt = KRG(corr="matern32", print_global=False)
        smt.set_training_values(X.numpy(), Y.numpy())
        peers["SMT"] = seconds(smt.train)
        # SMT's θ is an inverse length scale of standardised inputs. One formula scores both.
        theirs = OrdinaryKriging(X, Y, lengthscale=smt.X_scale / smt.optimal_theta).log_likelihood
        ours = fit_ours(X, setup.device).log_likelihood
        remark = f"log likelihood {ours:.3f}; SMT's {theirs:.3f}"
    yield f"Fit, {len(X)} samples in {d}-D", own_time, peers, remark


def predict(setup: Setup, n: int, d: int) -> Iterator[Row]:
    X, Q = uniform(setup.runs(n), d), uniform(setup.points(100_000), d, seed=1)
    ours, theirs, on_device = fit_ours(X, setup.device), fit_sklearn(X), Q.to(setup.device)
    own_time = warm_seconds(lambda: ours.predict(on_device), setup)
    peer = seconds(lambda: theirs.predict(Q.numpy(), return_std=True), setup.repeats(3))
    work = f"Mean and variance at {len(Q):,} points, {len(X)} samples in {d}-D"
    remark = without_numba(lambda: ours.predict(on_device), setup)
    yield work, own_time, {"scikit-learn": peer}, remark


def faiss_search(setup: Setup, candidates: Tensor, samples: Tensor) -> dict[str, float]:
    if not find_spec("faiss"):
        return {}
    import faiss

    index = faiss.IndexFlatL2(samples.shape[1])
    index.add(samples.float().numpy())
    return {"faiss": warm_seconds(lambda: index.search(candidates.numpy(), 1), setup)}


def nearest(setup: Setup, m: int, d: int) -> Iterator[Row]:
    candidates = uniform(setup.points(MILLION), d).float()
    samples = uniform(setup.runs(m), d, seed=1).float()
    points, sites = candidates.to(setup.device), samples.to(setup.device)
    own_time = warm_seconds(lambda: nearest_sample(points, sites), setup)
    peers = faiss_search(setup, candidates, samples) | {
        "plain cdist": seconds(lambda: [torch.cdist(b, sites).min(1) for b in points.split(65536)]),
        "KD-tree": seconds(lambda: KDTree(samples).query(candidates, workers=-1)),
    }
    work = f"Nearest of {len(samples):,} samples for {len(points):,} candidates, {d}-D"
    yield work, own_time, peers, without_numba(lambda: nearest_sample(points, sites), setup)


def steps(setup: Setup) -> Iterator[Row]:
    size, m, fewer = setup.points(MILLION), setup.runs(500), setup.runs(300)
    candidates, samples = uniform(size, 10).float(), uniform(m, 10, seed=1)
    pool, more = CandidatePool(candidates.to(setup.device)), iter(uniform(30, 10, seed=2).split(1))
    pool.add(samples)
    own_time = warm_seconds(
        lambda: (pool.add(next(more)), pool.volumes(), pool.mipt_choice()), setup, 20
    )
    peers, sizes = faiss_search(setup, candidates, samples), f"{size:,} candidates in 10-D"
    yield f"Add a sample to {m}, get volumes and MIPT; {sizes}", own_time, peers, ""

    study = told_study("mipt", size, m, 10, setup.device)
    own_time = warm_seconds(lambda: step(study), setup, 20)
    yield f'`ask` and `tell` of "mipt" after {m} runs; {sizes}', own_time, peers, ""

    count = setup.repeats(2 * scaling.STEPS)
    own_time = mean_step(told_study("mivor+", size, fewer, 10, setup.device), count)
    model, blocks = fit_sklearn(uniform(fewer, 10)), candidates.double().split(20_000)
    peers = {"scikit-learn": seconds(lambda: [model.predict(b, return_std=True) for b in blocks])}
    remark = f"mean of {count} steps, fits included; the peer makes one pass"
    yield f'`ask` and `tell` of "mivor+" after {fewer} runs; {sizes}', own_time, peers, remark


def simulator(setup: Setup, name: str) -> Iterator[Row]:
    problem = problems.get(name)
    middle = np.mean(list(problem.bounds.values()), axis=1)
    yield f"One point of `{name}`", warm_seconds(lambda: problem(middle), setup), {}, ""


def workers(setup: Setup) -> Iterator[Row]:
    budget, count, unit = (3, 1, 0.001) if setup.quick else (100, 8, 1)

    def sleeper(x: np.ndarray) -> float:
        time.sleep(duration(x))
        return float(np.sin(6 * x[0]) + x[1])

    def duration(x: np.ndarray) -> float:
        return unit * (2 + 4 * float(np.random.default_rng(x.view(np.uint64)).random()))

    study = Study({"a": (0, 1), "b": (0, 1)}, limit=1.2, device=setup.device)
    start = time.perf_counter()
    study.run(sleeper, budget=budget, workers=count, progress=False)
    wall = time.perf_counter() - start
    busy = sum(map(duration, study.X.cpu().numpy())) / (count * wall)
    work = f"{budget} runs of {2 * unit} to {6 * unit} s on {count} workers"
    yield work, wall, {}, f"workers busy {100 * busy:.1f} % of the time"


PARTS: dict[str, Callable[[Setup], Iterator[Row]]] = {
    "predict": lambda on: chain(predict(on, 150, 2), predict(on, 300, 10)),
    "nearest": lambda on: chain(nearest(on, 150, 2), nearest(on, 500, 10), nearest(on, 1000, 20)),
    "waits": scaling.waits,
    "pool-mivor": lambda on: scaling.large_pools(on, "mivor"),
    "pool-mivor+": lambda on: scaling.large_pools(on, "mivor+"),
    "runs": lambda on: scaling.many_runs(on, [200, 2000]),
    "most-runs": lambda on: scaling.many_runs(on, [10_000]),
    "wide": scaling.wide,
    "estimate": scaling.estimate,
    "memory": scaling.memory,
    "steps": steps,
    "fit": lambda on: fit(on, 150, 2),
    "fit-10d": lambda on: fit(on, 300, 10),
    "simulators": lambda on: chain(simulator(on, "fatigue"), simulator(on, "mass-on-belt")),
    "workers": workers,
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--quick", action="store_true", help="a tiny run, to test the script")
    parser.add_argument("--baseline", type=Path, help="another checkout, as a peer for `estimate`")
    options = parser.parse_args(arguments)
    try:
        setup = Setup(resolve_device(options.device), options.quick, options.baseline)
    except ValueError as error:
        parser.error(str(error))
    on = torch.cuda.get_device_name(setup.device) if setup.device.type == "cuda" else setup.device
    machine = f"{platform.machine()} with {torch.backends.cpu.get_cpu_capability()}"
    threads = f"{torch.get_num_threads()} threads on {os.cpu_count()} cores"
    print(f"{machine}, {threads}, torch {torch.__version__}, {on}\n")
    print(table(["Work", "Seconds", "Peer's time over ours", "Remark"], []), end="")
    with warnings.catch_warnings(action="ignore"):  # the peers warn of their bounds
        for name in options.only:
            for work, ours, peers, remark in PARTS[name](setup):
                ratios = ", ".join(f"{peer} {theirs / ours:.3g}" for peer, theirs in peers.items())
                taken = "" if ours is None else f"{ours:.3g}"
                print(f"| {work} | {taken} | {ratios} | {remark} |", flush=True)


if __name__ == "__main__":
    main()
