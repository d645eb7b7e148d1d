"""Counts since the daemon started, and its last few minutes: for status, metrics and dashboard."""

import math
from bisect import bisect_left
from collections import Counter, defaultdict, deque
from typing import NamedTuple

from agent.serving.decision import POLICY_NAMES
from agent.serving.journal_records import CheckRecord, Choice, Record

LATENCY_BOUNDS_S = (0.0005, 0.001, 0.002, 0.005, 0.02, 0.1, math.inf)
_RECENT = 600


class RecentDecision(NamedTuple):
    time_s: float  # on the daemon's clock
    session_id: str
    policy: str
    reason: str
    bitrate_kbps: float  # chosen, or else the one that the player last fetched
    buffer_s: float
    throughput_mbps: float | None
    stall_s: float


class RecentRescue(NamedTuple):
    time_s: float
    session_id: str
    reason: str
    bitrate_kbps: float  # of the rung that was advised


class Tallies:
    """One thread writes it. Others may read a copy of any part."""

    def __init__(self) -> None:
        self.recent: deque[RecentDecision] = deque(maxlen=_RECENT)
        self.recent_rescues: deque[RecentRescue] = deque(maxlen=_RECENT)
        self.decisions: Counter[tuple[str, str]] = Counter()  # by arm and policy
        self.abandoned: Counter[tuple[str, str]] = Counter()  # by arm and who gave it up
        # The next three are by arm.
        self.stall_s: defaultdict[str, float] = defaultdict(float)
        self.segment_bytes: Counter[str] = Counter()
        self.wasted_bytes: Counter[str] = Counter()
        self.latency_counts, self.latency_sum_s = [0] * len(LATENCY_BOUNDS_S), 0.0

    def add(self, record: Record) -> None:
        arm, stall_s, is_measured = record.session.arm.name, 0.0, False
        for outcome, _, _ in record.downloads:
            is_measured |= not outcome.ignored
            if outcome.given_up_by:
                self.abandoned[arm, outcome.given_up_by] += 1
                self.wasted_bytes[arm] += outcome.download.size_bytes
            elif outcome.duration_s:
                self.segment_bytes[arm] += outcome.download.size_bytes
                self.stall_s[arm] += (stall_s := outcome.stall_s)
        if record.choice:
            self._add_choice(record, record.choice, stall_s, is_measured)

    def add_rescue(self, record: CheckRecord) -> None:
        session_id, clock_s, reply = record
        self.recent_rescues.append(
            RecentRescue(clock_s, session_id, reply.reason, reply.bitrate_kbps)
        )

    def _add_choice(
        self, record: Record, choice: Choice, stall_s: float, is_measured: bool
    ) -> None:
        session, policy = record.session, POLICY_NAMES[choice.decision.policy]
        self.decisions[session.arm.name, policy] += 1
        self.latency_counts[bisect_left(LATENCY_BOUNDS_S, choice.latency_s)] += 1
        self.latency_sum_s += choice.latency_s
        self.recent.append(
            RecentDecision(
                record.clock_s,
                session.session_id,
                policy,
                choice.reply.reason,
                choice.reply.bitrate_kbps or session.description.bitrates_kbps[choice.last_rung],
                choice.buffer_s,
                choice.throughput_mbps if is_measured else None,
                stall_s,
            )
        )
