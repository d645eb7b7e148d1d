"""Live DIAG packets cut into periods short enough to fit inside a fast download.

A modem logs in batches. Each grant is put back where it happened by its frame number, counted
from the batch's arrival, and a period ends only where the batches so far reach.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator
from operator import attrgetter
from typing import NamedTuple

from modem_bridge.parsers.diag import GrantMeter
from modem_bridge.parsers.diag_logs import (
    AIR_CLOCK_MS,
    LTE_MAC,
    LTE_PDSCH,
    SUBFRAME_S,
    Grant,
    LogPacket,
)
from modem_bridge.sample import LinkSample
from modem_bridge.sources.carriers import as_one_sample

PERIOD_S = 0.02  # a 2 MB segment takes 80 ms at 200 Mbit/s
_IDLE_PERIOD_S = 0.1
# In a Pixel XL's capture a batch that is not full is sent after 0.3 s. Until then, silence may
# only mean that the grants are still in the modem.
_HELD_S = 0.35
_MAX_GAP_S = 2.0  # a longer one is time in which the port was not read
_PROBLEM_SHOWN_S = 30.0


class _Placed(NamedTuple):
    time_s: float
    code: int
    grants: tuple[Grant, ...] | None  # None: a packet that could not be read


_TIME = attrgetter("time_s")


class GrantPeriods:
    """Periods follow each other without gaps, and every grant counts in exactly one."""

    def __init__(self) -> None:
        self._meter = GrantMeter()
        self._waiting: list[_Placed] = []
        self._ended_s = self._lost_at_s = -math.inf
        self._reads_lte_pdsch = self._was_busy = False

    @property
    def problem(self) -> str | None:
        if self._ended_s - self._lost_at_s < _PROBLEM_SHOWN_S:
            return f"{'; '.join(self._meter.problems)}; MAC rate and PRB are partial or unknown"
        return None

    def add(self, packet: LogPacket, arrived_s: float) -> None:
        if packet.code == LTE_MAC and self._reads_lte_pdsch:
            return  # the same bytes again, in batches that end elsewhere
        grants = self._meter.read(packet)
        if packet.code == LTE_PDSCH and grants is not None and not self._reads_lte_pdsch:
            self._reads_lte_pdsch = True
            self._waiting = [placed for placed in self._waiting if placed.code != LTE_MAC]
            self._meter.forget(LTE_MAC)
        if not grants:
            self._waiting.append(_Placed(arrived_s, packet.code, None if grants is None else ()))
            return
        for grant in grants:
            age_s = (grants[-1].air_ms - grant.air_ms) % AIR_CLOCK_MS / 1000
            # A larger age comes from carriers that are logged slightly out of order.
            time_s = arrived_s - age_s if age_s <= _HELD_S else arrived_s
            self._waiting.append(_Placed(time_s, packet.code, (grant,)))

    def take_ended(self, now_s: float) -> list[LinkSample]:
        self._waiting.sort(key=_TIME)
        samples: list[LinkSample] = []
        for end_s in self._ends_s(now_s):
            count = bisect_right(self._waiting, end_s, key=_TIME)
            for placed in self._waiting[:count]:
                self._meter.count(placed.code, placed.grants)
                if placed.grants is None:
                    self._lost_at_s = end_s
            del self._waiting[:count]
            period_s, self._ended_s, self._was_busy = end_s - self._ended_s, end_s, count > 0
            carriers = self._meter.close_period(end_s, period_s)
            samples += as_one_sample(carriers, "diag", end_s, period_s)
        return [sample for sample in samples if sample.known_values()]

    def _ends_s(self, now_s: float) -> Iterator[float]:
        """Each period must be closed before the next end is asked for."""
        if self._waiting and now_s - self._ended_s > _MAX_GAP_S:
            # No grant from before counts, so time begins with the first batch. If frame numbers
            # do not show how long that batch took, it is taken to be a whole period.
            self._ended_s = min(
                self._waiting[0].time_s - SUBFRAME_S, self._waiting[-1].time_s - PERIOD_S
            )
        while self._waiting:
            first_s, last_s = self._waiting[0].time_s, self._waiting[-1].time_s
            burst_s = min(first_s - SUBFRAME_S, last_s - PERIOD_S / 4)
            if burst_s - self._ended_s >= PERIOD_S:
                # Idle up to the very start of a burst, so that the burst is not diluted.
                is_far = burst_s - self._ended_s >= _IDLE_PERIOD_S + PERIOD_S
                yield self._ended_s + _IDLE_PERIOD_S if is_far else burst_s
            elif last_s - self._ended_s >= 2 * PERIOD_S:
                yield self._ended_s + PERIOD_S
            elif last_s - self._ended_s >= (PERIOD_S if self._was_busy else PERIOD_S / 4 - 1e-9):
                yield last_s  # a burst's first period may be short, as its download may be
            elif now_s - self._ended_s >= _HELD_S:
                yield self._ended_s + PERIOD_S
            else:
                return
        while _HELD_S + _IDLE_PERIOD_S <= now_s - self._ended_s <= _MAX_GAP_S:
            yield self._ended_s + _IDLE_PERIOD_S
