"""Pictures of a study, in the user's units and in colours that survive colour blindness."""

import itertools
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.spatial import Voronoi
from torch import Tensor

from torchmivor._domain.inputs import Log, Range
from torchmivor._engine.dispatcher import Dispatcher
from torchmivor._record.log import Run
from torchmivor._support.checks import finite_number, unknown

REGION, BOUNDARY, CURVE, FAINT = "#F8DDB0", "#D55E00", "#0072B2", "#999999"
MARKERS = {
    "initial": ("s", "#000000"),
    "told": ("p", "#000000"),
    "exploration": ("^", "#009E73"),
    "prospect": ("D", "#CC79A7"),
    "substitute": ("D", "#CC79A7"),
    "fallback": ("v", "#56B4E9"),
    "failed": ("X", "#882255"),
    "pending": ("+", "#555555"),
}
OTHER_MARKER = ("o", CURVE)
RESOLUTION, MOST_SLICED_INPUTS, CHECKPOINTS = 200, 4, 12


def plot(
    dispatcher: Dispatcher,
    kind: str,
    *,
    cells: bool,
    inputs: Sequence[str] | None,
    at: dict[str, float] | None,
    ax: Axes | None,
) -> Figure:
    if kind not in ("region", "estimate"):
        raise unknown("kind of plot", kind, ["region", "estimate"])
    if kind == "estimate":
        history = _estimates(dispatcher)
        figure, (axes,) = _canvas(1, ax)
        _draw_estimates(axes, *history)
        return figure
    if cells and dispatcher.space.d > 2:
        raise ValueError("cells can be drawn only in a study that has one or two inputs")
    view = _View(dispatcher, at or {})
    shown = view.choose_axes(inputs)
    panels = [tuple(shown)] if len(shown) == 1 else list(itertools.combinations(shown, 2))
    figure, panel_axes = _canvas(len(panels), ax)
    for panel, axes in zip(panels, panel_axes, strict=True):
        handles = (view.draw_curve if len(panel) == 1 else view.draw_map)(axes, *panel)
        handles += view.draw_runs(axes, panel) + (view.draw_cells(axes, panel) if cells else [])
    if len(panels) == 1:
        axes.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=3)
    else:
        figure.legend(handles=handles, loc="outside lower center", ncols=4)
    if dispatcher.space.d > len(panels[0]):
        (axes.set_title if len(panels) == 1 else figure.suptitle)(view.caption(panels), fontsize=10)
    return figure


def _canvas(panels: int, ax: Any) -> tuple[Figure, list[Axes]]:
    if ax is not None:
        if panels > 1:
            raise ValueError("ax takes one picture; name one or two inputs with inputs=[...]")
        return ax.figure, [ax]
    columns = min(panels, 3)
    rows = -(-panels // columns)
    size = (6.4, 5.6) if panels == 1 else (4 * columns, 3.4 * rows + 1)
    figure = plt.figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(panels)]


def _plain(text: str) -> str:
    """Text that Matplotlib will not read as a formula."""
    return text.replace("$", r"\$")


