"""Run every experiment of Fuhg and Fau (arXiv 1907.01490), and write its tables and figures.

It resumes where it was stopped. The tables go to tables.md in the output folder.
"""

import itertools
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from classifiers import ExpectationPropagation, laplace
from experiments import load_problem, new_study, parser, percent, run_jobs, table
from sklearn.exceptions import ConvergenceWarning

from torchmivor import OrdinaryKriging, problems, tplhd
from torchmivor.strategies import MiVor

# The paper's initial size and budget, and how often we measure.
STUDIES = {
    "higdon": (5, 35, 5),
    "modified-higdon": (5, 35, 5),
    "drop-wave": (10, 150, 10),
    "fatigue": (10, 100, 10),
    "mass-on-belt": (5, 60, 5),
}
STYLES = {"mivor": ("#0072B2", "o-"), "mepe": ("#E69F00", "s--"), "eigf": ("#009E73", "^:")}
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7")


def save(figure: Any, options: Namespace, name: str) -> None:
    figure.savefig(options.output / f"{name}.png", dpi=90)
    plt.close(figure)


def classifier(
    method: str, problem: problems.Problem, U: torch.Tensor
) -> Callable[[torch.Tensor], Any]:
    """One of the three one-shot classifiers, trained at the unit points U."""
    space = problem._space
    y = problem(space.from_unit(U))
    if method == "kriging":
        kriging = OrdinaryKriging(U, y[:, None]).fit()
        return lambda X: kriging.predict(space.to_unit(X))[0] >= problem.limit
    data = U.numpy(), (y >= problem.limit).numpy()
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model = laplace(*data) if method == "Laplace" else ExpectationPropagation(*data).fit()
    return lambda X: model.predict(space.to_unit(X).numpy())


def michalewicz(options: Namespace) -> str:
    problem = problems.get("michalewicz")
    U = torch.linspace(0, 1, 51, dtype=torch.float64)[:, None]
    X, samples = 10 * tplhd(5000, 1) - 10, 10 * U - 10
    truth = (problem(X) >= 0).numpy()
    region = np.cumsum(np.diff(truth, prepend=False) & truth) * truth
    figure, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained", height_ratios=(3, 1))
    top.plot(X, problem(X), color=COLOURS[0], label="output")
    top.plot(samples, problem(samples), "k.", label="51 samples")
    top.axhline(0, color="#D55E00", linestyle="--", label="limit")
    top.set(ylabel="output")
    top.legend()
    rows, found = [], {"truth": truth}
    for method in ("kriging", "EP"):
        classify = classifier(method, problem, U)
        found[method] = np.asarray(classify(X))
        regions = f"{len(set(region[found[method] & truth]))} of {region.max()}"
        rows.append([method, regions, percent(*problem.accuracy(classify)[:2])])
    bottom.eventplot([X[inside, 0].numpy() for inside in found.values()], linelengths=0.7)
    bottom.set(xlabel="x", ylabel="class 1", yticks=range(3), yticklabels=list(found))
    save(figure, options, "michalewicz")
    count = int((problem(samples) >= 0).sum())
    header = ["Classifier", "Regions found", "a1 / a2 (%)"]
    return f"{count} of the 51 samples are in class 1.\n\n{table(header, rows)}"


def switching(folder: Path, rate: float, factor: float, seed: int, added: int) -> dict[str, Any]:
    """Higdon's TPLHD start holds both classes, so the switch is drawn at every step."""
    problem = load_problem("higdon", folder)
    study = new_study(problem, strategy=MiVor(rate, factor), seed=seed, n_initial=5)
    study.run(problem, budget=5 + added, progress=False)
    return {"steps": [run.step for run in study.runs[5:]], "x": study.X[5:, 0].tolist()}


def exploration_rates(options: Namespace) -> str:
    rates, factors = ((0.4,), (1.1,)) if options.quick else ((0.2, 0.4, 0.8), (1.01, 1.1, 1.5))
    added, grid = 5 if options.quick else 100, list(itertools.product(factors, rates))
    jobs = [
        {"rate": rate, "factor": factor, "seed": seed, "added": added}
        for factor, rate in grid
        for seed in range(options.seeds)
    ]
    steps = np.array([result["steps"] for result in run_jobs(switching, jobs, options)])
    steps = steps.reshape(len(factors), len(rates), options.seeds, added)
    drawn = (steps == "exploration").cumsum(-1)
    rate = np.reshape(rates, (-1, 1, 1)) / np.reshape(factors, (-1, 1, 1, 1)) ** drawn
    counts, left = drawn[..., -1].mean(-1), rate[..., -1].mean(-1)
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    for i, factor in enumerate(factors):
        style = {"color": COLOURS[i], "label": f"α = {factor}"}
        axes[0].plot(rates, counts[i], marker="os^"[i], **style)
        axes[1].plot(rates, left[i], marker="os^"[i], **style)
        axes[2].plot(range(1, added + 1), rate[i, rates.index(0.4)].mean(0), **style)
    axes[0].set(xlabel="r₀", ylabel=f"exploration steps among {added}")
    axes[1].set(xlabel="r₀", ylabel="remaining rate r")
    axes[2].set(xlabel="samples added", ylabel="rate r, from r₀ = 0.4")
    axes[0].legend()
    save(figure, options, "exploration")
    fallbacks = (steps == "fallback").sum(-1).mean(-1)
    rows = [
        [f, r, f"{counts.flat[i]:.1f}", f"{left.flat[i]:.3f}", f"{fallbacks.flat[i]:.1f}"]
        for i, (f, r) in enumerate(grid)
    ]
    return table(["α", "r₀", "Drawn exploration steps", "Remaining rate", "MIPT fallbacks"], rows)


