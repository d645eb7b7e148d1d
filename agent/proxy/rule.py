"""What chooses while the daemon does not: a throughput rule, and a watchdog on each download."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import harmonic_mean

from agent.proxy.fetch import Progress

FIRST_CHECK_S, NEXT_CHECK_S = 1.0, 0.5
_RECENT_DOWNLOADS = 5
_SAFE_SHARE = 0.85  # of the measured rate
_BUFFER_SHARE = 0.6  # that one download may use up


@dataclass(frozen=True)
class Situation:
    """What is known when a rung is chosen."""

    allowed: Sequence[int]  # rising
    buffer_s: float
    duration_s: float
    playback_rate: float = 1.0
    paused: bool = False


class Rule:
    def __init__(self, bitrates_kbps: Sequence[float]) -> None:
        self._bitrates_kbps = bitrates_kbps
        self._rates_kbps: deque[float] = deque(maxlen=_RECENT_DOWNLOADS)

    @property
    def rate_kbps(self) -> float | None:
        """It falls at once and rises slowly."""
        rates = self._rates_kbps
        return min(harmonic_mean(rates), rates[-1]) if rates else None

    def note(self, progress: Progress) -> None:
        self._rates_kbps.append(_rate_kbps(progress))

    def choose(self, now: Situation) -> int:
        buffer_share = _BUFFER_SHARE * now.buffer_s / now.duration_s
        share = min(_SAFE_SHARE, max(buffer_share, _SAFE_SHARE / 2))
        return self._highest_within(now.allowed, (self.rate_kbps or 0) * share / now.playback_rate)

    def rescue(self, rung: int, progress: Progress, now: Situation) -> int:
        """A lower rung if this download would stall the viewer and that one would end sooner."""
        lower = [one for one in now.allowed if one < rung]
        if not lower or now.paused:
            return rung
        total_kbit = self._bitrates_kbps[rung] * now.duration_s
        if progress.total_bytes:
            total_kbit = progress.total_bytes * 8 / 1000
        left_kbit = total_kbit - progress.received_bytes * 8 / 1000
        in_time_kbit = _rate_kbps(progress) * now.buffer_s / now.playback_rate
        if left_kbit <= in_time_kbit:
            return rung
        better = self._highest_within(lower, _BUFFER_SHARE * in_time_kbit / now.duration_s)
        sooner = self._bitrates_kbps[better] * now.duration_s < _SAFE_SHARE * left_kbit
        return better if sooner else rung

    def _highest_within(self, rungs: Sequence[int], limit_kbps: float) -> int:
        return max(
            (one for one in rungs if self._bitrates_kbps[one] <= limit_kbps), default=rungs[0]
        )


def _rate_kbps(progress: Progress) -> float:
    return max(progress.received_bytes, 1) * 8 / 1000 / max(progress.elapsed_s, 1e-3)
