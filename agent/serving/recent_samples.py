"""The last few minutes of link samples, merged by time from every source."""

import math
import threading
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from modem_bridge.link_in_use import LinkInUse
from modem_bridge.sample import COUNTER_FIELD, LinkSample, Network
from modem_bridge.traces.trace import Floats
from offline_models.playback.link_summary import (
    EDGE_TOLERANCE_S,
    FRESH_S,
    LINK_FIELDS,
    RADIO_FIELDS,
)

KEEP_S = 600.0
_MAX_SAMPLES_PER_FIELD = 20_000
_MAX_LOGGED_PER_FIELD = 600


class _Series:
    """One field's samples, in order of their ends."""

    def __init__(self) -> None:
        self.source = ""  # of the newest
        self.ends_s: list[float] = []
        self.samples: list[tuple[float, float, float]] = []  # start, end, value

    def add(self, start_s: float, end_s: float, value: float) -> None:
        place = bisect_right(self.ends_s, end_s)
        self.ends_s.insert(place, end_s)
        self.samples.insert(place, (start_s, end_s, value))
        if self.ends_s[0] < end_s - 1.1 * KEEP_S or len(self.ends_s) > _MAX_SAMPLES_PER_FIELD:
            expired = max(bisect_left(self.ends_s, end_s - KEEP_S), len(self.ends_s) // 20)
            del self.ends_s[:expired], self.samples[:expired]

    def inside(self, from_s: float, to_s: float) -> list[tuple[float, float, float]]:
        from_s -= EDGE_TOLERANCE_S
        ending_inside = slice(
            bisect_left(self.ends_s, from_s), bisect_right(self.ends_s, to_s + EDGE_TOLERANCE_S)
        )
        return [sample for sample in self.samples[ending_inside] if sample[0] >= from_s]


class RecentSamples:
    """A LinkLog for one player at a time. Safe to use from any thread."""

    def __init__(self) -> None:
        self._in_use = LinkInUse()
        self.newest_s = -math.inf
        self._series: defaultdict[str, _Series] = defaultdict(_Series)
        self._rats: dict[str, str] = {}  # per source, the technology that it last described
        self._lock = threading.Lock()

    @property
    def network(self) -> Network:
        return self._in_use.network

    def add(self, samples: Iterable[LinkSample]) -> None:
        for sample in samples:
            with self._lock:
                before = self.network
                if not self._in_use.admits(sample):
                    continue
                if before not in ("unknown", self.network):
                    self._series.clear()
                if sample.rat and self._rats.setdefault(sample.source, sample.rat) != sample.rat:
                    self._forget_radio(sample)
                for name, value in sample.known_values().items():
                    self._series[name].add(sample.time_s - sample.period_s, sample.time_s, value)
                    self._series[name].source = sample.source
                    self.newest_s = max(self.newest_s, sample.time_s)

    def _forget_radio(self, sample: LinkSample) -> None:
        """Levels of two technologies cannot be compared. Rates and grants are sums, and stay."""
        self._rats[sample.source] = sample.rat or ""
        for name in self._series.keys() - {COUNTER_FIELD, "mac_rate_mbps", "prb"}:
            if self._series[name].source == sample.source:
                del self._series[name]

    def receive_rate_mbps(self, from_s: Floats, to_s: Floats) -> Floats:
        rates_mbps = []
        for window in zip(from_s[0].tolist(), to_s[0].tolist(), strict=True):
            samples = self._inside(COUNTER_FIELD, *window)
            total_s = sum(end_s - start_s for start_s, end_s, _ in samples)
            total_mbit = sum((end_s - start_s) * rate for start_s, end_s, rate in samples)
            rates_mbps.append(total_mbit / total_s if total_s else math.nan)
        return np.array([rates_mbps])

    def radio(self, from_s: Floats, to_s: Floats) -> Floats | None:
        present = [
            (column, name) for column, name in enumerate(RADIO_FIELDS) if name in self._series
        ]
        if not present:
            return None
        means = np.full((*from_s.shape, len(RADIO_FIELDS)), np.nan)
        for index, window in enumerate(zip(from_s[0].tolist(), to_s[0].tolist(), strict=True)):
            for column, name in present:
                if samples := self._inside(name, *window):
                    means[0, index, column] = sum(sample[2] for sample in samples) / len(samples)
        return means

    def during(
        self, from_s: float, to_s: float, fields: Iterable[str] = LINK_FIELDS
    ) -> dict[str, list[tuple[float, float]]]:
        """Per field, (seconds after `from_s` at which it ended, value) of the samples inside."""
        logged = {}
        for name in fields:
            if samples := self._inside(name, from_s, to_s):
                thinned = samples[:: math.ceil(len(samples) / _MAX_LOGGED_PER_FIELD)]
                logged[name] = [(round(end_s - from_s, 3), round(v, 3)) for _, end_s, v in thinned]
        return logged

    def fresh_values(self, now_s: float) -> dict[str, float]:
        with self._lock:
            newest = {name: series.samples[-1] for name, series in self._series.items()}
        return {
            name: value for name, (_, end_s, value) in newest.items() if now_s - end_s <= FRESH_S
        }

    def _inside(self, name: str, from_s: float, to_s: float) -> list[tuple[float, float, float]]:
        with self._lock:
            series = self._series.get(name)
            return series.inside(from_s, to_s) if series else []
