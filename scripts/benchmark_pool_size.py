"""Does a large pool save runs? Region error against the number of candidates.

It resumes where it was stopped. The table goes to tables.md in the output folder.
"""

import statistics
import time
from pathlib import Path

from experiments import load_problem, new_study, parser, percent, run_jobs, table

RUNS = {"ellipsoid10": 120, "ellipsoid20": 200}
SIZES = (10**4, 10**5, 10**6, 10**7)
STRATEGIES = ("mivor", "mivor+")


def pool_error(folder: Path, name: str, runs: int, **options: int | str) -> tuple[float, float]:
    """The region error of one study, and the processor time that it took."""
    problem, start = load_problem(name, folder), time.process_time()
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
    command_line.set_defaults(seeds=3)
    command_line.add_argument("--largest-seeds", type=int, default=1, help="for the largest pool")
    options = command_line.parse_args(arguments)
    counts, sizes = ({"ellipsoid10": 3}, (100, 200)) if options.quick else (RUNS, SIZES)
    rows = []
    for name, runs in counts.items():
        for strategy in STRATEGIES:
            rows.append([name, runs, strategy])
            for size in sizes:
                job = {"name": name, "runs": runs, "strategy": strategy, "n_candidates": size}
                seeds = range(options.largest_seeds if size == sizes[-1] else options.seeds)
                jobs = [job | {"seed": seed} for seed in seeds]
                rows[-1].append(summary(run_jobs(pool_error, jobs, options)))
    report = "Mean region error (%) ± its standard error, and the processor time of a study\n\n"
    report += table(["Problem", "Runs", "Strategy", *(f"{size:,}" for size in sizes)], rows)
    (options.output / "tables.md").write_text(report, encoding="utf-8")
    print(report)


if __name__ == "__main__":
    main()
