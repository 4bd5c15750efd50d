"""The parts of the speed benchmark that have no peer: how time, memory and waits grow."""

import multiprocessing
import resource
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

from torchmivor import Study, problems

Row = tuple[str, float | None, dict[str, float], str]
"""The work, our seconds, each peer's seconds, and a remark."""
STEPS = 8  # a whole cycle of the kinds of step that "mivor+" takes


@dataclass(frozen=True)
class Setup:
    device: torch.device
    quick: bool = False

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
    start = time.perf_counter()
    work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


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


def step(study: Study) -> None:
    X = study.ask().cpu()
    study.tell(X, response(X))


def mean_step(study: Study, count: int) -> float:
    step(study)  # this builds the pool
    return timed(lambda: [step(study) for _ in range(count)]) / count


def waits(setup: Setup) -> Iterator[Row]:
    """A step is `ask`, fetching the point, and `tell`."""
    for size in map(setup.points, (10**4, 10**6)):
        counts = []
        with StandIn() as device:
            study = told_study("mivor+", size, setup.runs(60), 6, "cuda")
            step(study)
            for _ in range(setup.repeats(2 * STEPS)):
                device.reset()
                step(study)
                counts.append((device.waits.total(), device.tiny.total()))
        (mean_waits, mean_tiny), (most_waits, most_tiny) = np.mean(counts, 0), np.max(counts, 0)
        remark = (
            f"{mean_waits:.1f} waits (at most {most_waits}); {mean_tiny:.0f} operations on under "
            f"1,000 elements (at most {most_tiny})"
        )
        yield f'A step of "mivor+" on the stand-in device; {size:,} candidates', None, {}, remark


def _pool_study(setup: Setup, strategy: str, size: int, each: Any = (0, 1)) -> tuple[float, int]:
    study = told_study(strategy, size, setup.runs(100), 10, setup.device, each)
    return mean_step(study, setup.repeats(STEPS)), setup.peak()


def large_pools(setup: Setup) -> Iterator[Row]:
    sizes = setup.points(10**7), setup.points(10**8)
    for strategy in ("mivor", "mivor+"):
        (before, low), (after, high) = (setup.apart(_pool_study, strategy, n) for n in sizes)
        remark = (
            f"{after / before:.1f} times the step at {sizes[0]:,}; peak {high / 1e9:.2f} GB, "
            f"{(high - low) / (sizes[1] - sizes[0]):.0f} bytes for each further candidate"
        )
        yield f'A step of "{strategy}"; {sizes[1]:,} candidates in 10-D', after, {}, remark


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
    return answer(uniform(n, 6)), setup.peak(), before


def many_runs(setup: Setup) -> Iterator[Row]:
    first = None
    for n in [setup.runs(200)] if setup.quick else [200, 2000, 10_000]:
        seconds, peak, before = setup.apart(_first_answer, n)
        first = first or seconds
        remark = (
            f"{seconds / first:.1f} times the first row; peak {peak / 1e6:,.0f} MB, "
            f"{(peak - before) / 1e6:,.0f} of them after the imports"
        )
        yield f"First `ask` and `estimate` after {n:,} told runs of Hartmann-6", seconds, {}, remark


def _estimate(setup: Setup, d: int) -> tuple[float, int]:
    before, each = setup.held(), stats.norm(0.5, 0.15)
    study = told_study("mivor+", setup.points(10**4), setup.runs(200), d, setup.device, each)
    return timed(study.estimate), setup.peak() - before


def memory(setup: Setup) -> Iterator[Row]:
    """What the check of `n_candidates` has to allow for."""
    sizes = setup.points(10**6), setup.points(11 * 10**6)
    for strategy in ["straddle"] if setup.quick else ["mivor+", "straddle"]:
        normal = stats.norm(0.5, 0.15)
        (_, low), (seconds, high) = (setup.apart(_pool_study, strategy, n, normal) for n in sizes)
        remark = (
            f"{(high - low) / max(1, sizes[1] - sizes[0]):.0f} bytes for each further candidate"
        )
        work = f'A step of "{strategy}"; {sizes[1]:,} candidates, 10 normal inputs'
        yield work, seconds, {}, remark
    for d in [3] if setup.quick else [3, 20]:
        seconds, used = setup.apart(_estimate, d)
        remark = f"peak {used / 1e6:,.0f} MB after the imports"
        yield f"Fit and `estimate`; {setup.runs(200)} runs, {d} normal inputs", seconds, {}, remark
