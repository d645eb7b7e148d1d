"""The store as one flat row per decision: what exports hold, and what reports are made from."""

import base64
import json
from collections.abc import Collection, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from agent.store.reading import reading_store
from agent.store.records import BY_DAEMON

EXPORT_VERSION = 2
FlatRow = dict[str, Any]


def _of_abandoned(value: str) -> str:
    """Over the downloads that were given up after the row's decision."""
    return (
        f"(SELECT {value} FROM abandoned a "
        "WHERE a.session_id = s.session_id AND a.number = coalesce(d.number, 0))"
    )


_ABANDONED_AS_JSON = (
    "nullif(json_group_array(json_object('rung', a.rung, 'bitrate_kbps', a.bitrate_kbps, "
    "'size_bytes', a.size_bytes, 'download_s', a.download_s, 'first_byte_s', a.first_byte_s, "
    "'given_up_by', a.given_up_by, 'ignored', a.ignored, 'link_samples', json(a.link_samples))), "
    "'[]')"
)
# Each column's type, and where it is in the store. docs/storage.md says what they mean.
COLUMNS: dict[str, tuple[type, str]] = {
    "format_version": (int, str(EXPORT_VERSION)),
    "device_id": (str, "(SELECT device_id FROM device)"),
    "trial": (str, "s.trial"),
    "arm": (str, "s.arm"),
    "player": (str, "s.player"),
    "playback_id": (str, "s.playback_id"),
    "session_id": (str, "s.session_id"),
    "number": (int, "coalesce(d.number, 0)"),
    "time_s": (float, "coalesce(d.time_s, s.time_s)"),
    "network": (str, "d.network"),
    "stage": (int, "d.stage"),
    "policy": (str, "d.policy"),
    "model_id": (str, "d.model_id"),
    "fell_back": (int, "d.fell_back"),
    "latency_s": (float, "d.latency_s"),
    "buffer_s": (float, "d.buffer_s"),
    "chosen_rung": (int, "d.rung"),
    "chosen_kbps": (float, "d.bitrate_kbps"),
    "live_latency_s": (float, "d.live_latency_s"),
    "target_buffer_s": (float, "d.target_buffer_s"),
    "playback_rate": (float, "d.playback_rate"),
    "shadow_policy": (str, "d.shadow_policy"),
    "shadow_rung": (int, "d.shadow_rung"),
    "fetched_rung": (int, "o.rung"),
    "fetched_kbps": (float, "o.bitrate_kbps"),
    "size_bytes": (int, "o.size_bytes"),
    "download_s": (float, "o.download_s"),
    "first_byte_s": (float, "o.first_byte_s"),
    "encoder_wait_s": (float, "o.encoder_wait_s"),
    "stall_s": (float, "o.stall_s"),
    "qoe": (float, "o.qoe"),
    "ignored": (str, "o.ignored"),
    "segment_s": (float, "json_extract(s.stream, '$.segment_s')"),
    "stall_weight": (float, "s.stall_weight"),
    "session_startup_s": (float, "e.startup_s"),
    "session_watched_s": (float, "e.watched_s"),
    "session_stall_s": (float, "e.stall_s"),
    "session_missed_decisions": (int, "e.missed_decisions"),
    "session_ending": (str, "e.ending"),
    "stream": (str, "s.stream"),
    "link_fields": (str, "d.link_fields"),
    "link_samples": (str, "o.link_samples"),
    "probabilities": (str, "d.scores"),
    "state": (str, "d.features"),
}
# They come last, so that a program that reads columns by position goes on working.
ADDED_IN_VERSION_2: dict[str, tuple[type, str]] = {
    "state_version": (int, "CASE WHEN d.features IS NOT NULL THEN d.input_version END"),
    "duration_s": (float, "o.duration_s"),
    "viewer_playback_rate": (float, "o.playback_rate"),
    "abandoned": (int, _of_abandoned("count(*)")),
    "rescues": (int, _of_abandoned(f"count(*) FILTER (WHERE given_up_by = '{BY_DAEMON}')")),
    "wasted_bytes": (int, _of_abandoned("coalesce(sum(a.size_bytes), 0)")),
    "abandoned_downloads": (str, _of_abandoned(_ABANDONED_AS_JSON)),
}
COLUMNS |= ADDED_IN_VERSION_2
# Row 0 holds a download that came before any decision, or stands for a session that had none.
_OPENINGS = (
    # No row has that id. With `ON 0`, SQLite would scan every decision for each session.
    "sessions s LEFT JOIN decisions d ON d.rowid = -1 "
    "LEFT JOIN outcomes o ON o.session_id = s.session_id AND o.number = 0 "
    "LEFT JOIN endings e ON e.session_id = s.session_id WHERE o.number = 0 "
    "OR EXISTS (SELECT 1 FROM abandoned WHERE session_id = s.session_id AND number = 0) "
    "OR NOT EXISTS (SELECT 1 FROM decisions WHERE session_id = s.session_id) ORDER BY s.time_s"
)
_DECISIONS = (
    "decisions d CROSS JOIN sessions s USING (session_id) "  # CROSS keeps the decisions' order
    "LEFT JOIN outcomes o ON o.session_id = d.session_id AND o.number = d.number "
    "LEFT JOIN endings e ON e.session_id = d.session_id ORDER BY d.rowid"
)


def store_rows(path: Path, columns: Collection[str] = COLUMNS) -> Iterator[FlatRow]:
    selected = ", ".join(COLUMNS[name][1] for name in columns)
    with reading_store(path) as connection:
        connection.execute("SAVEPOINT export")  # one snapshot for both queries
        queries = (f"SELECT {selected} FROM {rows}" for rows in (_OPENINGS, _DECISIONS))
        for values in chain.from_iterable(map(connection.execute, queries)):
            row = dict(zip(columns, values, strict=True))
            if row.get("probabilities"):
                row["probabilities"] = _probabilities(row["probabilities"], row["state"])
            if row.get("state"):
                row["state"] = base64.b64encode(row["state"]).decode()
            yield row


def _probabilities(scores_blob: bytes, state_blob: bytes) -> str:
    scores = np.frombuffer(scores_blob, "<f4").astype(float)
    allowed = np.frombuffer(state_blob, "<f4")[-len(scores) :] > 0
    weights = np.exp(np.where(allowed, scores - scores[allowed].max(), -np.inf))
    return json.dumps((weights / weights.sum()).round(6).tolist(), separators=(",", ":"))
