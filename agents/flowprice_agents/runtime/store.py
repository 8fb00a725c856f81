"""An agent's state on disk. SQLite keeps the old or the new, whenever the process is killed."""

import sqlite3
import zlib
from pathlib import Path

FORMAT = 1
_CHECK_BYTES = 4
_AFRESH = "delete it or name another file, and the agent starts afresh"


class StoreError(Exception):
    """The state file cannot be used."""


class Store:
    """``fingerprint`` stands for the agent's numbers: state kept under another is not loaded."""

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
        if row is None:
            return None
        # SQLite notices damage to its own structure, but not to a value.
        stored = row[0]
        if not isinstance(stored, bytes) or stored != _checked(stored[_CHECK_BYTES:]):
            raise StoreError(f"{self._path} is damaged; {_AFRESH}")
        return stored[_CHECK_BYTES:]

    def save(self, content: bytes) -> None:
        try:
            self._database.execute(
                "INSERT OR REPLACE INTO memory VALUES (1, ?, ?)",
                (self._fingerprint, _checked(content)),
            )
        except sqlite3.Error as error:
            raise self._failure(error) from None

    def close(self) -> None:
        self._database.close()

    def _open(self) -> sqlite3.Connection:
        database = sqlite3.connect(self._path, timeout=1, isolation_level=None)
        database.execute("PRAGMA locking_mode=EXCLUSIVE")  # Keeps a second process out.
        (stored,) = database.execute("PRAGMA user_version").fetchone()
        if stored > FORMAT:
            raise StoreError(f"{self._path}: format {stored} is newer than this version reads")
        if not stored and database.execute("SELECT 1 FROM sqlite_master").fetchone():
            raise StoreError(f"{self._path} is some other program's database")
        # A power cut may lose the latest rounds, and the coordinator then starts the run over, so
        # no round waits for the disk.
        database.executescript("PRAGMA journal_mode=WAL; PRAGMA synchronous=NORMAL")
        database.executescript(
            f"BEGIN; PRAGMA user_version = {FORMAT}; CREATE TABLE IF NOT EXISTS memory "
            "(id INTEGER PRIMARY KEY, fingerprint TEXT, content BLOB); COMMIT"
        )
        return database

    def _failure(self, error: Exception) -> StoreError:
        name = getattr(error, "sqlite_errorname", "")
        if name in ("SQLITE_NOTADB", "SQLITE_CORRUPT"):
            return StoreError(f"{self._path} is damaged, or not a state file; {_AFRESH}")
        if name == "SQLITE_BUSY":
            return StoreError(f"{self._path} is in use: this agent is already running")
        return StoreError(f"{self._path}: cannot keep the agent's state here: {error}")


def _checked(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(_CHECK_BYTES) + content
