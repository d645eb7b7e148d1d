"""One player's segment, watched through its reports. `simulation/abandoning.py` watches many."""

import math
from typing import NamedTuple

import numpy as np

from modem_bridge.traces.trace import Floats
from offline_models.playback.link_summary import LinkLog, summarise_link
from offline_models.playback.state import PlayerState
from offline_models.playback.stream import Bools
from offline_models.rescue.progress import (
    RATE_WINDOWS_S,
    Progress,
    Segment,
    after_rescue,
    expected_link,
    highest_unwatched_rung,
    next_segment,
    recent_rates_mbps,
)
from offline_models.rescue.rule import RescueRule

_MAX_REPORTS = 64  # far more than the longest rate window holds


class Report(NamedTuple):
    """Times are by the wall clock."""

    rung: int
    received_mbit: float
    elapsed_s: float
    buffer_s: float  # how long it will last; inf while paused
    size_mbit: float | None = None
    first_byte_s: float | None = None
    allowed: Bools | None = None  # [1, rung]; None: as at the decision


class Verdict(NamedTuple):
    rung: int  # the report's own: keep the download
    check_after_s: float | None  # None: there is no lower rung left
    rate_mbps: float  # over the last moments of the download
    outstanding_mbit: float
    link: Floats  # its summary

    @property
    def keep_s(self) -> float:
        """How long the download would still take at that rate."""
        return self.outstanding_mbit / self.rate_mbps if self.rate_mbps else math.inf


def first_check_s(state: PlayerState, rule: RescueRule, rung: int) -> float | None:
    """From the request for the chosen rung. None if it needs no watching.

    Most downloads end before it, so this costs far less than making a DownloadWatch.
    """
    if not state.streams.rescue.item() or rung <= highest_unwatched_rung(state).item():
        return None
    expected_mbps, first_byte_s = expected_link(state)
    known = state.upcoming_mbit.item(0, 0, rung), state.buffer_s.item(), first_byte_s
    return float(rule.first_check_in(state.arithmetic, expected_mbps, *known))


class DownloadWatch:
    """Make one after each decision, and leave `state` as it is until the segment has arrived."""

    def __init__(self, state: PlayerState, rule: RescueRule) -> None:
        self._state, self._rule = state, rule
        self._segment: Segment = next_segment(state)
        self._rung = -1
        self._reports: list[tuple[float, float]] = []  # elapsed and received, of this download

    def check(self, report: Report, log: LinkLog, now_s: float) -> Verdict:
        if report.allowed is not None:
            self._segment = self._segment._replace(allowed=report.allowed)
        progress = self._progress(report, log, now_s)
        rung, rate_mbps = self._rule.choose(progress).item(), progress.recent_mbps.item(0)
        outstanding_mbit = (progress.size_mbit - progress.received_mbit).item()
        after_s: float | None = self._rule.check_every_s
        if rung != report.rung:
            self._rung = -1
            self._segment, wait_s = after_rescue(progress)
            known = self._segment.sizes_mbit[:, rung], progress.buffer_s, wait_s
            after_s = self._rule.first_check_s(self._segment, *known).item()
        if rung <= self._segment.allowed.argmax():
            after_s = None
        return Verdict(rung, after_s, rate_mbps, outstanding_mbit, progress.link[0])

    def _progress(self, report: Report, log: LinkLog, now_s: float) -> Progress:
        rung, received_mbit, elapsed_s = report[:3]
        segment, reports = self._segment, self._reports
        if rung != self._rung or (reports and elapsed_s < reports[-1][0]):  # another download
            self._rung = rung
            reports.clear()
        reports.append((elapsed_s, received_mbit))
        del reports[1:-_MAX_REPORTS]
        first_byte_s = report.first_byte_s
        if first_byte_s is None:
            first_byte_s = segment.first_byte_s.item() if received_mbit else elapsed_s
        first_byte_s = min(first_byte_s, elapsed_s)

        points = [(first_byte_s, 0.0), *(each for each in reports if each[0] > first_byte_s)]
        from_s = np.maximum(elapsed_s - RATE_WINDOWS_S, first_byte_s)
        times_s, totals_mbit = np.array(points).T
        gained_mbit = received_mbit - np.interp(from_s, times_s, totals_mbit)
        reported_mbps = np.maximum(gained_mbit, 0) / np.maximum(elapsed_s - from_s, 1e-3)
        transfer_s = max(elapsed_s - first_byte_s, 1e-3)
        mean_mbps = received_mbit / transfer_s
        link = summarise_link(log, 1, now_s - transfer_s, now_s, now_s, mean_mbps)
        size_mbit = max(report.size_mbit or segment.sizes_mbit.item(0, rung), received_mbit)
        reported_for_s = elapsed_s - reports[0][0]
        values = now_s, size_mbit, received_mbit, elapsed_s, first_byte_s, report.buffer_s
        clock_s, size, received, elapsed, first_byte, buffer, reported_for, mean = np.array(
            [*values, reported_for_s, mean_mbps]
        )[:, None]
        return Progress(
            segment,
            self._state.streams.players,
            clock_s,
            np.array([rung]),
            size,
            received,
            elapsed,
            first_byte,
            buffer,
            recent_rates_mbps(reported_mbps[None], reported_for, mean, link),
            link,
        )
