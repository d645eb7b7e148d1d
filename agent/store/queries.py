"""What the tuner, the dashboard and `trial` ask of a store."""

import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, TypeVar

from agent.store.reading import open_for_reading, reading_store
from agent.store.records import TABLES, AbandonedRow, EventRow, ModelRow, OutcomeRow
from agent.stream_description import StreamDescription

# Every download in the tuner's history, finished or not.
HISTORY_PLACES = " UNION ALL ".join(
    f"SELECT network, stage, history_s FROM {table} WHERE history_s IS NOT NULL"
    for table in ("outcomes", "abandoned")
)
_Download = TypeVar("_Download", OutcomeRow, AbandonedRow)


class ScoredChoice(NamedTuple):
    """A logged state, and what came of the download that followed it."""

    session_id: str
    number: int
    features: bytes
    rung: int
    qoe: float
    history_s: float
    stream: str  # a StreamDescription as JSON


class ModelChoice(NamedTuple):
    model_id: str
    rung: int
    features: bytes
    scores: bytes


def read_outcomes(
    store: Path, network: str, from_s: float, to_s: float
) -> list[tuple[OutcomeRow, StreamDescription]]:
    """The finished downloads in this span of a network's history, oldest first."""
    with open_for_reading(store) as connection:
        return _in_history(connection, OutcomeRow, network, from_s, to_s)


def read_downloads(
    store: Path, network: str, from_s: float, to_s: float
) -> list[tuple[OutcomeRow | AbandonedRow, StreamDescription]]:
    """The same, with those that were given up."""
    with open_for_reading(store) as connection:
        finished = _in_history(connection, OutcomeRow, network, from_s, to_s)
        given_up = _in_history(connection, AbandonedRow, network, from_s, to_s)
    return sorted([*finished, *given_up], key=lambda download: download[0].history_s or 0)


def _in_history(
    connection: sqlite3.Connection, kind: type[_Download], network: str, from_s: float, to_s: float
) -> list[tuple[_Download, StreamDescription]]:
    rows = connection.execute(
        f"SELECT d.*, stream FROM {TABLES[kind]} d JOIN sessions USING (session_id) "
        "WHERE network = ? AND history_s > ? AND history_s <= ? ORDER BY history_s",
        (network, from_s, to_s),
    ).fetchall()
    streams = {text: StreamDescription.model_validate_json(text) for text in {r[-1] for r in rows}}
    return [(kind._make(row[:-1]), streams[row[-1]]) for row in rows]


def read_queue_kb(store: Path, network: str) -> float | None:
    """None until a rescue has shown it."""
    with open_for_reading(store) as connection:
        query = "SELECT queue_kb FROM queue_depths WHERE network = ? ORDER BY rowid DESC"
        row = connection.execute(query, [network]).fetchone()
    return row[0] if row else None


def read_played_streams(store: Path, sessions: int = 500) -> list[tuple[StreamDescription, int]]:
    """The streams of the latest sessions, each with its measured downloads, oldest first."""
    with open_for_reading(store) as connection:
        rows = connection.execute(
            "SELECT stream, count(*) FROM (SELECT rowid AS place, session_id, stream FROM sessions "
            "ORDER BY rowid DESC LIMIT ?) JOIN outcomes USING (session_id) "
            "WHERE history_s IS NOT NULL GROUP BY stream ORDER BY min(place)",
            [sessions],
        )
        return [(StreamDescription.model_validate_json(text), count) for text, count in rows]


def read_scored_choices(
    store: Path, network: str, from_s: float, to_s: float, input_version: int = 1
) -> list[ScoredChoice]:
    """Only states of this input version."""
    with open_for_reading(store) as connection:
        rows = connection.execute(
            "SELECT session_id, number, features, outcomes.rung, qoe, history_s, stream "
            "FROM outcomes JOIN decisions USING (session_id, number) "
            "JOIN sessions USING (session_id) "
            "WHERE outcomes.network = ? AND history_s > ? AND history_s <= ? "
            "AND features IS NOT NULL AND qoe IS NOT NULL AND input_version = ? ORDER BY history_s",
            (network, from_s, to_s, input_version),
        )
        return list(map(ScoredChoice._make, rows))


def read_model_choices(store: Path) -> Iterator[ModelChoice]:
    with reading_store(store) as connection:
        query = "SELECT model_id, rung, features, scores FROM decisions WHERE scores IS NOT NULL"
        yield from map(ModelChoice._make, connection.execute(query))


def read_model(store: Path, model_id: str) -> ModelRow | None:
    with reading_store(store) as connection:
        row = connection.execute("SELECT * FROM models WHERE model_id = ?", [model_id]).fetchone()
    return ModelRow(*row) if row else None


def read_device_id(store: Path) -> str:
    with reading_store(store) as connection:
        return connection.execute("SELECT device_id FROM device").fetchone()[0]


def read_history_spans(store: Path) -> list[tuple[str, float, float]]:
    """Each network, with the history time of its oldest and its newest download."""
    with reading_store(store) as connection:
        return connection.execute(
            f"SELECT network, min(history_s), max(history_s) FROM ({HISTORY_PLACES}) "
            "GROUP BY network"
        ).fetchall()


def read_latest_events(store: Path, count: int) -> list[EventRow]:
    """Newest first. Empty if the store cannot be read, which `status` reports."""
    try:
        with open_for_reading(store) as connection:
            rows = connection.execute("SELECT * FROM events ORDER BY rowid DESC LIMIT ?", [count])
            return list(map(EventRow._make, rows))
    except sqlite3.Error:
        return []
