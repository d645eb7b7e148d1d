"""Opening a store to read it: while a daemon writes it, from an older release, or read-only."""

import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from agent.store.schema import SCHEMA_VERSION, read_as_current, version_of
from modem_bridge.errors import InputError

_CANNOT_WRITE_BESIDE = (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY)


@contextmanager
def open_for_reading(path: Path) -> Iterator[sqlite3.Connection]:
    with ExitStack() as stack:
        connection = stack.enter_context(_connect(path))
        try:
            version_of(connection)
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF not in _CANNOT_WRITE_BESIDE:
                raise
            connection = stack.enter_context(_in_read_only_folder(path.resolve()))
        read_as_current(connection)
        yield connection


@contextmanager
def reading_store(path: Path) -> Iterator[sqlite3.Connection]:
    """For a store that a user named: any trouble is an InputError."""
    if not path.is_file():
        raise InputError(f"{path}: no store is there; give the daemon's --state-dir")
    try:
        with open_for_reading(path) as connection:
            if version_of(connection) > SCHEMA_VERSION:
                raise InputError(f"{path}: written by a newer release; upgrade Linkwise")
            yield connection
    except sqlite3.Error as error:
        raise InputError(f"{path}: the store cannot be read ({error})") from error


def _connect(path: Path, *, immutable: bool = False) -> closing[sqlite3.Connection]:
    """As immutable, SQLite makes no file beside it, and ignores its write-ahead log."""
    address = f"{path.absolute().as_uri()}?mode=ro&immutable={immutable:d}"
    return closing(sqlite3.connect(address, uri=True, timeout=5))


@contextmanager
def _in_read_only_folder(path: Path) -> Iterator[sqlite3.Connection]:
    """SQLite needs an index file beside a store. A running daemon would have made one."""
    log = path.with_name(f"{path.name}-wal")
    if not (log.exists() and log.stat().st_size):
        with _connect(path, immutable=True) as connection:
            yield connection
        return
    with tempfile.TemporaryDirectory() as folder:  # after a crash, the log holds the newest rows
        for part in (path, log):
            shutil.copyfile(part, Path(folder, part.name))
        with _connect(Path(folder, path.name)) as connection:
            yield connection
