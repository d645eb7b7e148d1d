"""What is known at a check on a running download. Every array has one row for each check."""

from typing import NamedTuple, Protocol

import numpy as np

from modem_bridge.traces.trace import Floats
from offline_models.playback.arithmetic import Number
from offline_models.playback.features import reference_rate_mbps
from offline_models.playback.link_summary import RADIO_DURING, RADIO_LATEST, TAIL_RATIOS, TAILS_S
from offline_models.playback.state import TYPICAL_FIRST_BYTE_S, PlayerState
from offline_models.playback.stream import Bools, Ints

RATE_WINDOWS_S = np.array(TAILS_S)


class Segment(NamedTuple):
    """The segment being fetched, as the player knew it at the request."""

    sizes_mbit: Floats  # [row, rung]
    worth: Floats  # [row, rung]: its QoE if it comes in time
    allowed: Bools  # [row, rung]
    length_s: Floats
    stall_weight: Floats
    qoe_unit: Floats
    expected_mbps: Floats
    first_byte_s: Floats  # the usual delay before a first byte
    queue_mbit: Floats

    def take(self, rows: Ints) -> "Segment":
        return Segment._make(part[rows] for part in self)


class Progress(NamedTuple):
    segment: Segment
    player: Ints  # one player's rows are in time order
    clock_s: Floats  # on the link samples' clock
    rung: Ints
    size_mbit: Floats
    received_mbit: Floats
    elapsed_s: Floats  # since this download's request
    first_byte_s: Floats  # as elapsed_s, if none has come yet
    buffer_s: Floats
    recent_mbps: Floats  # [row, RATE_WINDOWS_S]
    link: Floats  # from summarise_link, over the download so far

    @property
    def mean_mbps(self) -> Floats:
        return self.received_mbit / np.maximum(self.elapsed_s - self.first_byte_s, 1e-3)


class Judge(Protocol):
    @property
    def check_every_s(self) -> float: ...

    def first_check_s(
        self, segment: Segment, size_mbit: Floats, buffer_s: Floats, wait_s: Floats
    ) -> Floats:
        """From the request. `wait_s` is how long the first byte should take."""

    def choose(self, progress: Progress) -> Ints:
        """The download's own rung to keep it, or a lower allowed one."""


def expected_link(state: PlayerState) -> tuple[Number, Number]:
    """The rate, and the time to the first byte, that the next download should meet."""
    ops, streams = state.arithmetic, state.streams
    if state.downloads:
        first_bytes_s = ops.read_series(state.recent(state.first_byte_history_s))
        return reference_rate_mbps(state), sum(first_bytes_s) / len(first_bytes_s)
    remembered_mbps, _, age_s = ops.read_series(state.memory)
    startup_mbps = ops.pick(ops.read_series(streams.bitrate_mbps), ops.read(streams.startup_rung))
    expected_mbps = ops.where(age_s < np.inf, remembered_mbps, startup_mbps)
    return expected_mbps, 0 * expected_mbps + TYPICAL_FIRST_BYTE_S


def next_segment(state: PlayerState) -> Segment:
    """One row for each player."""
    streams, length_s = state.streams, state.upcoming_s[:, 0]
    expected_mbps, first_byte_s = (np.array(each, ndmin=1) for each in expected_link(state))
    change = abs(state.utility - state.last_utility[:, None]) * bool(state.downloads)
    return Segment(
        state.upcoming_mbit[:, 0],
        state.utility * (length_s / streams.segment_s)[:, None]
        - streams.switch_weight[:, None] * change,
        state.allowed,
        length_s,
        streams.stall_weight,
        streams.qoe_unit,
        expected_mbps,
        first_byte_s,
        state.queue_mbit.copy(),
    )


def is_watched(state: PlayerState, rung: Ints) -> Bools:
    """Whether there is a lower rung to go to."""
    return state.streams.rescue & (rung > highest_unwatched_rung(state))


def highest_unwatched_rung(state: PlayerState) -> Ints:
    """The lowest allowed one. The standard first segment is left to run too."""
    lowest = state.allowed.argmax(axis=1)
    return lowest if state.downloads else np.maximum(lowest, state.streams.startup_rung)


def recent_rates_mbps(
    reported_mbps: Floats, reported_for_s: Floats, mean_mbps: Floats, link: Floats
) -> Floats:
    """The rate in each of RATE_WINDOWS_S.

    The player's own reports give it once they span the window, which takes `reported_for_s` since
    the first check. Until then the byte counter does, or else the MAC rate.
    """
    mac_ratio = link[:, RADIO_LATEST.start] / np.maximum(link[:, RADIO_DURING.start], 1e-9)
    ratios = link[:, TAIL_RATIOS]
    linked_mbps = mean_mbps[:, None] * np.where(np.isnan(ratios), mac_ratio[:, None], ratios)
    is_spanned = reported_for_s[:, None] > RATE_WINDOWS_S - 0.1
    return np.where(is_spanned | np.isnan(linked_mbps), reported_mbps, linked_mbps)


def queued_mbit(progress: Progress) -> Floats:
    """What a new request would have to wait behind."""
    return np.minimum(progress.segment.queue_mbit, progress.size_mbit - progress.received_mbit)


def after_rescue(progress: Progress) -> tuple[Segment, Floats]:
    """The segment as the replacing download will meet it, and the wait for its first byte."""
    segment, rate_mbps = progress.segment, progress.recent_mbps[:, 0]
    # The floor bounds the wait after an outage, when the rate is zero.
    rate_mbps = np.maximum(rate_mbps, 0.1 * segment.expected_mbps)
    wait_s = 2 * segment.first_byte_s + queued_mbit(progress) / rate_mbps
    return segment._replace(expected_mbps=rate_mbps), wait_s
