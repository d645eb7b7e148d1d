"""The simulator's judge of running downloads, answered by the daemon's CheckDownload."""

import math
from collections.abc import Callable

import numpy as np

from agent.client import AbandonedDownload, Playback
from modem_bridge.traces.trace import Floats
from offline_models.playback.stream import Ints
from offline_models.rescue.progress import Progress, Segment
from offline_models.rescue.rule import RescueRule

_BYTES_PER_MBIT = 1e6 / 8


class Watchdog:
    """For one player. `advance` moves the daemon's clock and link samples to a time."""

    check_every_s = RescueRule.check_every_s

    def __init__(
        self, playback: Playback, playback_rate: float, advance: Callable[[float], None]
    ) -> None:
        self._playback, self._playback_rate, self._advance = playback, playback_rate, advance
        self.check_after_s = math.inf  # as the daemon last said
        self._given_up: list[tuple[float, AbandonedDownload]] = []

    def first_check_s(
        self, segment: Segment, size_mbit: Floats, buffer_s: Floats, wait_s: Floats
    ) -> Floats:
        return np.array([self.check_after_s])

    def choose(self, progress: Progress) -> Ints:
        advice = progress.rung.copy()
        for row, now_s in enumerate(progress.clock_s.tolist()):
            if self.check_after_s == math.inf:
                break
            self._advance(now_s)
            report = AbandonedDownload(
                rung_id=str(progress.rung[row]),
                received_bytes=round(progress.received_mbit[row] * _BYTES_PER_MBIT),
                elapsed_s=progress.elapsed_s[row],
            )
            first_byte_s = None
            if progress.first_byte_s[row] < report.elapsed_s:
                report.first_byte_s = first_byte_s = progress.first_byte_s[row]
            reply = self._playback.check(
                report.rung_id,
                received_bytes=report.received_bytes,
                elapsed_s=report.elapsed_s,
                buffer_s=progress.buffer_s[row] * self._playback_rate,
                total_bytes=round(progress.size_mbit[row] * _BYTES_PER_MBIT),
                first_byte_s=first_byte_s,
            )
            self.check_after_s = reply.check_after_s or math.inf
            if reply.abandon:
                advice[row] = int(reply.rung_id)
                self._given_up.append((now_s, report))
                break
        return advice

    def take_given_up(self, now_s: float) -> list[AbandonedDownload]:
        """Since the last call, as they are to be reported at `now_s`."""
        given_up, self._given_up = self._given_up, []
        for at_s, report in given_up:
            report.ended_ago_s = now_s - at_s
        return [report for _, report in given_up]
