"""The store's tables, as the steps that built them. docs/storage.md says what they hold.

A released step never changes. A new version adds a step, and views that let the older stores be
read as they are.
"""

import sqlite3

_VERSION_1 = """
CREATE TABLE device (device_id TEXT NOT NULL);
CREATE TABLE models (
    model_id TEXT PRIMARY KEY, time_s REAL NOT NULL, shape TEXT NOT NULL, graph BLOB NOT NULL
);
CREATE TABLE sessions (
    session_id TEXT PRIMARY KEY, time_s REAL NOT NULL, stream TEXT NOT NULL,
    playback_id TEXT NOT NULL, trial TEXT NOT NULL, arm TEXT NOT NULL, player TEXT NOT NULL,
    stall_weight REAL NOT NULL
);
CREATE TABLE endings (
    session_id TEXT PRIMARY KEY, time_s REAL NOT NULL, ending TEXT NOT NULL, startup_s REAL,
    watched_s REAL, stall_s REAL NOT NULL, missed_decisions INTEGER NOT NULL
);
CREATE TABLE decisions (
    session_id TEXT NOT NULL, number INTEGER NOT NULL, time_s REAL NOT NULL,
    network TEXT NOT NULL, stage INTEGER NOT NULL, policy TEXT NOT NULL, model_id TEXT,
    rung INTEGER, bitrate_kbps REAL, buffer_s REAL NOT NULL,
    link_fields TEXT NOT NULL, features BLOB, scores BLOB, latency_s REAL NOT NULL,
    fell_back INTEGER NOT NULL, shadow_policy TEXT, shadow_rung INTEGER,
    live_latency_s REAL, target_buffer_s REAL, playback_rate REAL
);
CREATE INDEX decisions_by_session ON decisions (session_id, number);
CREATE TABLE outcomes (
    session_id TEXT NOT NULL, number INTEGER NOT NULL, time_s REAL NOT NULL,
    rung INTEGER NOT NULL, bitrate_kbps REAL NOT NULL, size_bytes INTEGER NOT NULL,
    download_s REAL NOT NULL, first_byte_s REAL, stall_s REAL NOT NULL, qoe REAL,
    ignored TEXT, network TEXT NOT NULL, stage INTEGER, history_s REAL, pause_s REAL,
    sizes_known INTEGER NOT NULL, link_samples TEXT NOT NULL, encoder_wait_s REAL
);
CREATE INDEX outcomes_by_session ON outcomes (session_id, number);
CREATE INDEX outcomes_by_history ON outcomes (network, history_s) WHERE history_s IS NOT NULL;
CREATE TABLE events (
    time_s REAL NOT NULL, kind TEXT NOT NULL, network TEXT, stage INTEGER, detail TEXT NOT NULL
);
"""
_NEW_TABLES_2 = """
CREATE {kind} abandoned (
    session_id TEXT NOT NULL, number INTEGER NOT NULL, time_s REAL NOT NULL,
    rung INTEGER NOT NULL, bitrate_kbps REAL NOT NULL, size_bytes INTEGER NOT NULL,
    download_s REAL NOT NULL, first_byte_s REAL NOT NULL, given_up_by TEXT NOT NULL, ignored TEXT,
    network TEXT NOT NULL, stage INTEGER, history_s REAL, pause_s REAL, link_samples TEXT NOT NULL
);
CREATE INDEX abandoned_by_session ON abandoned (session_id, number);
CREATE INDEX abandoned_by_history ON abandoned (network, history_s) WHERE history_s IS NOT NULL;
CREATE {kind} queue_depths (network TEXT PRIMARY KEY, time_s REAL NOT NULL, queue_kb REAL NOT NULL);
"""
_VERSION_2 = f"""
{_NEW_TABLES_2.format(kind="TABLE")}
ALTER TABLE outcomes ADD COLUMN duration_s REAL;
ALTER TABLE outcomes ADD COLUMN playback_rate REAL;
ALTER TABLE decisions ADD COLUMN input_version INTEGER NOT NULL DEFAULT 1;
"""
_STEPS = (_VERSION_1, _VERSION_2)
SCHEMA, SCHEMA_VERSION = "".join(_STEPS), len(_STEPS)

# Temporary objects hide the file's own of the same name, and are never written to it.
_VIEWS_OF_VERSION = {
    1: f"""
{_NEW_TABLES_2.format(kind="TEMP TABLE")}
CREATE TEMP VIEW outcomes AS SELECT *, NULL AS duration_s, NULL AS playback_rate FROM main.outcomes;
CREATE TEMP VIEW decisions AS SELECT *, 1 AS input_version, rowid AS rowid FROM main.decisions;
"""
}


def version_of(connection: sqlite3.Connection) -> int:
    """0 for a new file."""
    return connection.execute("PRAGMA user_version").fetchone()[0]


def migrate(connection: sqlite3.Connection, device_id: str) -> None:
    """In one transaction with the version number, so a crash leaves the old store or the new."""
    if version_of(connection) == SCHEMA_VERSION:
        return
    with connection:
        connection.execute("BEGIN IMMEDIATE")
        version = version_of(connection)
        _run(connection, "".join(_STEPS[version:]))
        if version == 0:
            connection.execute("INSERT INTO device VALUES (?)", [device_id])
        connection.execute(f"PRAGMA user_version = {SCHEMA_VERSION}")


def read_as_current(connection: sqlite3.Connection) -> None:
    """Lets today's queries run on an older store, without changing it."""
    if version_of(connection) in _VIEWS_OF_VERSION:
        connection.execute("PRAGMA temp_store = MEMORY")
        connection.execute("BEGIN")  # a daemon may migrate it meanwhile
        _run(connection, _VIEWS_OF_VERSION.get(version_of(connection), ""))


def _run(connection: sqlite3.Connection, script: str) -> None:
    """`executescript` would commit the open transaction first."""
    for statement in script.split(";"):
        connection.execute(statement)
