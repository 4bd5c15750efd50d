"""The commands that work on a study."""

import dataclasses
import json
import math
import os
from argparse import Namespace
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import Any

import torch

from torchmivor._cli.config import Config
from torchmivor._cli.tables import Table, fold, read_table, write_table
from torchmivor._record.log import Run
from torchmivor._record.matching import Result
from torchmivor._record.storage import holds_study
from torchmivor._study import Study
from torchmivor._support.checks import whole_number

_RUN_COLUMNS = ("run", "run_status", "chosen_by", "failure_reason")
_FAILURES_SHOWN = 5


def _open(name: str, *, create: bool = False) -> tuple[Study, str]:
    """The study and its output's name. Looking at a study that has not begun stores nothing."""
    if Path(name).suffix.lower() != ".toml":
        return Study.load(name), "y"
    config = Config.read(Path(name))
    taken = {fold(title) for title in (*_RUN_COLUMNS, "python", "here")}
    for title in (*config.bounds, config.output):
        if not fold(title):
            raise ValueError(f"{name}: an input or the output has an empty name")
        if fold(title) in taken or config.output in config.bounds:
            raise ValueError(f"{name}: the name {title!r} is taken; rename that input or output")
    path = config.database if create or holds_study(config.database) else None
    return Study(config.bounds, path=path, **config.study), config.output


def _check_destination(options: Namespace) -> None:
    """Refuse before any work: a file that is already there may hold results."""
    if options.output is None:
        return
    path = Path(options.output)
    if path.exists() and not options.force:
        raise ValueError(f"{path} exists; name another file, or pass --force")
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"{path} cannot be written; check its folder")
    if path.is_file():
        with path.open("rb") as file:
            if path.suffix == ".toml" or file.read(6) == b"SQLite":
                raise ValueError(f"{path} is a study, and will not be overwritten")


def _values(study: Study, run: Run) -> list[float]:
    axes = study._space.inputs.values()
    return [int(x) if axis.levels else x for axis, x in zip(axes, run.x, strict=True)]


def _points(study: Study, table: Table, rows: list[list[float | None]]) -> torch.Tensor:
    """The input columns, which come first, checked against the bounds."""
    d = len(study.names)
    for (line, _), row in zip(table.rows, rows, strict=True):
        if None in row[:d]:
            raise ValueError(
                f"{table.source}, line {line}: {study.names[row.index(None)]} is empty"
            )
    X = torch.tensor([row[:d] for row in rows], dtype=torch.float64).reshape(-1, d)
    if (problem := study._space.first_outside(X)) is not None:
        raise ValueError(f"{table.source}, line {table.rows[problem[0]][0]}: {problem[1]}")
    return X


def run(options: Namespace) -> None:
    if Path(options.study).suffix.lower() != ".toml":
        raise ValueError("run needs the study's TOML file, which names the simulator")
    config = Config.read(Path(options.study))
    flags = {key: getattr(options, key) for key in ("budget", "tolerance", "workers")}
    settings = config.run | {key: value for key, value in flags.items() if value is not None}
    workers = whole_number("workers", settings.pop("workers", 1))
    command = config.command()
    study, _ = _open(options.study, create=True)
    for failed in study._dispatcher.runs("failed"):
        if (y := command.read_again(failed.reason or "")) is not None:
            study._dispatcher.settle([failed], [Result(failed.x, y)])
    with ThreadPoolExecutor(workers) as threads, closing(command):
        result = study.run(
            command, workers=workers, executor=threads, progress=not options.quiet, **settings
        )
    print(str(result).capitalize())
    if len(study.y):
        print(f"Share in class 1: {study.estimate()}")
    if result.stop_reason == "failures":
        raise RuntimeError("once the cause is mended, the same command repeats those runs")


def ask(options: Namespace) -> None:
    _check_destination(options)
    study, output = _open(options.study, create=not options.pending)
    runs = study._dispatcher.runs("pending")
    if not options.pending:
        study._dispatcher.require_room(whole_number("-n", options.n))
        new = (study._dispatcher.new_run() for _ in range(options.n))
        runs = [run for run in new if run is not None]
        if not runs:
            raise ValueError("every possible point has been asked for already")
    rows = [[run.number, *_values(study, run), ""] for run in runs]
    write_table([["run", *study.names, output], *rows], options.output)


