"""Time torchmivor against its peers: same data, same threads, one run.

Each time is the best of a few repeats after a warm-up; slow peers run once. The peers always use
the CPU. Run it while the machine is otherwise idle.
"""

import argparse
import json
import os
import platform
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import faiss
import numpy as np
import psutil
import torch
from botorch import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from experiments import table
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.spatial import KDTree
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern
from smt.surrogate_models import KRG
from torch import Tensor

from torchmivor import OrdinaryKriging, Study, problems
from torchmivor._support import compiler
from torchmivor.geometry import CandidatePool, nearest_sample

Row = tuple[str, float, dict[str, float], str]
"""The work, our seconds, each peer's seconds, and a remark."""
MILLION = 10**6


def seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """The best time. What takes more than three seconds is not repeated."""
    times = []
    while len(times) <= repeats and (not times or min(times) < 3):
        start = time.perf_counter()
        work()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return min(times)


def uniform(n: int, d: int, seed: int = 0) -> Tensor:
    return torch.from_numpy(np.random.default_rng(seed).random((n, d)))


def response(X: Tensor) -> Tensor:
    """Drop-Wave in two dimensions; otherwise a smooth function with interactions."""
    if X.shape[1] == 2:
        return problems.get("drop-wave")(X * X.new_tensor([1, 2]) + X.new_tensor([1, 0]))
    return (3 * X).sin().sum(1) + (4 * X[:, 0] * X[:, 1]).cos() + (X - 0.4).norm(dim=1)


def fit_sklearn(X: Tensor) -> GaussianProcessRegressor:
    kernel = ConstantKernel() * Matern([1.0] * X.shape[1], nu=1.5)
    return GaussianProcessRegressor(kernel, normalize_y=True).fit(X.numpy(), response(X).numpy())


def kriging(n: int, d: int, device: torch.device) -> Iterator[Row]:
    X, Q, models = uniform(n, d), uniform(100_000, d, seed=1), {}
    Y = response(X)[:, None]

    def ours() -> None:
        models["ours"] = OrdinaryKriging(X.to(device), Y.to(device)).fit()

    def smt() -> None:
        models["SMT"] = KRG(corr="matern32", print_global=False)
        models["SMT"].set_training_values(X.numpy(), Y.numpy())
        models["SMT"].train()

    def botorch() -> None:
        model = SingleTaskGP(X, Y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))

    own_time = seconds(ours)
    peers = {
        "SMT": seconds(smt, 1),
        "scikit-learn": seconds(lambda: models.update(sklearn=fit_sklearn(X)), 1),
        "SingleTaskGP": seconds(botorch, 1),
    }
    # SMT's θ is an inverse length scale of standardised inputs. One formula scores both.
    scales = models["SMT"].X_scale / models["SMT"].optimal_theta
    theirs = OrdinaryKriging(X, Y, lengthscale=scales).log_likelihood
    remark = f"log likelihood {models['ours'].log_likelihood:.3f}; SMT's {theirs:.3f}"
    yield f"Fit, {n} samples in {d}-D", own_time, peers, remark

    def smt_predict() -> None:
        for block in np.array_split(Q.numpy(), 50):  # all at once would take many gigabytes
            models["SMT"].predict_values(block)
            models["SMT"].predict_variances(block)

    on_device = Q.to(device)
    own_time = seconds(lambda: models["ours"].predict(on_device))
    peers = {
        "scikit-learn": seconds(lambda: models["sklearn"].predict(Q.numpy(), return_std=True), 2),
        "SMT": seconds(smt_predict, 1),
    }
    yield f"Mean and variance at 100,000 points, {n} samples in {d}-D", own_time, peers, ""


def faiss_search(candidates: Tensor, samples: Tensor) -> float:
    index = faiss.IndexFlatL2(samples.shape[1])
    index.add(samples.float().numpy())
    return seconds(lambda: index.search(candidates.numpy(), 1))


def nearest(d: int, m: int, device: torch.device) -> Iterator[Row]:
    candidates, samples = uniform(MILLION, d).float(), uniform(m, d, seed=1).float()
    points, sites = candidates.to(device), samples.to(device)
    own_time = seconds(lambda: nearest_sample(points, sites))
    peers = {
        "faiss": faiss_search(candidates, samples),
        "plain cdist": seconds(
            lambda: [torch.cdist(b, sites).min(1) for b in points.split(65536)], 1
        ),
        "KD-tree": seconds(lambda: KDTree(samples).query(candidates, workers=-1), 1),
    }
    remark = ""
    if compiler.AVAILABLE and device.type == "cpu":
        compiler.AVAILABLE = False
        remark = f"{seconds(lambda: nearest_sample(points, sites), 1):.3g} s without Numba"
        compiler.AVAILABLE = True
    yield f"Nearest of {m} samples for a million candidates, {d}-D", own_time, peers, remark


def told_study(strategy: str, size: int, n: int, d: int, device: torch.device) -> Study:
    X, bounds = uniform(n, d), torch.tensor([[0.0] * d, [1.0] * d])
    limit = response(X).quantile(0.8).item()
    study = Study(bounds, limit=limit, strategy=strategy, n_candidates=size, device=device)
    study.tell(X, response(X))
    return study


def step(study: Study) -> None:
    X = study.ask()
    study.tell(X, response(X))


def mean_step(study: Study, count: int) -> float:
    step(study)  # this builds the pool
    return seconds(lambda: [step(study) for _ in range(count)], 2) / count


