"""What one end of a link remembers between runs, in the user's state folder.

A ledger is an SQLite file, which is locked while it is open. So it is also what keeps two runs from
giving one number to different files: the second run gets a ledger, and a sender's id, of its own.
"""

import json
import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any, NamedTuple

import xxhash

from fountain.context import Context
from fountain.errors import StorageError
from fountain.messages import Alert
from fountain.storage import system
from fountain.storage.state import state_folder
from fountain.text import reason, show

_TABLES = """
    PRAGMA locking_mode = EXCLUSIVE;
    BEGIN EXCLUSIVE;
    CREATE TABLE IF NOT EXISTS facts (name TEXT PRIMARY KEY, value TEXT);
    CREATE TABLE IF NOT EXISTS files (
        name BLOB PRIMARY KEY, version BLOB, number INTEGER, is_sent INTEGER
    ) WITHOUT ROWID;
    COMMIT;
"""
_WAIT_FOR_PREDECESSOR = 3.0


def ledger_folder() -> str:
    """Return the folder of this user's ledgers."""
    return os.path.join(state_folder(), "links")


class Numbered(NamedTuple):
    """The latest version of a name that a sender has given a number."""

    name: bytes
    version: bytes
    number: int
    is_sent: bool = False


class Ledger:
    """The ledger for a purpose, which is any JSON value. With None, nothing is remembered.

    If another run has it, the next is taken, or with `is_only` StorageError is raised. One that
    `may_lag`, as a receiver's, is not synced, and raises StorageError if it cannot be written. Any
    other is then kept in memory alone until it can be, since an old copy would repeat numbers.
    """

    def __init__(
        self, purpose: object, context: Context, *, is_only: bool = False, may_lag: bool = False
    ) -> None:
        self._path = ":memory:"
        self._context = context
        self._may_lag = may_lag
        self._is_displaced = False
        database = None
        if purpose is not None:
            try:
                database = self._open(purpose, is_only, context)
            except (OSError, sqlite3.Error) as error:
                self._warn(error)
        self._database = database or _connect(":memory:", 0)
        self._database.execute(f"PRAGMA synchronous = {'OFF' if may_lag else 'FULL'}")

    def _warn(self, error: Exception) -> None:
        self._context.warn_once(
            Alert(
                f"cannot keep state in {show(state_folder())}, so what is lost between "
                f"runs goes unnoticed: {reason(error)}"
            )
        )

    def _open(self, purpose: object, is_only: bool, context: Context) -> sqlite3.Connection:
        folder = ledger_folder()
        os.makedirs(folder, 0o700, exist_ok=True)
        name = xxhash.xxh3_64_hexdigest(json.dumps(purpose).encode())
        for slot in count():
            self._path = os.path.join(folder, f"{name}-{slot}.sqlite")
            try:
                return _connect(self._path, _WAIT_FOR_PREDECESSOR if is_only else 0)
            except sqlite3.OperationalError as error:
                if "locked" not in str(error):
                    raise
                if is_only:
                    raise StorageError("another run is sending this folder there") from None
            except sqlite3.DatabaseError:
                context.alert(f"{show(self._path)} is damaged, and is started afresh")
                system.remove(self._path)
                return _connect(self._path, 0)
        raise AssertionError("the slots do not end")

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            raise StorageError(
                "cannot use {path}: {why}", path=show(self._path), why=reason(error)
            ) from error

    def fact(self, name: str, default: Any) -> Any:
        """Return a value that `record` was given."""
        with self._errors():
            row = self._database.execute(
                "SELECT value FROM facts WHERE name = ?", [name]
            ).fetchone()
        return json.loads(row[0]) if row else default

    def file(self, name: bytes) -> Numbered | None:
        """Return what was last recorded of a name."""
        with self._errors():
            row = self._database.execute("SELECT * FROM files WHERE name = ?", [name]).fetchone()
        return Numbered(*row) if row else None

    def files(self) -> list[Numbered]:
        """Return what was last recorded of every name."""
        with self._errors():
            return [Numbered(*row) for row in self._database.execute("SELECT * FROM files")]

    def record(self, files: Iterable[Numbered] = (), **facts: object) -> None:
        """Store all of these, or none."""
        values = [(name, json.dumps(value)) for name, value in facts.items()]
        self._change(
            ("REPLACE INTO files VALUES (?, ?, ?, ?)", list(files)),
            ("REPLACE INTO facts VALUES (?, ?)", values),
        )

    def forget(self, names: Iterable[bytes] = (), below: int = 0) -> None:
        """Forget some names, and those whose numbers are below one."""
        self._change(
            ("DELETE FROM files WHERE name = ?", list(zip(names))),
            ("DELETE FROM files WHERE number < ?", [[below]] * (below > 0)),
        )

    def change_key(self, name: str | None) -> None:
        """Count no file as sent that was sent with another key, which may have been wrong."""
        if self.fact("key", None) != name:
            self.record((file._replace(is_sent=False) for file in self.files()), key=name)

    def _change(self, *statements: tuple[str, Sequence[Any]]) -> None:
        """Run each statement for each of its rows. A full disk must not stop what would free it."""
        with self._errors():
            try:
                _run(self._database, statements)
            except sqlite3.OperationalError as error:
                if self._may_lag or self._is_displaced:
                    raise
                self._move_to(":memory:")
                system.remove(self._path)
                self._warn(error)
                _run(self._database, statements)
            if self._is_displaced:
                with suppress(sqlite3.Error):
                    self._move_to(self._path)

    def _move_to(self, path: str) -> None:
        copy = _connect(path, 0)
        try:
            self._database.backup(copy)
            self._database, copy = copy, self._database
            self._is_displaced = path != self._path
        finally:
            copy.close()

    def close(self) -> None:
        self._database.close()


def _run(database: sqlite3.Connection, statements: Iterable[tuple[str, Sequence[Any]]]) -> None:
    with database:
        for statement, rows in statements:
            database.executemany(statement, rows)


def _connect(path: str, timeout: float) -> sqlite3.Connection:
    database = sqlite3.connect(path, timeout=timeout, check_same_thread=False)
    try:
        database.executescript(_TABLES)
    except sqlite3.Error:
        database.close()
        raise
    return database
