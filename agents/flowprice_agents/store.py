"""An agent's memory on disk. SQLite keeps the old or the new, whenever the process is killed."""

import sqlite3
from pathlib import Path

FORMAT = 1


class StoreError(Exception):
    """The state file cannot be used."""


class Store:
    """``fingerprint`` stands for the agent's numbers: memory kept under another is not loaded."""

    def __init__(self, path: Path, fingerprint: str) -> None:
        self._path, self._fingerprint = path, fingerprint
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._database = self._open()
        except (OSError, sqlite3.Error) as error:
            raise self._failure(error) from None

    def load(self) -> bytes | None:
        query = "SELECT content FROM memory WHERE fingerprint = ?"
        try:
            row = self._database.execute(query, (self._fingerprint,)).fetchone()
        except sqlite3.Error as error:
            raise self._failure(error) from None
        return row[0] if row else None

    def save(self, content: bytes) -> None:
        try:
            self._database.execute(
                "INSERT OR REPLACE INTO memory VALUES (1, ?, ?)", (self._fingerprint, content)
            )
        except sqlite3.Error as error:
            raise self._failure(error) from None

    def close(self) -> None:
        self._database.close()

    def _open(self) -> sqlite3.Connection:
        database = sqlite3.connect(self._path, timeout=1, isolation_level=None)
        # The lock keeps a second process out. A power cut may lose the latest rounds, and the
        # coordinator then starts the run over, so no round waits for the disk.
        database.executescript(
            "PRAGMA locking_mode=EXCLUSIVE; PRAGMA journal_mode=WAL; PRAGMA synchronous=NORMAL"
        )
        (stored,) = database.execute("PRAGMA user_version").fetchone()
        if stored > FORMAT:
            raise StoreError(f"{self._path}: format {stored} is newer than this version reads")
        database.executescript(
            f"BEGIN; PRAGMA user_version = {FORMAT}; CREATE TABLE IF NOT EXISTS memory "
            "(id INTEGER PRIMARY KEY, fingerprint TEXT, content BLOB); COMMIT"
        )
        return database

    def _failure(self, error: Exception) -> StoreError:
        if getattr(error, "sqlite_errorname", "") == "SQLITE_BUSY":
            return StoreError(f"{self._path} is in use: this agent is already running")
        return StoreError(f"{self._path}: cannot keep the agent's state here: {error}")
