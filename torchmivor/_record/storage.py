"""A study in one SQLite file. docs/storage.md describes the format."""

import os
import sqlite3
import uuid
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path, PurePath
from typing import Any

from torchmivor._record.formats import FORMAT_VERSION, from_json, read_run, read_settings, to_json
from torchmivor._record.log import Run, RunLog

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


class _Locked(StorageError):
    """Another process holds the study's lock."""


def _put(connection: sqlite3.Connection, table: str, key: str | int, value: Any) -> None:
    text = to_json(value)
    connection.execute(
        f"INSERT OR REPLACE INTO {table} VALUES (?, ?, ?)", (key, text, zlib.crc32(text.encode()))
    )


def _get(connection: sqlite3.Connection, table: str) -> dict[Any, Any]:
    """A table's values by key. SQLite checks a file's structure, but not what the rows hold."""
    values = {}
    for key, text, crc in connection.execute(f"SELECT * FROM {table} ORDER BY 1"):
        if not isinstance(text, str) or zlib.crc32(text.encode()) != crc:
            raise sqlite3.DatabaseError(f"row {key} of table {table} fails its checksum")
        values[key] = from_json(text)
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
    with ExitStack() as stack:
        try:
            lock = sqlite3.connect(f"{path}.lock", timeout=wait, isolation_level=None)
            stack.callback(lock.close)
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY:
                raise StorageError(
                    f"cannot lock {path}.lock ({error}); check that its folder can be written to, "
                    "and delete that file if nothing is running"
                ) from None
            raise _Locked(
                f"{path} is being run by another process; wait for it to end, or stop it ({error})"
            ) from None
        yield


def _address(path: PurePath) -> str:
    """The URI that opens a file without creating it. SQLite wants a UNC host inside the path."""
    uri = path.as_uri()
    if not uri.startswith("file:///"):
        uri = uri.replace("file://", "file:////", 1)
    return f"{uri}?mode=rw"


class StoredRunLog(RunLog):
    """A record that commits each write to disk before it counts."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self._revision, self._format, self._claimed = -1, FORMAT_VERSION, False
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
        self._require_known(int.from_bytes(header[60:64]))

    def _require_known(self, version: int) -> None:
        if version > FORMAT_VERSION:
            raise StorageError(
                f"{self.path} has format {version}, which is newer than this torchmivor's "
                f"format {FORMAT_VERSION}; upgrade torchmivor to open it"
            )

    @contextmanager
    def _connect(self, begin: str) -> Iterator[sqlite3.Connection]:
        """A transaction that rolls back unless it is committed."""
        address = _address(self.path)
        try:
            connection = sqlite3.connect(address, _WAIT_SECONDS, isolation_level=None, uri=True)
        except sqlite3.Error as error:  # nothing has been read, so this is no sign of damage
            raise StorageError(f"cannot use {self.path}: {error}") from None
        try:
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

    def _read(self, connection: sqlite3.Connection, *, only_if_revised: bool = False) -> None:
        # The header may be of a migration that was cut short and has only now been rolled back.
        (self._format,) = connection.execute("PRAGMA user_version").fetchone()
        self._require_known(self._format)
        study = _get(connection, "study")
        if study.keys() != {"settings", "progress"} or self._format < 1:
            raise sqlite3.DatabaseError("its settings are missing")
        progress = study["progress"]
        revised = len(progress["notes"].get("revisions", ())) > len(self.notes.get("revisions", ()))
        if progress["revision"] == self._revision or (only_if_revised and not revised):
            return
        rows, settings = _get(connection, "runs"), read_settings(study["settings"], self._format)
        if list(rows) != list(range(1, progress["runs"] + 1)):
            raise sqlite3.DatabaseError("some runs are missing")
        changed = settings != self.settings
        if (self.settings and changed and not revised) or len(rows) < self.last_number:
            raise StorageError(f"{self.path} was replaced by another study while it was open")
        try:
            self._hold([read_run(row, self._format) for row in rows.values()])
        except (KeyError, TypeError) as error:
            raise sqlite3.DatabaseError(f"a run is not of format {self._format}: {error}") from None
        self.notes, self._revision = progress["notes"], progress["revision"]
        if changed or revised:
            self.settings = settings

    def refresh(self) -> None:
        with self._connect("BEGIN") as connection:
            self._read(connection)

    def refresh_if_revised(self) -> None:
        # What is in memory can still answer questions when its file has gone.
        with suppress(StorageError), self._connect("BEGIN") as connection:
            self._read(connection, only_if_revised=True)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        with self._connect("BEGIN IMMEDIATE") as connection:
            self._read(connection)
            self._writer = connection
            try:
                yield
            finally:
                self._writer = None

    def write(
        self,
        changed: Sequence[Run],
        notes: dict[str, Any] | None = None,
        settings: dict[str, Any] | None = None,
    ) -> None:
        assert self._writer is not None, "write needs a transaction"
        if self._format < FORMAT_VERSION:
            self._migrate(self._writer)
        for run in changed:
            _put(self._writer, "runs", run.number, vars(run))
        if settings is not None:
            _put(self._writer, "study", "settings", settings)
            settings = from_json(to_json(settings))  # as a later read will find them
        progress = {
            "revision": self._revision + 1,
            "runs": max([self.last_number, *(run.number for run in changed)]),
            "notes": self.notes if notes is None else notes,
        }
        _put(self._writer, "study", "progress", progress)
        self._writer.commit()
        super().write(changed, notes, settings)
        self._revision, self._format = self._revision + 1, FORMAT_VERSION

    def _migrate(self, writer: sqlite3.Connection) -> None:
        """Write all that was read again in today's format, as part of the open transaction."""
        if not self._claimed and self.is_running():
            raise StorageError(
                f"{self.path} is being run by an older torchmivor, which could not save its "
                "results after this one has written; wait for it to end, or stop it"
            )
        writer.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        _put(writer, "study", "settings", self.settings)
        for run in self.history:
            _put(writer, "runs", run.number, vars(run))

    @contextmanager
    def running(self) -> Iterator[None]:
        with _exclusive(self.path):
            self._claimed = True
            try:
                # From here on, a locked file of an old format is known to be in older hands.
                with self.transaction():
                    if self._format < FORMAT_VERSION:
                        self.write([])
                yield
            finally:
                self._claimed = False

    def is_running(self) -> bool:
        try:
            with _exclusive(self.path, wait=0.05):
                return False
        except StorageError as error:  # in a read-only folder, for one, nothing can run
            return isinstance(error, _Locked)
