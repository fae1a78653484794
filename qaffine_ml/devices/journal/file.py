"""The SQLite file. docs/journal.md describes its format."""

import json
import os
import sqlite3
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

# Later releases must open every format that was ever written: see tests/fixtures/journal-1.db.
FORMAT = 1

_MAGIC = b"SQLite format 3\0"
_APPLICATION = b"QAFJ"
_HEADER = (
    f"PRAGMA application_id = {int.from_bytes(_APPLICATION)}",
    f"PRAGMA user_version = {FORMAT}",
)
_SCHEMA = (
    """CREATE TABLE jobs (
        number INTEGER PRIMARY KEY, device TEXT NOT NULL, id TEXT, circuits INTEGER NOT NULL,
        shots INTEGER, state TEXT NOT NULL, sent TEXT NOT NULL DEFAULT CURRENT_TIMESTAMP)""",
    """CREATE TABLE circuits (
        number INTEGER PRIMARY KEY, job INTEGER NOT NULL REFERENCES jobs,
        position INTEGER NOT NULL, key TEXT NOT NULL, result BLOB)""",
    "CREATE INDEX circuits_by_key ON circuits (key)",
    "CREATE TABLE notes (key TEXT PRIMARY KEY, value BLOB NOT NULL)",
)
# Results come before circuits that are still queued, and either kind in the order of sending.
_RECORDS = """
    SELECT c.number, c.result, c.position, j.number, j.id, j.circuits
    FROM circuits c JOIN jobs j ON c.job = j.number
    WHERE c.key = ? AND (c.result IS NOT NULL OR j.state = 'sent')
    ORDER BY c.result IS NULL, c.number"""
_BLOBS = "SELECT result FROM circuits WHERE result IS NOT NULL UNION ALL SELECT value FROM notes"

# For each file, the circuits whose results this process has had. All its models share them.
_USED: dict[Path, set[int]] = {}


class Record(NamedTuple):
    """A circuit that was sent. Without a result, its job may still be with the provider."""

    number: int
    result: bytes | None
    position: int
    job: int
    job_id: str | None
    job_size: int


class Journal:
    """Each use opens the file and commits, so it may be copied, pickled, forked and killed."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"journal must be the path of a file; got {path!r}.")
        self.path = Path(path).expanduser().resolve()

    def check(self) -> None:
        """Make the file, or refuse one that is not a sound journal, without changing it."""
        with self._open() as database:
            (verdict,) = database.execute("PRAGMA integrity_check(1)").fetchone()
            if verdict != "ok":
                raise self._refusal("is damaged")
            try:
                tables = database.execute("SELECT sql FROM sqlite_master WHERE sql IS NOT NULL")
                if not {_words(sql) for (sql,) in tables} >= set(map(_words, _SCHEMA)):
                    raise self._refusal("is damaged (its tables were changed)")
                for (stored,) in database.execute(_BLOBS):
                    zlib.decompress(stored)  # It ends in a checksum.
            except (sqlite3.OperationalError, zlib.error, TypeError) as error:
                raise self._refusal(f"is damaged ({error})") from error
        if not (os.access(self.path, os.W_OK) and os.access(self.path.parent, os.W_OK)):
            raise PermissionError(f"The journal {self.path} or its folder cannot be written to.")

    def has_unused(self) -> bool:
        """Whether a call may yet get something from an earlier run."""
        with self._open() as database:
            (count,) = database.execute(
                "SELECT count(*) FROM circuits c JOIN jobs j ON c.job = j.number "
                "WHERE c.result IS NOT NULL OR j.state = 'sent'"
            ).fetchone()
        return count > len(self._used)

    def is_untouched(self) -> bool:
        """Whether it has records, and this process has had none."""
        return not self._used and self.has_unused()

    def find(self, keys: Sequence[str]) -> list[Record | None]:
        """For each key a record of its own that this process has not used, if there is one."""
        with self._open() as database:
            unused = {key: self._unused(database, key) for key in set(keys)}
        return [next(unused[key], None) for key in keys]

    def use(self, numbers: Sequence[int]) -> None:
        self._used.update(numbers)

    def add(
        self, device: str, job_id: str | None, shots: int | None, keys: Sequence[str]
    ) -> list[Record]:
        """Record a job that has just been sent. One without an id cannot be asked for later."""
        with self._open() as database:
            job = database.execute(
                "INSERT INTO jobs (device, id, circuits, shots, state) VALUES (?, ?, ?, ?, ?)",
                (device, job_id, len(keys), shots, "lost" if job_id is None else "sent"),
            ).lastrowid
            records = []
            for position, key in enumerate(keys):
                number = database.execute(
                    "INSERT INTO circuits (job, position, key) VALUES (?, ?, ?)",
                    (job, position, key),
                ).lastrowid
                assert job is not None
                assert number is not None
                records.append(Record(number, None, position, job, job_id, len(keys)))
        return records

    def end(self, job: int, state: str, results: dict[int, bytes | None]) -> None:
        """Record how a job ended, and the results of its circuits by their numbers."""
        with self._open() as database:
            database.execute("UPDATE jobs SET state = ? WHERE number = ?", (state, job))
            database.executemany(
                "UPDATE circuits SET result = ? WHERE number = ? AND job = ?",
                [(result, number, job) for number, result in results.items()],
            )

    def note(self, key: str, make: Callable[[], Any]) -> Any:
        """The first value that was ever made for this key."""
        find = "SELECT value FROM notes WHERE key = ?"
        with self._open() as database:
            found = database.execute(find, (key,)).fetchone()
        if found is None:
            value = zlib.compress(json.dumps(make()).encode())
            with self._open() as database:
                database.execute("INSERT OR IGNORE INTO notes VALUES (?, ?)", (key, value))
                found = database.execute(find, (key,)).fetchone()
        return json.loads(zlib.decompress(found[0]))

    @property
    def _used(self) -> set[int]:
        return _USED.setdefault(self.path, set())

    def _unused(self, database: sqlite3.Connection, key: str) -> Iterator[Record]:
        records = map(Record._make, database.execute(_RECORDS, (key,)))
        return iter([record for record in records if record.number not in self._used])

    @contextmanager
    def _open(self) -> Iterator[sqlite3.Connection]:
        """One transaction."""
        self._check_header()
        try:
            with closing(sqlite3.connect(self.path, timeout=60)) as database, database:
                database.execute("BEGIN IMMEDIATE")
                if self.path.stat().st_size == 0:
                    self._used.clear()
                    for statement in _HEADER + _SCHEMA:
                        database.execute(statement)
                yield database
        except sqlite3.OperationalError as error:
            raise OSError(f"The journal {self.path} cannot be used: {error}.") from error
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            raise self._refusal(f"is damaged ({error})") from error

    def _check_header(self) -> None:
        """By hand, since SQLite may write to a database that it merely opens."""
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"The folder of the journal {self.path} does not exist.")
        if not self.path.exists():
            return
        if not self.path.is_file():
            raise self._refusal("is not a file")
        with self.path.open("rb") as file:
            header = file.read(100)
        if header and not (header.startswith(_MAGIC) and header[68:72] == _APPLICATION):
            raise self._refusal("is not a journal of qaffine_ml")
        if header and (version := int.from_bytes(header[60:64])) != FORMAT:
            raise self._refusal(f"has format {version}, and this qaffine_ml reads format {FORMAT}")

    def _refusal(self, why: str) -> ValueError:
        return ValueError(
            f"journal='{self.path}' {why}. It was left as it is. Give the path of another file."
        )


def _words(statement: str) -> tuple[str, ...]:
    return tuple(statement.split())
