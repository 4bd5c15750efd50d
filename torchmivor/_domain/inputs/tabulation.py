"""Tabulating a distribution function, with nodes where its normal score bends."""

import itertools
import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import special

from torchmivor._domain.inputs.batches import padded, row
from torchmivor._domain.inputs.curves import Stretch, Table
from torchmivor._domain.normal import REACH

Array = NDArray[np.float64]

# A piece is halved until it predicts its quarter points to this many standard deviations.
_TOLERANCE = 2e-7
# Quadrature leaves errors in probability of up to this size, which no halving can remove.
_NOISE = 1e-7
_MOST_PIECES, _MOST_HALVINGS = 8192, 40
# Past this score, a function that has stopped rising has run out of digits.
_FAR = 5.5


@dataclass(frozen=True)
class Nodes:
    """A table as plain data. Every second node is the middle of a piece."""

    support: tuple[float, float]
    centre: float
    scale: float
    w: list[float]
    z: list[float]

    def table(self) -> Table:
        w, z = np.array(self.w), np.array(self.z)
        bend = _bend(z[:-1:2], z[1::2], z[2::2])
        w, z = w[::2], z[::2]
        # Straight pieces carry on outwards, at the mean slope of the outermost half deviation.
        low = min(np.searchsorted(z, z[0] + 0.5), len(z) - 1)
        high = max(np.searchsorted(z, z[-1] - 0.5) - 1, 0)
        w, z = (np.r_[2 * v[0] - v[low], v, 2 * v[-1] - v[high]] for v in (w, z))
        return Table(
            Stretch.of(*self.support, self.centre, self.scale),
            padded(w, len(w), math.inf),
            padded(z, len(w), math.inf),
            padded(np.r_[1.0, bend, 1.0], len(w), 1.0),
            row(len(w) - 2, np.int64),
        )


def tabulate(law: Any) -> Nodes:
    """`law` has SciPy's `support`, `cdf`, `sf` and `ppf`, and may have `breaks` in its density.

    `ppf` is asked for the quartiles only, and need not be exact.
    """
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # of the far tails, where the walk finds its own limits
        low, high = map(float, law.support())
        quartiles = np.asarray(law.ppf(np.array([0.25, 0.5, 0.75])), dtype=np.float64)
        if math.isfinite(low) or math.isfinite(high):
            quartiles = _apply(Stretch.of(low, high).forward, quartiles).clip(-600, 600)
        scale = float(f"{(quartiles[2] - quartiles[0]) / 2:.2g}")
        if not 0 < scale < math.inf:
            raise ValueError("its quartiles are not three different numbers")
        if math.isfinite(low) or math.isfinite(high):
            scale = min(scale, 4.0)  # quartiles that round to the support's end say little
        centre = round(quartiles[1] / scale, 2) * scale
        sampler = _Sampler(law, Stretch.of(low, high, centre, scale))
        w, z = sampler.refined(*sampler.outline())
    return Nodes((low, high), float(centre), scale, w.tolist(), z.tolist())


