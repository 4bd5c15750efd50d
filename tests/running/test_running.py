import math
import os
import signal
import threading
import time
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from support import ran, run, square_study, total, wait_for

from torchmivor import Integer, SimulatorError, Study


def test_each_kind_of_failure_is_recorded_with_its_reason():
    answers = iter([1.0, math.nan, math.inf, None, "high", [1, 2], ZeroDivisionError("no"), 2.0])

    def simulator(x):
        assert (x.shape, x.dtype) == ((2,), np.float64)
        if isinstance(answer := next(answers), Exception):
            raise answer
        return answer

    study = square_study()
    result = run(study, simulator, budget=8)
    assert (result.stop_reason, result.n_runs, result.n_failed) == ("budget", 8, 6)
    for failed, word in zip(
        study.runs[1:7],
        ["nan", "inf", "None", "high", "2 values", "ZeroDivisionError: no"],
        strict=True,
    ):
        assert word in failed.reason


@pytest.mark.parametrize("workers", [1, 2])
def test_a_typo_stops_early_and_costs_nothing_once_mended(workers):
    def typo(x):
        return x[0] + xx[1]  # noqa: F821

    study = square_study()
    with pytest.raises(SimulatorError, match=r"(?s)Traceback.*in typo.*NameError"):
        run(study, typo, budget=50, workers=workers)
    assert len(study.runs) < 10 + workers
    assert run(study, budget=14).n_failed == 0
    assert len(study.y) == 14


def test_an_outage_does_not_burn_the_budget():
    study = ran(12)
    with pytest.warns(UserWarning, match="10 runs in a row failed.*returned None"):
        result = run(study, lambda x: None, budget=200)
    assert (result.stop_reason, result.n_runs) == ("failures", 22)
    result = run(study, budget=23)
    assert (result.n_runs, result.n_failed) == (23, 0)


@pytest.mark.parametrize("strategy", ["mivor+", "mivor", "u"])
def test_a_small_integer_grid_is_exhausted(strategy):
    study = Study({"i": Integer(0, 2), "j": Integer(0, 2)}, limit=2.5, strategy=strategy)
    result = run(study, budget=20, batch_size=4)
    assert (result.stop_reason, len(study.X.unique(dim=0)), len(study.runs)) == ("exhausted", 9, 9)
    assert study.ask(3).shape == (0, 2)
    assert study.estimate().value == pytest.approx(3 / 9)


def test_batches_never_exceed_the_budget():
    sizes = []

    def simulator(X):
        sizes.append(len(X))
        return X.sum(1, keepdim=True)

    run(square_study(), simulator, budget=14, batched=True, batch_size=4)
    assert sizes == [4, 4, 4, 2]


def test_an_interrupt_keeps_the_point_for_the_next_call():
    def impatient(x):
        if len(study.y) == 12:
            raise KeyboardInterrupt
        return total(x)

    study = square_study()
    with pytest.raises(KeyboardInterrupt):
        run(study, impatient, budget=15)
    assert study.runs[-1].status == "pending"
    run(study, budget=15)
    assert study.runs == ran(15).runs


def test_a_free_worker_does_not_wait_for_a_slow_one():
    first = threading.Lock()

    def simulator(x):
        if first.acquire(blocking=False):
            wait_for(lambda: len(study.y) == 13)
        return total(x)

    study = square_study()
    with ThreadPoolExecutor(2) as threads:
        assert run(study, simulator, budget=14, executor=threads).n_failed == 0


def test_a_crash_takes_only_its_own_run():
    def simulator(x):
        if x[0] == 0.1:
            os._exit(3)
        time.sleep(0.05)
        return x[0] + x[1]

    study, before = square_study(), set(psutil.Process().children())
    assert run(study, simulator, budget=14, workers=3).n_failed == 1
    assert "worker process died" in next(r.reason for r in study.runs if r.x[0] == 0.1)
    left = set(psutil.Process().children()) - before
    assert all("resource_tracker" in " ".join(child.cmdline()) for child in left)


def test_a_lost_executor_leaves_its_points_pending():
    class Lost(Executor):
        def submit(self, *_):
            future = Future()
            future.set_exception(BrokenExecutor("gone"))
            return future

    study = square_study()
    with pytest.raises(ValueError, match="pass workers"):
        run(study, budget=5, executor=Lost())
    with pytest.raises(BrokenExecutor):
        run(study, budget=5, executor=Lost(), workers=2)
    assert [r.status for r in study.runs] == ["pending"]


def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    marker = tmp_path / "killed"

    def simulator(x):
        if x[0] == 0.5 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return x[0] + x[1]

    study = square_study(path=tmp_path / "study.db")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    # Without a dashboard the scheduler still serves HTTP, by default on every interface.
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        result = run(study, simulator, budget=16, executor=client.get_executor())
    assert marker.exists()
    assert (result.n_runs, result.n_failed) == (16, 0)
    assert study.y.tolist() == study.X.sum(1).tolist()
