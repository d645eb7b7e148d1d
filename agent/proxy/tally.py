"""The running totals of a playback, for its summary."""

from collections import Counter
from dataclasses import dataclass, field


@dataclass
class Tally:
    """Segments count when the player takes them, so what was fetched ahead in vain does not."""

    segments: int = 0
    switches: int = 0
    abandoned: int = 0
    wasted_bytes: int = 0
    lost: int = 0
    rung: int | None = None
    decisions: Counter[str] = field(default_factory=Counter)  # by policy
    _kbit: float = 0.0
    _duration_s: float = 0.0

    def add_segment(self, rung: int, bitrate_kbps: float, duration_s: float) -> None:
        self.segments += 1
        self.switches += self.rung not in (None, rung)
        self.rung = rung
        self._kbit += bitrate_kbps * duration_s
        self._duration_s += duration_s

    @property
    def bitrate_mbps(self) -> float:
        return self._kbit / 1000 / self._duration_s if self._duration_s else 0.0