class _View:
    """Cuts through the domain that all pass through one anchor point."""

    def __init__(self, dispatcher: Dispatcher, at: dict[str, float]) -> None:
        self.dispatcher, self.space, self.runs = dispatcher, dispatcher.space, dispatcher.log.runs
        self.names, self.axes = list(self.space.inputs), list(self.space.inputs.values())
        self.model = dispatcher.analyst.belief() if dispatcher.runs("done") else None
        self.U = self.space.to_unit(dispatcher.tensor([run.x for run in self.runs], "cpu"))
        anchor = self.space.from_unit(self._central_class_1_run())
        for name, value in at.items():
            anchor[self._index(name)] = finite_number(f"at[{name!r}]", value)
        if (problem := self.space.first_outside(anchor[None])) is not None:
            raise ValueError(f"at: {problem[1]}")
        self.anchor = self.space.to_unit(anchor)
        side = "≥" if dispatcher.settings.sign > 0 else "≤"
        self.region = Patch(color=REGION, label=f"output {side} {dispatcher.settings.limit:g}")

    def _index(self, name: str) -> int:
        if name not in self.names:
            raise unknown("input", name, self.names)
        return self.names.index(name)

    def _central_class_1_run(self) -> Tensor:
        """A slice through the middle of the domain would often miss the region."""
        if self.model is None:
            return torch.full((self.space.d,), 0.5, dtype=torch.float64)
        U, margins = self.model.U.cpu(), self.model.run_margins().cpu()
        inside = U[margins >= min(0.0, float(margins.max()))]
        return inside[(inside - inside.mean(0)).square().sum(1).argmin()]

    def choose_axes(self, inputs: Sequence[str] | None) -> list[int]:
        if inputs is not None:
            chosen = [
                self._index(name) for name in ([inputs] if isinstance(inputs, str) else inputs)
            ]
            if not 1 <= len(set(chosen)) == len(chosen) <= 6:
                raise ValueError(f"inputs must name 1 to 6 different inputs; got {inputs!r}")
            return chosen
        if self.model is None:
            return list(range(min(self.space.d, MOST_SLICED_INPUTS)))
        steepest = self.model.slopes().square().sum(0).argsort(descending=True)
        return sorted(steepest[:MOST_SLICED_INPUTS].tolist())

    def caption(self, panels: Sequence[tuple[int, ...]]) -> str:
        values = enumerate(self.space.from_unit(self.anchor).tolist())
        held = [(i, value) for i, value in values if any(i not in panel for panel in panels)]
        parts = [f"{self.names[i]} = {value:.3g}" for i, value in held]
        lines = [", ".join(parts[i : i + 6]) for i in range(0, min(len(parts), 24), 6)]
        return _plain("Runs are projected. The region is cut through\n" + "\n".join(lines))

    def _ticks(self, i: int, count: int) -> Tensor:
        """Unit coordinates across an axis, less the empty tails of a distribution."""
        low, high = 0.0, 1.0
        if not self.axes[i].uniform:
            ends = self.axes[i].unit_from_normal(torch.tensor([-4.0, 4.0], dtype=torch.float64))
            seen = torch.cat([ends, self.U[:, i]])
            low, high = max(low, float(seen.min()) - 0.02), min(high, float(seen.max()) + 0.02)
        return torch.linspace(low, high, count, dtype=torch.float64)

    def _drawn(self, i: int, u: Tensor) -> Tensor:
        """User's units, but unrounded, so that each whole number gets a band of its own."""
        axis = self.axes[i]
        return (
            Range(axis.low - 0.5, axis.high + 0.5).from_unit(u)
            if axis.levels
            else axis.from_unit(u)
        )

    def _cut(self, coordinates: dict[int, Tensor]) -> Tensor:
        U = self.anchor.repeat(next(iter(coordinates.values())).numel(), 1)
        for i, values in coordinates.items():
            U[:, i] = values.flatten()
        return self.space.snap(U).to(self.dispatcher.device)

    def _label(self, axes: Axes, which: str, i: int, ticks: Tensor) -> None:
        scale = "log" if isinstance(self.axes[i], Log) else "linear"
        ends = self._drawn(i, ticks[[0, -1]]).tolist()
        settings = {"label": _plain(self.names[i]), "scale": scale, "lim": ends}
        axes.set(**{which + key: value for key, value in settings.items()})
        if scale == "log" and 4 < ends[1] / ends[0] < 1000:  # Matplotlib's labels would collide
            scaled = getattr(axes, f"{which}axis")
            scaled.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
            scaled.set_major_formatter("{x:g}")
        if self.axes[i].levels:
            axes.locator_params(axis=which, integer=True)  # type: ignore[arg-type]

    def draw_curve(self, axes: Axes, i: int) -> list[Any]:
        ticks = self._ticks(i, 10 * RESOLUTION)
        self._label(axes, "x", i, ticks)
        axes.set_ylabel("output")
        limit = self.dispatcher.settings.limit
        handles: list[Any] = [axes.axhline(limit, color=BOUNDARY, linestyle="--", label="limit")]
        if self.model is None:
            return handles
        x, U = self._drawn(i, ticks), self._cut({i: ticks})
        low, mean, high = self.model.output_bands(U)[..., 0].cpu()
        inside = self.model.classify(U).tolist()
        axes.fill_between(x, 0, 1, inside, color=REGION, lw=0, transform=axes.get_xaxis_transform())
        band = axes.fill_between(x, low, high, color=CURVE, alpha=0.15, lw=0, label="95 % band")
        return [self.region, *handles, *axes.plot(x, mean, color=CURVE, label="prediction"), band]

    def draw_map(self, axes: Axes, i: int, j: int) -> list[Any]:
        across, up = self._ticks(i, RESOLUTION), self._ticks(j, RESOLUTION)
        self._label(axes, "x", i, across)
        self._label(axes, "y", j, up)
        if self.model is None:
            return []
        grid = torch.meshgrid(across, up, indexing="xy")
        margin = self.model.mean(self._cut({i: grid[0], j: grid[1]})).view_as(grid[0]).cpu().numpy()
        x, y = self._drawn(i, across), self._drawn(j, up)
        if margin.max() >= 0:
            axes.contourf(x, y, margin, levels=[-1e-300, margin.max() + 1], colors=[REGION])
        if margin.min() < 0 < margin.max():
            axes.contour(x, y, margin, levels=[0], colors=[BOUNDARY], linewidths=1.4)
        return [self.region, Line2D([], [], color=BOUNDARY, label="boundary")]

    def draw_runs(self, axes: Axes, panel: tuple[int, ...]) -> list[Any]:
        groups: dict[str, list[Run]] = {}
        for run in self.runs:
            groups.setdefault(run.step if run.status == "done" else run.status, []).append(run)
        handles, settings = [], self.dispatcher.settings
        for kind, runs in groups.items():
            marker, colour = MARKERS.get(kind, OTHER_MARKER)
            style: dict[str, Any] = {"marker": marker, "color": colour, "linestyle": ""}
            style["markersize"] = 4.5 if runs[0].status == "done" else 7
            style |= {"clip_on": False, "in_layout": False}
            handles.append(Line2D([], [], label=_plain(f"{kind} run"), **style))
            if len(panel) == 1 and runs[0].y is None:  # with no output, they stand on the axis
                style["transform"] = axes.get_xaxis_transform()
            x = np.array([run.x[panel[0]] for run in runs])
            y = np.array([run.x[panel[1]] if len(panel) == 2 else run.y or 0.0 for run in runs])
            hollow = (settings.margin(self.dispatcher.analyst.outputs(runs)) < 0).cpu().numpy()
            axes.plot(x[~hollow], y[~hollow], **style)
            axes.plot(x[hollow], y[hollow], fillstyle="none", **style)
        if self.model is not None:
            style = {"marker": "o", "color": FAINT, "linestyle": "", "fillstyle": "none"}
            handles.append(Line2D([], [], label="hollow: class 2", **style))
        return handles

    def draw_cells(self, axes: Axes, panel: tuple[int, ...]) -> list[Any]:
        if self.space.d != len(panel) or len(self.U) < 2:
            return []
        if len(panel) == 1:
            ordered = self.U[:, 0].sort().values
            for edge in self._drawn(0, (ordered[1:] + ordered[:-1]) / 2).tolist():
                axes.axvline(edge, color=FAINT, linewidth=0.5)
        else:
            # Four far corners close the outer cells. Edges are curves on a nonlinear axis.
            corners = np.array(list(itertools.product((-9, 10), repeat=2)))
            diagram = Voronoi(np.vstack([self.U[:, list(panel)].numpy(), corners]))
            for ridge in (ridge for ridge in diagram.ridge_vertices if -1 not in ridge):
                start, end = diagram.vertices[ridge]
                edge = torch.from_numpy(np.linspace(start, end, 1000))
                edge = edge[((edge >= 0) & (edge <= 1)).all(1)]
                x, y = self._drawn(panel[0], edge[:, 0]), self._drawn(panel[1], edge[:, 1])
                axes.plot(x, y, color=FAINT, linewidth=0.5, zorder=1.5)
        return [Line2D([], [], color=FAINT, linewidth=0.5, label="Voronoi cells")]


def _estimates(dispatcher: Dispatcher) -> tuple[list[int], Any]:
    """The estimate from the first runs, at a few counts, and from all of them."""
    history = dispatcher.analyst.history(CHECKPOINTS)
    return list(history), np.array([(e.value, e.lower, e.upper) for e in history.values()]).T


def _draw_estimates(axes: Axes, counts: list[int], rows: Any) -> None:
    value, lower, upper = rows
    axes.fill_between(counts, lower, upper, color=CURVE, alpha=0.2, lw=0, label="95 % interval")
    axes.plot(counts, value, "o-", color=CURVE, markersize=4, label="estimate")
    axes.set(xlabel="successful runs", ylabel="share of the inputs in class 1")
    axes.locator_params(axis="x", integer=True)
    if 0 < 30 * value[-1] < upper.max():
        axes.set(yscale="log", ylim=(value[-1] / 30, None))
    axes.legend()
