"""When a study has answered its question, and what it may claim until then."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from torchmivor._answers.challenge import Challenge, Trials
from torchmivor._answers.estimate import Estimate
from torchmivor._answers.measure import Measure
from torchmivor._answers.survey import Survey
from torchmivor._support.checks import positive_number

Progress = Literal["working", "challenging", "waiting", "tolerance", "decided"]

# A hidden mode matters from this share of the rarer class on, or of the acceptable share.
_MATTERS, _MATTERS_TO_A_DECISION = 0.05, 0.1
_LEAST_MASS = 1e-7  # while only one class is known, and nothing says what would matter
_UNSEEN = 0.15  # of the rarer class: a larger sampling error means that a region was missed
_LOPSIDED = 2.0  # tolerances: how far an end of the interval may be from the value at a stop
_GLANCE_ERRS = 1.25  # a glance may overstate the error by this much
FRONTIER_DOUBT = 0.15
"""Where runs fail must be known to this share, as that decides how much is unknown."""


@dataclass(frozen=True)
class Goal:
    """What `Study.run` was asked to reach, besides its budget."""

    tolerance: float | None = None
    acceptable: float | None = None

    def __post_init__(self) -> None:
        for name, example in (("tolerance", "0.05 for 5 %"), ("acceptable", "1e-4")):
            value = getattr(self, name)
            if value is not None and positive_number(name, value) >= 1:
                raise ValueError(f"{name} is a share below 1, such as {example}; got {value}")

    def __bool__(self) -> bool:
        return self.tolerance is not None or self.acceptable is not None


class Verdict:
    """A belief, judged against the record and a goal."""

    def __init__(
        self, survey: Survey, measure: Measure, trials: Trials, goal: Goal, seed: int
    ) -> None:
        self.survey, self._measure, self._goal, self._belief = survey, measure, goal, survey.belief
        self._trials, self._seed = trials, seed

    @cached_property
    def challenge(self) -> Challenge:
        goal, rarer = self._goal, self.survey.glance.rarer
        mass = min(_MATTERS, goal.tolerance or 1) * rarer * self._belief.both_classes_seen
        if goal.acceptable is not None and not self._near_tolerance:
            mass = max(mass, _MATTERS_TO_A_DECISION * min(goal.acceptable, 1 - goal.acceptable))
        return Challenge(self.survey, self._trials, mass or _LEAST_MASS, self._seed)

    def estimate(self) -> Estimate:
        challenged = self._belief.exact or self.challenge.passed
        shares, (lower, upper) = self._measure.shares, self._interval(challenged=challenged)
        region_error = math.inf
        if shares.value > 0 and (self._belief.both_classes_seen or self._belief.exact):
            region_error = 0.0 if self._belief.exact else self._measure.reading.error / shares.value
        more = (shares.failing, shares.unknown, shares.parts, challenged)
        return Estimate(shares.value, lower, upper, region_error, *more)

    def _interval(self, *, challenged: bool) -> tuple[float, float]:
        belief, shares = self._belief, self._measure.shares
        lower, upper = shares.lower, shares.upper
        if belief.exact:
            return shares.value, shares.value
        if not challenged:
            class_1, class_2 = self.challenge.blind_spots()
            lower, upper = lower - class_1, upper + class_2
        # A class this large is missed by as many random runs once in 20.
        unseen = 1 - 0.05 ** (1 / max(1, len(belief.U)))
        if not belief.both_classes_seen:
            hidden = self.challenge.mass if challenged and belief.informed else unseen
            if belief.in_class_1.any():
                lower, upper = min(lower, 1 - hidden), 1.0
            else:
                lower, upper = 0.0, max(upper, hidden)
        elif shares.value == 0:  # the runs show a class that the sample has not found
            upper = max(upper, unseen)
        elif shares.value == 1:
            lower = min(lower, 1 - unseen)
        return min(max(lower, 0.0), shares.value), max(min(upper, 1.0), shares.value)

    @cached_property
    def _near_tolerance(self) -> bool:
        tolerance, glance = self._goal.tolerance, self.survey.glance
        if tolerance is None or not self._belief.both_classes_seen:
            return False
        return glance.within(_GLANCE_ERRS * tolerance) and glance.frontier < max(
            FRONTIER_DOUBT, tolerance
        )

    def _decided(self) -> bool:
        """Whether the interval, once challenged, would lie on one side of the acceptable share."""
        acceptable, glance = self._goal.acceptable, self.survey.glance
        if acceptable is None:
            return False
        low, high = (
            glance.share(margin >= 0) for margin in (glance.scores.low, glance.scores.high)
        )
        if low - glance.expected_error <= acceptable <= high + glance.expected_error:
            return False
        lower, upper = self._interval(challenged=True)
        # A mode that the challenge is allowed to miss, and the error, must not tip the decision.
        slack = self.challenge.mass + self._measure.reading.error
        return upper + slack < acceptable or lower - slack > acceptable

    @cached_property
    def progress(self) -> Progress:
        if len(self._belief.retests) and self._belief.region.uses_failed:
            return "working"  # a lone failure may be the edge of class 1
        if self._belief.unformed_modes():
            return "working"
        if not (self._near_tolerance or self._decided()) or self.challenge.shaken:
            return "working"
        if not self.challenge.passed:
            return "waiting" if self.challenge.next is None else "challenging"
        tolerance = self._goal.tolerance
        if tolerance and self._near_tolerance and self._within(tolerance):
            return "tolerance"
        return "decided" if self._decided() else "working"

    def _within(self, tolerance: float) -> bool:
        reading = self._measure.reading
        if not reading.within(tolerance):
            return False
        unsettled = reading.share(reading.scores.unknown)  # where runs fail has a test of its own
        # Errors that move together can be unlikely at each point, and still large in all.
        if max(self._measure.spread_of_paths) > _LOPSIDED * tolerance * reading.rarer + unsettled:
            return False
        shares = self._measure.shares
        allowed = tolerance * min(shares.value, 1 - shares.value)
        # A sample that misses much of the class would miss its errors too.
        return reading.error < allowed and shares.sampling_error < max(
            allowed, _UNSEEN * reading.rarer
        )