class _Sampler:
    def __init__(self, law: Any, stretch: Stretch) -> None:
        self.law, self.stretch = law, stretch
        breaks = np.asarray(getattr(law, "breaks", ()), dtype=np.float64)
        low, high = law.support()
        self.breaks = _apply(stretch.forward, breaks[(breaks > low) & (breaks < high)])

    def scores(self, w: Array) -> Array:
        x, upper = _apply(self.stretch.back, w), w > 0
        z = np.empty_like(x)
        if not upper.all():
            z[~upper] = special.ndtri(self.law.cdf(x[~upper]))
        if upper.any():
            z[upper] = -special.ndtri(self.law.sf(x[upper]))
        return z

    def outline(self) -> tuple[Array, Array]:
        """Nodes from the centre out to both ends, and at the breaks between."""
        centre = float(self.scores(np.zeros(1))[0])
        nodes = [*reversed(self._walk(-1, centre)), (0.0, centre), *self._walk(1, centre)]
        w, z = np.array(nodes).T
        # Short of a finite end, floats may run out long before the probability does.
        closed = (self.stretch.has_low or z[0] < -4) and (self.stretch.has_high or z[-1] > 4)
        if not (np.isfinite(z).all() and closed and z[0] < z[-1]):
            raise ValueError("its distribution function does not rise from 0 to 1")
        breaks = self.breaks[(self.breaks > w[0]) & (self.breaks < w[-1])]
        w, first = np.unique(np.r_[w, breaks], return_index=True)
        return w, np.fmax.accumulate(np.r_[z, self.scores(breaks)][first])

    def _walk(self, side: int, z: float) -> list[tuple[float, float]]:
        nodes: list[tuple[float, float]] = []
        w, step, retreats = 0.0, 0.5, 0
        while side * z < REACH + 0.5 and retreats < 12 and abs(w) < 1e4:
            ahead = w + side * step
            score = float(self.scores(np.array([ahead]))[0])
            gain = side * (score - z)
            if not -1e-9 < gain < math.inf or (side * score > REACH + 3 and step > 1e-6):
                # A density may end before its declared support does. Close in on that end.
                step, retreats = step / 4, retreats + (gain != math.inf or side * z > _FAR)
                retreats += step < 1e-14
            elif gain < 1e-4 and side * z > _FAR and not (side * self.breaks > side * w).any():
                break
            else:
                w, z, step = ahead, score, step * (1.5 if gain < 0.5 else 1.0)
                nodes.append((w, z))
        while len(nodes) > 1 and side * (nodes[-1][1] - nodes[-2][1]) <= 0:
            nodes.pop()
        return nodes

    def refined(self, w: Array, z: Array) -> tuple[Array, Array]:
        """The nodes of pieces that are each a start, a middle and an end."""
        W, Z = self._halved(np.c_[w[:-1], w[1:]], np.c_[z[:-1], z[1:]])
        error_before = np.full(len(W), math.inf)
        settled: list[tuple[Array, Array]] = []
        for halvings in itertools.count():
            bend = _bend(*Z.T)[:, None]
            W, Z = self._halved(W, Z)
            along, rise = np.array([0.25, 0.75]), Z[:, 4] - Z[:, 0]
            predicted = Z[:, :1] + rise[:, None] * along / (along + bend * (1 - along))
            error = np.abs(predicted - Z[:, 1::2]).max(1)
            density = np.exp(-np.square(Z[:, 2]) / 2) / math.sqrt(2 * math.pi)
            x = _apply(self.stretch.back, W[:, ::4].ravel()).reshape(-1, 2)
            rounding = 4 * rise * np.spacing(np.abs(x).max(1)) / (x[:, 1] - x[:, 0])
            rough = error > _TOLERANCE + 1e-15 / density + rounding
            rough &= (error < error_before / 1.5) | (error * density > _NOISE)
            pieces = sum(len(done) for done, _ in settled) + 2 * len(W)
            rough &= pieces < _MOST_PIECES + 16 * len(self.breaks) and halvings < _MOST_HALVINGS
            W, Z = (np.r_[V[:, :3], V[:, 2:]] for V in (W, Z))
            rough, error = np.tile(rough, 2), np.tile(error, 2)
            settled.append((W[~rough], Z[~rough]))
            W, Z, error_before = W[rough], Z[rough], error[rough]
            if not rough.any():
                break
        W, Z = (np.concatenate(parts) for parts in zip(*settled, strict=True))
        order = W[:, 0].argsort()
        return np.r_[W[order, :2].ravel(), w[-1]], np.r_[Z[order, :2].ravel(), z[-1]]

    def _halved(self, W: Array, Z: Array) -> tuple[Array, Array]:
        """Rows of nodes, with a new one between each two."""
        middles = (W[:, :-1] + W[:, 1:]) / 2
        scores = self.scores(middles.ravel()).reshape(middles.shape)
        scores = np.where(np.isfinite(scores), scores, (Z[:, :-1] + Z[:, 1:]) / 2)
        gaps = np.arange(1, W.shape[1])
        scores = scores.clip(Z[:, :-1], Z[:, 1:])
        return np.insert(W, gaps, middles, axis=1), np.insert(Z, gaps, scores, axis=1)


def _bend(start: Array, middle: Array, end: Array) -> Array:
    """The bend of the piece through three scores at equal steps."""
    return ((end - middle + 1e-30) / (middle - start + 1e-30)).clip(1e-3, 1e3)


def _apply(function: Any, values: Array) -> Array:
    return function(torch.from_numpy(np.array(values))[:, None])[:, 0].numpy()
