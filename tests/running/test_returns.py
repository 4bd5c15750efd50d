"""Results in the wrong form, and which failed runs are made again once the cause is mended."""

import math
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pickle import dumps
from types import SimpleNamespace

import pytest
from support import run

from torchmivor import SimulatorError, Study
from torchmivor._running.evaluation import evaluate

pytestmark = pytest.mark.filterwarnings("ignore:.*is not stored")


def line(region="s > 0.5"):
    return Study({"a": (0, 1)}, region=region, strategy="mipt", n_initial=20, n_candidates=100)


def right(x):
    return {"s": x[0]}


def statuses(study):
    return [made.status for made in study.runs]


@pytest.mark.parametrize("region", ["s > 0.5", "s > 0.5 or failed"])
@pytest.mark.parametrize(
    ("value", "named"),
    [
        ({"s": "12 MPa"}, "s = '12 MPa' .s must be a plain number, not text"),
        ("1,5", "not text"),
        ({"out": {"s": 1.25}}, "inside 'out'"),
        ({"s": {"value": 1.25}}, "one plain number"),
        ({"s": [1.25, 2.0]}, "must be a number"),
        ({0: 1.25}, "names of outputs"),
        (SimpleNamespace(s=1.25), "not SimpleNamespace"),
    ],
)
def test_a_mistake_in_the_form_costs_one_run_and_no_budget(region, value, named):
    study = line(region)
    study.tell([0.99], [0.99])
    with pytest.raises(SimulatorError, match=named):
        run(study, lambda x: value, budget=20, batch_size=3)
    assert statuses(study) == ["done", "failed", "pending", "pending"]
    assert repr(value) in study.runs[1].reason
    run(study, right, budget=4)
    assert statuses(study) == ["done"] * 4


def test_a_batch_of_the_wrong_length_costs_one_call():
    with pytest.raises(SimulatorError, match="each of the 3 rows"):
        run(study := line(), lambda X: X.sum(), budget=20, batched=True, batch_size=3)
    assert len(study.runs) == 3


@pytest.mark.parametrize(
    "value", ["diverged", {"s": "diverged"}, {"error": "no"}, {}, [], 1j, ValueError("no")]
)
def test_a_way_to_say_that_a_point_failed_is_no_mistake(value):
    answers = iter([value, 1.0])
    assert run(study := line(), lambda x: next(answers), budget=2).n_failed == 1
    assert "nan" not in study.runs[0].reason


def test_one_odd_point_does_not_stop_every_call():
    def simulator(x):
        return "404 error" if x[0] == study.runs[0].x[0] else x[0]

    with pytest.raises(SimulatorError):
        run(study := line(), simulator, budget=3)
    run(study, simulator, budget=3)
    assert statuses(study) == ["failed", "done", "done"]


def test_a_simulator_that_has_worked_is_warned_of_and_then_stopped():
    run(study := line(), right, budget=2)
    with pytest.warns(UserWarning, match="12 MPa"), pytest.raises(SimulatorError):
        run(study, lambda x: "12 MPa", budget=20)
    assert statuses(study)[2:] == ["failed"] * 3
    assert run(study, right, budget=5).n_failed == 0


def test_all_the_workers_mistakes_are_made_good():
    study, together = line(), threading.Barrier(2, timeout=60)
    with ThreadPoolExecutor(2) as threads, pytest.raises(SimulatorError):
        run(study, lambda x: f"{together.wait()} mm", budget=20, executor=threads)
    study.tell(study.runs[1].x, [7.0])
    run(study, right, budget=2)
    assert study.y[:, 0].tolist() == [study.runs[0].x[0], 7.0]


def test_a_misnamed_output_is_repeated_also_after_told_runs():
    study = line("stress > 0.5")
    study.tell([0.99], [0.99])
    with pytest.raises(SimulatorError, match="did you mean"):
        run(study, lambda x: {"stres": 1.0}, budget=9)
    assert run(study, lambda x: {"stress": 1.0}, budget=2).n_failed == 0


def test_a_typo_in_the_last_runs_of_a_budget_is_named_and_made_good():
    run(study := line(), right, budget=2)
    with pytest.warns(UserWarning, match="every run of this call failed.*AttributeError"):
        run(study, lambda x: x.typo, budget=5)
    assert run(study, right, budget=5).n_failed == 0


@pytest.mark.parametrize("change", [{"bounds": {"a": (0.9, 1)}}, {"constraint": "a >= 0.9"}])
def test_no_run_is_repeated_outside_a_revised_domain(change):
    with pytest.raises(SimulatorError):
        run(study := line(), lambda x: None, budget=3)
    study.revise(**change)
    calls = []
    run(study, lambda x: calls.append(x[0]) or 1.0, budget=4)
    assert min(calls) >= 0.9


def test_a_failure_that_was_told_is_not_repeated():
    study = line()
    study.tell([[0.25], [0.75]], [math.nan] * 2)
    assert run(study, right, budget=3).n_failed == 2


def test_a_repeat_that_was_told_meanwhile_does_not_bar_later_ones():
    run(study := line(), right, budget=1)
    study._dispatcher.remember("retry", [1])
    with warnings.catch_warnings(action="ignore"):
        run(study, lambda x: x.typo, budget=3)
    assert run(study, right, budget=3).n_failed == 0


def test_a_handle_among_the_outputs_does_not_keep_them_in_the_worker():
    reply = evaluate(lambda x: {"s": 1.25, "session": threading.Lock()}, [0.5], None, "")
    assert dumps(reply)
    assert reply.value["s"] == 1.25


def test_a_square_batch_without_names_is_not_guessed_at():
    def by_rows(X):
        return [[x, -x] for x in X[:, 0].tolist()]

    study = line("s > 0.5 or t > 0")
    with pytest.raises(SimulatorError, match="rows could be runs or outputs"):
        run(study, lambda X: [X[:, 0], -X[:, 0]], budget=9, batched=True, batch_size=2)
    run(study := line("s > 0.5 or t > 0"), by_rows, budget=5, batched=True, batch_size=3)
    assert study.y.tolist() == by_rows(study.X)


def test_a_simulator_that_cannot_be_sent_to_a_worker_fails_no_point():
    study = line("s > 0.5 or failed")
    with ProcessPoolExecutor(1) as pool, pytest.raises(SimulatorError, match="cannot be sent"):
        run(study, lambda x: 1.0, budget=20, executor=pool)
    assert statuses(study) == ["pending"]
