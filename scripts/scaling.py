"""The parts of the speed benchmark that have no peer: how time, memory and waits grow."""

import multiprocessing
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch
from scipy import stats
from stand_in import StandIn
from torch import Tensor

import torchmivor
from torchmivor import Study, problems
from torchmivor._engine.settings import MAX_RUNS

Row = tuple[str, float | None, dict[str, float], str]
"""The work, our seconds, each peer's seconds, and a remark."""
STEPS = 8  # a whole cycle of the kinds of step that "mivor+" takes


@dataclass(frozen=True)
class Setup:
    device: torch.device
    quick: bool = False
    baseline: Path | None = None

    def points(self, count: int) -> int:
        return max(200, count // 50_000) if self.quick else count

    def runs(self, count: int) -> int:
        return 24 + count // 1000 if self.quick else count

    def repeats(self, count: int) -> int:
        return min(count, 1) if self.quick else count

    def apart(self, work: Callable[..., Any], *arguments: Any) -> Any:
        """`work` in a process of its own, so that the peak memory is its own too."""
        if self.quick:
            return work(self, *arguments)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(work, self, *arguments).result()

    def peak(self) -> int:
        """The most bytes that this process has held, on the device that does the work."""
        if self.device.type == "cuda":
            return torch.cuda.max_memory_allocated(self.device)
        if sys.platform == "darwin":
            return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        # Linux's `ru_maxrss` would start from the parent's.
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])

    def held(self) -> int:
        if self.device.type == "cuda":
            return torch.cuda.memory_allocated(self.device)
        return psutil.Process().memory_info().rss


def timed(work: Callable[[], Any]) -> float:
    """On one thread this is processor time, which other programs disturb far less."""
    alone = torch.get_num_threads() == 1 and not torch.cuda.is_initialized()
    clock = time.process_time if alone else time.perf_counter
    start = clock()
    work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return clock() - start


def uniform(n: int, d: int, seed: int = 0) -> Tensor:
    return torch.from_numpy(np.random.default_rng(seed).random((n, d)))


def response(X: Tensor) -> Tensor:
    """Drop-Wave in two dimensions; otherwise a smooth function with interactions."""
    if X.shape[1] == 2:
        return problems.get("drop-wave")(X * X.new_tensor([1, 2]) + X.new_tensor([1, 0]))
    return (3 * X).sin().sum(1) + (4 * X[:, 0] * X[:, 1]).cos() + (X - 0.4).norm(dim=1)


def told_study(
    strategy: str, size: int, n: int, d: int, device: torch.device | str, each: Any = (0, 1)
) -> Study:
    X, bounds = 0.01 + 0.98 * uniform(n, d), {f"x{i}": each for i in range(d)}
    options = {"strategy": strategy, "n_candidates": size, "n_initial": n, "device": device}
    study = Study(bounds, limit=response(X).quantile(0.8).item(), **options)
    study.tell(X, response(X))
    return study


def step(study: Study, simulator: Callable[[Tensor], Tensor] = response) -> None:
    X = study.ask().cpu()
    study.tell(X, simulator(X))


def mean_step(study: Study, count: int) -> float:
    step(study)  # this builds the pool
    return timed(lambda: [step(study) for _ in range(count)]) / count


def waits(setup: Setup) -> Iterator[Row]:
    """A step is `ask`, fetching the point, and `tell`."""
    problem = problems.get("hartmann6")
    for size in map(setup.points, (10**4, 10**6)):
        counts, X = [], uniform(setup.runs(60), 6)
        with StandIn() as device:
            study = Study(problem.bounds, limit=problem.limit, n_candidates=size, device="cuda")
            study.tell(X, problem(X))
            step(study, problem)
            for _ in range(setup.repeats(2 * STEPS)):
                device.reset()
                step(study, problem)
                counts.append((device.waits.total(), device.tiny.total()))
        (mean_waits, mean_tiny), (most_waits, most_tiny) = np.mean(counts, 0), np.max(counts, 0)
        remark = (
            f"{mean_waits:.1f} waits (at most {most_waits}); {mean_tiny:.0f} operations on under "
            f"1,000 elements (at most {most_tiny})"
        )
        yield f'A step of "mivor+" on the stand-in device; {size:,} candidates', None, {}, remark


def _pool_study(setup: Setup, strategy: str, size: int, each: Any = (0, 1)) -> tuple[Any, int]:
    study = told_study(strategy, size, setup.runs(50), 10, setup.device, each)
    step(study)  # this builds the pool
    return [timed(lambda: step(study)) for _ in range(setup.repeats(STEPS))], setup.peak()


