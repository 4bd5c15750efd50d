"""A program's runs as jobs, which outlive the study's process and are collected by the next."""

import dataclasses
import math
import re
import signal
import tempfile
import time
import warnings
from collections import deque
from collections.abc import Iterable
from concurrent.futures import Executor
from contextlib import suppress
from pathlib import Path

from torchmivor._engine.dispatcher import Dispatcher
from torchmivor._record.log import Run, RunLog
from torchmivor._running.backend import Backend, Outcome
from torchmivor._running.evaluation import LONGEST_REASON
from torchmivor._running.programs.archive import beside, places, read_added_outputs
from torchmivor._running.programs.job import Ending, Job, Launcher
from torchmivor._running.programs.local import Local
from torchmivor._running.programs.program import Program
from torchmivor._running.programs.readers import NO_RESULT, TOO_SLOW, Reader, Unread, telling_lines
from torchmivor._running.programs.rounding import Lattice
from torchmivor._running.programs.shepherd import LATE
from torchmivor._running.programs.slurm import Queue, Slurm
from torchmivor._running.programs.versions import Versions
from torchmivor._support.interrupts import Interrupts

# Looking often suits runs of a blink; a twentieth of the time so far costs long ones little.
_SHORTEST_NAP, _LONGEST_NAP = 0.005, 1.0


