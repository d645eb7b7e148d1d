"""Live samples gathered into rows of a second, to be shown or saved as a recording."""

import queue
import time
from collections import defaultdict
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from statistics import fmean

from modem_bridge.link_in_use import LinkInUse
from modem_bridge.sample import COUNTER_FIELD, LinkSample
from modem_bridge.sources.source import Source, SourceReader
from modem_bridge.traces.idle import BACKGROUND_MBPS
from modem_bridge.traces.recording import format_row

ROW_S = 1.0
_STEP_S = 0.09  # just under the byte counter's period
_LOADED_SHARE = 0.8  # of a row's readings that must show traffic
_WAIT_FOR_LATE_S = 0.5


@dataclass(frozen=True)
class Row:
    end_s: float  # Unix time
    values: dict[str, float]
    throughput_mbps: float | None  # the byte counter's, or else the MAC rate
    loaded: bool  # traffic flowed throughout. Whether it filled the link cannot be seen from here.
    partial: bool = False  # its MAC rate and PRB lack a carrier

    def as_csv(self) -> str:
        return format_row(self.end_s, ROW_S, self.throughput_mbps, self.loaded, self.values)


def summarise(samples: Iterable[LinkSample], end_s: float) -> Row:
    readings: defaultdict[str, list[tuple[float, float]]] = defaultdict(list)
    partial = False
    for sample in samples:
        partial |= sample.partial
        for name, value in sample.known_values().items():
            readings[name].append((value, sample.period_s or ROW_S))
    values = {name: fmean(*zip(*pairs, strict=True)) for name, pairs in readings.items()}
    # A rate that lacks a carrier would pass for a slow link.
    rate_field = COUNTER_FIELD if COUNTER_FIELD in values or partial else "mac_rate_mbps"
    flowing = [rate_mbps > BACKGROUND_MBPS for rate_mbps in _step_rates(readings[rate_field])]
    loaded = bool(flowing) and fmean(flowing) >= _LOADED_SHARE
    return Row(end_s, values, values.get(rate_field), loaded, partial)


def _step_rates(readings: Iterable[tuple[float, float]]) -> Iterator[float]:
    """Rates over _STEP_S or more. Even a loaded link leaves shorter gaps between grants."""
    step_mbit = step_s = 0.0
    for rate_mbps, period_s in readings:
        step_mbit, step_s = step_mbit + rate_mbps * period_s, step_s + period_s
        if step_s >= _STEP_S:
            yield step_mbit / step_s
            step_mbit = step_s = 0.0


def follow(sources: Sequence[Source], seconds: float) -> Generator[Row, None, None]:
    """A sample goes into the first row that ends after it, so no row holds its own future."""
    arrived: queue.SimpleQueue[Iterable[LinkSample]] = queue.SimpleQueue()
    waiting: list[LinkSample] = []
    in_use = LinkInUse()
    started_s, started_unix_s = time.monotonic(), time.time()
    with ExitStack() as stack:
        for source in sources:
            stack.callback(SourceReader(source, arrived.put, time.monotonic).close)
        elapsed_s = 0.0
        while elapsed_s < seconds:
            elapsed_s += ROW_S
            end_s = started_s + elapsed_s
            time.sleep(max(end_s + _WAIT_FOR_LATE_S - time.monotonic(), 0))
            while not arrived.empty():
                waiting += filter(in_use.admits, arrived.get())
            # Asked again, since the counter may have named the link after a sample came.
            due = (s for s in waiting if s.time_s <= end_s and in_use.includes(s))
            yield summarise(due, started_unix_s + elapsed_s)
            waiting = [sample for sample in waiting if sample.time_s > end_s]
