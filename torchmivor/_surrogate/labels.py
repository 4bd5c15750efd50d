"""Where something happens, from runs that say only whether it did."""

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from torchmivor._surrogate.data import Data
from torchmivor._surrogate.frame import Group
from torchmivor._surrogate.model import Model
from torchmivor._surrogate.process import Process
from torchmivor._surrogate.selection import AUTO, WITH_TREND, Notes, Selection
from torchmivor.geometry import exact_distances

_MOST_RUNS = 400  # bounds take many factorisations, and runs far from the edge say little
RETEST_STEP = 0.05
"""A lone failure is tried again this share of the way to its nearest neighbour, away from it."""
_LIKELY_ENOUGH = -2.0  # standard deviations: a lone failure no further from a known region joins it


def fit_labels(data: Data, labels: Tensor, notes: Notes) -> Process:
    """A process that is above 0 where the label is true."""
    data = data.with_labels(labels)
    if len(data) > _MOST_RUNS:
        data = data.rows(_near_the_edge(data.U, labels))
    # Copies of a point with both labels would contradict each other; one false label wins.
    true = data.y > 0
    if true.any() and not true.all():
        clash = exact_distances(data.U, data.U[~true]).amin(1) < 1e-9
        data = data.rows(~(true & clash))
    if data.y.min() == data.y.max():
        return Model(WITH_TREND, data, {"group": [-12.0] * len(Group)}).process
    return Selection(data, AUTO, notes, np.random.default_rng(0)).fit().process


def _near_the_edge(U: Tensor, labels: Tensor) -> Tensor:
    gap = torch.zeros_like(U[:, 0])
    for own in (labels, ~labels):
        if own.any() and not own.all():
            gap[own] = exact_distances(U[own], U[~own]).amin(1)
    order = gap.argsort(stable=True)
    spread = np.linspace(_MOST_RUNS * 3 // 4, len(U) - 1, _MOST_RUNS // 4).round().astype(int)
    return torch.cat([order[: _MOST_RUNS * 3 // 4], order[spread]]).sort().values


class Failures:
    """Where runs fail, leaving out those that failed by chance.

    A failure is put down to chance if its nearest neighbours succeeded, successes surround it or
    a retest beside it succeeded, and the other failures do not reach to it.

    Attributes:
        process: Above 0 where runs fail; None if there is no such place.
        by_chance: Which of the runs failed by chance.
        retests: Points that would show whether the lone failures not yet judged were by chance.
    """

    def __init__(self, data: Data, failed: Tensor, notes: Notes) -> None:
        self.by_chance, retests = torch.zeros_like(failed), [data.U[:0]]
        S = data.frame.standardised(data.U)
        for i in failed.nonzero()[:, 0].tolist() if (~failed).sum() > 2 else []:
            gaps = (S - S[i]).norm(dim=1)
            gaps[i] = torch.inf
            gaps, near = gaps.topk(2, largest=False)
            retested = gaps[0] < 3 * RETEST_STEP * gaps[1]
            if failed[near[0]] or (failed[near[1]] and not retested):
                continue
            if retested or _surrounded(S[i], S[~failed]):
                self.by_chance[i] = True
            if not retested:
                retests.append(data.U[i] + RETEST_STEP * (data.U[i] - data.U[near[:1]]))
        self.retests, self.process = torch.cat(retests), None
        if (failed & ~self.by_chance).any():
            self.process = self._fit(data, failed, notes)
            mean, deviation = self.process.predict(data.U)
            if (joins := self.by_chance & (mean / deviation > _LIKELY_ENOUGH)).any():
                self.by_chance &= ~joins
                self.process = self._fit(data, failed, notes)
            mean, deviation = self.process.predict(self.retests)
            self.retests = self.retests[(mean / deviation).abs() > -_LIKELY_ENOUGH / 2]

    def _fit(self, data: Data, failed: Tensor, notes: Notes) -> Process:
        return fit_labels(data.rows(~self.by_chance), failed[~self.by_chance], notes)


def _surrounded(point: Tensor, others: Tensor) -> bool:
    """Whether the point is in the convex hull of its neighbours."""
    gaps = others - point
    offsets = gaps[gaps.norm(dim=1).argsort()[: 8 * len(point)]].numpy()
    system = np.vstack([offsets.T, np.ones(len(offsets))])
    try:
        return bool(nnls(system, np.eye(len(system))[-1])[1] < 1e-6)
    except RuntimeError:  # it did not converge
        return False
