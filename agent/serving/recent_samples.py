"""The last few minutes of link samples, merged by time from every source."""

import json
import math
import threading
from array import array
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import compress
from operator import le, mul
from typing import NamedTuple

from agent.sleep import SleepWatch
from modem_bridge.link_in_use import LinkInUse
from modem_bridge.sample import COUNTER_FIELD, GRANT_FIELDS, LinkSample, Network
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
# DIAG's periods are this brief and of uneven length. Each stands at its middle, so that one at a
# download's edge counts for the side that holds most of it.
_BRIEF_S = 0.05
# A radio sample weighs as its period, up to this. Longer ones weigh alike, as in the simulator.
_FULL_WEIGHT_S = 0.1
_SHOWN_S = 0.5  # one brief period alone says little


class _Found(NamedTuple):
    starts_s: Sequence[float]
    ends_s: Sequence[float]
    values: Sequence[float]
    weights_s: Sequence[float]

    def mean(self) -> float:
        """NaN if there are no samples."""
        return sum(map(mul, self.weights_s, self.values)) / (sum(self.weights_s) or math.nan)

    def merged(self) -> tuple[Sequence[float], Sequence[float]]:
        """Ends and values, with runs of brief periods averaged to a full weight."""
        if min(self.weights_s, default=_FULL_WEIGHT_S) >= _FULL_WEIGHT_S:
            return self.ends_s, self.values
        ends_s, values, total, total_s = [], [], 0.0, 0.0
        for place, weight_s in enumerate(self.weights_s, 1):
            total, total_s = total + weight_s * self.values[place - 1], total_s + weight_s
            if total_s >= _FULL_WEIGHT_S - EDGE_TOLERANCE_S or place == len(self.values):
                ends_s.append(self.ends_s[place - 1])
                values.append(total / total_s)
                total = total_s = 0.0
        return ends_s, values


