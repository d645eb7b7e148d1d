"""TCP between the server and each player: slow start, policers and the bottleneck's queue."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from modem_bridge.traces.trace import Floats
from offline_models.playback.arithmetic import Series
from offline_models.playback.link_summary import Windows
from offline_models.playback.stream import MBIT_PER_KB, Bools, Ints, Stream
from offline_models.simulation.links import Links

PAYLOAD_SHARE = 0.95
_FIRST_WINDOW_MBIT = 14.6 * MBIT_PER_KB  # ten packets (RFC 6928)
_COOLS_AFTER_S = 0.2  # beyond a round trip: Linux restarts slow start after a timeout's silence
_UNPOLICED_MBPS = 1e12


@dataclass
class Flows:
    """One transfer for each player, and the link data that it causes. Times are [player, k]."""

    links: Links
    begin_s: Floats  # [player]: from then it runs at the link's full rate
    policer: Floats | None  # [player, (rate in Mbit/s, tokens in Mbit at begin_s)]

    def take(self, players: Ints) -> "Flows":
        policer = None if self.policer is None else self.policer[players]
        return Flows(self.links.take(players), self.begin_s[players], policer)

    def carried_mbit(self, time_s: Floats) -> Floats:
        begin_s = self.begin_s[:, None]
        times_s = np.hstack([begin_s, np.maximum(time_s, begin_s)])
        totals_mbit = self.links.carried_mbit(times_s)
        carried_mbit = totals_mbit[:, 1:] - totals_mbit[:, :1]
        if self.policer is None:
            return carried_mbit
        rate_mbps, tokens_mbit = self.policer.T[..., None]
        return np.minimum(carried_mbit, tokens_mbit + rate_mbps * (times_s[:, 1:] - begin_s))

    def finish_s(self, carried_mbit: Floats) -> Floats:
        """[player]: when it has carried that much."""
        finish_s = self.links.finish_s(self.begin_s[:, None], carried_mbit[:, None])[:, 0]
        if self.policer is None:
            return finish_s
        rate_mbps, tokens_mbit = self.policer.T
        return np.maximum(finish_s, self.begin_s + (carried_mbit - tokens_mbit) / rate_mbps)

    def receive_rate_mbps(self, windows: Windows) -> Series | None:
        return self.links.receive_rate_mbps(windows, self.carried_mbit)

    def radio(self, windows: Windows) -> Sequence[Series] | None:
        return self.links.radio(windows)


@dataclass
class Fetch:
    """Each player's latest request for the current segment. Instants are on the trace's clock."""

    flows: Flows
    rung: Ints
    size_mbit: Floats
    first_byte_s: Floats  # after the request
    first_byte_at_s: Floats
    end_s: Floats  # if it is kept
    is_warm: Bools  # the sender's window was already open
    # Totals over the requests that were given up.
    abandoned: Floats
    abandoned_s: Floats
    wasted_mbit: Floats


class Connections:
    """A first byte's usual delay stands for the round trip."""

    def __init__(self, streams: Sequence[Stream], round_trip_s: Floats) -> None:
        transports = [stream.transport for stream in streams]
        self._round_trip_s = round_trip_s
        self._queue_mbit = np.array([each.queue_kb for each in transports]) * MBIT_PER_KB
        self._slow_start = np.array([each.slow_start for each in transports])
        self._bucket_mbit = np.array([each.bucket_kb for each in transports]) * MBIT_PER_KB
        self._is_warm = np.zeros(len(streams), dtype=bool)
        self._policer = None
        if any(each.police_mbps for each in transports):
            rates_mbps = [each.police_mbps or _UNPOLICED_MBPS for each in transports]
            self._policer = np.stack([rates_mbps, self._bucket_mbit], axis=1)

    def request(self, links: Links, clock_s: Floats, rung: Ints, size_mbit: Floats) -> Fetch:
        flows = Flows(links, clock_s.copy(), self._policer)
        if (is_slow := self._slow_start & ~self._is_warm).any():
            flows.begin_s += is_slow * _slow_start_s(links, clock_s, size_mbit, self._round_trip_s)
        end_s = flows.finish_s(size_mbit / PAYLOAD_SHARE)
        timing = self._round_trip_s.copy(), clock_s.copy(), end_s
        return Fetch(
            flows, rung.copy(), size_mbit, *timing, self._is_warm, *np.zeros((3, len(rung)))
        )

    def replace(
        self, fetch: Fetch, players: Ints, at_s: Floats, rung: Ints, size_mbit: Floats
    ) -> None:
        """These players close their connections at `at_s`, and ask again on new ones."""
        old, round_trip_s = fetch.flows.take(players), self._round_trip_s[players]
        received_mbit = old.carried_mbit(at_s[:, None])[:, 0]
        # In slow start, each byte received lets one more be in flight.
        window_mbit = np.where(fetch.is_warm[players], np.inf, received_mbit + _FIRST_WINDOW_MBIT)
        outstanding_mbit = fetch.size_mbit[players] / PAYLOAD_SHARE - received_mbit
        queued_mbit = np.minimum(
            np.minimum(self._queue_mbit[players], window_mbit), outstanding_mbit
        )
        spent_mbit = received_mbit + queued_mbit
        # The handshake's answer waits behind the queue. The request then takes a round trip.
        first_byte_at_s = np.maximum(old.finish_s(spent_mbit), at_s + round_trip_s) + round_trip_s
        begin_s = first_byte_at_s + _slow_start_s(
            old.links, first_byte_at_s, size_mbit, round_trip_s
        )

        requested_at_s = fetch.first_byte_at_s[players] - fetch.first_byte_s[players]
        fetch.abandoned[players] += 1
        fetch.abandoned_s[players] += at_s - requested_at_s
        fetch.wasted_mbit[players] += spent_mbit * PAYLOAD_SHARE
        self._spend_tokens(players, spent_mbit, begin_s - old.begin_s)
        fetch.flows.begin_s[players], fetch.is_warm[players] = begin_s, False
        fetch.rung[players], fetch.size_mbit[players] = rung, size_mbit
        fetch.first_byte_at_s[players] = first_byte_at_s
        fetch.first_byte_s[players] = first_byte_at_s - at_s
        fetch.end_s[players] = fetch.flows.take(players).finish_s(size_mbit / PAYLOAD_SHARE)

    def rest(self, fetch: Fetch, until_s: Floats) -> None:
        """From the end of a fetch to the next request."""
        self._is_warm = until_s - fetch.end_s < self._round_trip_s + _COOLS_AFTER_S
        if self._policer is not None:
            self._policer = self._policer.copy()  # the fetch's own still describes its transfer
            spent_mbit = fetch.size_mbit / PAYLOAD_SHARE
            self._spend_tokens(slice(None), spent_mbit, until_s - fetch.flows.begin_s)

    def _spend_tokens(self, players: Ints | slice, spent_mbit: Floats, over_s: Floats) -> None:
        if self._policer is not None:
            rate_mbps, tokens_mbit = self._policer[players].T
            left_mbit = tokens_mbit + rate_mbps * over_s - spent_mbit
            self._policer[players, 1] = left_mbit.clip(0, self._bucket_mbit[players])


def _slow_start_s(links: Links, at_s: Floats, size_mbit: Floats, round_trip_s: Floats) -> Floats:
    """The time lost while the window doubles up to what the path holds."""
    path_mbit = links.rate_mbps(at_s[:, None])[:, 0] * round_trip_s
    windows = np.maximum(np.minimum(path_mbit, size_mbit) / _FIRST_WINDOW_MBIT, 1)
    return round_trip_s * np.maximum(np.log2(windows) - 1 + 1 / windows, 0)