def sample_positions(options: Namespace) -> str:
    rates = [0.05, 0.6] if options.quick else [round(0.05 * k, 2) for k in range(1, 13)]
    jobs = [
        {"rate": rate, "factor": 1.1, "seed": seed, "added": 5 if options.quick else 30}
        for rate in rates
        for seed in range(options.seeds)
    ]
    x = np.reshape([result["x"] for result in run_jobs(switching, jobs, options)], (len(rates), -1))
    problem, line = problems.get("higdon"), np.linspace(-10, 10, 2000)
    figure, axes = plt.subplots(figsize=(8, 4.5), layout="constrained")
    inside = (problem(line) >= 0).numpy()
    axes.fill_between(line, 0, 0.65, inside, color="#F8DDB0", linewidth=0, label="class 1")
    axes.plot(
        x.flat, np.repeat(rates, x.shape[1]), "|", color=COLOURS[0], alpha=0.25, label="sample"
    )
    axes.plot(x.mean(1), rates, "ks", markersize=4, label="mean")
    axes.plot(np.median(x, 1), rates, "^", color="#D55E00", label="median")
    axes.set(xlabel="x", ylabel="r₀", ylim=(0, 0.65))
    figure.legend(loc="outside lower center", ncols=4)
    save(figure, options, "positions")
    shares = [percent(float((problem(row) >= 0).double().mean()), digits=0) for row in x]
    return table(["r₀", *rates], [["Added samples in class 1 (%)", *shares]])


def learning_curve(folder: Path, name: str, strategy: str, seed: int, counts: list[int]) -> Any:
    problem = load_problem(name, folder)
    study, curve = new_study(problem, strategy=strategy, seed=seed, n_initial=counts[0]), []
    for count in counts:
        study.run(problem, budget=count, progress=False)
        curve.append(problem.accuracy(study.classify)[:2])
    return curve


def learning_curves(options: Namespace) -> str:
    studies = {"higdon": (5, 10, 5), "drop-wave": (10, 12, 2)} if options.quick else STUDIES
    figure, axes = plt.subplots(
        2, len(studies), figsize=(3.2 * len(studies), 6), layout="constrained"
    )
    rows, notes = [], []
    for (name, (first, last, step)), column in zip(studies.items(), axes.T, strict=True):
        counts, means = list(range(first, last + 1, step)), []
        for strategy, (colour, style) in STYLES.items():
            job = {"name": name, "strategy": strategy, "counts": counts}
            jobs = [job | {"seed": seed} for seed in range(options.seeds)]
            curves = np.array(run_jobs(learning_curve, jobs, options))
            means.append(curves.mean(0))
            if strategy == "mivor":
                final = curves[:, -1, 0]
                spread = percent(final.min(), final.max())
                notes.append([name, in_class_1(problems.get(name), first), spread])
            for panel, values in zip(column, 100 * means[-1].T, strict=True):
                panel.plot(counts, values, style, color=colour, markersize=3, label=strategy)
        column[0].set(title=name, ylabel="a1 (%)")
        column[1].set(xlabel="samples", ylabel="a2 (%)")
        quoted = {"higdon": 25, "modified-higdon": 25, "mass-on-belt": 40}.get(name)
        for i, count in enumerate(counts):
            if count in (first, quoted, last):
                rows.append([name, count, *(percent(*mean[i]) for mean in means)])
    axes[0, 0].legend()
    save(figure, options, "accuracy")
    scores = table(["Problem", "Samples", *(f"{name} a1 / a2 (%)" for name in STYLES)], rows)
    header = ["Problem", "Initial samples in class 1", "mivor's final a1, worst / best seed (%)"]
    return f"{scores}\n{table(header, notes)}"


def in_class_1(problem: problems.Problem, n: int) -> int:
    """How many points of the TPLHD design of this size are in class 1."""
    X = problem._space.from_unit(tplhd(n, len(problem.bounds)))
    return int((problem(X) >= problem.limit).sum())


def one_shot(folder: Path, method: str, n: int) -> Any:
    problem = load_problem("drop-wave", folder)
    return problem.accuracy(classifier(method, problem, tplhd(n, 2)))[:2]


def drop_wave_table(options: Namespace) -> str:
    problem, methods = problems.get("drop-wave"), ("kriging", "Laplace", "EP")
    sizes = [50] if options.quick else range(50, 551, 50)
    jobs = [{"method": method, "n": n} for n in sizes for method in methods]
    results, rows = iter(run_jobs(one_shot, jobs, options)), []
    for n in sizes:
        rows.append([n, in_class_1(problem, n), *(percent(*next(results)) for _ in methods)])
    scores = table(["Samples", "In class 1", *(f"{name} a1 / a2 (%)" for name in methods)], rows)
    return f"{scores}\n{in_class_1(problem, 10_000)} of the reference points are in class 1.\n"


def main(arguments: list[str] | None = None) -> None:
    options = parser(__doc__, "paper").parse_args(arguments)
    options.seeds = 2 if options.quick else options.seeds
    options.output.mkdir(parents=True, exist_ok=True)
    plt.switch_backend("agg")
    sections = {
        "Accuracy against sample count": learning_curves,
        "Kriging against expectation propagation on Michalewicz": michalewicz,
        "One-shot classifiers on Drop-Wave": drop_wave_table,
        "Exploration over r₀ and α": exploration_rates,
        "Higdon sample positions over r₀": sample_positions,
    }
    report = "\n".join(f"## {title}\n\n{section(options)}" for title, section in sections.items())
    (options.output / "tables.md").write_text(report, encoding="utf-8")
    print(report)


if __name__ == "__main__":
    main()
