"""The store's rows. docs/storage.md describes the tables; a change needs a new SCHEMA_VERSION."""

from typing import NamedTuple

SCHEMA_VERSION = 1
OPEN = "open"  # a session's ending until it is known
# Values of `ignored` for a report that is no new segment.
DUPLICATE, INIT_SEGMENT = "duplicate", "init segment"

SCHEMA = """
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


class ModelRow(NamedTuple):
    model_id: str
    time_s: float  # about when it last served
    shape: str  # a NetworkShape as JSON
    graph: bytes


class SessionRow(NamedTuple):
    session_id: str
    time_s: float
    stream: str  # a StreamDescription as JSON
    playback_id: str
    trial: str
    arm: str
    player: str
    stall_weight: float


class EndingRow(NamedTuple):
    session_id: str
    time_s: float
    ending: str  # OPEN until it is known
    startup_s: float | None
    watched_s: float | None
    stall_s: float
    missed_decisions: int


class DecisionRow(NamedTuple):
    session_id: str
    number: int
    time_s: float
    network: str
    stage: int
    policy: str
    model_id: str | None  # or the rule's name
    rung: int | None  # None if the player chose
    bitrate_kbps: float | None
    buffer_s: float
    link_fields: str
    features: bytes | None
    scores: bytes | None
    latency_s: float
    fell_back: bool = False
    shadow_policy: str | None = None
    shadow_rung: int | None = None
    live_latency_s: float | None = None
    target_buffer_s: float | None = None
    playback_rate: float | None = None


class OutcomeRow(NamedTuple):
    session_id: str
    number: int  # of the decision that it followed
    time_s: float
    rung: int
    bitrate_kbps: float
    size_bytes: int
    download_s: float
    first_byte_s: float | None
    stall_s: float
    qoe: float | None
    ignored: str | None  # why it does not measure the link
    network: str
    # These three are set only for downloads that belong to the tuner's history.
    stage: int | None
    history_s: float | None
    pause_s: float | None
    sizes_known: bool
    link_samples: str
    encoder_wait_s: float | None = None


class EventRow(NamedTuple):
    time_s: float
    kind: str
    network: str | None
    stage: int | None
    detail: str


Row = ModelRow | SessionRow | EndingRow | DecisionRow | OutcomeRow | EventRow
TABLES: dict[type[Row], str] = {
    ModelRow: "models",
    SessionRow: "sessions",
    EndingRow: "endings",
    DecisionRow: "decisions",
    OutcomeRow: "outcomes",
    EventRow: "events",
}