class _Series:
    """One field's samples, in order of their ends."""

    def __init__(self) -> None:
        self.source = ""  # of the newest
        self._starts_in_order = True  # false once two sources' periods have overlapped
        self._columns = [array("d") for _ in _Found._fields]
        self.starts_s, self.ends_s, self.values, self.weights_s = self._columns

    def add(self, start_s: float, end_s: float, value: float, weight_s: float) -> None:
        place = bisect_right(self.ends_s, end_s)
        for column, entry in zip(self._columns, (start_s, end_s, value, weight_s), strict=True):
            column.insert(place, entry)
        around_s = self.starts_s[max(place - 1, 0) : place + 2].tolist()
        self._starts_in_order &= around_s == sorted(around_s)
        if self.ends_s[0] < end_s - 1.1 * KEEP_S or len(self.ends_s) > _MAX_SAMPLES_PER_FIELD:
            expired = max(bisect_left(self.ends_s, end_s - KEEP_S), len(self.ends_s) // 20)
            for column in self._columns:
                del column[:expired]
            self._starts_in_order = all(map(le, self.starts_s, self.starts_s[1:]))

    def inside(self, from_s: float, to_s: float) -> _Found:
        """The samples whose whole period lies inside."""
        from_s -= EDGE_TOLERANCE_S
        starts_s, ends_s = self.starts_s, self.ends_s
        first = bisect_left(starts_s if self._starts_in_order else ends_s, from_s)
        span = slice(first, bisect_right(ends_s, to_s + EDGE_TOLERANCE_S, first))
        found = _Found(starts_s[span], ends_s[span], self.values[span], self.weights_s[span])
        if self._starts_in_order:
            return found
        whole = [start_s >= from_s for start_s in found.starts_s]
        return _Found(*[list(compress(column, whole)) for column in found])

    def mean(self, from_s: float, to_s: float) -> float:
        """Of `inside`. A decision asks for some twenty of these, so it copies little."""
        if not self._starts_in_order:
            return self.inside(from_s, to_s).mean()
        first = bisect_left(self.starts_s, from_s - EDGE_TOLERANCE_S)
        last = bisect_right(self.ends_s, to_s + EDGE_TOLERANCE_S, first)
        weights_s = self.weights_s[first:last]
        return sum(map(mul, weights_s, self.values[first:last])) / (sum(weights_s) or math.nan)

    def latest(self) -> float:
        if not 0 < self.weights_s[-1] <= _BRIEF_S:
            return self.values[-1]
        return round(self.inside(self.ends_s[-1] - _SHOWN_S, self.ends_s[-1]).mean(), 6)


class LoggedSamples(NamedTuple):
    """The samples during a download. Making text of them can wait for the store's thread."""

    from_s: float
    by_field: dict[str, _Found]

    def pairs(self, most: int = _MAX_LOGGED_PER_FIELD) -> dict[str, list[tuple[float, float]]]:
        """Per field, at most this many of (seconds after `from_s` at which it ended, value)."""
        return {
            name: list(map(tuple, pairs)) for name, pairs in json.loads(self.as_json(most)).items()
        }

    def as_json(self, most: int = _MAX_LOGGED_PER_FIELD) -> str:
        """The same, to three decimals. Formatting is several times as fast as round and dumps."""
        from_s, fields = self.from_s, []
        for name, found in self.by_field.items():
            ends_s, values = found.merged() if name in GRANT_FIELDS else found[1:3]
            if step := math.ceil(len(values) / most):
                pairs = [
                    f"[{end_s - from_s:.3f},{value:.3f}]"
                    for end_s, value in zip(ends_s[::step], values[::step], strict=True)
                ]
                fields.append(f'"{name}":[{",".join(pairs)}]')
        return "{" + ",".join(fields) + "}"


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
                if self._sleep.has_slept():  # the clock stood still, so old samples would seem new
                    self._series.clear()
                before = self.network
                if not self._in_use.admits(sample):
                    continue
                if before not in ("unknown", self.network):
                    self._series.clear()
                if sample.rat and self._rats.setdefault(sample.source, sample.rat) != sample.rat:
                    self._forget_radio(sample)
                for name, value in sample.known_values().items():
                    self._add_value(name, value, sample)

    def _add_value(self, name: str, value: float, sample: LinkSample) -> None:
        start_s, end_s, weight_s = sample.time_s - sample.period_s, sample.time_s, _FULL_WEIGHT_S
        if name == COUNTER_FIELD:
            weight_s = sample.period_s
        elif name in GRANT_FIELDS and sample.period_s:
            weight_s = min(sample.period_s, _FULL_WEIGHT_S)
            if sample.period_s <= _BRIEF_S:
                start_s = end_s = (start_s + end_s) / 2
        self._series[name].add(start_s, end_s, value, weight_s)
        self._series[name].source = sample.source
        self.newest_s = max(self.newest_s, sample.time_s)

    def _forget_radio(self, sample: LinkSample) -> None:
        """Levels of two technologies cannot be compared.

        Grants over a period stay: two legs can take turns within one download.
        """
        self._rats[sample.source] = sample.rat or ""
        kept = GRANT_FIELDS if sample.period_s else ("mac_rate_mbps", "prb")
        for name in self._series.keys() - {COUNTER_FIELD, *kept}:
            if self._series[name].source == sample.source:
                del self._series[name]

    def receive_rate_mbps(self, windows: Windows) -> list[float] | None:
        with self._lock:
            if not (series := self._series.get(COUNTER_FIELD)):
                return None
            return [series.mean(float(from_s), float(to_s)) for from_s, to_s in windows]

    def radio(self, windows: Windows) -> list[list[float]] | None:
        with self._lock:
            fields = list(map(self._series.get, RADIO_FIELDS))
            if not any(fields):
                return None
            spans_s = [(float(from_s), float(to_s)) for from_s, to_s in windows]
            means = {
                (from_s, to_s): [each.mean(from_s, to_s) if each else math.nan for each in fields]
                for from_s, to_s in set(spans_s)  # equal windows are averaged once
            }
        return [means[span_s] for span_s in spans_s]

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
                name: series.latest()
                for name, series in self._series.items()
                if now_s - series.ends_s[-1] <= FRESH_S
            }
