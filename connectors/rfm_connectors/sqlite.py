"""State in one SQLite file. A checkpoint is one transaction, and one run at a time may hold it."""

import sqlite3
import zlib
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from rfm_stream.engine.protocols import (
    MANIFEST,
    ORIGIN,
    Checkpoint,
    Connector,
    Entries,
    JobReport,
    State,
)
from rfm_stream.errors import RfmError

FORMAT = 1
APPLICATION_ID = int.from_bytes(b"RFMS")
_JOB = "job"  # the partition that holds the records of the job as a whole
_SCHEMA = (
    "CREATE TABLE state (partition TEXT NOT NULL, name BLOB NOT NULL, value BLOB NOT NULL,"
    " crc32 INTEGER NOT NULL, PRIMARY KEY (partition, name))"
)
_PUT = "INSERT OR REPLACE INTO state VALUES (?, ?, ?, ?)"
_MEND = "restore it from a backup, or move it away to start afresh"
_CAUSES = {
    "SQLITE_BUSY": "is in use by another run",
    "SQLITE_FULL": "cannot grow, as its disk is full; the last checkpoint is intact",
    "SQLITE_IOERR": "cannot be read or written (is its disk full?); the last checkpoint is intact",
    "SQLITE_CORRUPT": f"is damaged: {_MEND}",
    "SQLITE_NOTADB": f"is damaged, or is not a state file: {_MEND}",
    "SQLITE_CANTOPEN": "cannot be opened: its folder must exist and be writable",
    "SQLITE_READONLY": "is read-only",
}


class SqliteState(State):
    durable = True

    def __init__(self, path: Path) -> None:
        self._path = path
        with self._explained():
            self._db = sqlite3.connect(path, 0.5, isolation_level=None, check_same_thread=False)
            try:
                self._prepare()
            except BaseException:
                self._db.close()
                raise

    def manifest(self) -> bytes | None:
        return self.entries(_JOB).get(MANIFEST)

    def origin(self) -> bytes | None:
        return self.entries(_JOB).get(ORIGIN)

    def agree(self, record: bytes, name: str = MANIFEST) -> bytes:
        if (kept := self.entries(_JOB).get(name)) is not None:
            return kept
        with self._transaction():
            self._db.execute(_PUT, _row(_JOB, name.encode(), record))
        return record

    def load(self, partitions: Collection[str]) -> dict[str, Entries]:
        return {partition: self.entries(partition) for partition in partitions}

    def partitions(self) -> list[str]:
        with self._explained():
            found = self._db.execute("SELECT DISTINCT partition FROM state").fetchall()
        return [name for (name,) in found if name != _JOB]

    def entries(self, partition: str) -> Entries:
        entries = {}
        with self._explained():
            for row in self._db.execute("SELECT * FROM state WHERE partition = ?", [partition]):
                # SQLite checks its own structure, but not the bytes that it was given.
                if not all(isinstance(part, bytes) for part in row[1:3]) or row != _row(*row[:3]):
                    raise RfmError(f"state file {self._path} is damaged: {_MEND}")
                entries[row[1].decode()] = row[2]
        return entries

    def commit(self, checkpoint: Checkpoint) -> None:
        checkpoint.write_outputs()  # first, so that a crash repeats them rather than loses them
        rows: dict[str, list[tuple[object, ...]]] = defaultdict(list)
        for partition, changes in checkpoint.changes.items():
            for name, value in changes.items():
                if value is None:
                    statement = "DELETE FROM state WHERE partition = ? AND name = ?"
                    rows[statement].append((partition, name.encode()))
                else:
                    rows[_PUT].append(_row(partition, name.encode(), value))
        if rows:
            with self._transaction():
                for statement, arguments in rows.items():
                    self._db.executemany(statement, arguments)

    def clear(self) -> None:
        with self._transaction():
            self._db.execute("DELETE FROM state")
        with self._explained():
            self._db.execute("VACUUM")

    def close(self) -> None:
        self._db.close()

    def _prepare(self) -> None:
        db = self._db
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        with self._transaction():
            (owner,) = db.execute("PRAGMA application_id").fetchone()
            (version,) = db.execute("PRAGMA user_version").fetchone()
            if not owner and not db.execute("SELECT 1 FROM sqlite_master").fetchone():
                db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
                db.execute(f"PRAGMA user_version = {FORMAT}")
                db.execute(_SCHEMA)
            elif owner != APPLICATION_ID:
                raise RfmError(f"{self._path} is another program's database, not a state file")
            elif version > FORMAT:
                raise RfmError(
                    f"state file {self._path} has format {version} and this release reads up to "
                    f"{FORMAT}: upgrade rfm-stream"
                )
        if db.execute("PRAGMA integrity_check(1)").fetchone() != ("ok",):
            raise RfmError(f"state file {self._path} is damaged: {_MEND}")
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._explained():
            self._db.execute("BEGIN EXCLUSIVE")
            with self._db:
                yield

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, UnicodeDecodeError) as error:
            code = "_".join((getattr(error, "sqlite_errorname", None) or "").split("_")[:2])
            cause = _CAUSES.get(code, _CAUSES["SQLITE_CORRUPT"])
            raise RfmError(f"state file {self._path} {cause}") from error


def _row(partition: str, name: bytes, value: bytes) -> tuple[object, ...]:
    return partition, name, value, zlib.crc32(value, zlib.crc32(partition.encode() + name))


class SqliteConnector(Connector):
    def state(self, address: str) -> SqliteState:
        return SqliteState(_path(address))

    def inspect(self, address: str) -> JobReport:
        with closing(self._existing(address)) as state:
            return JobReport(state.manifest(), state.load(state.partitions()), {}, 0)

    def reset(self, address: str) -> None:
        with closing(self._existing(address)) as state:
            state.clear()

    def _existing(self, address: str) -> SqliteState:
        if not _path(address).is_file():
            raise RfmError(f"there is no state file {_path(address)}")
        return self.state(address)


def _path(address: str) -> Path:
    return Path(address.removeprefix("sqlite://")).expanduser()