def steps(device: torch.device) -> Iterator[Row]:
    candidates, samples = uniform(MILLION, 10).float(), uniform(500, 10, seed=1)
    pool, more = CandidatePool(candidates.to(device)), iter(uniform(100, 10, seed=2).split(1))
    pool.add(samples)
    own_time = seconds(lambda: (pool.add(next(more)), pool.volumes(), pool.mipt_choice()), 20)
    peers = {"faiss": faiss_search(candidates, samples)}
    yield "Add a sample, get volumes and MIPT; a million, 500 in 10-D", own_time, peers, ""

    study = told_study("mipt", MILLION, 500, 10, device)
    step(study)
    own_time = seconds(lambda: step(study), 20)
    peers = {"faiss": faiss_search(candidates, samples)}
    yield '`ask` and `tell` of "mipt"; a million, 500 in 10-D', own_time, peers, ""

    own_time = mean_step(told_study("mivor+", MILLION, 300, 10, device), 24)
    model, blocks = fit_sklearn(uniform(300, 10)), candidates.double().split(20_000)
    peers = {
        "scikit-learn": seconds(lambda: [model.predict(b, return_std=True) for b in blocks], 0)
    }
    remark = "mean of 24 steps, fits included; the peer makes one pass"
    yield '`ask` and `tell` of "mivor+"; a million, 300 in 10-D', own_time, peers, remark


def large_study(size: int, device: torch.device) -> dict[str, float]:
    """A whole "mivor" study in 20-D. Fitting is timed apart, to leave the geometry."""
    baseline = psutil.Process().memory_info().rss
    problem = problems.get("ellipsoid20")
    options = {"limit": problem.limit, "target": problem.target, "n_candidates": size}
    study = Study(problem.bounds, strategy="mivor", device=device, **options)
    study.run(problem, budget=200, progress=False)
    fitting, fit = [], study._dispatcher.analyst.fit

    def timed_fit(*arguments: Any) -> Any:
        start = time.perf_counter()
        fitted = fit(*arguments)
        fitting.append(time.perf_counter() - start)
        return fitted

    study._dispatcher.analyst.fit = timed_fit
    start = time.perf_counter()
    study.run(problem, budget=300, progress=False)
    per_step = (time.perf_counter() - start - sum(fitting)) / 100
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    used = torch.cuda.max_memory_allocated(device) if device.type == "cuda" else peak - baseline
    return {"step": per_step, "memory": used / (size * 20 * 4)}


def scaling(device: torch.device) -> Iterator[Row]:
    command = [sys.executable, __file__, "--device", str(device), "--large-study"]
    small, large = (
        json.loads(subprocess.check_output([*command, str(size)]))
        for size in (MILLION, 10 * MILLION)
    )
    remark = (
        f"{large['step'] / small['step']:.1f} times the step at a million; "
        f"peak memory {large['memory']:.2f} times the pool"
    )
    yield 'A step of "mivor"; ten million, runs 201 to 300 in 20-D', large["step"], {}, remark


def simulator(name: str) -> Iterator[Row]:
    problem = problems.get(name)
    middle = np.mean(list(problem.bounds.values()), axis=1)
    yield f"One point of `{name}`", seconds(lambda: problem(middle)), {}, ""


def workers() -> Iterator[Row]:
    def sleeper(x: np.ndarray) -> float:
        time.sleep(duration(x))
        return float(np.sin(6 * x[0]) + x[1])

    def duration(x: np.ndarray) -> float:
        return 2 + 4 * float(np.random.default_rng(x.view(np.uint64)).random())

    study = Study({"a": (0, 1), "b": (0, 1)}, limit=1.2)
    wall = seconds(lambda: study.run(sleeper, budget=100, workers=8, progress=False), 0)
    busy = sum(map(duration, study.X.cpu().numpy())) / (8 * wall)
    yield (
        "100 runs of 2 to 6 s on 8 workers",
        wall,
        {},
        f"workers busy {100 * busy:.1f} % of the time",
    )


def main() -> None:
    parts: dict[str, Callable[[torch.device], list[Iterator[Row]]]] = {
        "scaling": lambda on: [
            scaling(on)
        ],  # first, since a child inherits its parent's peak memory
        "kriging": lambda on: [kriging(150, 2, on), kriging(300, 10, on)],
        "nearest": lambda on: [nearest(2, 150, on), nearest(10, 500, on), nearest(20, 1000, on)],
        "steps": lambda on: [steps(on)],
        "simulators": lambda on: list(map(simulator, ("fatigue", "mass-on-belt"))),
        "workers": lambda on: [workers()],
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--large-study", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # the peers warn of their bounds
    if options.large_study:
        print(json.dumps(large_study(options.large_study, options.device)))
        return
    machine = f"{platform.machine()}, {os.cpu_count()} cores"
    print(f"{machine}, torch {torch.__version__}, {options.device}\n")
    print(table(["Work", "Seconds", "Peer's time over ours", "Remark"], []), end="")
    for rows in (rows for name in options.only for rows in parts[name](options.device)):
        for work, ours, peers, remark in rows:
            ratios = ", ".join(f"{name} {theirs / ours:.3g}" for name, theirs in peers.items())
            print(f"| {work} | {ours:.3g} | {ratios} | {remark} |", flush=True)


if __name__ == "__main__":
    main()
