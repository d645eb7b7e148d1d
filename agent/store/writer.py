"""The SQLite store, written on its own thread so that no player waits on the disk."""

import logging
import secrets
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

from agent.settings import StoreSettings
from agent.sleep import slept_s
from agent.store.queries import HISTORY_PLACES
from agent.store.records import TABLES, ModelRow, QueueDepthRow, Row, SessionRow
from agent.store.schema import SCHEMA_VERSION, migrate, version_of
from modem_bridge.errors import InputError

_log = logging.getLogger(__name__)
MODEL_REFRESH_S = 600.0  # how often a serving model's row is written again
_WRITE_INTERVAL_S = 0.25
_PRUNE_INTERVAL_S = 60.0
_MAX_WAITING_ROWS, _MAX_KEPT_ROWS = 50_000, 200
_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class Store:
    """Once open, it never raises: rows that cannot be written are counted in `dropped_rows`."""

    def __init__(self, path: Path, settings: StoreSettings) -> None:
        self.path = path
        self.dropped_rows = self.times_set_aside = 0
        self.device_id = f"d-{secrets.token_hex(8)}"  # the store's own, once it has been read
        self.before_write: Callable[[], None] = lambda: None  # lets the journal add rows first
        self._settings = settings
        self._waiting: deque[Row | Callable[[], Row]] = deque()
        self._lock = threading.Lock()
        self._connection: sqlite3.Connection | None = None
        self._failing = False
        self._clock_offset_s = time.time() - time.monotonic() - slept_s()
        self._pruned_at_s = -float("inf")
        self._stopping = threading.Event()
        try:
            self._connect()
        except (sqlite3.Error, OSError) as error:
            self._recover(error)
        self._thread = threading.Thread(target=self._run, name="store", daemon=True)
        self._thread.start()

    def add(self, row: Row | Callable[[], Row]) -> None:
        """A row that is slow to make can be given as a function, to be called later."""
        if len(self._waiting) < _MAX_WAITING_ROWS:
            self._waiting.append(row)
        else:
            self.dropped_rows += 1

    def flush(self) -> None:
        self.before_write()
        with self._lock:
            waiting = [self._waiting.popleft() for _ in range(len(self._waiting))]
            rows = [row() if callable(row) else row for row in waiting]
            if prunes := time.monotonic() - self._pruned_at_s >= _PRUNE_INTERVAL_S:
                self._pruned_at_s = time.monotonic()
            elif not rows:
                return
            try:
                with self._connect() as connection:
                    for kind, table in TABLES.items():
                        connection.executemany(
                            f"REPLACE INTO {table} VALUES ({', '.join('?' * len(kind._fields))})",
                            (row for row in rows if type(row) is kind),
                        )
                rows = []
                if prunes:
                    self._prune(connection)
                self._failing = False
            except (sqlite3.Error, OSError, InputError) as error:
                # Later decisions would mean nothing without their session and their model.
                kept = [row for row in rows if isinstance(row, SessionRow | ModelRow)]
                kept = kept[-_MAX_KEPT_ROWS:]
                self._waiting.extendleft(reversed(kept))
                self.dropped_rows += len(rows) - len(kept)
                self._recover(error)

    def history_ends(self) -> dict[str, tuple[int, float]]:
        """Per network, the stage and the history time of the newest download."""
        query = (
            f"SELECT network, max(stage), max(history_s) FROM ({HISTORY_PLACES}) GROUP BY network"
        )
        return {row[0]: row[1:] for row in self._read(query)}

    def queue_depths(self) -> list[QueueDepthRow]:
        return list(map(QueueDepthRow._make, self._read("SELECT * FROM queue_depths")))

    def close(self) -> None:
        self._stopping.set()
        self._thread.join()
        self.flush()
        if self._connection:
            self._connection.close()

    def _read(self, query: str) -> list[Any]:
        with self._lock:
            try:
                return self._connect().execute(query).fetchall()
            except (sqlite3.Error, OSError) as error:
                self._recover(error)
                return []

    def _run(self) -> None:
        while not self._stopping.wait(_WRITE_INTERVAL_S):
            self.flush()

    def _connect(self) -> sqlite3.Connection:
        if self._connection is None:
            connection = sqlite3.connect(self.path, timeout=2, check_same_thread=False)
            try:
                self._prepare(connection)
            except BaseException:
                connection.close()
                raise
            self._connection = connection
        return self._connection

    def _prepare(self, connection: sqlite3.Connection) -> None:
        if (version := version_of(connection)) > SCHEMA_VERSION:
            raise InputError(
                f"{self.path}: written by a newer release (schema {version}); upgrade Linkwise, "
                "or choose another --state-dir"
            )
        self.path.chmod(0o600)
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = NORMAL")
        connection.execute("PRAGMA cache_size = -256")  # KiB; appends touch only the last pages
        migrate(connection, self.device_id)
        row = connection.execute("SELECT device_id FROM device").fetchone()
        self.device_id = row[0] if row else self.device_id

    def _prune(self, connection: sqlite3.Connection) -> None:
        """Freed pages are reused, so the file stops growing at about the size limit."""
        (used_bytes,) = connection.execute(
            "SELECT (page_count - freelist_count) * page_size "
            "FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
        ).fetchone()
        keep_share = 0.9 * self._settings.max_size_mb * 1e6 / used_bytes
        # A clock that jumps ahead must not age the whole log out.
        now_s = min(time.time(), self._clock_offset_s + time.monotonic() + slept_s())
        cutoff_s = now_s - self._settings.max_age_days * 86_400
        if keep_share < 0.9:
            oldest_kept = connection.execute(
                "SELECT time_s FROM decisions WHERE rowid >= (SELECT max(rowid) - "
                "(max(rowid) - min(rowid)) * ? FROM decisions) LIMIT 1",
                (keep_share,),
            ).fetchone()
            cutoff_s = max(cutoff_s, *(oldest_kept or [cutoff_s]))
        with connection:
            for table in ("decisions", "outcomes", "abandoned", "events"):
                # Rows are in time order, so this stops at the first one that stays.
                connection.execute(
                    f"DELETE FROM {table} WHERE rowid < coalesce("
                    f"(SELECT rowid FROM {table} WHERE time_s >= ? LIMIT 1), 1 << 62)",
                    (cutoff_s,),
                )
            connection.execute(
                "DELETE FROM sessions WHERE time_s < ? AND NOT EXISTS "
                "(SELECT 1 FROM decisions WHERE decisions.session_id = sessions.session_id)",
                (cutoff_s,),
            )
            connection.execute(
                "DELETE FROM endings WHERE time_s < ? AND NOT EXISTS "
                "(SELECT 1 FROM sessions WHERE sessions.session_id = endings.session_id)",
                (cutoff_s,),
            )
            connection.execute("DELETE FROM queue_depths WHERE time_s < ?", (cutoff_s,))
            connection.execute("DELETE FROM models WHERE time_s < ?", (cutoff_s - MODEL_REFRESH_S,))

    def _recover(self, error: Exception) -> None:
        if not self._failing:
            _log.warning("the store cannot be written (%s); decisions go on unlogged", error)
        self._failing = True
        if self._connection:
            self._connection.close()
            self._connection = None
        if getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGED:
            aside = f"{self.path.name}.damaged-{time.time_ns()}"
            try:
                for suffix in ("", "-wal", "-shm"):
                    if (part := self.path.with_name(self.path.name + suffix)).exists():
                        part.rename(self.path.with_name(aside + suffix))
                self.times_set_aside += 1
                _log.warning("the damaged store was set aside as %s; starting a new one", aside)
            except OSError as rename_error:
                _log.warning("the damaged store cannot be moved: %s", rename_error)
