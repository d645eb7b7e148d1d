"""Many traces laid end to end, so that one array search serves every simulated player."""

from collections.abc import Callable, Sequence

import numpy as np

from modem_bridge.sample import COUNTER_PERIOD_S
from modem_bridge.traces.trace import Floats, Trace
from offline_models.playback.arithmetic import Series, arithmetic_for
from offline_models.playback.link_summary import EDGE_TOLERANCE_S, RADIO_FIELDS, Windows
from offline_models.playback.stream import Bools, Ints
from offline_models.simulation.link_faults import LinkFaults


def _running_total(values: Floats) -> Floats:
    return np.concatenate([np.zeros((1, *values.shape[1:])), np.cumsum(values, axis=0)])


def _edges_s(windows: Windows) -> Floats:
    """[from or to, player, window]"""
    return np.array(windows, dtype=float).reshape(len(windows), 2, -1).transpose(1, 2, 0)


class TraceBank:
    """Running totals at every period edge of every trace."""

    def __init__(self, traces: Sequence[Trace]) -> None:
        self.traces = traces
        counts = np.array([len(trace.period_s) for trace in traces])
        self.last_edge = np.cumsum(counts)
        self.first_edge = self.last_edge - counts
        self.lead_in_s = np.array([trace.lead_in_s for trace in traces])
        period_s = np.concatenate([trace.period_s for trace in traces]).astype(float)
        period_s[self.first_edge] += self.lead_in_s
        self.rate_mbps = np.concatenate([trace.rate_mbps for trace in traces])
        self.edge_s = _running_total(period_s)
        self.carried_mbit = _running_total(period_s * self.rate_mbps)
        self.has_radio = np.array([any(f in trace.link for f in RADIO_FIELDS) for trace in traces])
        if self.has_radio.any():
            radio = np.full((len(period_s), len(RADIO_FIELDS)), np.nan)
            for trace, first, last in zip(traces, self.first_edge, self.last_edge, strict=True):
                for column, name in enumerate(RADIO_FIELDS):
                    radio[first:last, column] = trace.link.get(name, np.nan)
            # Sums, then counts, of the known values.
            self.radio_totals = _running_total(np.hstack([np.nan_to_num(radio), ~np.isnan(radio)]))


