"""The store's rows, with their fields in the order of their table's columns."""

from typing import NamedTuple

from agent.store.schema import SCHEMA as SCHEMA
from agent.store.schema import SCHEMA_VERSION as SCHEMA_VERSION

OPEN = "open"  # a session's ending until it is known
# Values of `ignored` for a report that is no new segment.
DUPLICATE, INIT_SEGMENT = "duplicate", "init segment"
BY_DAEMON, BY_PLAYER = "daemon", "player"  # on whose rule a download was given up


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
    playback_rate: float | None = None  # the advice to a live player
    input_version: int = 1  # of `features`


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
    duration_s: float | None = None  # of the video in it; None: the stream's segment_s
    playback_rate: float | None = None  # the viewer's speed; None: 1


class AbandonedRow(NamedTuple):
    """A download that was given up. It measures the link as an outcome does, and is no segment."""

    session_id: str
    number: int
    time_s: float
    rung: int
    bitrate_kbps: float
    size_bytes: int  # received; 0 in an outage
    download_s: float
    first_byte_s: float  # the usual one, if the player saw none
    given_up_by: str
    ignored: str | None
    network: str
    stage: int | None
    history_s: float | None
    pause_s: float | None
    link_samples: str

    @property
    def encoder_wait_s(self) -> None:
        return None


class QueueDepthRow(NamedTuple):
    network: str
    time_s: float
    queue_kb: float


class EventRow(NamedTuple):
    time_s: float
    kind: str
    network: str | None
    stage: int | None
    detail: str


Row = (
    ModelRow
    | SessionRow
    | EndingRow
    | DecisionRow
    | OutcomeRow
    | AbandonedRow
    | QueueDepthRow
    | EventRow
)
TABLES: dict[type[Row], str] = {
    ModelRow: "models",
    SessionRow: "sessions",
    EndingRow: "endings",
    DecisionRow: "decisions",
    OutcomeRow: "outcomes",
    AbandonedRow: "abandoned",
    QueueDepthRow: "queue_depths",
    EventRow: "events",
}
