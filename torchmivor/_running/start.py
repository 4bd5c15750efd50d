"""`Study.run`: checks its arguments, and gives the loop the backend that they ask for."""

from concurrent.futures import Executor
from contextlib import ExitStack
from typing import Any

from torchmivor._answers.stopping import Goal
from torchmivor._engine.dispatcher import Dispatcher
from torchmivor._engine.settings import MAX_RUNS
from torchmivor._running.executors import InlineExecutor, Workers, capacity
from torchmivor._running.loop import Loop, RunResult
from torchmivor._support.checks import whole_number

_BUDGET_WITH_GOAL = 1000
_MAX_WORKERS = 1024


def run(
    dispatcher: Dispatcher,
    simulator: Any,
    *,
    budget: int | None = None,
    tolerance: float | None = None,
    acceptable: float | None = None,
    named: bool = False,
    batched: bool = False,
    batch_size: int = 1,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    detach: bool = False,
) -> RunResult:
    if not callable(simulator):
        raise TypeError(f"simulator must be callable; got {simulator!r}")
    if budget is None and tolerance is None:
        raise ValueError("run needs a budget, a tolerance, or both")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            "executor must be a concurrent.futures.Executor, such as Dask's "
            f"client.get_executor(); got a {type(executor).__name__}"
        )
    if acceptable is not None or named or detach:
        raise NotImplementedError("acceptable, named and detach are not available yet")
    budget = whole_number("budget", _BUDGET_WITH_GOAL if budget is None else budget, 1, MAX_RUNS)
    batch_size = whole_number("batch_size", batch_size)
    goal = Goal(tolerance)
    if workers is None:
        slots = 1 if executor is None else capacity(executor)
    else:
        slots = whole_number("workers", workers, most=_MAX_WORKERS)
    with ExitStack() as stack:
        stack.enter_context(dispatcher.log.running())
        if executor is None:
            executor = stack.enter_context(InlineExecutor() if slots == 1 else Workers(slots))
        loop = Loop(dispatcher, simulator, executor, slots, budget, batched, batch_size, goal)
        return loop.run(progress=progress)
