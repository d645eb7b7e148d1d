"""A session's side of rescue: its checks, put to the shared rule, and the advice that it got."""

import math
from collections.abc import Collection

import numpy as np

from agent.serving.recent_samples import RecentSamples
from agent.serving.reports import MBIT_PER_BYTE, Check
from offline_models.playback.state import PlayerState
from offline_models.playback.stream import Bools
from offline_models.rescue import watch
from offline_models.rescue.rule import DEFAULT_RULE, RescueRule


def rung_mask(state: PlayerState, rungs: Collection[int]) -> Bools:
    return np.array([[rung in rungs for rung in range(state.allowed.shape[1])]])


class Watchdog:
    def __init__(self, state: PlayerState) -> None:
        self.followed_advice: watch.Verdict | None = None  # the latest, for the awaited segment
        self._state, self._rule = state, DEFAULT_RULE
        self._watch: watch.DownloadWatch | None = None
        self._advice: dict[int, watch.Verdict] = {}  # by the rung to give up

    def start(self, rung: int, rule: RescueRule) -> float | None:
        """After a decision. Returns when to check first, or None if there is no need."""
        self._rule, self._watch = rule, None
        return watch.first_check_s(self._state, rule, rung)

    def check(
        self, check: Check, playback_rate: float, link: RecentSamples, now_s: float
    ) -> watch.Verdict:
        self._watch = self._watch or watch.DownloadWatch(self._state, self._rule)
        report = watch.Report(
            check.rung,
            check.received_bytes * MBIT_PER_BYTE,
            check.elapsed_s,
            math.inf if check.paused else check.buffer_s / playback_rate,
            check.total_bytes and check.total_bytes * MBIT_PER_BYTE,
            check.first_byte_s,
            rung_mask(self._state, check.allowed) if check.allowed else None,
        )
        verdict = self._watch.check(report, link, now_s)
        if verdict.rung != check.rung:
            self._advice[check.rung] = verdict
        return verdict

    def claim_advice(self, rung: int) -> bool:
        """Whether a download on this rung was given up on our advice. Ask for the newest first."""
        advice = self._advice.pop(rung, None)
        self.followed_advice = self.followed_advice or advice
        return advice is not None

    def segment_arrived(self) -> None:
        self.followed_advice = None
        self._advice.clear()
