"""Measure UQpy's AK-MCS on the reliability problems: runs, errors and false stops.

UQpy pins old versions of numpy and torch, so install it apart, without its dependencies:

    pip install --no-deps --target results/uqpy UQpy==4.2.1 beartype==0.18.5 fire==0.6.0 \\
        termcolor "setuptools<81"
    PYTHONPATH=results/uqpy python scripts/benchmark_ak_mcs.py

It also needs scikit-learn. The script resumes where it was stopped.

The loop, the U function with its stop at min U >= 2, and the kriging (constant trend, Gaussian
kernel, a length for each input, maximum likelihood) are UQpy's. They work in standard normal space.
Three things differ from a plain call:

- The population is drawn once, as AK-MCS is published. UQpy draws a new one at every step and
  filters it in a Python loop, which takes seconds a step. `--redraw` leaves that to UQpy.
- A stop does not count while no point of the population is predicted to fail. The published
  method does not end there either, since its estimate has no finite coefficient of variation.
- Deviations are computed from UQpy's fitted factors. Its `predict` gives the same numbers, but
  forms the covariance of all pairs of points, which is 80 GB for 100,000.
"""

import statistics
from pathlib import Path
from typing import Any

import numpy as np
import torch
from experiments import load_problem, parser, percent, run_jobs, table
from scipy.linalg import solve_triangular
from UQpy import AdaptiveKriging, LatinHypercubeSampling, Normal, RunModel, UFunction
from UQpy.run_model.model_execution.PythonModel import PythonModel
from UQpy.surrogates import ConstantRegression, GaussianProcessRegression
from UQpy.utilities.kernels.euclidean_kernels import Matern
from UQpy.utilities.MinimizeOptimizer import MinimizeOptimizer

from torchmivor.problems import Problem

PROBABILITIES = {
    "bowl": 4.2073e-3,
    "four-branch": 2.222795e-3,
    "oscillator": 2.860e-2,
    "truss": 1.508e-3,
    "damped-oscillator": 4.78e-3,
}
TOLERANCE = 0.05
LENGTHS, DEVIATIONS = [0.1, 1000.0], [0.1, 30.0]
"""For standardised data. UQpy's fixed jitter of 1e-10 cannot carry a much larger deviation."""
BLOCK = 512
"""Points predicted at once: their covariances with the runs stay in the cache."""


class Kriging(GaussianProcessRegression):
    """UQpy's kriging, with predictions whose memory does not grow with the population."""

    def __init__(self, d: int) -> None:
        super().__init__(
            # The same function as UQpy's RBF, and several times faster.
            kernel=Matern(nu=np.inf),
            hyperparameters=[3.0] * d + [1.0],
            regression_model=ConstantRegression(),
            optimizer=MinimizeOptimizer("L-BFGS-B"),
            bounds=[LENGTHS] * d + [DEVIATIONS],
            optimizations_number=5,
            normalize=True,
        )

    def predict(self, points: np.ndarray, return_std: bool = False) -> Any:
        runs, points = ((Z - self.sample_mean) / self.sample_std for Z in (self.samples, points))
        prior = self.hyperparameters[-1] ** 2
        whiten = solve_triangular(self.cc, prior * np.eye(len(runs)), lower=True).T
        mean, variance = np.empty((2, len(points)))
        for start in range(0, len(points), BLOCK):
            block = slice(start, start + BLOCK)
            correlation = self.kernel.calculate_kernel_matrix(points[block], runs)
            mean[block] = self.beta.item() + prior * (correlation @ self.alpha_[:, 0])
            if return_std:
                white = correlation @ whiten
                variance[block] = prior - np.einsum("ij,ij->i", white, white)
        mean = self.value_mean + self.value_std * mean
        # Rounding can leave a variance below zero, where UQpy would give NaN.
        return (mean, self.value_std * np.sqrt(variance.clip(1e-30))) if return_std else mean


