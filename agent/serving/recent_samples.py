"""The last few minutes of link samples, merged by time from every source."""

import math
import threading
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable
from itertools import compress
from operator import mul, sub
from typing import NamedTuple

from agent.sleep import SleepWatch
from modem_bridge.link_in_use import LinkInUse
from modem_bridge.sample import COUNTER_FIELD, LinkSample, Network
from offline_models.playback.link_summary import (
    EDGE_TOLERANCE_S,
    FRESH_S,
    LINK_FIELDS,
    RADIO_FIELDS,
    Windows,
)

KEEP_S = 600.0
_MAX_SAMPLES_PER_FIELD = 20_000
_MAX_LOGGED_PER_FIELD = 600


class _Series:
    """One field's samples, in order of their ends."""

    def __init__(self) -> None:
        self.source = ""  # of the newest
        self.starts_s: list[float] = []
        self.ends_s: list[float] = []
        self.values: list[float] = []

    def add(self, start_s: float, end_s: float, value: float) -> None:
        place = bisect_right(self.ends_s, end_s)
        self.starts_s.insert(place, start_s)
        self.ends_s.insert(place, end_s)
        self.values.insert(place, value)
        if self.ends_s[0] < end_s - 1.1 * KEEP_S or len(self.ends_s) > _MAX_SAMPLES_PER_FIELD:
            expired = max(bisect_left(self.ends_s, end_s - KEEP_S), len(self.ends_s) // 20)
            del self.starts_s[:expired], self.ends_s[:expired], self.values[:expired]

    def inside(self, from_s: float, to_s: float) -> tuple[list[float], list[float], list[float]]:
        """The starts, ends and values of the samples whose whole period lies inside."""
        from_s -= EDGE_TOLERANCE_S
        first = bisect_left(self.ends_s, from_s)
        last = bisect_right(self.ends_s, to_s + EDGE_TOLERANCE_S, first)
        if first < last and self.starts_s[first] < from_s:
            first += 1
        found = self.starts_s[first:last], self.ends_s[first:last], self.values[first:last]
        if first < last and min(found[0]) < from_s:  # where sources' periods overlap
            whole = [start_s >= from_s for start_s in found[0]]
            for column in found:
                column[:] = compress(column, whole)
        return found


class LoggedSamples(NamedTuple):
    """The samples during a download. Making text of them can wait for the store's thread."""

    from_s: float
    by_field: dict[str, tuple[list[float], list[float], list[float]]]

    def pairs(self, most: int = _MAX_LOGGED_PER_FIELD) -> dict[str, list[tuple[float, float]]]:
        """Per field, at most this many of (seconds after `from_s` at which it ended, value)."""
        pairs = {}
        for name, (_, ends_s, values) in self.by_field.items():
            if step := math.ceil(len(values) / most):
                pairs[name] = [
                    (round(end_s - self.from_s, 3), round(value, 3))
                    for end_s, value in zip(ends_s[::step], values[::step], strict=True)
                ]
        return pairs


class RecentSamples:
    """A LinkLog for one player at a time. Safe to use from any thread."""

    def __init__(self) -> None:
        self._in_use, self._sleep = LinkInUse(), SleepWatch()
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
                if self._sleep.has_slept():  # what came before only looks recent
                    self._series.clear()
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

    def receive_rate_mbps(self, windows: Windows) -> list[float] | None:
        with self._lock:
            if not (series := self._series.get(COUNTER_FIELD)):
                return None
            found = [series.inside(float(from_s), float(to_s)) for from_s, to_s in windows]
        rates_mbps = []
        for starts_s, ends_s, values in found:
            periods_s = list(map(sub, ends_s, starts_s))
            rates_mbps.append(sum(map(mul, periods_s, values)) / (sum(periods_s) or math.nan))
        return rates_mbps

    def radio(self, windows: Windows) -> list[list[float]] | None:
        if self._series.keys().isdisjoint(RADIO_FIELDS):
            return None
        means = {window: [math.nan] * len(RADIO_FIELDS) for window in windows}  # some are equal
        with self._lock:
            for column, name in enumerate(RADIO_FIELDS):
                if series := self._series.get(name):
                    for (from_s, to_s), own in means.items():
                        if values := series.inside(float(from_s), float(to_s))[2]:
                            own[column] = sum(values) / len(values)
        return [means[window] for window in windows]

    def during(
        self, from_s: float, to_s: float, fields: Iterable[str] = LINK_FIELDS
    ) -> LoggedSamples:
        with self._lock:
            series = self._series
            found = {name: series[name].inside(from_s, to_s) for name in fields if name in series}
        return LoggedSamples(from_s, found)

    def fresh_values(self, now_s: float) -> dict[str, float]:
        with self._lock:
            return {
                name: series.values[-1]
                for name, series in self._series.items()
                if now_s - series.ends_s[-1] <= FRESH_S
            }
