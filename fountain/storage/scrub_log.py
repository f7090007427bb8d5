"""Remembers between runs what has been checked, in a database in the user's state folder."""

from __future__ import annotations

import json
import os
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from fountain.storage.state import state_folder
from fountain.text import reason, show

_BUSY_SECONDS = 30


class ScrubLog:
    """JSON values by key. No method raises: losing the log loses no data.

    `warn` is told once if the log cannot be used. A corrupt database is replaced. Without
    `create`, a log that does not exist is empty, and stays so.
    """

    def __init__(self, warn: Callable[[str], object], create: bool = True) -> None:
        self._path = os.path.join(state_folder(), "scrub.sqlite")
        self._warn = warn
        self._database: sqlite3.Connection | None = None
        try:
            if create or os.path.exists(self._path):
                self._database = self._open()
        except (OSError, sqlite3.Error) as error:
            self._give_up(error)

    def get(self, key: str) -> Any:
        """Return the value of a key, or None."""
        rows = self._execute("SELECT value FROM checks WHERE key = ?", os.fsencode(key))
        return next(_parsed(rows), None)

    def values(self, prefix: str) -> list[Any]:
        """Return the values of the keys that start with some ASCII text, in the keys' order."""
        statement = "SELECT value FROM checks WHERE key BETWEEN ? AND ? ORDER BY key"
        return list(_parsed(self._execute(statement, prefix.encode(), prefix.encode() + b"\xff")))

    def delete(self, key: str) -> None:
        self._execute("DELETE FROM checks WHERE key = ?", os.fsencode(key))

    def put(self, key: str, value: object) -> None:
        self._execute("REPLACE INTO checks VALUES (?, ?)", os.fsencode(key), json.dumps(value))

    def close(self) -> None:
        if self._database is not None:
            self._database.close()
            self._database = None

    def _open(self) -> sqlite3.Connection:
        os.makedirs(os.path.dirname(self._path), mode=0o700, exist_ok=True)
        try:
            return self._connect()
        except sqlite3.OperationalError:  # busy, read-only or full, but not corrupt
            raise
        except sqlite3.DatabaseError:
            os.unlink(self._path)
            return self._connect()

    def _connect(self) -> sqlite3.Connection:
        database = sqlite3.connect(self._path, timeout=_BUSY_SECONDS, isolation_level=None)
        try:
            database.execute("PRAGMA synchronous = OFF")
            # The journal keeps its space, so that a run can record that it found the disk full.
            database.execute("PRAGMA journal_mode = PERSIST")
            database.execute("CREATE TABLE IF NOT EXISTS checks (key BLOB PRIMARY KEY, value TEXT)")
        except sqlite3.Error:
            database.close()
            raise
        return database

    def _execute(self, statement: str, *values: object) -> list[tuple[str]]:
        if self._database is None:
            return []
        try:
            return self._database.execute(statement, values).fetchall()
        except sqlite3.Error as error:
            self._give_up(error)
            if not isinstance(error, sqlite3.OperationalError):
                with suppress(OSError):
                    os.unlink(self._path)
            return []

    def _give_up(self, error: Exception) -> None:
        self.close()
        self._warn(
            f"cannot use {show(self._path)}: {reason(error)}; `status` will not know of this run,"
            " and the next scrub will start from the beginning again. XDG_STATE_HOME chooses"
            " another folder"
        )


def _parsed(rows: list[tuple[str]]) -> Iterator[Any]:
    for (text,) in rows:
        with suppress(TypeError, ValueError):
            yield json.loads(text)
