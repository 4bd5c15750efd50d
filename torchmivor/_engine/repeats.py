"""Running a point again. On a grid, with noisy outputs, nothing else can settle its class."""

from collections.abc import Callable

from torchmivor._answers.survey import Survey
from torchmivor.geometry import nearest
from torchmivor.strategies import SAME_POINT, Proposal


def repeat(
    survey: Survey, number: int, new_point: Callable[[], Proposal | None]
) -> Proposal | None:
    """For run `number`: an old point, drawn by its doubt, if most is at those; else a new one."""
    sample, scores = survey.glance.sample, survey.glance.scores
    doubt = scores.doubt * (nearest(sample.U, survey.belief.U)[0] <= SAME_POINT)
    # Every other run is new, since a point right at the limit stays in doubt for ever.
    due = number % 2 and 2 * survey.glance.share(doubt) > survey.glance.expected_error
    if not due and (proposal := new_point()) is not None:
        return proposal
    mass = (sample.weights * doubt).numpy()
    if not mass.sum() > 0:
        return None
    index = survey.rng(f"repeat {number}").choice(len(mass), p=mass / mass.sum())
    return Proposal(sample.U[index], "repeat")
