"""The journal's SQLite file: its format, its checks, and the queries on it."""

import itertools
import json
import os
import sqlite3
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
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
# The circuits that have a result, or whose job may still be with the provider.
_USABLE = """
    FROM circuits c JOIN jobs j ON c.job = j.number
    WHERE (c.result IS NOT NULL OR j.state = 'sent')"""
_ENTRIES = f"SELECT c.number, c.key, c.result, c.position, j.number, j.id, j.circuits {_USABLE}"
# Results come before circuits that are still queued, and either kind in the order of sending.
_BY_KEY = f"{_ENTRIES} AND c.key = ? ORDER BY c.result IS NULL, c.number"
_BY_NUMBER = f"{_ENTRIES} AND c.number >= ? AND c.number < ? ORDER BY c.number"
_BLOBS = "SELECT result FROM circuits WHERE result IS NOT NULL UNION ALL SELECT value FROM notes"

# For each file, the numbers of the circuits that this process has taken. All its models share them.
_USED: dict[Path, set[int]] = {}


class Entry(NamedTuple):
    """A circuit in the journal. Without a result, its job may still be with the provider."""

    number: int
    key: str
    result: bytes | None
    position: int
    job: int
    job_id: str | None
    job_size: int


class Journal:
    """A journal's file. Each use is one transaction, so a process may be forked or killed, and
    threads and processes take turns.

    Attributes:
        path: The file.
        is_running: Whether a run is under way: a batch has looked into the file through this
            object, and the latest one did not fail.
    """

    is_running = False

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
            (count,) = database.execute(f"SELECT count(*) {_USABLE}").fetchone()
        return count > len(self._used)

    def is_untouched(self) -> bool:
        """Whether it has entries, and this process has taken none."""
        return not self._used and self.has_unused()

    def has_unused_for(self, keys: Sequence[str]) -> bool:
        """Whether any of these keys has an entry that this process has not taken."""
        with self._open() as database:
            return any(self._unused(database, key) for key in set(keys))

    def has_given(self, keys: Sequence[str]) -> bool:
        """Whether this process has taken an entry for every one of these keys."""
        with self._open() as database:
            entries = (_select(database, _BY_KEY, key) for key in set(keys))
            return all(any(entry.number in self._used for entry in some) for some in entries)

    def take_each(self, keys: Sequence[str]) -> dict[int, Entry]:
        """Take an unused entry for each key that has one. They are returned by the key's index."""
        with self._open() as database:
            unused = {key: iter(self._unused(database, key)) for key in set(keys)}
            found = {i: entry for i, key in enumerate(keys) if (entry := next(unused[key], None))}
            self._used.update(entry.number for entry in found.values())
        return found

    def take_together(self, keys: Sequence[str], most_jobs: int) -> dict[int, Entry]:
        """Take an unused entry for every key, all sent as one batch, or else take none.

        The circuits of a batch have consecutive numbers. The first release that wrote journals
        left no gap between batches, so there it takes `most_jobs` to tell two batches from one.
        """
        with self._open() as database:
            for first in self._unused(database, keys[0]):
                entries = _select(database, _BY_NUMBER, first.number, first.number + len(keys))
                numbers = {entry.number for entry in entries}
                matches = [entry.key for entry in entries] == list(keys)
                is_one_batch = len({entry.job for entry in entries}) <= most_jobs
                if matches and is_one_batch and self._used.isdisjoint(numbers):
                    self._used.update(numbers)
                    return dict(enumerate(entries))
        return {}

    def give_back(self, entries: Sequence[Entry]) -> None:
        """Undo the taking of these entries, and delete those whose jobs were never sent."""
        if not entries:
            return
        self._used.difference_update(entry.number for entry in entries)
        unsent = "SELECT number FROM jobs WHERE number = ? AND state = 'unsent'"
        jobs = [(job,) for job in {entry.job for entry in entries}]
        # This runs while another error is on its way, and unsent entries do no harm.
        with suppress(OSError, ValueError), self._open() as database:
            database.executemany(f"DELETE FROM circuits WHERE job IN ({unsent})", jobs)
            database.executemany(f"DELETE FROM jobs WHERE number IN ({unsent})", jobs)

    def add(self, device: str, shots: int | None, jobs: Sequence[Sequence[str]]) -> list[Entry]:
        """Enter and take the circuits of a batch, given as the keys of each of its unsent jobs.

        They get consecutive numbers, after a gap that sets them apart from the batch before.
        """
        entries: list[Entry] = []
        with self._open() as database:
            (last,) = database.execute("SELECT max(number) FROM circuits").fetchone()
            numbers = itertools.count(1 if last is None else last + 2)
            for keys in jobs:
                job = database.execute(
                    "INSERT INTO jobs (device, circuits, shots, state) VALUES (?, ?, ?, 'unsent')",
                    (device, len(keys), shots),
                ).lastrowid
                assert job is not None
                for position, key in enumerate(keys):
                    entries.append(Entry(next(numbers), key, None, position, job, None, len(keys)))
            database.executemany(
                "INSERT INTO circuits (number, job, position, key) VALUES (?, ?, ?, ?)",
                [(entry.number, entry.job, entry.position, entry.key) for entry in entries],
            )
            self._used.update(entry.number for entry in entries)
        return entries

    def mark_sent(self, job: int, job_id: str | None) -> None:
        """Record that a job has been sent. One without an id cannot be asked for later."""
        with self._open() as database:
            database.execute(
                "UPDATE jobs SET id = ?, state = ?, sent = CURRENT_TIMESTAMP WHERE number = ?",
                (job_id, "lost" if job_id is None else "sent", job),
            )

    def mark_ended(self, job: int, state: str, results: dict[int, bytes | None]) -> None:
        """Record how a job ended, and the results of its circuits by their numbers."""
        with self._open() as database:
            database.execute("UPDATE jobs SET state = ? WHERE number = ?", (state, job))
            database.executemany(
                "UPDATE circuits SET result = ? WHERE number = ? AND job = ?",
                [(result, number, job) for number, result in results.items()],
            )

    def note(self, key: str, make: Callable[[], Any]) -> Any:
        """The value that is stored under this key. If there is none, `make` gives it."""
        find = "SELECT value FROM notes WHERE key = ?"
        with self._open() as database:
            found = database.execute(find, (key,)).fetchone()
        if found is None:
            value = zlib.compress(json.dumps(make()).encode())
            with self._open() as database:
                database.execute("INSERT OR IGNORE INTO notes VALUES (?, ?)", (key, value))
                found = database.execute(find, (key,)).fetchone()
        return json.loads(zlib.decompress(found[0]))

    def notes(self, prefix: str) -> list[Any]:
        """The stored values whose keys start with this, oldest first."""
        with self._open() as database:
            rows = database.execute("SELECT key, value FROM notes ORDER BY rowid").fetchall()
        return [json.loads(zlib.decompress(v)) for key, v in rows if key.startswith(prefix)]

    @property
    def taken(self) -> int:
        """How many entries this process has taken or added."""
        return len(self._used)

    @property
    def _used(self) -> set[int]:
        return _USED.setdefault(self.path, set())

    def _unused(self, database: sqlite3.Connection, key: str) -> list[Entry]:
        used = self._used
        return [entry for entry in _select(database, _BY_KEY, key) if entry.number not in used]

    @contextmanager
    def _open(self) -> Iterator[sqlite3.Connection]:
        """Open the file for one transaction, and make its tables if it is new."""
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
        """Read the header by hand, since SQLite may write to a database that it merely opens."""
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


def _select(database: sqlite3.Connection, query: str, *arguments: Any) -> list[Entry]:
    return list(map(Entry._make, database.execute(query, arguments)))


def _words(statement: str) -> tuple[str, ...]:
    return tuple(statement.split())
