"""One attempt at a run. All that is known of it is in its folder, and so outlives the study."""

import itertools
import json
import uuid
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple, Protocol

from torchmivor._running.programs.shepherd import PAPERS, write_whole


@dataclass(eq=False)
class Job:
    folder: Path
    order: dict[str, Any]
    """The study's key, the run's number and point, the model's version, and what to run where."""
    adopted: bool = False
    """An earlier process started it."""
    id: str | None = None

    @staticmethod
    def new_folder(parent: Path, number: int) -> Path:
        """A folder that no earlier attempt has used, so that no stale result can be read."""
        parent.mkdir(parents=True, exist_ok=True)
        for attempt in itertools.count(1):
            folder = parent / (f"{number:04d}" + (f"-{attempt}" if attempt > 1 else ""))
            with suppress(FileExistsError):
                folder.mkdir()
                break
        (folder / PAPERS).mkdir()
        return folder

    @classmethod
    def create(cls, folder: Path, **order: Any) -> "Job":
        job = cls(folder, order | {"token": uuid.uuid4().hex[:12]})
        write_whole(job.paper("order"), json.dumps(job.order))
        return job

    @classmethod
    def left_open(cls, parent: Path, study: str) -> Iterator["Job"]:
        """The jobs of this study whose end has not been recorded."""
        for path in sorted(parent.glob(f"*/{PAPERS}/order")):
            if not path.with_name("closed").exists():
                job = cls.found_in(path.parents[1])
                if job is not None and job.order["study"] == study:
                    yield job

    @classmethod
    def found_in(cls, folder: Path) -> "Job | None":
        try:
            order = json.loads((folder / PAPERS / "order").read_text(encoding="utf-8"))
        except (FileNotFoundError, ValueError):  # cut by a power cut, which also ended a local job
            return None
        return cls(folder, order, adopted=True)

    @property
    def number(self) -> int:
        return int(self.order["number"])

    @property
    def token(self) -> str:
        return str(self.order["token"])

    def paper(self, name: str) -> Path:
        return self.folder / PAPERS / name

    def read(self, name: str) -> str | None:
        try:
            return self.paper(name).read_text(encoding="utf-8", errors="replace").strip()
        except FileNotFoundError:
            return None

    def mark(self, name: str) -> None:
        with suppress(FileNotFoundError):  # the folder has been deleted
            self.paper(name).touch()

    def revoke(self) -> bool:
        """Make sure that it never starts. False if it already has."""
        try:
            with self.paper("claim").open("x") as claim:
                claim.write("nobody")
        except FileExistsError:
            return self.read("claim") == "nobody"
        except FileNotFoundError:
            pass
        return True


class Ending(NamedTuple):
    """`"exited"` has the status; `"failed"` has the reason; a `"void"` job is to be made again."""

    kind: Literal["exited", "failed", "void"]
    detail: str = ""


class Launcher(Protocol):
    def start(self, job: Job) -> None: ...

    def poll(self, jobs: Sequence[Job]) -> dict[Job, Ending]:
        """The jobs that have ended. It also fills in ids that have come to light."""

    def stop(self, jobs: Sequence[Job]) -> None:
        """End jobs that are marked `stop`."""
