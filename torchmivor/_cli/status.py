"""`status`: the runs so far and the estimate, for people and for programs."""

import json
import math
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from torchmivor._answers.estimate import Estimate
from torchmivor._answers.stopping import Goal
from torchmivor._cli.subject import Subject

_FAILURES_SHOWN = 5
_ESTIMATE_KEYS = (
    *("value", "lower", "upper", "region_error", "failing", "unknown", "parts"),
    *("reliability_index", "reliability_interval", "challenged"),
)
_STOPS = {
    "tolerance": "the tolerance of {tolerance:g} is met",
    "decided": "the interval lies on one side of {acceptable:g}",
}


def status(options: Namespace) -> None:
    subject = Subject.open(options.study)
    facts = _facts(subject)
    if options.json:
        print(json.dumps(_plain(facts), indent=2, allow_nan=False))
    else:
        print(*_describe(subject, facts), sep="\n")


def _facts(subject: Subject) -> dict[str, Any]:
    study, dispatcher = subject.study, subject.dispatcher
    counts, done = Counter(run.status for run in study.runs), dispatcher.runs("done")
    known, goal = dispatcher.analyst.can_fit(study.runs), _goal(subject)
    progress = dispatcher.analyst.progress(goal)
    return {
        "inputs": study.names,
        "outputs": list(subject.titles.values()),
        "limit": study.limit,
        "target": study.target,
        "region": study.region if study.limit is None else None,
        "constraint": dispatcher.space.describe()["constraint"],
        "running": dispatcher.log.is_running(),
        **{status: counts[status] for status in ("done", "failed", "pending")},
        "cancelled": len(dispatcher.runs("cancelled")),
        "in_class_1": int((dispatcher.analyst.classes(done) == 1).sum()),
        "estimate": _estimate_facts(study.estimate()) if known else None,
        "goal": vars(goal),
        "stop_reason": progress if progress in _STOPS else None,
        "failures": [
            {"run": run.number, "x": run.x, "reason": run.reason}
            for run in dispatcher.runs("failed")
        ],
    }


def _estimate_facts(estimate: Estimate) -> dict[str, Any]:
    return {name: getattr(estimate, name) for name in _ESTIMATE_KEYS}


def _goal(subject: Subject) -> Goal:
    """That of the last `run`, which flags may have set, unless the study has gone on without it."""
    last = subject.dispatcher.log.notes.get("stop", {})
    if last.get("n_runs") != len(subject.study.runs) and subject.goal:
        return subject.goal
    return Goal(last.get("tolerance"), last.get("acceptable")) or subject.goal


def _plain(value: Any) -> Any:
    """JSON has no infinity and no NaN."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _describe(subject: Subject, facts: dict[str, Any]) -> Iterator[str]:
    if facts["limit"] is None:
        yield f"Class 1: {facts['region']}"
    else:
        side = ">=" if facts["target"] == "above" else "<="
        yield f"Class 1: {facts['outputs'][0]} {side} {facts['limit']:.12g}"
    if facts["constraint"]:
        yield f"Constraint: {facts['constraint']}"
    yield (
        f"Runs: {facts['done']} done ({facts['in_class_1']} in class 1), {facts['failed']} failed, "
        f"{facts['pending']} pending{'; running now' if facts['running'] else ''}"
    )
    if facts["estimate"]:
        yield from describe_estimate(subject)
    if facts["stop_reason"]:
        yield f"No more runs are needed: {_STOPS[facts['stop_reason']].format(**facts['goal'])}"
    for failure in facts["failures"][-_FAILURES_SHOWN:]:
        yield f"Run {failure['run']} failed: {failure['reason']}"


def describe_estimate(subject: Subject) -> Iterator[str]:
    estimate = subject.study.estimate()
    yield f"Share in class 1: {estimate}"
    if len(estimate.parts) > 1:
        yield from (f"  {part}: {_share(share)}" for part, share in estimate.parts.items())
    if subject.dispatcher.space.weighted_axes:
        index, (low, high) = estimate.reliability_index, estimate.reliability_interval
        yield f"Reliability index: {index:.3f} (95 % interval {low:.3f} to {high:.3f})"
    if estimate.failing:
        yield f"Share where runs fail: {_share(estimate.failing)}"
    error = estimate.region_error
    yield f"Estimated region error: {f'{error:.1%}' if math.isfinite(error) else 'unknown'}"
    yield "Challenged: " + (
        "yes, by runs that were chosen to prove the model wrong"
        if estimate.challenged
        else "not yet, so the interval rests on the model alone"
    )


def _share(value: float) -> str:
    """Near 1, the digits that matter come after the nines."""
    nines = math.floor(-math.log10(1 - value)) if value < 1 else 0
    return f"{value:.{max(4, nines + 3)}g}"
