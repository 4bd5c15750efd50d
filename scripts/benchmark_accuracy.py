"""Measure "mivor+": against "mivor", U and straddle, in batches, and its estimates and stops.

It resumes where it was stopped. The tables go to tables.md in the output folder.
"""

import math
import statistics
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from experiments import SLOW_SIMULATORS, load_problem, new_study, parser, percent, run_jobs, table
from scipy.stats import qmc

from torchmivor.kriging._kernels import KERNELS

# The run counts at which each problem is scored. Strategies are compared at the last.
REGIONS = {
    "higdon": [25],
    "modified-higdon": [25],
    "michalewicz": [70],
    "branin": [30],
    "mass-on-belt": [40],
    "fatigue": [60],
    "drop-wave": [100, 150],
    "hartmann6": [300],
    "ellipsoid10": [200],
    "ellipsoid20": [400],
}
# Run counts, and exact probabilities from quadrature or quasi-Monte Carlo.
PROBABILITIES = {
    "four-branch": (45, 2.222795e-3),
    "oscillator": (30, 2.860e-2),
    "rastrigin": (200, 7.298e-2),
}
TOLERANCE, BATCH, BATCH_EXTRA = 0.05, 4, 1.25
STOP_WITHIN, CHEAP_STOP = 2, 70
"""A study of up to CHEAP_STOP runs may go on to this multiple of its count in order to stop."""
ERROR_FLOOR = 1e-3
"""About one reference point. Smaller errors cannot be told apart, and 0 would sink a mean."""


def score(folder: Path, name: str, runs: int, seed: int, batch: int = 1, **options: Any) -> Any:
    problem = load_problem(name, folder)
    study = new_study(problem, seed=seed, **options)
    study.run(problem, budget=runs, batch_size=batch, progress=False)
    return problem.accuracy(study.classify)


