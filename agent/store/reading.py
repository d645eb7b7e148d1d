"""Opening a store to read it, which may be done while a daemon writes it."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from agent.store.records import SCHEMA_VERSION
from modem_bridge.errors import InputError


def open_for_reading(path: Path) -> closing[sqlite3.Connection]:
    return closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True, timeout=5))


@contextmanager
def reading_store(path: Path) -> Iterator[sqlite3.Connection]:
    """For a store that a user named: any trouble is an InputError."""
    if not path.is_file():
        raise InputError(f"{path}: no store is there; give the daemon's --state-dir")
    try:
        with open_for_reading(path) as connection:
            if connection.execute("PRAGMA user_version").fetchone()[0] > SCHEMA_VERSION:
                raise InputError(f"{path}: written by a newer release; upgrade Linkwise")
            yield connection
    except sqlite3.Error as error:
        raise InputError(f"{path}: the store cannot be read ({error})") from error
