"""The study: runs in, answers out."""

import math
import os
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from torchmivor._answers.estimate import Estimate
from torchmivor._answers.stopping import Goal
from torchmivor._domain.space import Bounds, as_float64
from torchmivor._engine.dispatcher import Dispatcher
from torchmivor._engine.settings import MAX_RUNS, Settings, describe_strategy, differences
from torchmivor._record import storage
from torchmivor._record.log import Run, RunLog
from torchmivor._record.matching import Result
from torchmivor._running.executors import InlineExecutor, Workers, capacity
from torchmivor._running.loop import Loop, RunResult
from torchmivor._support.checks import whole_number
from torchmivor._support.devices import block_rows, resolve_device
from torchmivor._surrogate import Belief
from torchmivor.kriging import OrdinaryKriging
from torchmivor.kriging._data import warn_of_conflict
from torchmivor.strategies import Strategy, _resolve

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BUDGET_WITH_TOLERANCE = 1000
_MAX_WORKERS = 1024


class Study:
    """Finds the inputs for which a slow simulator's output passes a limit.

    Points are `n x d` and in the user's units. Results are float64 tensors on the study's
    device, or on the device of `X` where that is a tensor.

    Args:
        bounds: A mapping from each input's name to `(low, high)`, a `Log` or `Integer` range
            or a frozen `scipy.stats` distribution; or a `2 x d` tensor.
        limit: The output that separates the two classes.
        target: Class 1 is output >= limit for `"above"`, and output <= limit for `"below"`.
        strategy: `"mivor+"`, `"mivor"`, `"mipt"`, `"eigf"`, `"mepe"`, `"u"`, `"straddle"`, or a
            `Strategy`.
        seed: The same seed, device and results give the same points. None draws one.
        n_initial: The size of the initial design; by default min(5d, 2d + 6).
        n_candidates: The size of the candidate pool; by default min(5000d, 10000).
        noise: Whether outputs are noisy. The size of the noise is estimated.
        kernel: A kernel of `OrdinaryKriging`, or `"auto"` to choose the kernel and an output
            transform from the data; by default, the strategy's.
        device: Where to compute; by default CUDA if there is one.
        path: An SQLite file to keep the study in. If it holds this study, that is resumed.

    Example:
        >>> study = Study({"a": (0, 1), "b": (0, 1)}, limit=1.5)
        >>> study.run(lambda x: x[0] + x[1], budget=15, progress=False).stop_reason
        'budget'
        >>> study.classify([[0.9, 0.9], [0.2, 0.3]]).tolist()
        [True, False]
    """

    def __init__(
        self,
        bounds: Bounds,
        *,
        limit: float,
        target: str = "above",
        strategy: str | Strategy = "mivor+",
        seed: int | None = 0,
        n_initial: int | None = None,
        n_candidates: int | None = None,
        noise: bool = False,
        kernel: str | None = None,
        device: str | torch.device | None = None,
        path: str | os.PathLike[str] | None = None,
    ) -> None:
        optional: dict[str, Any] = {
            "seed": seed,
            "n_initial": n_initial,
            "n_candidates": n_candidates,
            "kernel": kernel,
        }
        settings = Settings.checked(
            bounds, limit=limit, target=target, strategy=strategy, noise=noise, **optional
        )
        where, log = resolve_device(device), RunLog()
        file = None if path is None else Path(path).expanduser().resolve()
        if file is None or not storage.holds_study(file):
            settings.space.require_room(settings.n_candidates, where)
            if file is not None:
                storage.create(file, settings.describe())
        if file is not None:
            log = storage.StoredRunLog(file)
            # What the caller left open is taken from the file.
            given = {k: v for k, v in settings.describe().items() if optional.get(k, k) is not None}
            _require_same(log, given)
            settings = Settings.from_description(log.settings, settings.strategy)
        self._open(settings, log, where)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        device: str | torch.device | None = None,
        strategy: str | Strategy | None = None,
    ) -> Self:
        """Open a stored study. `strategy` is needed only to go on with a class of your own."""
        log = storage.StoredRunLog(Path(path).expanduser().resolve())
        rule = None if strategy is None else _resolve(strategy)
        if rule is not None:
            _require_same(log, {"strategy": describe_strategy(rule)})
        study = cls.__new__(cls)
        study._open(Settings.from_description(log.settings, rule), log, resolve_device(device))
        return study

    def _open(self, settings: Settings, log: RunLog, device: torch.device) -> None:
        self._dispatcher, self._space = Dispatcher(settings, log, device), settings.space
        self._unclaimed = {run.number for run in self._dispatcher.runs("pending")}

    # Getting runs.

    def run(
        self,
        simulator: Callable[[Any], Any],
        *,
        budget: int | None = None,
        tolerance: float | None = None,
        batched: bool = False,
        batch_size: int = 1,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: bool = True,
    ) -> RunResult:
        """Evaluate the pending points, then new ones, until there is a reason to stop.

        Args:
            simulator: Maps a 1-D float64 NumPy array to a number. A run fails, and the study
                goes on, if it raises or returns NaN, an infinity or None.
            budget: The most runs for the whole study, initial and failed ones included.
                With a `tolerance` it is 1000 by default.
            tolerance: Stop once the estimated region error is below this.
            batched: The simulator maps an `n x d` tensor to `n` values instead.
            batch_size: How many points to choose before seeing any of their results.
            workers: How many calls to keep going at once, in worker processes or `executor`.
            executor: Any `concurrent.futures.Executor`. It is left open.
            progress: Show a progress bar.
        """
        if not callable(simulator):
            raise TypeError(f"simulator must be callable; got {simulator!r}")
        if budget is None and tolerance is None:
            raise ValueError("run needs a budget, a tolerance, or both")
        if executor is not None and not isinstance(executor, Executor):
            raise TypeError(
                "executor must be a concurrent.futures.Executor, such as Dask's "
                f"client.get_executor(); got a {type(executor).__name__}"
            )
        budget = whole_number(
            "budget", _BUDGET_WITH_TOLERANCE if budget is None else budget, 1, MAX_RUNS
        )
        batch_size = whole_number("batch_size", batch_size)
        goal = Goal(tolerance)
        if workers is None:
            slots = 1 if executor is None else capacity(executor)
        else:
            slots = whole_number("workers", workers, most=_MAX_WORKERS)
        dispatcher = self._dispatcher

        with ExitStack() as stack:
            stack.enter_context(dispatcher.log.running())
            if executor is None:
                executor = stack.enter_context(InlineExecutor() if slots == 1 else Workers(slots))
            loop = Loop(dispatcher, simulator, executor, slots, budget, batched, batch_size, goal)
            known = len(dispatcher.log.runs)
            try:
                return loop.run(progress=progress)
            finally:
                self._unclaimed |= {run.number for run in dispatcher.log.runs[known:]}

    def ask(self, n: int = 1) -> Tensor:
        """`n x d` points to run next, clear of each other and of the pending ones.

        A study that was opened again first hands out its unfinished points. There are fewer
        than `n` rows only if every possible point has been tried.
        """
        n, dispatcher = whole_number("n", n), self._dispatcher
        dispatcher.log.refresh()
        runs = [run for run in dispatcher.runs("pending") if run.number in self._unclaimed][:n]
        if runs and dispatcher.log.is_running():  # they are at work in another process
            runs = []
        dispatcher.require_room(n - len(runs))
        while len(runs) < n and (run := dispatcher.new_run()) is not None:
            self._unclaimed.add(run.number)  # in case this call is interrupted
            runs.append(run)
        self._unclaimed -= {run.number for run in runs}
        return dispatcher.tensor([run.x for run in runs])

    def tell(self, X: Any, y: Any, *, replace: bool = False) -> None:
        """Record the `n` outputs at `n x d` points, asked for or not. NaN means a failed run.

        With `replace`, an output takes the place of an earlier one at its point.
        """
        points, outputs = self._space.check(X), as_float64("y", y)
        if outputs.numel() != len(points) or outputs.squeeze().dim() > 1:
            raise ValueError(
                f"y must hold one value for each of the {len(points)} rows of X; "
                f"got shape {tuple(outputs.shape)}"
            )
        pairs = zip(points.tolist(), outputs.flatten().tolist(), strict=True)
        self._tell([Result(tuple(x), output) for x, output in pairs], replace=replace)

    def _tell(
        self, results: list[Result], *, skip_known: bool = False, replace: bool = False
    ) -> list[Run]:
        changed = self._dispatcher.tell(results, skip_known=skip_known, replace=replace)
        if not self._dispatcher.settings.noise:
            told = {run.x: run.y for run in changed if run.status == "done"}
            for run in self._dispatcher.runs("done"):
                if told.get(run.x, run.y) != run.y:
                    point = dict(zip(self.names, run.x, strict=True))
                    warn_of_conflict(
                        point, "to correct a result, tell it with the replace option; "
                    )
                    del told[run.x]
        return changed

    # What is known.

    @property
    def names(self) -> tuple[str, ...]:
        """The inputs' names, in the order of the columns."""
        return tuple(self._space.inputs)

    @property
    def limit(self) -> float:
        """The output that separates the two classes."""
        return self._dispatcher.settings.limit

    @property
    def target(self) -> str:
        """Whether class 1 is `"above"` or `"below"` the limit."""
        return self._dispatcher.settings.target

    @property
    def device(self) -> torch.device:
        """Where the pool and the model live."""
        return self._dispatcher.device

    @property
    def runs(self) -> tuple[Run, ...]:
        """Every run, pending and failed ones too, with the step that chose it."""
        return self._dispatcher.log.runs

    @property
    def X(self) -> Tensor:
        """The `n x d` inputs of the successful runs."""
        return self._dispatcher.tensor([run.x for run in self._dispatcher.runs("done")])

    @property
    def y(self) -> Tensor:
        """Their `n` outputs."""
        return self._dispatcher.analyst.outputs(self._dispatcher.runs("done"))

    @property
    def model(self) -> OrdinaryKriging:
        """A copy of the fitted model for BoTorch, with inputs and outputs in the user's units."""
        return self._dispatcher.analyst.belief().for_botorch(self.X)

    # Answers.

    def classify(self, X: Any) -> Tensor:
        """`n` booleans: True where the output is predicted to be in class 1."""
        return self._answer(X, Belief.classify)

    def probability(self, X: Any) -> Tensor:
        """The model's `n` probabilities of class 1."""
        return self._answer(X, Belief.probability)

    def predict(self, X: Any) -> tuple[Tensor, Tensor]:
        """The output's mean and variance, both `n`. The variance leaves out observation noise."""
        mean, variance = self._answer(X, lambda belief, U: torch.stack(belief.outputs(U))[..., 0])
        return mean, variance

    def _answer(self, X: Any, question: Callable[[Belief, Tensor], Tensor]) -> Tensor:
        home = X.device if torch.is_tensor(X) else self.device
        points, belief = self._space.check(X, home), self._dispatcher.analyst.belief()
        blocks = points.split(block_rows(math.isqrt(self._space.d), self.device))
        units = (self._space.to_unit(block.to(self.device)) for block in blocks)
        return torch.cat([question(belief, U).to(home) for U in units], dim=-1)

    def estimate(self) -> Estimate:
        """The share of the domain in class 1 (under distributions, its probability)."""
        return self._dispatcher.analyst.estimate()

    def plot(
        self,
        kind: str = "region",
        *,
        cells: bool = False,
        inputs: list[str] | None = None,
        at: dict[str, float] | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Draw the study, and return the Matplotlib figure.

        Args:
            kind: `"region"` for class 1, its boundary and the runs, or `"estimate"` for the
                estimate and its interval against the number of runs.
            cells: Outline the Voronoi cells.
            inputs: The inputs to show. With more than two, each pair gets a slice; by default
                they are the four that matter most.
            at: Values at which to hold the other inputs; by default, those of a class-1 run.
            ax: Axes to draw a single picture in.
        """
        from torchmivor._views import plots  # Matplotlib is slow to import

        return plots.plot(self._dispatcher, kind, cells=cells, inputs=inputs, at=at, ax=ax)

    def __repr__(self) -> str:
        statuses = ("done", "failed", "pending")
        counts = ", ".join(f"{len(self._dispatcher.runs(status))} {status}" for status in statuses)
        return f"<Study of {', '.join(self.names)}, {self.target} {self.limit:g}: {counts}>"


def _require_same(log: storage.StoredRunLog, given: dict[str, Any]) -> None:
    if found := differences(log.settings, given):
        raise storage.StorageError(
            f"{log.path} holds a study with other settings: {'; '.join(found)}. "
            "Restore them, or choose another path"
        )