def follow(folder: Path, name: str, counts: list[int], seed: int) -> dict[str, Any]:
    """One default study: its scores at `counts`, where it would stop, and when it could have."""
    problem = load_problem(name, folder)
    study, record = new_study(problem, seed=seed), {"scores": [], "needed": None, "stop": None}
    last = counts[-1] * (STOP_WITHIN if counts[-1] <= CHEAP_STOP else 1)
    for count in range(1, last + 1):
        if record["stop"] is None:
            result = study.run(problem, budget=count, tolerance=TOLERANCE, progress=False)
            if result.stop_reason == "tolerance":
                record["stop"] = [result.n_runs, problem.accuracy(study.classify).region_error]
                if record["stop"][1] < TOLERANCE:
                    record["needed"] = record["needed"] or result.n_runs
        if record["stop"] and count > counts[-1]:
            break
        study.run(problem, budget=count, progress=False)
        due = count >= 5 and count % (1 + count // 20) == 0 and record["needed"] is None
        if due and problem.accuracy(study.classify).region_error < TOLERANCE:
            record["needed"] = count
        if count in counts:
            found = study.estimate()
            record["scores"].append(problem.accuracy(study.classify))
            record["estimate"] = [found.value, found.lower, found.upper]
    return record


def geometric_mean(errors: list[float]) -> float:
    return statistics.geometric_mean(max(error, ERROR_FLOOR) for error in errors)


class Benchmark:
    def __init__(self, options: Namespace) -> None:
        self.options = options
        self.regions = {"higdon": [12]} if options.quick else REGIONS
        self.probabilities = {"four-branch": (12, 2.222795e-3)} if options.quick else PROBABILITIES
        counts = self.regions | {name: [runs] for name, (runs, _) in self.probabilities.items()}
        self.followed = {
            name: self.each_seed(follow, options.seeds, name=name, counts=marks)
            for name, marks in counts.items()
        }

    def each_seed(self, work: Any, seeds: int, **job: Any) -> list[Any]:
        return run_jobs(work, [job | {"seed": seed} for seed in range(seeds)], self.options)

    def is_large(self, name: str) -> bool:
        return len(load_problem(name, self.options.output).bounds) > 2

    def mean_error(self, name: str, runs: int, **job: Any) -> float:
        seeds = self.options.large_seeds if self.is_large(name) else self.options.seeds
        scores = self.each_seed(score, min(seeds, self.options.seeds), name=name, runs=runs, **job)
        return statistics.fmean(error for *_, error in scores)

    def best_kernel(self, name: str, runs: int, strategy: str) -> str:
        """The kernel that does best on pilot seeds, which are not among those reported."""
        pilots = range(100, 101 if self.is_large(name) or self.options.quick else 103)
        kernels = list(KERNELS)
        job = {"name": name, "runs": runs, "strategy": strategy}
        jobs = [job | {"kernel": kernel, "seed": seed} for kernel in kernels for seed in pilots]
        errors = np.reshape(run_jobs(score, jobs, self.options), (len(kernels), -1, 3))[..., 2]
        return kernels[errors.mean(1).argmin()]

    def accuracy(self) -> str:
        rows = []
        for name, counts in self.regions.items():
            scores = np.array([record["scores"] for record in self.followed[name]])
            for count, column in zip(counts, scores.swapaxes(0, 1), strict=True):
                a1, a2, _ = column.mean(0)
                rows.append([name, count, percent(a1), percent(a2), percent(column[:, 0].min())])
        return table(["Problem", "Runs", "a1 (%)", "a2 (%)", "Worst a1 (%)"], rows)

    def comparison(self) -> str:
        rows, errors = [], []
        for name, (*_, runs) in self.regions.items():
            kernels = {rule: self.best_kernel(name, runs, rule) for rule in ("u", "straddle")}
            row = [
                statistics.fmean(record["scores"][-1][2] for record in self.followed[name]),
                self.mean_error(name, math.floor(BATCH_EXTRA * runs), batch=BATCH),
                self.mean_error(name, runs, strategy="mivor"),
                *(self.mean_error(name, runs, strategy=r, kernel=k) for r, k in kernels.items()),
            ]
            errors.append(row)
            rows.append([name, runs, *map(percent, row), ", ".join(kernels.values())])
        means = [percent(geometric_mean(list(column))) for column in zip(*errors, strict=True)]
        header = [
            "Problem",
            "Runs",
            "mivor+",
            "Batches of 4, 25 % more runs",
            "mivor",
            "U",
            "Straddle",
        ]
        return table([*header, "Their kernels"], [*rows, ["Geometric mean", "", *means, ""]])

    def estimates(self) -> str:
        rows, held = [], []
        shares = run_jobs(true_share, [{"name": name} for name in self.regions], self.options)
        truths = dict(zip(self.regions, shares, strict=True))
        for name, records in self.followed.items():
            if name in self.probabilities:
                runs, truth = self.probabilities[name]
            else:
                runs, truth = self.regions[name][-1], truths[name]
            value, lower, upper = np.transpose([record["estimate"] for record in records])
            held += (inside := ((lower <= truth) & (truth <= upper)).tolist())
            error, width = np.median(abs(value / truth - 1)), np.median(upper - lower) / truth
            figures = [percent(truth), percent(error), percent(width, digits=1)]
            rows.append([name, runs, *figures, share_of(inside)])
        header = ["Problem", "Runs", "True share (%)", "Median error (%)", "Median width (%)"]
        rows.append(["All", "", "", "", "", share_of(held)])
        return table([*header, "Interval holds truth"], rows)

    def stopping(self) -> str:
        rows = []
        everything = [record for records in self.followed.values() for record in records]
        for name, records in (self.followed | {"All": everything}).items():
            stopped = [record for record in records if record["stop"]]
            row = [name, f"{len(stopped)} of {len(records)}", "", "", ""]
            if stopped:
                row[2] = share_of([record["stop"][1] < TOLERANCE for record in stopped])
                row[3] = f"{np.median([record['stop'][0] for record in stopped]):g}"
            if ratios := [r["stop"][0] / r["needed"] for r in stopped if r["needed"]]:
                row[4] = f"{np.median(ratios):.2f}"
            rows.append(row)
        header = [
            "Problem",
            "Stopped",
            "Truly within 5 %",
            "Median runs",
            "Median runs over needed",
        ]
        return table(header, rows)


def true_share(folder: Path, name: str) -> float:
    """From Sobol points. The TPLHD reference leaves out the lower edges, so its share is biased."""
    problem, size = load_problem(name, folder), 2**15 if name in SLOW_SIMULATORS else 2**20
    U = torch.from_numpy(qmc.Sobol(len(problem.bounds), rng=1).random(size))
    above = problem(problem._space.from_unit(U)) >= problem.limit
    return (above == (problem.target == "above")).double().mean().item()


def share_of(flags: list[bool]) -> str:
    return f"{sum(flags)} of {len(flags)}"


def main(arguments: list[str] | None = None) -> None:
    command_line = parser(__doc__, "accuracy")
    command_line.add_argument(
        "--large-seeds", type=int, default=20, help="seeds for the comparisons above two inputs"
    )
    options = command_line.parse_args(arguments)
    options.seeds = 1 if options.quick else options.seeds
    benchmark, report = Benchmark(options), ""
    for title, section in {
        'Accuracy of "mivor+"': benchmark.accuracy,
        "Estimates": benchmark.estimates,
        "Stopping": benchmark.stopping,
        "Mean region error (%)": benchmark.comparison,
    }.items():
        report += f"## {title}\n\n{section()}\n"
        (options.output / "tables.md").write_text(report, encoding="utf-8")
    print(report)


if __name__ == "__main__":
    main()
