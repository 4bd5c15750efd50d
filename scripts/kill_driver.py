"""Kill a study's process at random moments, and check that no result is lost and no job run twice.

Each study has three jobs going at once: local programs, Python calls on a Dask cluster, or Slurm
jobs. Its driver gets SIGKILL and is started again, until the study is finished. Half of the kills
come by the clock. The others come at a random line of the code that starts and records runs, so
that the short gaps between two steps are hit as often as the long waits.

The count is kept in --folder after each study, so the script goes on where it was stopped.
It needs Linux, the dask extra, and a Slurm such as that of .ci/slurm.
"""

import argparse
import json
import math
import multiprocessing
import os
import random
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from pathlib import Path

import torch

from torchmivor import Program, Slurm, Study

PLACES = ("local", "dask", "slurm")
BUDGET, WORKERS = 12, 3
# About the time, and the number of lines, in which a driver gets through a few runs.
LONGEST_LIFE = {"local": 0.5, "dask": 0.6, "slurm": 2.0}
MOST_LINES = 1500
SOLVER = "echo $1 >> ../../started.log; sleep 0.$(($$ % 4)); echo $1 >> ../../ended.log; echo $1"
FORK = multiprocessing.get_context("fork")  # so that torch is imported once


def open_study(folder):
    options = {"strategy": "mipt", "n_candidates": 200, "device": "cpu"}
    return Study({"x": (0, 1)}, limit=0.5, path=folder / "study.db", **options)


def drive(place, folder, scheduler, last_line):
    def simulator(x):
        with open(folder / "started.log", "a") as log:
            log.write(f"{x}\n")
        time.sleep(hash(x) % 4 / 10)
        with open(folder / "ended.log", "a") as log:
            log.write(f"{x}\n")
        return x

    options = {"budget": BUDGET, "workers": WORKERS, "progress": False}
    if place == "dask":
        from distributed import Client

        options |= {"executor": Client(scheduler).get_executor(), "named": True}
    else:
        queue = Slurm(poll=0.2) if place == "slurm" else None
        simulator = Program(["sh", "-c", SOLVER, "sh", "{x}"], queue=queue)
    if last_line is not None:
        die_at(last_line)
    open_study(folder).run(simulator, **options)


def die_at(last_line):
    """A line counts only its first few times, or the polling loops would get nearly every kill."""
    visits, count = Counter(), 0

    def on_line(frame, event, _):
        nonlocal count
        visits[place := (frame.f_code, frame.f_lineno)] += 1
        count += visits[place] <= 4
        if count >= last_line:
            os.kill(os.getpid(), signal.SIGKILL)
        return on_line

    files = ("storage.py", "loop.py", "calls.py", "backend.py", "job.py", "jobs.py", "slurm.py")
    sys.settrace(lambda frame, *_: on_line if frame.f_code.co_filename.endswith(files) else None)


def kill_until_finished(place, folder, scheduler, rng):
    """Returns the number of kills. A driver that ends by itself first does not count as one."""
    kills, kept = 0, set()
    while True:
        by_clock = rng.random() < 0.5
        last_line = None if by_clock else rng.randint(1, MOST_LINES)
        driver = FORK.Process(target=drive, args=(place, folder, scheduler, last_line))
        driver.start()
        driver.join(rng.uniform(0, LONGEST_LIFE[place]) if by_clock else 600)
        require(by_clock or driver.exitcode is not None, "the driver hangs", folder)
        driver.kill()
        driver.join()
        require(driver.exitcode in (0, -signal.SIGKILL), "the driver crashed", folder)
        if (folder / "study.db").exists():
            done = {(r.number, r.x, r.y) for r in open_study(folder).runs if r.status == "done"}
            require(done >= kept, "a recorded result is gone", folder)
            kept = done
        if driver.exitcode == 0:
            return kills
        kills += 1
        time.sleep(rng.choice([0, 0, 0.4]))  # so that some jobs end while nobody watches


def check(folder):
    runs = open_study(folder).runs
    started, ended = (
        sorted(map(float, (folder / name).read_text().split()))
        for name in ("started.log", "ended.log")
    )
    require([r.y for r in runs] == [r.x[0] for r in runs], "a run has the wrong result", folder)
    require(len(started) == len(set(started)), "a job was run twice", folder)
    require(started == ended == sorted(r.y for r in runs), "a result was lost", folder)
    require(len(runs) == BUDGET, "the budget was missed", folder)


def require(holds, fault, folder):
    if not holds:
        sys.exit(f"{fault}; see {folder}")


def serve_dask(pipe):
    from distributed import LocalCluster

    http = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with LocalCluster(
        n_workers=2, threads_per_worker=3, processes=False, scheduler_kwargs=http, **options
    ) as cluster:
        pipe.send(cluster.scheduler_address)
        multiprocessing.parent_process().join()


@contextmanager
def dask_cluster():
    """A cluster that outlives the drivers, in a process of its own."""
    import distributed  # noqa: F401  (once, for all the drivers)

    ours, theirs = FORK.Pipe()
    server = FORK.Process(target=serve_dask, args=(theirs,))
    server.start()
    theirs.close()
    try:
        yield ours.recv()
    finally:
        server.kill()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=200, help="at least so many (default: 200)")
    parser.add_argument("--places", nargs="+", choices=PLACES, default=PLACES)
    parser.add_argument("--folder", type=Path, default=Path("kill-driver"))
    options = parser.parse_args()
    torch.set_num_threads(1)
    Study({"x": (0, 1)}, limit=0.5, strategy="mipt").run(sum, budget=7, progress=False)  # warm up
    options.folder.mkdir(parents=True, exist_ok=True)
    file = options.folder / "tally.json"
    tally = json.loads(file.read_text()) if file.exists() else {}
    for place in options.places:
        count = tally.setdefault(place, {"kills": 0, "studies": 0})
        with ExitStack() as stack:
            scheduler = stack.enter_context(dask_cluster()) if place == "dask" else None
            while count["kills"] < math.ceil(options.kills / len(options.places)):
                folder = Path(tempfile.mkdtemp(prefix=f"{place}-", dir=options.folder)).resolve()
                rng = random.Random(f"{place} {count['studies']}")
                count["kills"] += kill_until_finished(place, folder, scheduler, rng)
                check(folder)
                count["studies"] += 1
                shutil.rmtree(folder, ignore_errors=True)
                file.with_suffix(".new").write_text(json.dumps(tally))
                file.with_suffix(".new").replace(file)
        runs = count["studies"] * BUDGET
        print(f"{place}: {count['kills']} kills, {runs} runs, none lost or run twice", flush=True)


if __name__ == "__main__":
    main()
