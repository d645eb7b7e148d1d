"""The service's core: requests in, replies out. It knows no transport and is given its clock."""

import secrets
import time
from collections.abc import Callable
from functools import partial

from agent import __version__
from agent.protocol import linkwise_pb2 as pb
from agent.serving import requests
from agent.serving.decision import Decision, decide, explain
from agent.serving.journal import Journal
from agent.serving.live_session import LiveSession
from agent.serving.recent_samples import RecentSamples
from agent.serving.session import Outcome, Session
from agent.serving.session_table import SessionTable
from agent.store import Store
from agent.trial.arms import Trial
from agent.tuning.stages import Tuning
from agent.tuning.state import profile_name
from agent.tuning.status import network_statuses, tuner_status
from modem_bridge.errors import InputError
from modem_bridge.sources.source import SourceReader
from offline_models.playback.features import build_features
from offline_models.playback.link_summary import FRESH_S, fields_in_summary
from offline_models.policies.onnx_policy import OnnxPolicy

_NO_LINK_DATA = RecentSamples()


class Controller:
    """Methods may be called from any thread, and raise InputError for a bad request."""

    def __init__(
        self,
        offline: OnnxPolicy,
        trial: Trial,
        tuning: Tuning,
        store: Store,
        clock: Callable[[], float],
    ) -> None:
        self.link, self.journal, self.clock = RecentSamples(), Journal(store), clock
        self.readers: list[SourceReader] = []
        self.web_url = ""
        self._offline, self._trial, self._tuning, self._store = offline, trial, tuning, store
        self._sessions = SessionTable(lambda session: self.journal.ended(session, "abandoned"))
        self._started_s, self._push_limit = clock(), requests.PushLimit()

    def has_players(self) -> bool:
        return self._sessions.any_active(self.clock())

    def open_session(self, request: pb.OpenSessionRequest) -> pb.OpenSessionResponse:
        session_id = f"s-{secrets.token_hex(8)}"
        arm = self._trial.assign(request.playback_id or session_id)
        kind = LiveSession if request.live else Session
        session = kind(session_id, *requests.read_stream(request), arm, self.clock())
        self._sessions.add(session)
        self.journal.opened(session, request, self._trial.name)
        return pb.OpenSessionResponse(
            session_id=session_id, arm=arm.name, observe_only=arm.policy is None
        )

    def decide(self, request: pb.DecideRequest) -> pb.DecideResponse:
        started_s = time.perf_counter()
        session = self._sessions.find(request.session_id)
        requests.check_decide(request, session.rung_of)
        with session.lock:
            now_s, network, state = self.clock(), self._network_of(session), session.state
            outcome = self._take_report(session, request, now_s, network)
            stage, arm = self._tuning.stage(network), session.arm
            tuned = self._tuning.policy_for(network, session.description) if arm.tuned else None
            decision = decide(state, arm, tuned, partial(self.journal.policy_failed, network))
            readable = decision.model.shape.link_fields if decision.model else ()
            link_fields = [f for f in fields_in_summary(state.link_history[0, -1]) if f in readable]
            link_data = self._link_data(link_fields, now_s)
            reply = pb.DecideResponse(
                policy=decision.policy,
                reason=explain(decision, state, link_data, outcome.ignored if outcome else None),
                link_data=link_data,
                link_fields=link_fields,
                stage=stage,
                request_number=request.request_number,
            )
            if decision.rung is not None:
                reply.rung_id = session.rung_ids[decision.rung]
                reply.bitrate_kbps = session.description.bitrates_kbps[decision.rung]
                if isinstance(session, LiveSession):
                    reply.target_buffer_s, reply.playback_rate = session.steer(decision.level)
            if state.downloads and not decision.model:  # a rule's or a player's state is logged too
                decision = self._with_state(decision, session)
            shadow = self._shadow_decision(session)
            session.decisions += 1
            latency_s = time.perf_counter() - started_s
            self.journal.decided(session, decision, shadow, reply, outcome, network, latency_s)
        return reply

    def check_download(self, request: pb.CheckDownloadRequest) -> pb.CheckDownloadResponse:
        self._sessions.find(request.session_id)
        return pb.CheckDownloadResponse(reason="this session's downloads are not watched")

    def close_session(self, request: pb.CloseSessionRequest) -> pb.CloseSessionResponse:
        session = self._sessions.find(request.session_id)
        requests.check_report(request, session.rung_of)
        ending = requests.read_ending(request)
        if self._sessions.remove(session):
            with session.lock:
                self._take_report(session, request, self.clock(), self._network_of(session))
                self.journal.ended(session, ending)
        return pb.CloseSessionResponse()

    def push_link_samples(self, request: pb.PushLinkSamplesRequest) -> pb.PushLinkSamplesResponse:
        self._push_limit.admit(len(request.samples), self.clock())
        self.link.add(requests.read_link_samples(request, self.clock()))
        return pb.PushLinkSamplesResponse()

    def get_status(self, _: pb.GetStatusRequest) -> pb.GetStatusResponse:
        now_s = self.clock()
        self._sessions.expire(now_s)
        return pb.GetStatusResponse(
            version=__version__,
            uptime_s=now_s - self._started_s,
            open_sessions=len(self._sessions),
            decisions=sum(self.journal.latency_counts),
            fallbacks=self.journal.fallbacks,
            model_id=self._offline.model_id,
            networks=network_statuses(self._tuning, self.link.network),
            tuner=tuner_status(self._tuning),
            link=self.link.fresh_values(now_s),
            store_dropped_rows=self._store.dropped_rows,
            sources=[pb.SourceStatus(name=r.name, problem=r.problem or "") for r in self.readers],
            web_url=self.web_url,
            trial=self._trial.name,
        )

    def control_tuning(self, request: pb.ControlTuningRequest) -> pb.ControlTuningResponse:
        if request.action == request.ACTION_RESET:
            self._tuning.reset()
        elif request.action in (request.ACTION_PAUSE, request.ACTION_RESUME):
            self._tuning.set_paused(request.action == request.ACTION_PAUSE)
        else:
            raise InputError("action: give ACTION_PAUSE, ACTION_RESUME or ACTION_RESET")
        return pb.ControlTuningResponse()

    def close(self) -> None:
        for session in self._sessions.remove_all():
            self.journal.ended(session, "daemon stopped")

    def _network_of(self, session: Session) -> str:
        return profile_name(self.link.network, live=session.description.live)

    def _with_state(self, decision: Decision, session: Session) -> Decision:
        try:
            features = build_features(session.state, self._offline.shape.history_length)
        except (ArithmeticError, ValueError):  # perhaps the very reason that a rule served
            return decision
        return decision._replace(features=features)

    def _shadow_decision(self, session: Session) -> Decision | None:
        if self._trial.shadow is None:
            return None
        decision = decide(session.state, self._trial.shadow, None, lambda *_: None)
        return None if decision.fell_back else decision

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
        link = self.link if session.arm.link_data else _NO_LINK_DATA
        outcome = session.take_report(request, now_s, link)
        if outcome is None:
            return None
        place: tuple[int | None, float | None, float | None] = None, None, None
        if not outcome.ignored:
            place = self._tuning.count_download(network, outcome.start_s, outcome.end_s)
        samples = self.link.during(outcome.start_s, outcome.end_s)
        self.journal.downloaded(session, request.last_download, outcome, network, place, samples)
        return outcome