class Learning(UFunction):
    """UQpy's U function, on a fixed population if one is given. It records whether it stopped."""

    def __init__(self, population: np.ndarray | None) -> None:
        super().__init__(u_stop=2)
        self.fixed, self.stopped = population, False

    def evaluate_function(
        self, distributions: Any, n_add: int, surrogate: Kriging, population: np.ndarray, **_: Any
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        self.population = population if self.fixed is None else self.fixed
        points, u, met = super().evaluate_function(distributions, n_add, surrogate, self.population)
        self.stopped = bool(met and (surrogate.predict(self.population) <= 0).any())
        if self.fixed is not None:
            self.fixed = self.fixed[(self.fixed != points).any(1)]
        return points, u, self.stopped


def limit_state(Z: np.ndarray, problem: Problem) -> float:
    space = problem._space
    return problem(space.from_unit(space.unit_from_normal(torch.from_numpy(Z)))).item()


def ak_mcs(
    folder: Path, name: str, seed: int, cap: int, population: int, redraw: bool
) -> dict[str, Any]:
    problem, random = load_problem(name, folder), np.random.RandomState(seed)
    space, inputs = problem._space, [Normal() for _ in problem.bounds]
    np.random.seed(seed)  # UQpy draws the likelihood's starting points from the global generator.

    def draw(count: int) -> np.ndarray:
        return LatinHypercubeSampling(inputs, count, random_state=random).samples

    # A dozen runs is the published start. In many inputs it cannot fit a length for each.
    design, kriging = draw(max(12, 2 * len(inputs))), Kriging(len(inputs))
    learning = Learning(None if redraw else draw(population))
    model = PythonModel(Path(__file__).name, limit_state.__name__, problem=problem)
    loop = AdaptiveKriging(
        inputs,
        RunModel(model=model),
        kriging,
        learning,
        samples=design,
        nsamples=max(cap, len(design) + 1),
        learning_nsamples=population if redraw else 2,
        random_state=random,
    )

    def classify(X: torch.Tensor) -> np.ndarray:
        return kriging.predict(space.normal_from_unit(space.to_unit(X)).numpy()) <= 0

    # Runs taken from a fixed population still belong to it.
    chosen = loop.samples[len(design) : -1]
    counted = learning.population if redraw else np.vstack([learning.population, chosen])
    accuracy = problem.accuracy(classify)
    return {
        "stopped": learning.stopped,
        "runs": len(loop.samples),
        "region_error": accuracy.region_error,
        "probability": float((kriging.predict(counted) <= 0).mean()),
        # The volume wrongly called failing, less the volume missed, over the true volume.
        "bias": accuracy.region_error - 2 * (1 - accuracy.a1),
    }


def row(name: str, records: list[dict[str, Any]]) -> list[object]:
    """Medians are over all seeds: one that did not stop counts as it stood at the cap."""
    stopped = [record for record in records if record["stopped"]]
    runs = statistics.median(record["runs"] for record in records)
    errors = (
        [record["region_error"] for record in records],
        [abs(record["probability"] / PROBABILITIES[name] - 1) for record in records],
        [abs(record["bias"]) for record in records],
    )
    return [
        name,
        len(records),
        len(stopped),
        f"{runs:g}" if 2 * len(stopped) > len(records) else f"over {runs:g}",
        *(percent(statistics.median(column)) for column in errors),
        sum(record["region_error"] > TOLERANCE for record in stopped),
    ]


def main(arguments: list[str] | None = None) -> None:
    command_line = parser(__doc__, "ak-mcs")
    add = command_line.add_argument
    add("--problems", nargs="+", choices=list(PROBABILITIES), default=list(PROBABILITIES))
    add("--cap", type=int, default=400, help="the most runs that a seed may take")
    add("--population", type=int, default=100_000)
    add("--redraw", action="store_true", help="a new population at every step")
    options = command_line.parse_args(arguments)
    if options.quick:
        options.problems, options.seeds, options.cap, options.population = ["bowl"], 1, 40, 5000
    settings = {key: vars(options)[key] for key in ("cap", "population", "redraw")}
    rows = []
    for name in options.problems:
        jobs = [settings | {"name": name, "seed": seed} for seed in range(options.seeds)]
        rows.append(row(name, run_jobs(ak_mcs, jobs, options)))
    header = [
        "Problem",
        "Seeds",
        f"Stopped within {options.cap} runs",
        "Median runs",
        "Median region error (%)",
        "Median error of the probability (%)",
        "The same without sampling error (%)",
        "False stops",
    ]
    print(table(header, rows))


if __name__ == "__main__":
    main()
