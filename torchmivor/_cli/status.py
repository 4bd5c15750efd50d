"""`status`: the runs so far and the estimate, for people and for programs."""

import dataclasses
import json
import math
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from torchmivor._answers.estimate import Estimate
from torchmivor._cli.subject import Subject

_FAILURES_SHOWN = 5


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
        "in_class_1": _count_in_class_1(subject),
        "estimate": _estimate_facts(study.estimate()) if done else None,
        "failures": [
            {"run": run.number, "x": run.x, "reason": run.reason}
            for run in dispatcher.runs("failed")
        ],
    }


def _estimate_facts(estimate: Estimate) -> dict[str, Any]:
    return dataclasses.asdict(estimate)


def _count_in_class_1(subject: Subject) -> int:
    study, region = subject.study, subject.dispatcher.settings.region
    columns = study.y.reshape(len(study.y), len(region.outputs)).T
    values = subject.dispatcher.space.values(study.X) | dict(
        zip(region.outputs, columns, strict=True)
    )
    return int((region.holds(values) == 1).sum())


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
    for failure in facts["failures"][-_FAILURES_SHOWN:]:
        yield f"Run {failure['run']} failed: {failure['reason']}"


def describe_estimate(subject: Subject) -> Iterator[str]:
    estimate = subject.study.estimate()
    yield f"Share in class 1: {estimate}"
    error = estimate.region_error
    yield f"Estimated region error: {f'{error:.1%}' if math.isfinite(error) else 'unknown'}"