def tell(options: Namespace) -> None:
    study, output = _open(options.study)
    table = read_table(options.csv, study.names, options.encoding)
    rows = table.numbers([*study.names, options.column or output], options.decimal)
    X, reasons = _points(study, table, rows), table.column("failure_reason")
    results = []
    for x, (*_, y), (_, cells) in zip(X.tolist(), rows, table.rows, strict=True):
        if y is not None:
            reason = None if reasons is None else cells[reasons]
            results.append(Result(tuple(x), y, reason or f"marked as failed in {table.source}"))
    study, _ = _open(options.study, create=True)
    changed = study._tell(results, skip_known=True, replace=options.replace)
    failed = sum(run.status == "failed" for run in changed)
    print(
        f"Recorded {len(changed)} runs ({failed} failed); {len(results) - len(changed)} were "
        f"known already; {len(rows) - len(results)} rows have no result yet"
    )


def classify(options: Namespace) -> None:
    _check_destination(options)
    study, output = _open(options.study)
    table = read_table(options.csv, study.names, options.encoding)
    X = _points(study, table, table.numbers(study.names, options.decimal))
    mean, variance = study.predict(X)
    answers = (study.classify(X), study.probability(X), mean, variance.sqrt())
    inputs = {table.column(name) for name in study.names}
    others = [i for i, title in enumerate(table.header) if i not in inputs and title.strip()]
    header = [*study.names, "in_class_1", "probability", f"predicted_{output}", "deviation"]
    rows = [
        [*x, *answer, *(cells[i] for i in others)]
        for x, (_, cells), *answer in zip(
            X.tolist(), table.rows, *(column.tolist() for column in answers), strict=True
        )
    ]
    write_table([[*header, *(table.header[i].strip() for i in others)], *rows], options.output)


def status(options: Namespace) -> None:
    study, output = _open(options.study)
    counts = Counter(run.status for run in study.runs)
    in_class_1 = int((study._dispatcher.settings.margin(study.y) >= 0).sum())
    estimate = study.estimate() if counts["done"] else None
    failures = study._dispatcher.runs("failed")
    running = study._dispatcher.log.is_running()
    if options.json:
        report: dict[str, Any] = {
            "inputs": study.names,
            "limit": study.limit,
            "target": study.target,
            "running": running,
            **{status: counts[status] for status in ("done", "failed", "pending")},
            "in_class_1": in_class_1,
            "estimate": estimate and _finite(dataclasses.asdict(estimate)),
            "failures": [{"run": r.number, "x": r.x, "reason": r.reason} for r in failures],
        }
        print(json.dumps(report, indent=2))
        return
    print(f"Class 1: {output} {'>=' if study.target == 'above' else '<='} {study.limit:g}")
    print(
        f"Runs: {counts['done']} done ({in_class_1} in class 1), {counts['failed']} failed, "
        f"{counts['pending']} pending{'; running now' if running else ''}"
    )
    if estimate is not None:
        error = estimate.region_error
        print(f"Share in class 1: {estimate}")
        print(f"Estimated region error: {f'{error:.1%}' if math.isfinite(error) else 'unknown'}")
    for run in failures[-_FAILURES_SHOWN:]:
        print(f"Run {run.number} failed: {run.reason}")


def _finite(values: dict[str, float]) -> dict[str, float | None]:
    return {key: value if math.isfinite(value) else None for key, value in values.items()}


def plot(options: Namespace) -> None:
    import matplotlib

    matplotlib.use("agg")
    study, _ = _open(options.study)
    path = options.output or Path(options.study).with_suffix(".png")
    study.plot(options.kind, cells=options.cells, inputs=options.inputs).savefig(path, dpi=120)
    print(f"Saved {path}")


def export(options: Namespace) -> None:
    _check_destination(options)
    study, output = _open(options.study)
    rows = [
        [r.number, *_values(study, r), "failed" if r.reason else r.y, r.status, r.step, r.reason]
        for r in study.runs
    ]
    write_table([[_RUN_COLUMNS[0], *study.names, output, *_RUN_COLUMNS[1:]], *rows], options.output)
