"""Standard rules. μ is the predicted margin over the limit, and s its standard deviation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchmivor._support.checks import positive_number
from torchmivor.strategies._base import Proposal, State, Strategy


def _best(state: State, step: str, score: Callable[[Tensor, Tensor, slice], Tensor]) -> Proposal:
    """The best by a score of μ, s and the candidates' rows, with no array as long as the pool."""
    model, points = state.model, state.pool.points
    return state._best_by(lambda rows: score(*model.predict(points[rows]), rows), step)


@dataclass(frozen=True)
class MIPT(Strategy):
    """Space filling alone (Crombecq et al. 2011). It never fits a model."""

    def propose(self, state: State) -> Proposal:
        return state.explore()


@dataclass(frozen=True)
class U(Strategy):
    """The smallest |μ| / s (Echard et al. 2011)."""

    def propose(self, state: State) -> Proposal:
        if state.outputs_all_equal:  # μ may be 0 everywhere
            return state.explore()
        return _best(state, "u", lambda mean, s, _: -mean.abs() / s)


@dataclass(frozen=True)
class Straddle(Strategy):
    """The largest `width` s - |μ| (Bryan et al. 2005)."""

    width: float = 1.96

    def __post_init__(self) -> None:
        positive_number("width", self.width)

    def propose(self, state: State) -> Proposal:
        if state.outputs_all_equal:
            return state.explore()
        return _best(state, "straddle", lambda mean, s, _: self.width * s - mean.abs())


@dataclass(frozen=True)
class EIGF(Strategy):
    """Expected improvement for global fit (Lam 2008): (μ - the nearest sample's margin)² + s²."""

    handles_regions: ClassVar[bool] = False

    def propose(self, state: State) -> Proposal:
        margins = state.model.margin(state.y[state.done])

        def score(mean: Tensor, s: Tensor, rows: slice) -> Tensor:
            return (mean - margins[state.nearest_done(rows)]).square() + s.square()

        return _best(state, "eigf", score)


@dataclass(frozen=True)
class MEPE(Strategy):
    """Maximum expected prediction error (Liu, Cai and Ong 2017): α e² + (1 - α) s².

    e is the leave-one-out error of the nearest sample. α starts at 0.5, and is then
    0.99 min(0.5 t² / e², 1) at the last proposal, where t is the error that the model made there.
    """

    handles_regions: ClassVar[bool] = False

    def propose(self, state: State) -> Proposal:
        model = state.model
        errors = model.leave_one_out_errors().to(state.y)
        if len(errors) != state.done.sum():
            raise ValueError("MEPE needs a model that was fitted to exactly the runs given")
        balance = state.memory.get("balance", 0.5)
        last, predicted = state.memory.get("last", (len(state.y), None))
        if last < len(state.y) and state.done[last]:
            true_error = model.margin(state.y[last]) - model.margin(state.y.new_tensor(predicted))
            ratio = (true_error / errors[state.done[:last].sum()]).square().nan_to_num(1.0)
            balance = 0.99 * min(0.5 * float(ratio), 1.0)

        def score(_: Tensor, s: Tensor, rows: slice) -> Tensor:
            return balance * errors[state.nearest_done(rows)].square() + (1 - balance) * s.square()

        proposal = _best(state, "mepe", score)
        predicted = float(model.output(model.mean(proposal.point[None])))
        state.memory.update(balance=balance, last=[len(state.y), predicted])
        return proposal