class Links:
    """One looping trace for each player. Times are [player, k] arrays, from the trace's start.

    `visible[player]` says which of LINK_FIELDS that player's device reports.
    """

    def __init__(
        self,
        bank: TraceBank,
        trace_index: Ints,
        visible: Bools,
        rate_scale: Floats | None = None,
        faults: LinkFaults | None = None,
    ) -> None:
        self._faults = faults
        self._bank, self._trace_index, self._visible = bank, trace_index, visible
        self._first = bank.first_edge[trace_index, None]
        self._last = bank.last_edge[trace_index, None]
        self._lead_in_s = bank.lead_in_s[trace_index, None]
        self._origin_s = bank.edge_s[self._first]
        self._origin_mbit = bank.carried_mbit[self._first]
        self._lap_s = bank.edge_s[self._last] - self._origin_s
        self._lap_mbit = bank.carried_mbit[self._last] - self._origin_mbit
        self._scale = np.ones_like(self._lap_s) if rate_scale is None else rate_scale[:, None]
        self._has_counter = visible[:, :1]
        self._radio_players = np.flatnonzero(bank.has_radio[trace_index] & visible[:, 1:].any(1))
        self._radio_visible = visible[self._radio_players, None, 1:]

    def of(self, player: int) -> "Links":
        """One player's link alone."""
        return self.take(np.array([player]))

    def take(self, players: Ints) -> "Links":
        """These players' links. One may be named more than once."""
        faults = self._faults.take(players) if self._faults else None
        own = self._trace_index[players], self._visible[players], self._scale[players, 0]
        return Links(self._bank, *own, faults)

    def rate_mbps(self, time_s: Floats) -> Floats:
        return self._bank.rate_mbps[self._locate(time_s)[2]] * self._scale

    def _locate(
        self, time_s: Floats, players: Ints | slice = slice(None)
    ) -> tuple[Floats, Floats, Ints]:
        """The lap, the time in the bank, and the period that holds it."""
        lap, in_lap_s = np.divmod(time_s + self._lead_in_s[players], self._lap_s[players])
        bank_s = self._origin_s[players] + in_lap_s
        period = np.searchsorted(self._bank.edge_s, bank_s, side="right") - 1
        return lap, bank_s, np.minimum(period, self._last[players] - 1)

    def carried_mbit(self, time_s: Floats) -> Floats:
        """What the link could have carried by `time_s`. Only differences have a meaning."""
        lap, bank_s, period = self._locate(time_s)
        bank = self._bank
        in_period_mbit = (bank_s - bank.edge_s[period]) * bank.rate_mbps[period]
        in_lap_mbit = bank.carried_mbit[period] - self._origin_mbit + in_period_mbit
        return (lap * self._lap_mbit + in_lap_mbit) * self._scale

    def finish_s(self, start_s: Floats, size_mbit: Floats) -> Floats:
        """When a transfer that starts at `start_s` has carried `size_mbit`."""
        bank = self._bank
        lap, in_lap_mbit = np.divmod(
            (self.carried_mbit(start_s) + size_mbit) / self._scale, self._lap_mbit
        )
        # Just under the whole trace's total, the search still lands in a period that carries data.
        goal_mbit = np.minimum(
            self._origin_mbit + in_lap_mbit, np.nextafter(bank.carried_mbit[self._last], 0)
        )
        period = np.searchsorted(bank.carried_mbit, goal_mbit, side="right") - 1
        in_period_s = (goal_mbit - bank.carried_mbit[period]) / bank.rate_mbps[period]
        in_lap_s = bank.edge_s[period] - self._origin_s + in_period_s
        finish_s: Floats = lap * self._lap_s + in_lap_s - self._lead_in_s
        return np.maximum(finish_s, start_s + 1e-9)

    def receive_rate_mbps(
        self, windows: Windows, carried_mbit: Callable[[Floats], Floats] | None = None
    ) -> Series | None:
        """As the byte counter would show it. By default the link is fully loaded."""
        if not self._has_counter.any():
            return None
        (from_s, to_s), faults = _edges_s(windows), self._faults
        period_s = faults.counter_period_s if faults else COUNTER_PERIOD_S
        first_s = np.ceil((from_s - EDGE_TOLERANCE_S) / period_s) * period_s
        last_s = np.floor((to_s + EDGE_TOLERANCE_S) / period_s) * period_s
        span_s = np.where(self._has_counter & (last_s > first_s), last_s - first_s, np.nan)
        carried_mbit, edges_s = carried_mbit or self.carried_mbit, np.hstack([first_s, last_s])
        read_mbit = faults.counted_mbit(carried_mbit, edges_s) if faults else carried_mbit(edges_s)
        counted_mbit = np.maximum(read_mbit[:, len(windows) :] - read_mbit[:, : len(windows)], 0)
        return arithmetic_for(len(span_s)).read_series(counted_mbit / span_s)

    def radio(self, windows: Windows) -> Sequence[Series] | None:
        players = self._radio_players
        if not len(players):
            return None
        (from_s, to_s), totals = _edges_s(windows), self._bank.radio_totals
        if self._faults:
            lag_s = to_s - self._faults.shown_s(to_s)
            from_s, to_s = from_s - lag_s, to_s - lag_s
        lap_totals = totals[self._last[players]] - totals[self._first[players]]
        # The period that holds the window's start began too early; the one at its end is not over.
        from_lap, _, before = self._locate(
            np.maximum(from_s[players], 0) - EDGE_TOLERANCE_S, players
        )
        to_lap, _, after = self._locate(to_s[players] + EDGE_TOLERANCE_S, players)
        inside = (to_lap - from_lap)[..., None] * lap_totals + totals[after] - totals[before + 1]
        sums, counts = np.split(inside, 2, axis=-1)
        means = np.full((*from_s.shape, len(RADIO_FIELDS)), np.nan)
        means[players] = sums / np.where((counts > 0.5) & self._radio_visible, counts, np.nan)
        means[..., RADIO_FIELDS.index("mac_rate_mbps")] *= self._scale
        return list(map(arithmetic_for(len(means)).read_series, means.swapaxes(0, 1)))
