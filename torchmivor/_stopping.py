"""When a study is accurate enough to stop."""

from torchmivor import _random
from torchmivor._campaign import Campaign
from torchmivor._estimate import estimate

# A model of the initial design alone can be sure of itself without ever having been tested.
_LEAST_CHOSEN_RUNS = 8
_GLANCE = 2**10


def has_converged(campaign: Campaign, tolerance: float) -> bool:
    """Whether the region error of `Study.estimate` is below the tolerance."""
    if len(campaign.runs("done")) < campaign.settings.n_initial + _LEAST_CHOSEN_RUNS:
        return False
    model, seed = campaign.fit()[0], campaign.settings.seed
    # A small sample is enough to see that a study is far from its goal.
    glance = estimate(model, campaign.space, _random.stream(seed, "glance"), _GLANCE)
    return glance.region_error < 1.25 * tolerance and campaign.estimate().region_error < tolerance
