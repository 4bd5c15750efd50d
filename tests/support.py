"""The plain problem that most tests use: x1 + x2 >= 1.5 on the unit square, a share of 0.125."""

import time

import torch

from torchmivor import Study

SQUARE = {"a": (0, 1), "b": (0, 1)}
STRATEGIES = ["mivor+", "mivor", "mipt", "eigf", "mepe", "u", "straddle"]


def total(x):
    return x[0] + x[1]


def rand(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def square_study(**options):
    return Study(SQUARE, **{"limit": 1.5, "n_candidates": 2000, "device": "cpu"} | options)


def run(study, simulator=total, **options):
    return study.run(simulator, progress=False, **options)


def ran(budget, simulator=total, **options):
    study = square_study(**options)
    run(study, simulator, budget=budget)
    return study


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)
