"""A study in one SQLite file. docs/simulators.md describes the format."""

import json
import os
import sqlite3
import uuid
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torchmivor._record.log import Run, RunLog

FORMAT_VERSION = 1
APPLICATION_ID = int.from_bytes(b"MiVr")
_WAIT_SECONDS = 120

_SCHEMA = f"""
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE study (name TEXT PRIMARY KEY, json TEXT NOT NULL, crc INTEGER NOT NULL);
CREATE TABLE runs (number INTEGER PRIMARY KEY, json TEXT NOT NULL, crc INTEGER NOT NULL);
"""


class StorageError(ValueError):
    """A study file cannot be read or written as asked."""


def _put(connection: sqlite3.Connection, table: str, key: str | int, value: Any) -> None:
    text = json.dumps(value, allow_nan=False)
    connection.execute(
        f"INSERT OR REPLACE INTO {table} VALUES (?, ?, ?)", (key, text, zlib.crc32(text.encode()))
    )


def _get(connection: sqlite3.Connection, table: str) -> dict[Any, Any]:
    """A table's values by key. SQLite checks a file's structure, but not what the rows hold."""
    values = {}
    for key, text, crc in connection.execute(f"SELECT * FROM {table} ORDER BY 1"):
        if not isinstance(text, str) or zlib.crc32(text.encode()) != crc:
            raise sqlite3.DatabaseError(f"row {key} of table {table} fails its checksum")
        values[key] = json.loads(text)
    return values


def holds_study(path: Path) -> bool:
    """Whether there is something at `path` to keep. An empty file is a place to start."""
    return path.is_dir() or (path.exists() and path.stat().st_size > 0)


def create(path: Path, settings: dict[str, Any]) -> None:
    """Make a new file, whole or not at all."""
    draft = path.with_name(f"{path.name}.{uuid.uuid4().hex}.new")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with _exclusive(path), closing(sqlite3.connect(draft)) as connection:
            if holds_study(path):  # another process was quicker
                return
            connection.executescript(_SCHEMA)
            _put(connection, "study", "settings", settings)
            _put(connection, "study", "progress", {"revision": 0, "runs": 0, "notes": {}})
            connection.commit()
            connection.close()
            # The journal of a deleted study would be rolled back into this one.
            Path(f"{path}-journal").unlink(missing_ok=True)
            os.replace(draft, path)
    except (OSError, sqlite3.Error) as error:
        raise StorageError(f"cannot create {path}: {error}") from None
    finally:
        if draft.exists():
            draft.unlink()


@contextmanager
def _exclusive(path: Path, wait: float = 2.0) -> Iterator[None]:
    """Hold the lock beside a study. The system releases it when the process dies."""
    with closing(sqlite3.connect(f"{path}.lock", timeout=wait, isolation_level=None)) as lock:
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            raise StorageError(
                f"{path} is being run by another process; wait for it to end, or stop it ({error})"
            ) from None
        yield


class StoredRunLog(RunLog):
    """A record that commits each write to disk before it counts."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self.settings: dict[str, Any] = {}
        self._revision = -1
        self._writer: sqlite3.Connection | None = None
        self._check_header()
        with self._connect("BEGIN") as connection:
            (verdict,) = connection.execute("PRAGMA integrity_check(1)").fetchone()
            if verdict != "ok":
                raise sqlite3.DatabaseError(verdict.splitlines()[-1])
            self._read(connection)

    def _check_header(self) -> None:
        # Read as bytes, because SQLite may write to a database that it opens.
        if not self.path.exists():
            raise FileNotFoundError(f"there is no study at {self.path}")
        header = b""
        if self.path.is_file():
            with self.path.open("rb") as file:
                header = file.read(100)
        if header[:16] != b"SQLite format 3\0" or int.from_bytes(header[68:72]) != APPLICATION_ID:
            raise StorageError(
                f"{self.path} is not a torchmivor study, or its header is damaged; "
                "it was left untouched"
            )
        if (version := int.from_bytes(header[60:64])) > FORMAT_VERSION:
            raise StorageError(
                f"{self.path} has format {version}, which is newer than this torchmivor's "
                f"format {FORMAT_VERSION}; upgrade torchmivor to open it"
            )

    @contextmanager
    def _connect(self, begin: str) -> Iterator[sqlite3.Connection]:
        """A transaction that rolls back unless it is committed."""
        address = f"{self.path.as_uri()}?mode=rw"
        try:
            connection = sqlite3.connect(address, _WAIT_SECONDS, isolation_level=None, uri=True)
            with self._lock, closing(connection):
                connection.execute("PRAGMA synchronous = EXTRA")
                connection.execute(begin)
                yield connection
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR)
            if code in (sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                raise StorageError(
                    f"{self.path} is damaged ({error}); it was left untouched"
                ) from None
            raise StorageError(f"cannot use {self.path}: {error}") from None

    def _read(self, connection: sqlite3.Connection) -> None:
        study = _get(connection, "study")
        if study.keys() != {"settings", "progress"}:
            raise sqlite3.DatabaseError("its settings are missing")
        progress = study["progress"]
        if progress["revision"] == self._revision:
            return
        rows = _get(connection, "runs")
        if list(rows) != list(range(1, progress["runs"] + 1)):
            raise sqlite3.DatabaseError("some runs are missing")
        if (self.settings and self.settings != study["settings"]) or len(rows) < len(self.runs):
            raise StorageError(f"{self.path} was replaced by another study while it was open")
        self.runs = tuple(
            Run(**row | {"x": tuple(row["x"]), "asked": tuple(row["asked"])})
            for row in rows.values()
        )
        self.settings, self.notes = study["settings"], progress["notes"]
        self._revision = progress["revision"]

    def refresh(self) -> None:
        with self._connect("BEGIN") as connection:
            self._read(connection)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self._connect("BEGIN IMMEDIATE") as connection:
            self._read(connection)
            self._writer = connection
            try:
                yield
            finally:
                self._writer = None

    def write(self, changed: Sequence[Run], notes: dict[str, Any] | None = None) -> None:
        assert self._writer is not None, "write needs a transaction"
        for run in changed:
            _put(self._writer, "runs", run.number, asdict(run))
        progress = {
            "revision": self._revision + 1,
            "runs": max([len(self.runs), *(run.number for run in changed)]),
            "notes": self.notes if notes is None else notes,
        }
        _put(self._writer, "study", "progress", progress)
        self._writer.commit()
        super().write(changed, notes)
        self._revision += 1

    @contextmanager
    def running(self) -> Iterator[None]:
        with _exclusive(self.path):
            yield

    def is_running(self) -> bool:
        try:
            with _exclusive(self.path, wait=0.05):
                return False
        except StorageError:
            return True
        except sqlite3.OperationalError:  # a read-only folder, where nothing can run
            return False
