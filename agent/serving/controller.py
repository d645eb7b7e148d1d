"""The service's core: requests in, replies out. It knows no transport and is given its clock."""

import secrets
import time
from collections.abc import Callable
from functools import partial

from agent import __version__
from agent.protocol import linkwise_pb2 as pb
from agent.serving import requests
from agent.serving.decision import Decision, decide
from agent.serving.journal import Journal
from agent.serving.journal_records import CheckRecord, LoggedDownload, choice_of, record_of
from agent.serving.link_memory import LinkMemory
from agent.serving.live_session import LiveSession
from agent.serving.outcomes import Outcome
from agent.serving.queue_depths import QueueDepths
from agent.serving.recent_samples import RecentSamples
from agent.serving.replies import check_reply, decide_reply
from agent.serving.reports import MBIT_PER_BYTE, Report, read_check, read_report
from agent.serving.session import Session
from agent.serving.session_table import SessionTable
from agent.store import Store
from agent.trial.arms import Trial
from agent.tuning.stages import Tuning
from agent.tuning.state import profile_name
from agent.tuning.status import network_statuses, tuner_status
from modem_bridge.errors import InputError
from modem_bridge.sources.source import SourceReader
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
        self.link, self.clock = RecentSamples(), clock
        self.journal = Journal(store, offline.shape, trial.shadow)
        self.readers: list[SourceReader] = []
        self.web_url = ""
        self._offline, self._trial, self._tuning, self._store = offline, trial, tuning, store
        self._sessions = SessionTable(lambda session: self._end(session, "abandoned"))
        self.queue_depths, self.memory = QueueDepths(store), LinkMemory()
        self._started_s, self._push_limit = clock(), requests.PushLimit()

    def has_players(self) -> bool:
        return self._sessions.any_active(self.clock())

    def open_session(self, request: pb.OpenSessionRequest) -> pb.OpenSessionResponse:
        session_id = f"s-{secrets.token_hex(8)}"
        playback_id = request.playback_id or session_id
        arm = self._trial.assign(playback_id)
        description, rung_ids = requests.read_stream(request, may_rescue=arm.rescue)
        kind = LiveSession if request.live else Session
        session = kind(session_id, description, rung_ids, arm, self.clock())
        self._sessions.add(session)
        self.journal.opened(session, playback_id, request.player, self._trial.name)
        return pb.OpenSessionResponse(
            session_id=session_id,
            arm=arm.name,
            observe_only=arm.policy is None,
            rescue=description.rescue,
        )

    def decide(self, request: pb.DecideRequest) -> pb.DecideResponse:
        started_s = time.perf_counter()
        session = self._sessions.find(request.session_id)
        report = read_report(request, session.rung_of)
        with session.lock:
            now_s, network = self.clock(), self._network_of(session)
            downloads = self._update(session, report, now_s, network)
            decision = self._choose(session, network)
            stage, link_age_s = self._tuning.stage(network), now_s - self.link.newest_s
            reply = decide_reply(session, report, downloads, decision, stage, link_age_s)
            choice = choice_of(session, decision, reply, started_s, self._trial.shadow is not None)
            self.journal.add(record_of(session, now_s, network, downloads, choice=choice))
            session.decisions += 1
        return reply

    def check_download(self, request: pb.CheckDownloadRequest) -> pb.CheckDownloadResponse:
        session = self._sessions.find(request.session_id)
        check = read_check(request, session.rung_of)
        if not session.description.rescue:
            return pb.CheckDownloadResponse(reason="this session's downloads are not watched")
        with session.lock:
            now_s = self.clock()
            verdict = session.check(check, now_s, self._link_for(session))
            reply = check_reply(session, check, verdict, now_s - self.link.newest_s)
        if reply.abandon:
            self.journal.add(CheckRecord(session.session_id, now_s, reply))
        return reply

    def close_session(self, request: pb.CloseSessionRequest) -> pb.CloseSessionResponse:
        session = self._sessions.find(request.session_id)
        report = read_report(request, session.rung_of)
        if self._sessions.remove(session):
            self._end(session, requests.read_ending(request), report)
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
            decisions=sum(self.journal.tallies().latency_counts),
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
            self._end(session, "daemon stopped")

    def _network_of(self, session: Session) -> str:
        return profile_name(self.link.network, live=session.description.live)

    def _link_for(self, session: Session) -> RecentSamples:
        return self.link if session.arm.link_data else _NO_LINK_DATA

    def _update(
        self, session: Session, report: Report, now_s: float, network: str
    ) -> list[LoggedDownload]:
        """The tuner's count cannot wait for the journal: the choice and the reply use it."""
        session.state.queue_mbit[0] = known_mbit = self.queue_depths.mbit(network)
        outcomes = session.update(report, now_s, self._link_for(session))
        if (learnt_mbit := session.state.queue_mbit.item()) != known_mbit:
            self.queue_depths.keep(network, learnt_mbit)
        if not session.description.live:  # its downloads are paced by an encoder
            self._share_memory(session, outcomes, now_s, network)
        downloads = []
        for outcome in outcomes:
            span_s = outcome.start_s, outcome.end_s
            place = None if outcome.ignored else self._tuning.count_download(network, *span_s)
            downloads.append(LoggedDownload(outcome, place, self.link.during(*span_s)))
        return downloads

    def _share_memory(
        self, session: Session, outcomes: list[Outcome], now_s: float, network: str
    ) -> None:
        """A playback begins with what earlier ones measured, and adds its own for the next."""
        signal = self._link_for(session).fresh_values(now_s)
        if not session.decisions and (recalled := self.memory.recall(network, now_s, signal)):
            session.state.remember(*recalled)
        for download, ignored, start_s, end_s, *_ in outcomes:
            if not ignored:
                size_mbit = download.size_bytes * MBIT_PER_BYTE
                self.memory.note(network, end_s, size_mbit, end_s - start_s, signal)

    def _choose(self, session: Session, network: str) -> Decision:
        arm = session.arm
        tuned = self._tuning.policy_for(network, session.description) if arm.tuned else None
        return decide(session.state, arm, tuned, partial(self.journal.policy_failed, network))

    def _end(self, session: Session, ending: str, report: Report | None = None) -> None:
        with session.lock:
            now_s, network = self.clock(), self._network_of(session)
            downloads = self._update(session, report, now_s, network) if report else []
            self.journal.add(record_of(session, now_s, network, downloads, ending=ending))
