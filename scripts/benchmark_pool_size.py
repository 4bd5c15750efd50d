"""Does a large pool save runs? Region error against the number of candidates.

It resumes where it was stopped. The table goes to tables.md in the output folder.
"""

import statistics
import time
from functools import cache
from pathlib import Path

import torch
from experiments import new_study, parser, percent, run_jobs, table
from scaling import uniform
from torch import Tensor

from torchmivor.problems import Problem

RUNS = {10: 120, 20: 200}  # by the number of inputs
SIZES = (10**4, 10**5, 10**6, 10**7)
STRATEGIES = ("mivor", "mivor+")


def ridges(X: Tensor) -> Tensor:
    """Every input counts, and bends its neighbour. A quadratic trend would solve the ellipsoids."""
    axis = torch.arange(1, X.shape[1] + 1)
    return ((3 * X + X.roll(-1, 1)).sin() / axis).sum(1)


@cache
def problem_in(d: int) -> Problem:
    """A fifth of the cube is in class 1."""
    limit = ridges(uniform(10**4, d)).quantile(0.8).item()
    return Problem("ridges", {f"x{i}": (0.0, 1.0) for i in range(d)}, limit, ridges)


def pool_error(folder: Path, d: int, runs: int, **options: int | str) -> tuple[float, float]:
    """The region error of one study, and the processor time that it took."""
    problem, start = problem_in(d), time.process_time()
    study = new_study(problem, **options)
    study.run(problem, budget=runs, progress=False)
    seconds = time.process_time() - start
    return problem.accuracy(study.classify).region_error, seconds


def summary(results: list[tuple[float, float]]) -> str:
    errors, seconds = zip(*results, strict=True)
    text = percent(statistics.fmean(errors), digits=1)
    if len(errors) > 1:
        text += f" ± {percent(statistics.stdev(errors) / len(errors) ** 0.5, digits=1)}"
    return f"{text} ({statistics.fmean(seconds):.0f} s)"


def main(arguments: list[str] | None = None) -> None:
    command_line = parser(__doc__, "pool-size")
    command_line.set_defaults(seeds=2)
    command_line.add_argument("--largest-seeds", type=int, default=1, help="for the largest pool")
    command_line.add_argument("--strategies", nargs="+", choices=STRATEGIES, default=STRATEGIES)
    options = command_line.parse_args(arguments)
    counts, sizes = ({10: 3}, (100, 200)) if options.quick else (RUNS, SIZES)
    rows = []
    for d, runs in counts.items():
        for strategy in options.strategies:
            rows.append([d, runs, strategy])
            for size in sizes:
                job = {"d": d, "runs": runs, "strategy": strategy, "n_candidates": size}
                seeds = range(options.largest_seeds if size == sizes[-1] else options.seeds)
                jobs = [job | {"seed": seed} for seed in seeds]
                rows[-1].append(summary(run_jobs(pool_error, jobs, options)))
    report = "Mean region error (%) ± its standard error, and the processor time of a study\n\n"
    report += table(["Inputs", "Runs", "Strategy", *(f"{size:,}" for size in sizes)], rows)
    (options.output / "tables.md").write_text(report, encoding="utf-8")
    print(report)


if __name__ == "__main__":
    main()
