"""A decision or a verdict as the player's reply, with its reason in words."""

import math

from agent.protocol import linkwise_pb2 as pb
from agent.serving.decision import POLICY_NAMES, Decision
from agent.serving.journal_records import LoggedDownload
from agent.serving.live_session import LiveSession
from agent.serving.reports import Check, Report
from agent.serving.session import Session
from modem_bridge.traces.trace import Floats
from offline_models.playback.features import reference_rate_mbps
from offline_models.playback.link_summary import (
    FRESH_S,
    LINK_FIELDS,
    fields_in_summary,
    was_set_aside,
)
from offline_models.rescue.watch import Verdict

_WITHOUT_LINK_DATA = {
    pb.LINK_DATA_NONE: "; no link data, so from throughput alone",
    pb.LINK_DATA_STALE: "; stale link data, so from throughput alone",
    pb.LINK_DATA_SET_ASIDE: "; the link data disagrees with the player's bytes and was set aside",
}


def decide_reply(
    session: Session,
    report: Report,
    downloads: list[LoggedDownload],
    decision: Decision,
    stage: int,
    link_age_s: float,
) -> pb.DecideResponse:
    """`link_age_s` is the age of the newest link sample."""
    readable = decision.model.shape.link_fields if decision.model else ()
    link_data, fields = _link_use(session.state.link_history[0, -1], readable, link_age_s)
    reason = _explain(decision, session, link_data)
    question = report.question
    if question and question.paused:
        reason += "; paused, so chosen for when play resumes"
    if downloads and (ignored := downloads[-1].outcome.ignored):
        reason += f"; last download ignored ({ignored})"
    reply = pb.DecideResponse(
        policy=decision.policy,
        reason=reason,
        link_data=link_data,
        link_fields=fields,
        stage=stage,
        request_number=question.request_number if question else 0,
    )
    if decision.rung is not None:
        reply.rung_id = session.rung_ids[decision.rung]
        reply.bitrate_kbps = session.description.bitrates_kbps[decision.rung]
        if isinstance(session, LiveSession):
            reply.target_buffer_s, reply.playback_rate = session.steer(decision.level)
        elif session.description.rescue:
            after_s = session.watchdog.start(decision.rung, decision.rescue_rule)
            if after_s is not None:
                reply.check_after_s = after_s
    return reply


def check_reply(
    session: Session, check: Check, verdict: Verdict, link_age_s: float
) -> pb.CheckDownloadResponse:
    abandon = verdict.rung != check.rung
    link_data, fields = _link_use(verdict.link, LINK_FIELDS, link_age_s)
    outlook = "nothing is arriving"
    if verdict.keep_s < math.inf:
        outlook = f"{verdict.keep_s:.1f} s to go at {verdict.rate_mbps:.3g} Mbit/s"
    buffer = "paused" if check.paused else f"{check.buffer_s:.1f} s buffered"
    return pb.CheckDownloadResponse(
        abandon=abandon,
        rung_id=session.rung_ids[verdict.rung] if abandon else "",
        bitrate_kbps=session.description.bitrates_kbps[verdict.rung] if abandon else 0,
        reason=f"{'give it up' if abandon else 'keep it'}: {outlook}, {buffer}",
        check_after_s=verdict.check_after_s,
        link_data=link_data,
        link_fields=fields,
    )


def _link_use(
    summary: Floats, readable: tuple[str, ...], link_age_s: float
) -> tuple["pb.LinkData.ValueType", list[str]]:
    """Signal levels are still used when rates and grants are set aside, so both may be said."""
    fields = [field for field in fields_in_summary(summary) if field in readable]
    if readable and was_set_aside(summary):
        return pb.LINK_DATA_SET_ASIDE, fields
    if fields:
        return pb.LINK_DATA_USED, fields
    return (pb.LINK_DATA_STALE if FRESH_S < link_age_s < math.inf else pb.LINK_DATA_NONE), fields


def _explain(decision: Decision, session: Session, link_data: "pb.LinkData.ValueType") -> str:
    if decision.policy == pb.POLICY_KIND_PLAYER:
        return "this trial arm leaves the choice to the player"
    if decision.policy == pb.POLICY_KIND_STARTUP:
        rate_mbps, _, age_s = session.state.memory[0]
        if age_s == math.inf:
            return "start-up choice: nothing measured yet"
        return f"start-up choice: about {rate_mbps:.3g} Mbit/s, as measured {age_s:.0f} s ago"
    state, speed = session.state, session.playback_rate
    name = POLICY_NAMES[decision.policy] if decision.model else decision.model_id
    reason = (
        f"{name} policy: {reference_rate_mbps(state):.3g} Mbit/s measured, "
        f"{state.buffer_s.item() * speed:.1f} s buffered"
    )
    if isinstance(session, LiveSession):
        return f"{reason}, {session.state.latency_s.item():.1f} s behind the live edge"
    if speed != 1:
        reason += f", at {speed:g} times the speed"
    return reason + _WITHOUT_LINK_DATA.get(link_data, "")
