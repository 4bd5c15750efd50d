"""From points of a class to the likeliest ones near them."""

import numpy as np
import torch
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from torchmivor._answers.scores import STEP, Array, Mask, Scores

# A step goes this share of the way to the origin and then back into the class. It starts short
# and never exceeds a half, so that a point keeps to its own region.
_FIRST_PULL, _MOST_PULL, _LEAST_PULL = 0.125, 0.5, 0.004
_STEPS = 40
# Each tangent plane is kept for the next, which finds the corner where several modes must meet.
_PLANES = 4
# In standard deviations: how far inside the class a point aims, and how far one plane may move it.
_DEPTH, _LONGEST_MOVE = 5e-4, 3.0
# Trying another discrete value takes only a few steps; the best trial is then finished.
_TRIAL_STEPS, _MOST_SWITCHES = 2, 20


class Descent:
    """Searches one class in independent standard normals Y, where likely means near the origin.

    The discrete inputs come first in the Cholesky order, so that the continuous ones can move
    while they stay put. Columns keep the order of the inputs.
    """

    def __init__(self, scores: Scores, class_1: bool) -> None:
        self.scores, self.class_1, self.free = scores, class_1, scores.continuous
        order = [*scores.levels, *scores.continuous]
        lower = np.linalg.cholesky(scores.correlation[np.ix_(order, order)])
        back = np.ix_(np.argsort(order), np.argsort(order))
        self._mix = lower[back].T
        self._unmix = solve_triangular(lower, np.eye(len(order)), lower=True)[back].T

    def to_scores(self, Y: Array) -> Array:
        return Y @ self._mix

    def from_scores(self, W: Array) -> Array:
        return W @ self._unmix

    def located(self, Y: Array) -> Array:
        """`Y` without its names, which lie in no direction."""
        Y = Y.copy()
        Y[..., self.scores.unordered] = 0
        return Y

    def cost(self, Y: Array) -> Array:
        """Twice the log of how much less likely each point is than the likeliest of all."""
        cost = (self.located(Y) ** 2).sum(-1)
        for i in self.scores.unordered:
            levels = self.scores.levels[i]
            cost -= 2 * np.log(levels.chances[levels.index(Y[..., i])] / levels.chances.max())
        return cost

    def holds(self, Y: Array) -> Mask:
        """Whether each point is allowed and in the class."""
        W = self.to_scores(Y)
        return ((self.scores.margin(W) >= 0) == self.class_1) & self.scores.allowed(W)

    def settle(self, Y: Array) -> Array:
        """Local optima from points of the class, over continuous and discrete inputs in turn."""
        Y, _ = self._slide(Y, _STEPS)
        moving = np.arange(len(Y) if self.scores.levels else 0)
        for _ in range(_MOST_SWITCHES):
            if not len(moving):
                break
            trials = self._switches(Y[moving])
            tried, cost = self._slide(trials.reshape(-1, Y.shape[1]), _TRIAL_STEPS)
            tried, cost = tried.reshape(trials.shape), cost.reshape(trials.shape[:2])
            # A trial that ends on the other side has found another region.
            cost[(tried * Y[moving, None])[..., self.free].sum(-1) < 0] = np.inf
            better = cost.min(1) < self.cost(Y[moving]) - 0.01
            best = tried[np.arange(len(moving)), cost.argmin(1)]
            moving = moving[better]
            Y[moving], _ = self._slide(best[better], _STEPS)
        return Y

    def _switches(self, Y: Array) -> Array:
        """`n x m x n_random`: each point with one discrete input at another value."""
        W, trials = self.to_scores(Y), []
        for i, levels in self.scores.levels.items():
            count, own = len(levels.scores), levels.index(W[:, i])
            if levels.ordered:
                jumps = 4 ** np.arange((count.bit_length() + 1) // 2)
                others = [(own + jump).clip(0, count - 1) for jump in (*jumps, *-jumps)]
            else:
                others = [(own + jump) % count for jump in range(1, max(count, 2))]
            for other in others:
                trials.append(W.copy())
                trials[-1][:, i] = levels.scores[other]
        switched = self.from_scores(np.stack(trials, 1))
        switched[..., self.free] = Y[:, None, self.free]
        return switched

    def _slide(self, Y: Array, steps: int) -> tuple[Array, Array]:
        """Projected descent in the continuous inputs. The cost is infinite outside the class."""
        Y, cost = Y.copy(), np.where(self.holds(Y), self.cost(Y), np.inf)
        pull = np.full(len(Y), _FIRST_PULL)
        moving = np.arange(len(Y) if self.free else 0)
        for _ in range(steps):
            if not len(moving):
                break
            old, target = Y[moving], Y[moving]
            target[:, self.free] *= 1 - pull[moving, None]
            new = self._project(target, old)
            lost = np.isinf(cost[moving])
            ends_inside, stays_inside = self.holds(np.stack([new, (old + new) / 2]))
            better = ends_inside & (stays_inside | lost) & (self.cost(new) < cost[moving])
            Y[moving[better]], cost[moving[better]] = new[better], self.cost(new[better])
            arrived = ends_inside & (np.linalg.norm(new - old, axis=1) < 10 * _DEPTH * pull[moving])
            pull[moving] = np.where(better, 2 * pull[moving], pull[moving] / 4).clip(0, _MOST_PULL)
            moving = moving[~arrived & (pull[moving] > _LEAST_PULL)]
        return Y, cost

    def _project(self, target: Array, start: Array) -> Array:
        """The points of the class nearest to `target`, by tangent planes from `start` on."""
        Y, open_rows = start.copy(), np.arange(len(start))
        planes: list[list[Array]] = [[] for _ in start]
        for turn in range(_PLANES):
            normals, depths = self._tangents(Y[open_rows])
            if turn:
                outside = (depths < 0).any(1)
                open_rows, normals, depths = open_rows[outside], normals[outside], depths[outside]
            for row, normal, depth in zip(open_rows, normals, depths, strict=True):
                here, goal = Y[row, self.free], target[row, self.free]
                needed = _DEPTH - depth + normal @ (here - goal)
                planes[row] += list(np.column_stack([normal, needed])[np.isfinite(needed)])
                move = goal + _shortest(planes[row], len(goal)) - here
                Y[row, self.free] += move / max(1.0, float(np.linalg.norm(move)) / _LONGEST_MOVE)
            if not len(open_rows):
                break
        return Y

    def _tangents(self, Y: Array) -> tuple[Array, Array]:
        """Inward unit normals of the boundary and of each constraint, and distances inside them."""
        offsets = np.vstack([np.zeros(Y.shape[1]), STEP * np.eye(Y.shape[1])[self.free]])
        W = self.to_scores(Y[:, None] + offsets)
        margins = [self.scores.margin(W) * (1 if self.class_1 else -1)]
        if (constraint := self.scores.space.constraint) is not None:
            space = self.scores.space
            values = space.values(space.from_unit(self.scores.units(W.reshape(-1, Y.shape[1]))))
            each = torch.broadcast_tensors(*(c.margin(values) for c in constraint.comparisons))
            margins.append(constraint.combine(each, None).cpu().numpy().reshape(W.shape[:2]))
        stacked = np.stack(margins, 1)
        with np.errstate(all="ignore"):  # where a margin is flat there is no plane: NaN
            slopes = (stacked[..., 1:] - stacked[..., :1]) / STEP
            lengths = np.linalg.norm(slopes, axis=-1)
            return slopes / lengths[..., None], stacked[..., 0] / lengths


def _shortest(planes: list[Array], size: int) -> Array:
    """The shortest x with a · x >= b for each plane (a, b); 0 if there is none.

    This is least-distance programming, through its dual in non-negative least squares.
    """
    if not planes:
        return np.zeros(size)
    system, last = np.array(planes).T, np.eye(size + 1)[-1]
    try:
        residual = system @ nnls(system, last)[0] - last
    except (RuntimeError, np.linalg.LinAlgError):  # planes so alike that the solver cycles
        return np.zeros(size)
    return -residual[:-1] / residual[-1] if residual[-1] < -1e-9 else np.zeros(size)
