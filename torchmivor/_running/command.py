"""An external program as a simulator: one folder and log per run, and no shell."""

import itertools
import math
import os
import re
import signal
import subprocess
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from torchmivor._running.processes import kill_tree
from torchmivor._support.text import decode, parse_number, unicode_encoding

_LONGEST_OUTPUT = 2**24
_UNREAD = "no result"
_PLACEHOLDER = re.compile(r"\{([^{}:\n]+)(?::([^{}\n]*))?\}")


class RunFailed(Exception):
    pass


def fill(text: str, values: dict[str, float]) -> str:
    """Put each value in place of `{name}` or `{name:format}`. Other braces stay as they are."""

    def replacement(match: re.Match[str]) -> str:
        if match[1] not in values:
            return match[0]
        try:
            return format(values[match[1]], match[2] or "")
        except ValueError as error:
            raise ValueError(f"{match[0]} is not a valid number format: {error}") from None

    return _PLACEHOLDER.sub(replacement, text)


def placeholders(text: str) -> set[str]:
    return {match[1] for match in _PLACEHOLDER.finditer(text)}


@dataclass(frozen=True)
class Template:
    """An input file with placeholders. Its encoding and line ends are kept."""

    content: bytes
    name: str

    @property
    def text(self) -> str:
        return self.content.decode(unicode_encoding(self.content), "surrogateescape")

    def render(self, values: dict[str, float]) -> bytes:
        return fill(self.text, values).encode(unicode_encoding(self.content), "surrogateescape")


@dataclass
class Command:
    arguments: Sequence[str]
    inputs: dict[str, type[float]]
    """Each input's name, and `int` or `float` for how it is written."""
    folder: Path
    template: Template | None = None
    result_file: str | None = None
    pattern: re.Pattern[str] | None = None
    timeout: float | None = None
    _live: set[int] = field(default_factory=set)
    _closed: threading.Event = field(default_factory=threading.Event)

    def __call__(self, x: Sequence[float], number: int = 0) -> float:
        values = {name: kind(v) for (name, kind), v in zip(self.inputs.items(), x, strict=True)}
        folder = self._fresh_folder(number)
        try:
            if self.template is not None:
                (folder / self.template.name).write_bytes(self.template.render(values))
            self._execute([fill(argument, values) for argument in self.arguments], folder)
            return self._read_result(folder)
        except (RunFailed, OSError) as error:
            raise RunFailed(f"{error} (see {folder})") from None

    def read_again(self, reason: str) -> float | None:
        """The result of a run whose program succeeded, if it was only looked for wrongly."""
        if place := re.fullmatch(rf"{_UNREAD}: .*[/\\](\d+(?:-\d+)?)\)", reason, re.DOTALL):
            with suppress(RunFailed, OSError):
                return self._read_result(self.folder / place[1])
        return None

    def close(self) -> None:
        """End the programs that are still running."""
        self._closed.set()
        for process_id in list(self._live):
            _end(process_id)

    def _fresh_folder(self, number: int) -> Path:
        """A folder that no earlier attempt has used, so that no stale result can be read."""
        self.folder.mkdir(parents=True, exist_ok=True)
        for attempt in itertools.count(1):
            folder = self.folder / (f"{number:04d}" + (f"-{attempt}" if attempt > 1 else ""))
            with suppress(FileExistsError):
                folder.mkdir()
                break
        return folder

    def _execute(self, arguments: list[str], folder: Path) -> None:
        (folder / "command.log").write_text("\n".join(arguments) + "\n", encoding="utf-8")
        with (folder / "stdout.log").open("wb") as out, (folder / "stderr.log").open("wb") as err:
            process = subprocess.Popen(
                arguments,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )
        self._live.add(process.pid)
        try:
            status = process.wait(0 if self._closed.is_set() else self.timeout)
        except BaseException as error:
            _end(process.pid)
            process.wait()
            if isinstance(error, subprocess.TimeoutExpired):
                raise RunFailed(f"the program was ended after {error.timeout:g} s") from None
            raise
        finally:
            self._live.discard(process.pid)
        if status:
            said = _tail(folder / "stderr.log").strip().splitlines()[-1:]
            raise RunFailed(": ".join([f"the program exited with status {status}", *said])[:500])

    def _read_result(self, folder: Path) -> float:
        path = folder / (self.result_file or "stdout.log")
        if not path.is_file():
            raise RunFailed(f"{_UNREAD}: the program did not write {self.result_file}")
        text = _tail(path).strip()
        if self.pattern is None:
            # Only the last word counts: any other number might be a time or an iteration.
            found = re.split(r"[\s=:]", text[-200:])[-1:]
            wanted = "end with a number"
        else:
            found = [match[self.pattern.groups] or "" for match in self.pattern.finditer(text)]
            wanted = f"hold a number that matches '{self.pattern.pattern}'"
        value = parse_number(found[-1]) if found else None
        if value is None:
            raise RunFailed(f"{_UNREAD}: {path.name} does not {wanted}")
        if not math.isfinite(value):
            raise RunFailed(f"the result was {value}")
        return value


def _tail(path: Path) -> str:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _LONGEST_OUTPUT))
        return decode(file.read())


def _end(process_id: int) -> None:
    """The tree holds children that left the process group; the group holds orphans."""
    kill_tree(process_id)
    if hasattr(os, "killpg"):
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process_id, signal.SIGKILL)
