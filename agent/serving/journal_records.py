"""What a call hands to the journal, and the store's rows for it.

A record holds only values that no later call changes, since it is read on another thread.
"""

import copy
import time
from typing import NamedTuple

import numpy as np

from agent.protocol import linkwise_pb2 as pb
from agent.serving.decision import POLICY_NAMES, Decision
from agent.serving.outcomes import Outcome
from agent.serving.recent_samples import LoggedSamples
from agent.serving.reports import Viewing
from agent.serving.session import Session
from agent.store.feature_blob import pack_features
from agent.store.records import OPEN, AbandonedRow, DecisionRow, EndingRow, OutcomeRow
from offline_models.live.state import LiveState
from offline_models.playback.state import PlayerState

# The stage, the history's clock, and the pause before it. None if it is not in the history.
PlaceInHistory = tuple[int, float, float] | None


class LoggedDownload(NamedTuple):
    outcome: Outcome
    place: PlaceInHistory
    link_samples: LoggedSamples


class Choice(NamedTuple):
    decision: Decision
    reply: pb.DecideResponse
    latency_s: float
    buffer_s: float  # of video
    last_rung: int
    throughput_mbps: float
    live_latency_s: float | None
    state: PlayerState | None  # a copy, if the shadow or the log has still to read it


class Record(NamedTuple):
    """One Decide, or the end of a session."""

    session: Session  # only its id, description and arm may be read
    number: int  # of decisions before this call
    time_s: float  # Unix time
    clock_s: float  # on the daemon's clock
    network: str
    downloads: list[LoggedDownload]
    sizes_known: bool
    playback_rate: float
    viewing: Viewing
    stall_s: float  # in the whole session
    ending: str
    choice: Choice | None


class CheckRecord(NamedTuple):
    """A check that ended in advice to give up."""

    session_id: str
    clock_s: float
    reply: pb.CheckDownloadResponse


def choice_of(
    session: Session,
    decision: Decision,
    reply: pb.DecideResponse,
    started_s: float,
    has_shadow: bool,
) -> Choice:
    """`started_s` is the performance counter at the start of the call."""
    state = session.state
    return Choice(
        decision,
        reply,
        time.perf_counter() - started_s,
        state.buffer_s.item() * session.playback_rate,
        state.last_rung.item(),
        state.throughput_history_mbps.item(0, -1),
        state.latency_s.item() if isinstance(state, LiveState) else None,
        _frozen(state) if has_shadow or not decision.model else None,
    )


def record_of(
    session: Session,
    clock_s: float,
    network: str,
    downloads: list[LoggedDownload],
    choice: Choice | None = None,
    ending: str = OPEN,
) -> Record:
    return Record(
        session,
        session.decisions,
        time.time(),
        clock_s,
        network,
        downloads,
        session.sizes_known,
        session.playback_rate,
        session.viewing,
        session.stall_s,
        ending,
        choice,
    )


def _frozen(state: PlayerState) -> PlayerState:
    """A copy to read from. Its histories no longer share memory, so nothing can be recorded."""
    frozen = copy.copy(state)
    for name, value in vars(state).items():
        if isinstance(value, np.ndarray):
            setattr(frozen, name, value.copy())
    return frozen


def ending_row(record: Record) -> EndingRow:
    startup_s, watched_s, missed = record.viewing
    session_id, ending = record.session.session_id, record.ending
    return EndingRow(
        session_id, record.time_s, ending, startup_s, watched_s, record.stall_s, missed
    )


def download_row(record: Record, logged: LoggedDownload) -> OutcomeRow | AbandonedRow:
    outcome, description = logged.outcome, record.session.description
    download = outcome.download
    stage, history_s, pause_s = logged.place or (None, None, None)
    link_samples = logged.link_samples.as_json()
    which = record.session.session_id, record.number, record.time_s
    what = download.rung, description.bitrates_kbps[download.rung], download.size_bytes
    if outcome.given_up_by:
        first_byte_s = download.download_s - (outcome.end_s - outcome.start_s)
        return AbandonedRow(
            *which,
            *what,
            download.download_s,
            max(round(first_byte_s, 6), 0),
            outcome.given_up_by,
            outcome.ignored,
            record.network,
            stage,
            history_s,
            pause_s,
            link_samples,
        )
    return OutcomeRow(
        *which,
        *what,
        download.download_s,
        download.first_byte_s,
        outcome.stall_s,
        outcome.qoe,
        outcome.ignored,
        record.network,
        stage,
        history_s,
        pause_s,
        record.sizes_known,
        link_samples,
        download.encoder_wait_s or None if description.live else None,
        outcome.duration_s,
        record.playback_rate,
    )


def decision_row(
    record: Record, choice: Choice, shadow: Decision | None, input_version: int
) -> DecisionRow:
    decision, reply = choice.decision, choice.reply
    return DecisionRow(
        record.session.session_id,
        record.number + 1,
        record.time_s,
        record.network,
        reply.stage,
        POLICY_NAMES[decision.policy],
        decision.model_id,
        decision.rung,
        reply.bitrate_kbps or None,
        choice.buffer_s,
        ",".join(reply.link_fields),
        pack_features(decision.features) if decision.features else None,
        None if decision.scores is None else decision.scores.astype("<f4").tobytes(),
        choice.latency_s,
        decision.fell_back,
        shadow.model_id if shadow else None,
        shadow.rung if shadow else None,
        choice.live_latency_s,
        reply.target_buffer_s or None,
        reply.playback_rate or None,
        input_version,
    )
