"""What happened in serving, written down for the store, the dashboard and the metrics."""

import hashlib
import json
import logging
import math
import time
from bisect import bisect_left
from collections import Counter, deque
from typing import NamedTuple

from agent.protocol import linkwise_pb2 as pb
from agent.serving.decision import POLICY_NAMES, Decision
from agent.serving.recent_samples import LoggedSamples
from agent.serving.session import Outcome, Session
from agent.store import MODEL_REFRESH_S, Store
from agent.store.feature_blob import pack_features
from agent.store.records import (
    OPEN,
    DecisionRow,
    EndingRow,
    EventRow,
    ModelRow,
    OutcomeRow,
    SessionRow,
)
from offline_models.live.state import LiveState
from offline_models.policies.onnx_policy import OnnxPolicy

_log = logging.getLogger(__name__)
LATENCY_BOUNDS_S = (0.0005, 0.001, 0.002, 0.005, 0.02, 0.1, math.inf)
_RECENT_DECISIONS = 600
_COMPACT = json.JSONEncoder(separators=(",", ":"))


class RecentDecision(NamedTuple):
    time_s: float  # on the daemon's clock
    session_id: str
    policy: str
    reason: str
    bitrate_kbps: float  # chosen, or else the one that the player last fetched
    buffer_s: float
    throughput_mbps: float | None
    stall_s: float


class Journal:
    def __init__(self, store: Store) -> None:
        self.recent: deque[RecentDecision] = deque(maxlen=_RECENT_DECISIONS)
        self.decisions: Counter[tuple[str, str]] = Counter()  # by arm and policy
        self.stall_s: dict[str, float] = {}  # by arm
        self.latency_counts, self.latency_sum_s = [0] * len(LATENCY_BOUNDS_S), 0.0
        self.fallbacks = 0
        self._store = store
        self._model_kept_at_s: dict[str, float] = {}
        self._last_failure = ""
        self._open_sessions: dict[str, SessionRow] = {}
        self._stores_set_aside = 0

    def opened(self, session: Session, request: pb.OpenSessionRequest, trial: str) -> None:
        # Keyed, in case a careless player puts an address in it.
        keyed = f"{self._store.device_id}\0{request.playback_id or session.session_id}"
        row = SessionRow(
            session.session_id,
            time.time(),
            session.description.model_dump_json(),
            f"p-{hashlib.sha256(keyed.encode()).hexdigest()[:16]}",
            trial,
            session.arm.name,
            request.player,
            session.stream.stall_weight,
        )
        self._open_sessions[session.session_id] = row
        self._store.add(row)

    def ended(self, session: Session, ending: str) -> None:
        self._open_sessions.pop(session.session_id, None)
        self._add_totals(session, ending)

    def _add_totals(self, session: Session, ending: str) -> None:
        viewing = session.viewing
        self._store.add(
            EndingRow(
                session.session_id,
                time.time(),
                ending,
                viewing.startup_s if viewing.HasField("startup_s") else None,
                viewing.watched_s if viewing.HasField("watched_s") else None,
                session.stall_s,
                viewing.missed_decisions,
            )
        )

    def downloaded(
        self,
        session: Session,
        download: pb.Download,
        outcome: Outcome,
        network: str,
        place_in_history: tuple[int | None, float | None, float | None],
        link_samples: LoggedSamples,
    ) -> None:
        self.stall_s[session.arm.name] = self.stall_s.get(session.arm.name, 0) + outcome.stall_s
        row = OutcomeRow(
            session.session_id,
            session.decisions,
            time.time(),
            outcome.rung,
            session.description.bitrates_kbps[outcome.rung],
            download.size_bytes,
            download.download_s,
            download.first_byte_s if download.HasField("first_byte_s") else None,
            outcome.stall_s,
            outcome.qoe,
            outcome.ignored,
            network,
            *place_in_history,
            session.sizes_known,
            "",
            download.encoder_wait_s or None if session.description.live else None,
        )
        self._store.add(lambda: row._replace(link_samples=_COMPACT.encode(link_samples.pairs())))

    def decided(
        self,
        session: Session,
        decision: Decision,
        shadow: Decision | None,
        reply: pb.DecideResponse,
        outcome: Outcome | None,
        network: str,
        latency_s: float,
    ) -> None:
        policy, state = POLICY_NAMES[decision.policy], session.state
        self.decisions[session.arm.name, policy] += 1
        self.latency_counts[bisect_left(LATENCY_BOUNDS_S, latency_s)] += 1
        self.latency_sum_s += latency_s
        buffer_s = float(state.buffer_s[0])
        measured = outcome and not outcome.ignored
        self.recent.append(
            RecentDecision(
                session.last_used_s,
                session.session_id,
                policy,
                reply.reason,
                reply.bitrate_kbps or session.description.bitrates_kbps[state.last_rung[0]],
                buffer_s,
                float(state.throughput_history_mbps[0, -1]) if measured else None,
                outcome.stall_s if outcome else 0.0,
            )
        )
        if self._stores_set_aside != self._store.times_set_aside:
            self._introduce_again()
        if session.stall_s or session.viewing.ByteSize():  # so that a crash loses none of them
            self._add_totals(session, OPEN)
        if decision.model:
            self._keep(decision.model)
        self._store.add(
            DecisionRow(
                session.session_id,
                session.decisions,
                time.time(),
                network,
                reply.stage,
                policy,
                decision.model_id,
                decision.rung,
                reply.bitrate_kbps or None,
                buffer_s,
                ",".join(reply.link_fields),
                pack_features(decision.features) if decision.features else None,
                None if decision.scores is None else decision.scores.astype("<f4").tobytes(),
                latency_s,
                decision.fell_back,
                shadow.model_id if shadow else None,
                shadow.rung if shadow else None,
                float(state.latency_s[0]) if isinstance(state, LiveState) else None,
                reply.target_buffer_s or None,
                reply.playback_rate or None,
            )
        )

    def policy_failed(self, network: str, policy: str, error: Exception) -> None:
        self.fallbacks += 1
        cause = f"the {policy} policy failed: {error}"
        if cause != self._last_failure:
            _log.warning("%s; the next policy down serves", cause)
        self._last_failure = cause
        self._store.add(EventRow(time.time(), "fallback", network, None, cause))

    def _introduce_again(self) -> None:
        """A new store knows neither the open sessions nor the models."""
        self._stores_set_aside = self._store.times_set_aside
        self._model_kept_at_s.clear()
        for row in list(self._open_sessions.values()):
            self._store.add(row)

    def _keep(self, model: OnnxPolicy) -> None:
        """Tuning deletes old columns, so the store holds every model that its decisions name."""
        now_s = time.time()
        if abs(now_s - self._model_kept_at_s.get(model.model_id, 0)) > MODEL_REFRESH_S:
            self._model_kept_at_s[model.model_id] = now_s
            shape = model.shape.model_dump_json()
            self._store.add(ModelRow(model.model_id, now_s, shape, model.graph))
