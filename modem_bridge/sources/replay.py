"""A recorded trace as a source, looping at its end."""

import math
from collections.abc import Collection, Iterator

import numpy as np

from modem_bridge.sample import COUNTER_FIELD, COUNTER_PERIOD_S, GRANT_FIELDS, LinkSample, Network
from modem_bridge.traces.trace import Floats, Trace

_EDGE_TOLERANCE_S = 1e-6


class ReplaySource:
    """Releases each sample only once its period has ended.

    By default the recorded values come out as they are. A simulated player that calls `transfer`
    makes them behave as on a real device: grants and the byte counter follow its traffic.
    """

    name = "replay"
    interval_s = COUNTER_PERIOD_S

    def __init__(self, trace: Trace, fields: Collection[str], start_s: float) -> None:
        self._trace, self._start_s = trace, start_s
        self._radio = {name: values for name, values in trace.link.items() if name in fields}
        self._has_counter = COUNTER_FIELD in fields
        self._network: Network = "cellular" if trace.link else "unknown"
        self._edge_s = np.concatenate([[0], np.cumsum(trace.period_s)])
        self._carried_mbit = np.concatenate([[0], np.cumsum(trace.period_s * trace.rate_mbps)])
        self._periods_sent = self._ticks_sent = 0
        self._busy_s = (0.0, math.inf)

    def transfer(self, from_s: float, to_s: float) -> None:
        """The link is loaded between these times, and idle around them."""
        self._busy_s = from_s - self._start_s, to_s - self._start_s

    def poll(self, now_s: float) -> list[LinkSample]:
        elapsed_s = now_s - self._start_s + _EDGE_TOLERANCE_S
        return [*self._radio_samples(elapsed_s), *self._counter_samples(elapsed_s)]

    def _radio_samples(self, elapsed_s: float) -> Iterator[LinkSample]:
        while self._radio:
            lap, period = divmod(self._periods_sent, len(self._trace.period_s))
            start_s, end_s = (lap * self._edge_s[-1] + self._edge_s[period : period + 2]).tolist()
            if end_s > elapsed_s:
                return
            self._periods_sent += 1
            busy_s = min(end_s, self._busy_s[1]) - max(start_s, self._busy_s[0])
            load = max(busy_s, 0) / (end_s - start_s) if end_s > start_s else 1.0
            values = {
                name: float(column[period]) * (load if name in GRANT_FIELDS else 1)
                for name, column in self._radio.items()
                if not math.isnan(column[period])
            }
            yield self._sample(end_s, end_s - start_s, values)

    def _counter_samples(self, elapsed_s: float) -> Iterator[LinkSample]:
        if not self._has_counter:
            return
        ticks = np.arange(self._ticks_sent, int(elapsed_s / COUNTER_PERIOD_S) + 1)
        self._ticks_sent = max(self._ticks_sent, int(elapsed_s / COUNTER_PERIOD_S))
        times_s = ticks * COUNTER_PERIOD_S
        rates_mbps = np.diff(self._carried_by(times_s.clip(*self._busy_s))) / COUNTER_PERIOD_S
        for end_s, rate_mbps in zip(times_s[1:].tolist(), rates_mbps.tolist(), strict=True):
            yield self._sample(end_s, COUNTER_PERIOD_S, {COUNTER_FIELD: max(rate_mbps, 0)})

    def _carried_by(self, times_s: Floats) -> Floats:
        laps, in_lap_s = np.divmod(times_s, self._edge_s[-1])
        in_lap_mbit = np.interp(in_lap_s, self._edge_s, self._carried_mbit)
        carried_mbit: Floats = laps * self._carried_mbit[-1] + in_lap_mbit
        return carried_mbit

    def _sample(self, end_s: float, period_s: float, values: dict[str, float]) -> LinkSample:
        return LinkSample(self._start_s + end_s, period_s, self.name, self._network, None, **values)  # type: ignore[arg-type]
