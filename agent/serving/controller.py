"""The service's core: requests in, replies out. It knows no transport and is given its clock."""

import json
import logging
import secrets
import threading
import time
from collections.abc import Callable
from importlib.metadata import version

from agent.serving import requests
from agent.serving.decision import POLICY_NAMES, Decision, decide, explain
from agent.serving.generated import linkwise_pb2 as pb
from agent.serving.recent_samples import RecentSamples
from agent.serving.session import Outcome, Session
from agent.trial.feature_blob import pack_features
from agent.trial.records import DecisionRow, EventRow, OutcomeRow, SessionRow
from agent.trial.store import Store
from agent.tuning.stages import Tuning
from agent.tuning.status import network_statuses, tuner_status
from modem_bridge.errors import InputError
from modem_bridge.sources.source import SourceReader
from offline_models.playback.link_summary import FRESH_S, fields_in_summary
from offline_models.policies.onnx_policy import OnnxPolicy

_log = logging.getLogger(__name__)
MAX_SESSIONS = 1000
SESSION_TIMEOUT_S = 1800.0
_CROWDED_TIMEOUT_S = 120.0  # when the table is full, a quiet session makes room sooner


class UnknownSessionError(LookupError):
    pass


class TooManySessionsError(RuntimeError):
    pass


class Controller:
    """Methods may be called from any thread, and raise InputError for a bad request."""

    def __init__(
        self, offline: OnnxPolicy, tuning: Tuning, store: Store, clock: Callable[[], float]
    ) -> None:
        self.link = RecentSamples()
        self.readers: list[SourceReader] = []
        self._offline, self._tuning, self._store, self._clock = offline, tuning, store, clock
        self._sessions: dict[str, Session] = {}
        self._lock = threading.Lock()
        self._started_s = self._called_at_s = clock()
        self._decisions = self._fallbacks = 0
        self._last_failure = ""

    def has_players(self) -> bool:
        return bool(self._sessions) and self._clock() - self._called_at_s < _CROWDED_TIMEOUT_S

    def open_session(self, request: pb.OpenSessionRequest) -> pb.OpenSessionResponse:
        now_s = self._called_at_s = self._clock()
        session = Session(secrets.token_hex(8), *requests.read_stream(request), now_s)
        with self._lock:
            self._expire_sessions(now_s)
            if len(self._sessions) >= MAX_SESSIONS:
                raise TooManySessionsError(f"{MAX_SESSIONS} sessions are open; close some first")
            self._sessions[session.session_id] = session
        description = session.description.model_dump_json()
        self._store.add(SessionRow(session.session_id, time.time(), description))
        return pb.OpenSessionResponse(session_id=session.session_id)

    def decide(self, request: pb.DecideRequest) -> pb.DecideResponse:
        started_s = time.perf_counter()
        session = self._find(request.session_id)
        requests.check_decide(request, session.rung_of)
        with session.lock:
            now_s, network, state = self._clock(), self.link.network, session.state
            self._called_at_s = now_s
            outcome = self._take_report(session, request, now_s, network)
            stage = self._tuning.stage(network)
            tuned = self._tuning.policy_for(network, session.description)
            decision = decide(state, tuned, self._offline, self._report_failure)
            readable = self._offline.shape.link_fields if decision.features else ()
            link_fields = [f for f in fields_in_summary(state.link_history[0, -1]) if f in readable]
            link_data = self._link_data(link_fields, now_s)
            reply = pb.DecideResponse(
                rung_id=session.rung_ids[decision.rung],
                bitrate_kbps=session.description.bitrates_kbps[decision.rung],
                policy=decision.policy,
                reason=explain(decision, state, link_data, outcome.ignored if outcome else None),
                link_data=link_data,
                link_fields=link_fields,
                stage=stage,
                request_number=request.request_number,
            )
            session.decisions += 1
            self._decisions += 1
            self._log_decision(session, decision, reply, network, time.perf_counter() - started_s)
        return reply

    def close_session(self, request: pb.CloseSessionRequest) -> pb.CloseSessionResponse:
        session = self._find(request.session_id)
        requests.check_report(request, session.rung_of)
        with self._lock:
            still_open = self._sessions.pop(session.session_id, None)
        if still_open:
            with session.lock:
                self._take_report(session, request, self._clock(), self.link.network)
        return pb.CloseSessionResponse()

    def push_link_samples(self, request: pb.PushLinkSamplesRequest) -> pb.PushLinkSamplesResponse:
        self.link.add(requests.read_link_samples(request, self._clock()))
        return pb.PushLinkSamplesResponse()

    def get_status(self, _: pb.GetStatusRequest) -> pb.GetStatusResponse:
        now_s = self._clock()
        with self._lock:
            self._expire_sessions(now_s)
        return pb.GetStatusResponse(
            version=version("linkwise"),
            uptime_s=now_s - self._started_s,
            open_sessions=len(self._sessions),
            decisions=self._decisions,
            fallbacks=self._fallbacks,
            model_id=self._offline.model_id,
            networks=network_statuses(self._tuning, self.link.network),
            tuner=tuner_status(self._tuning),
            link=self.link.fresh_values(now_s),
            store_dropped_rows=self._store.dropped_rows,
            sources=[pb.SourceStatus(name=r.name, problem=r.problem or "") for r in self.readers],
        )

    def control_tuning(self, request: pb.ControlTuningRequest) -> pb.ControlTuningResponse:
        if request.action == request.ACTION_RESET:
            self._tuning.reset()
        elif request.action in (request.ACTION_PAUSE, request.ACTION_RESUME):
            self._tuning.set_paused(request.action == request.ACTION_PAUSE)
        else:
            raise InputError("action: give ACTION_PAUSE, ACTION_RESUME or ACTION_RESET")
        return pb.ControlTuningResponse()

    def _find(self, session_id: str) -> Session:
        if session := self._sessions.get(session_id):
            return session
        raise UnknownSessionError(f"session_id: {session_id[:40]!r} is not open; call OpenSession")

    def _expire_sessions(self, now_s: float) -> None:
        crowded = len(self._sessions) >= MAX_SESSIONS
        oldest_s = now_s - (_CROWDED_TIMEOUT_S if crowded else SESSION_TIMEOUT_S)
        self._sessions = {key: s for key, s in self._sessions.items() if s.last_used_s >= oldest_s}

    def _link_data(self, link_fields: list[str], now_s: float) -> "pb.LinkData.ValueType":
        if link_fields:
            return pb.LINK_DATA_USED
        gone_quiet = FRESH_S < now_s - self.link.newest_s < float("inf")
        return pb.LINK_DATA_STALE if gone_quiet else pb.LINK_DATA_NONE

    def _take_report(
        self,
        session: Session,
        request: pb.DecideRequest | pb.CloseSessionRequest,
        now_s: float,
        network: str,
    ) -> Outcome | None:
        outcome = session.take_report(request, now_s, self.link)
        if outcome is None:
            return None
        download = request.last_download
        place: tuple[int | None, float | None, float | None] = None, None, None
        if not outcome.ignored and not session.description.live:
            place = self._tuning.count_download(network, outcome.start_s, outcome.end_s)
        samples = self.link.during(outcome.start_s, outcome.end_s)
        self._store.add(
            OutcomeRow(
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
                *place,
                session.sizes_known,
                json.dumps(samples, separators=(",", ":")),
            )
        )
        return outcome

    def _log_decision(
        self,
        session: Session,
        decision: Decision,
        reply: pb.DecideResponse,
        network: str,
        latency_s: float,
    ) -> None:
        self._store.add(
            DecisionRow(
                session.session_id,
                session.decisions,
                time.time(),
                network,
                reply.stage,
                POLICY_NAMES[decision.policy],
                decision.model_id,
                decision.rung,
                reply.bitrate_kbps,
                float(session.state.buffer_s[0]),
                ",".join(reply.link_fields),
                pack_features(decision.features) if decision.features else None,
                None if decision.scores is None else decision.scores.astype("<f4").tobytes(),
                latency_s,
            )
        )

    def _report_failure(self, kind: "pb.PolicyKind.ValueType", error: Exception) -> None:
        self._fallbacks += 1
        cause = f"the {POLICY_NAMES[kind]} policy failed: {error}"
        if cause != self._last_failure:
            _log.warning("%s; the next policy down serves", cause)
        self._last_failure = cause
        self._store.add(EventRow(time.time(), "fallback", self.link.network, None, cause))
