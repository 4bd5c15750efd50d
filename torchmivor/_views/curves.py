"""The outputs over one input."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from torch import Tensor

from torchmivor._views import style, wording
from torchmivor._views.cuts import Cuts
from torchmivor._views.marks import draw_runs
from torchmivor._views.scales import Scale

_POINTS = 2000


def draw_curves(axes: Axes, cuts: Cuts, scale: Scale, outputs: Sequence[str]) -> list[Any]:
    """These outputs, or with none the chance that a run fails. Returns the legend's entries."""
    scale.dress(axes, "x")
    belief, region = cuts.belief, cuts.dispatcher.settings.region
    names = [wording.output_name(cuts.dispatcher, name) for name in outputs]
    axes.set_ylabel(style.label(", ".join(names) or "chance that a run fails"))
    x = scale.across(_POINTS)
    handles: list[Any] = []
    U, places = cuts.units({scale: x}), scale.place(cuts.X[:, scale.column])

    def shade(where: Tensor, **look: Any) -> list[Patch]:
        axes.fill_between(x, 0, 1, where.tolist(), transform=axes.get_xaxis_transform(), **look)
        return [Patch(**look)] if where.any() else []

    if belief is not None:
        shade(belief.classify(U), color=style.REGION, linewidth=0)
        handles.append(cuts.region_key())
        if cuts.dispatcher.runs("failed"):
            handles += shade(belief.failing(U) > 0.5, **style.FAILING_AREA)
    if cuts.space.constrained:
        handles += shade(~cuts.space.allowed(U), zorder=1.1, **style.FORBIDDEN_AREA)
    for output, limit, _ in (c.threshold for c in region.comparisons if c.threshold):
        if output in outputs:
            handles.append(axes.axhline(limit, color=style.BOUNDARY, linestyle="--", label="limit"))
    if belief is not None and outputs:
        bands = belief.output_bands(U).cpu().numpy()
        for i, (output, name) in enumerate(zip(outputs, names, strict=True)):
            low, middle, high = bands[..., region.outputs.index(output)]
            colour, alone = style.nth_line(i)["color"], len(outputs) == 1
            text = "prediction" if alone else style.label(name)
            handles += axes.plot(x, middle, color=colour, label=text)
            look: dict[str, Any] = {"alpha": 0.15, "linewidth": 0, "zorder": 1.2}
            handles.append(axes.fill_between(x, low, high, color=colour, label="95 % band", **look))
    elif belief is not None:
        handles += axes.plot(x, belief.failing(U).cpu(), color=style.CURVE, label="prediction")
    for output in outputs:
        y = np.array([run.outputs.get(output, np.nan) for run in cuts.runs])
        handles += draw_runs(axes, cuts, places, y)
    if not outputs:
        y = np.array([{"done": 0.0, "failed": 1.0}.get(run.status, np.nan) for run in cuts.runs])
        handles += draw_runs(axes, cuts, places, y)
    return handles