def large_pools(setup: Setup, strategy: str) -> Iterator[Row]:
    """The two studies need not take the same kinds of step, so the median is given too."""
    sizes = setup.points(10**7), setup.points(10**8)
    (before, low), (after, high) = (setup.apart(_pool_study, strategy, n) for n in sizes)
    remark = (
        f"{np.mean(after) / np.mean(before):.1f} times the mean step at {sizes[0]:,}, and "
        f"{np.median(after) / np.median(before):.1f} times the median; peak {high / 1e9:.2f} GB, "
        f"{(high - low) / (sizes[1] - sizes[0]):.0f} bytes for each further candidate"
    )
    yield f'A step of "{strategy}"; {sizes[1]:,} candidates in 10-D', np.mean(after), {}, remark


def _first_answer(setup: Setup, n: int) -> tuple[float, int, int]:
    problem = problems.get("hartmann6")
    size = {"n_candidates": 200} if setup.quick else {}

    def answer(X: Tensor) -> float:
        study = Study(problem.bounds, limit=problem.limit, device=setup.device, **size)
        study.tell(X, problem(X))
        return timed(lambda: (study.ask(), study.estimate()))

    before = setup.held()
    if not setup.quick:
        answer(uniform(70, 6, seed=1))  # what is loaded on first use would flatter the ratio
    # The run that is asked for counts towards the limit of a study too.
    return answer(uniform(min(n, MAX_RUNS - 1), 6)), setup.peak(), before


def many_runs(setup: Setup, counts: list[int]) -> Iterator[Row]:
    first = None
    for n in [setup.runs(counts[0])] if setup.quick else counts:
        seconds, peak, before = setup.apart(_first_answer, n)
        remark = f"{seconds / first:.1f} times the time for {counts[0]}; " if first else ""
        remark += (
            f"peak {peak / 1e6:,.0f} MB, {(peak - before) / 1e6:,.0f} of them after the imports"
        )
        first = first or seconds
        yield f"First `ask` and `estimate` after {n:,} told runs of Hartmann-6", seconds, {}, remark


def _estimate(setup: Setup, d: int) -> tuple[float, int]:
    before, each = setup.held(), stats.norm(0.5, 0.15)
    study = told_study("mivor+", setup.points(10**4), setup.runs(200), d, setup.device, each)
    return timed(study.estimate), setup.peak() - before


def memory(setup: Setup) -> Iterator[Row]:
    """What the check of `n_candidates` has to allow for."""
    sizes = setup.points(2 * 10**6), setup.points(8 * 10**6)
    for strategy in ["straddle"] if setup.quick else ["mivor+", "straddle"]:
        normal = stats.norm(0.5, 0.15)
        (_, low), (seconds, high) = (setup.apart(_pool_study, strategy, n, normal) for n in sizes)
        remark = (
            f"{(high - low) / max(1, sizes[1] - sizes[0]):.0f} bytes for each further candidate"
        )
        work = f'A step of "{strategy}"; {sizes[1]:,} candidates, 10 normal inputs'
        yield work, np.mean(seconds), {}, remark
    for d in [3] if setup.quick else [3, 100]:
        seconds, used = setup.apart(_estimate, d)
        remark = f"peak {used / 1e6:,.0f} MB after the imports"
        yield f"Fit and `estimate`; {setup.runs(200)} runs, {d} normal inputs", seconds, {}, remark


def wide(setup: Setup) -> Iterator[Row]:
    """Enough steps for the runs to grow by a fifth, so that a choice of model is among them."""
    d, n = (4, 24) if setup.quick else (100, 270)
    study = told_study("mivor+", setup.points(10**4), n, d, setup.device)
    step(study)
    times = [timed(lambda: step(study)) for _ in range(setup.repeats(60))]
    remark = f"mean; the median is {np.median(times):.2g} s and the longest {max(times):.2g} s"
    work = f'A step of "mivor+"; {d} inputs, runs {n + 2} to {n + 1 + len(times)}'
    yield work, float(np.mean(times)), {}, remark


# It runs in any version of the package. The model is fitted before the clock starts.
_TIME_AN_ESTIMATE = """
import sys, time, torch
from torchmivor import Study, problems
problem, device, times = problems.get("hartmann6"), sys.argv[1], []
clock = time.process_time if (device, torch.get_num_threads()) == ("cpu", 1) else time.perf_counter
X = torch.rand(int(sys.argv[2]), 6, generator=torch.Generator().manual_seed(0)).double()
study = Study(problem.bounds, limit=problem.limit, device=device)
study.tell(X[3:], problem(X[3:]))
for x in X[:3].split(1):
    study.tell(x, problem(x))
    study.predict(X)
    start = clock()
    study.estimate()
    times.append(clock() - start)
print(min(times))
"""


def estimate(setup: Setup) -> Iterator[Row]:
    def seconds(checkout: Path) -> float:
        command = [sys.executable, "-c", _TIME_AN_ESTIMATE, str(setup.device), str(setup.runs(200))]
        environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
        return float(subprocess.check_output(command, cwd=checkout, env=environment))

    ours = seconds(Path(torchmivor.__file__).parent.parent)
    peers = {} if setup.baseline is None else {"baseline": seconds(setup.baseline)}
    yield f"`estimate` after {setup.runs(200)} runs of Hartmann-6", ours, peers, ""