class Jobs(Backend):
    def __init__(
        self,
        dispatcher: Dispatcher,
        interrupts: Interrupts,
        slots: int,
        program: Program,
        executor: Executor | None,
        *,
        detach: bool,
    ) -> None:
        super().__init__(dispatcher, interrupts, slots)
        if self.study_file is None and (detach or program.leave_running):
            raise ValueError("jobs that are left running need a study with a path to come back to")
        self._program, self._setup = program, program._setup
        self._needed = dispatcher.settings.region.outputs
        self._readers = program._readers(self._needed)
        self._versions = Versions(dispatcher, self._setup, self._readers, program.on_change)
        self._place = "local" if program.queue is None else "slurm"
        self._launchers: dict[str, Launcher] = {"local": Local(executor)}
        if program.queue is not None:
            self._launchers["slurm"] = Queue(program.queue)
        self._jobs: list[Job] = []
        self._waiting: deque[Run] = deque()  # of a batch that is larger than the workers
        self._version: str | None = None
        self._active = self._refreshed = time.monotonic()

    @property
    def at_work(self) -> set[int]:
        return {job.number for job in self._jobs} | {run.number for run in self._waiting}

    @property
    def has_room(self) -> bool:
        return len(self._jobs) + len(self._waiting) < self.slots

    def resume(self) -> None:
        self._folder = self._choose_folder()
        self._look_at_model()
        self._key, log = self.study_key(), self.dispatcher.log
        self._remember_folder()
        for job in _left_open(log) if self.study_file else ():
            if job.order["place"] not in self._launchers:
                self._launchers["slurm"] = Queue(Slurm())
            if not self._is_of_record(job):
                job.mark("closed")
                continue
            if log.run(job.number).status == "done":  # recorded just before a kill, or told since
                if job.read("status"):
                    job.mark("closed")
                    continue
                job.mark("stop")
            self._jobs.append(job)
        self._read_again()
        read_added_outputs(self.dispatcher, self._readers, self._program._default)

    def _is_of_record(self, job: Job) -> bool:
        """False if an older copy of the study has been put back. A revision moves columns."""
        log = self.dispatcher.log
        if job.number > log.last_number:
            return False
        run = log.run(job.number)
        return run.status != "pending" or "revisions" in log.notes or list(run.x) == job.order["x"]

    def _choose_folder(self) -> Path:
        file, folder = self.study_file, self._program.folder
        if folder is None and file is None:
            return Path(tempfile.mkdtemp(prefix="torchmivor-", dir=self._shared_disk()))
        if folder is None:
            assert file is not None
            folder = beside(file)
        for source in self._setup.copies().values():
            if source.is_relative_to(folder):
                raise ValueError(f"files must not hold the runs' own folder, {folder}")
            if file is not None and source.samefile(file):
                raise ValueError(f"files must not hold the study, {file}; list what is needed")
        return folder

    def _remember_folder(self) -> None:
        """So that jobs are found by `cancel`, and by a run that names another folder."""
        file, folder = self.study_file, self._folder
        if folder not in places(log := self.dispatcher.log):
            if file is not None and file.parent in folder.parents:
                folder = folder.relative_to(file.parent)
            self.dispatcher.remember("folders", [*log.notes.get("folders", []), str(folder)])

    def _shared_disk(self) -> Path | None:
        """The nodes of a queue have temporary folders of their own."""
        return None if self._program.queue is None else self._setup.here

    def _look_at_model(self) -> None:
        self._template = self._setup.read_template()
        lattice = None
        if self._version is None:  # a fault in the fields is named before any change is recorded
            lattice = Lattice(self.dispatcher.space, self._setup.text(self._template))
        if (version := self._versions.current(self._template)) != self._version:
            lattice = lattice or Lattice(self.dispatcher.space, self._setup.text(self._template))
            self._lattice, self._version = lattice, version
            for doubt in lattice.doubts:
                warnings.warn(doubt, stacklevel=2)

    def _read_again(self) -> None:
        """Mend the runs whose programs succeeded, if their results were only looked for wrongly."""
        patterns = [f"'{reader.pattern}' {TOO_SLOW}" for reader in self._readers.values()]
        for run in self.dispatcher.runs("failed"):
            reason = run.reason or ""
            place = re.fullmatch(rf"{NO_RESULT}: .*\(see (.*[/\\](\d+(?:-\d+)?))\)", reason, re.S)
            if place and run.number not in self.at_work and not any(p in reason for p in patterns):
                homes = (self._folder / place[2], Path(place[1]))  # the study may have moved
                folder = next((folder for folder in homes if self._made(run, folder)), None)
                if folder and (outcome := self._outcome(run, folder)).reason is None:
                    self.commit([outcome])

    def _made(self, run: Run, folder: Path) -> bool:
        """Whether this folder is the run's own. Another study's may have taken its name."""
        if (job := Job.found_in(folder)) is None:
            return run.version is None and folder.is_dir()  # release 0.1.0 wrote no orders
        return job.order["study"] == self._key and job.number == run.number

    def admit(self, run: Run) -> Run | None:
        self._look_at_model()
        others = [other.x for other in self.dispatcher.log.runs if other.number != run.number]
        taken = set() if self.dispatcher.settings.noise else set(others)
        x = self._lattice.nearest_new(run.x, taken)
        if x is None and not others:
            raise ValueError("the formats of the fields leave no point in the ranges; add digits")
        if x is None:
            self.dispatcher.withdraw([run])
            return None
        return run if x == run.x else self.dispatcher.amend(run, x=x)

    def start(self, runs: list[Run]) -> None:
        for run in runs:
            if len(self._jobs) >= self.slots:
                self._waiting.append(run)
                continue
            folder = Job.new_folder(self._folder, run.number)
            values = self.dispatcher.space.named(run.x)
            arguments = self._setup.prepare(folder, self._template, values)
            with self.interrupts.deferred():
                job = Job.create(
                    folder,
                    study=self._key,
                    number=run.number,
                    x=run.x,
                    version=self._version,
                    place=self._place,
                    arguments=arguments,
                    timeout=self._program.timeout,
                )
                self._jobs.append(job)
            try:
                self._launchers[self._place].start(job)
            except Exception:
                if job.revoke():
                    self._forget(job)
                raise
            self._note(job)
        self._active = time.monotonic()

    def drop_waiting(self) -> None:
        self._waiting.clear()

    def _start_waiting(self) -> None:
        while self._waiting and len(self._jobs) < self.slots:
            run = self.dispatcher.log.run(self._waiting.popleft().number)
            # The run may have been told or cancelled meanwhile, and the model edited.
            if run.status in ("pending", "failed") and (ready := self.admit(run)):
                self.start([ready])

    def _note(self, job: Job) -> None:
        """Store a job's id with its run."""
        run = self.dispatcher.log.run(job.number)
        if job.id not in (None, run.job) and run.status in ("pending", "failed"):
            self.dispatcher.amend(run, job=job.id, version=job.order["version"])

    def _forget(self, job: Job) -> None:
        job.mark("closed")
        self._jobs.remove(job)

    def collect(self, *, wait: bool) -> list[Outcome]:
        self._start_waiting()
        now = time.monotonic()
        if now - self._refreshed > 1:  # another process may have cancelled a run
            self.dispatcher.log.refresh()
            self._refreshed = now
        for job in self._jobs:
            if self.dispatcher.log.run(job.number).status == "cancelled":
                job.mark("stop")
        endings: dict[Job, Ending] = {}
        for launcher, jobs in self._by_launcher(self._jobs):
            try:
                endings |= launcher.poll(jobs)
            except Exception:
                for job in (job for job in jobs if job.read("claim") == "nobody"):
                    self._forget(job)
                raise
        for job in self._jobs:
            self._note(job)
        if endings:
            self._active = now
        elif wait:
            time.sleep(min(max((now - self._active) / 20, _SHORTEST_NAP), _LONGEST_NAP))
        outcomes = [self._settle(job, ending) for job, ending in endings.items()]
        return [outcome for outcome in outcomes if outcome is not None]

    def _by_launcher(self, jobs: list[Job]) -> Iterable[tuple[Launcher, list[Job]]]:
        for place, launcher in self._launchers.items():
            if own := [job for job in jobs if job.order["place"] == place]:
                yield launcher, own

    def _settle(self, job: Job, ending: Ending) -> Outcome | None:
        run, outcome = self.dispatcher.log.run(job.number), None
        if ending.kind != "void":
            outcome = self._outcome(
                self._run(job), job.folder, _fault(ending, job.order["timeout"])
            )
            self.interrupts.check()
            self.commit([outcome])
        elif run.status in ("pending", "failed"):
            self.dispatcher.amend(run, job=None)
            self.returned.append(run)
        self._forget(job)
        return outcome

    def _run(self, job: Job) -> Run:
        """A job's run, with the version that it was really made with."""
        run = self.dispatcher.log.run(job.number)
        return dataclasses.replace(run, version=job.order["version"])

    def _outcome(self, run: Run, folder: Path, fault: str | None = None) -> Outcome:
        outputs: dict[str, float] = {}
        unread = []
        needed = self._needed or tuple(self._readers)
        for name, reader in self._readers.items() if fault is None else ():
            try:
                outputs[name] = reader.read(folder)
            except (Unread, OSError) as error:
                if name in needed:
                    outputs[name] = math.nan
                    unread.append(f"{name}: {error}" if len(self._readers) > 1 else str(error))
        if fault is None and not self._readers:
            outputs = _any_output(folder)
            needed = tuple(outputs)
        odd = [name for name in needed if not math.isfinite(outputs.get(name, math.nan))]
        if fault is None and not odd:
            return Outcome(run, outputs)
        said = telling_lines(folder, self._setup.result_files, crashed=fault is not None)
        if unread:
            fault = f"{NO_RESULT}: {'; '.join(unread)}"
        elif fault is None:
            fault = f"{odd[0] if len(self._readers) > 1 else 'the result'} was {outputs[odd[0]]}"
        reason = f"{fault[: LONGEST_REASON // 2]}: {said}" if said else fault
        return Outcome(run, outputs, f"{reason[:LONGEST_REASON]} (see {folder})")

    def close(self, error: BaseException | None) -> None:
        """An interrupt ends the jobs. A mere error leaves them to a stored study's next run."""
        if error is None or not self._jobs or self._program.leave_running:
            return
        if isinstance(error, Exception) and self.study_file is not None:
            error.add_note(f"{len(self._jobs)} jobs go on, and the next run collects them")
            return
        for job in self._jobs:
            if not job.read("status"):
                job.mark("stop")
        for launcher, jobs in self._by_launcher(self._jobs):
            launcher.stop(jobs)
        for job in self._jobs:
            run = self.dispatcher.log.run(job.number)
            with suppress(ValueError):  # the folder still holds all that the next run needs
                if job.read("status") == "0" and run.status != "done":
                    outcome = self._outcome(self._run(job), job.folder)
                    if outcome.reason is None:
                        self.commit([outcome])
                elif run.status == "pending":
                    self.dispatcher.amend(run, job=None)


def _any_output(folder: Path) -> dict[str, float]:
    """A region of `failed` alone needs no result, but a run without an output counts as failed."""
    try:
        return {"y": Reader().read(folder)}
    except (Unread, OSError):
        return {"exit_status": 0.0}


def _left_open(log: RunLog) -> list[Job]:
    """The study's jobs whose end has not been recorded, in all the folders that it has used."""
    jobs = (job for folder in places(log) for job in Job.left_open(folder, log.notes["key"]))
    return list({job.token: job for job in jobs}.values())  # a folder may have been copied


def end_cancelled(dispatcher: Dispatcher) -> None:
    """End the jobs of cancelled runs now, for when no `run` is watching them."""
    log, file = dispatcher.log, getattr(dispatcher.log, "path", None)
    numbers = {run.number for run in dispatcher.runs("cancelled") if run.job}
    if file is None or not numbers:
        return
    jobs = [job for job in _left_open(log) if job.number in numbers]
    for job in jobs:
        job.mark("stop")
    if queued := [job for job in jobs if job.order["place"] == "slurm"]:
        Queue(Slurm()).stop(queued)


def _fault(ending: Ending, timeout: float | None) -> str | None:
    """Why a job's results cannot be trusted, if they cannot."""
    if ending.kind == "failed":
        return ending.detail
    if ending.detail == LATE:
        return f"the program was ended after {timeout:g} s, its timeout"
    if not re.fullmatch(r"-?\d+", ending.detail):
        return f"the program could not start: {ending.detail}"
    if not (status := int(ending.detail)):
        return None
    # A shell gives 128 and the signal's number; Python gives the number's negative.
    with suppress(ValueError):
        name = signal.Signals(-status if status < 0 else status - 128).name
        return f"the program exited with status {status} ({name})"
    return f"the program exited with status {status}"
