"""The state builder: a PlayerState as network inputs.

Every input is a ratio or a time, so scaling link and ladder together changes nothing. Radio
values enter as changes, never as levels, which differ from site to site. A change to any
input's meaning needs a new FEATURES_VERSION, because stored models depend on it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from modem_bridge.traces.trace import Floats
from offline_models.playback.arithmetic import Arithmetic, Number, Series, arithmetic_for
from offline_models.playback.link_summary import (
    LINK_FIELDS,
    RADIO_DURING,
    RADIO_FIELDS,
    RADIO_LATEST,
    TAIL_RATIOS,
    keep_fields,
)
from offline_models.playback.state import PlayerState
from offline_models.playback.stream import LOOKAHEAD_SEGMENTS, Bools

Inputs = NDArray[np.float32]

FEATURES_VERSION = 1
ROWS = ("rate", "download_time", "buffer", "bitrate", "short_tail", "long_tail", *RADIO_FIELDS)
SCALAR_COUNT = 26
RUNG_FEATURE_COUNT = 16
IS_LAST_RUNG = 0  # the place of that flag among a rung's features

INPUT_LIMIT = 6.0  # no input leaves this range, whatever a player reports
_LOWEST, _HIGHEST = np.float32(-INPUT_LIMIT), np.float32(INPUT_LIMIT)
_FAR_SEGMENTS = 1000.0  # stands for an unknown length


class Features(NamedTuple):
    rows: Inputs  # [player, ROWS, history], oldest first
    scalars: Inputs  # [player, SCALAR_COUNT]
    rungs: Inputs  # [player, rung, RUNG_FEATURE_COUNT]
    allowed: Bools  # [player, rung]


def reference_rate_mbps(state: PlayerState) -> Number:
    """The rate that all other rates are measured against: a harmonic mean of the last few."""
    rates_mbps = state.arithmetic.read(state.recent(state.rate_history_mbps))
    return len(rates_mbps) / sum([1 / rate for rate in rates_mbps])


def build_features(
    state: PlayerState, history_length: int, link_fields: tuple[str, ...] = LINK_FIELDS
) -> Features:
    """Needs at least one recorded download."""
    players = len(state.buffer_s)
    ops = arithmetic_for(players, single_precision=True)
    link = state.recent(state.link_history, history_length)
    if link_fields != LINK_FIELDS:
        link = keep_fields(link, link_fields)
    now = _estimate(ops, state, link)
    history = _history(ops, state, now, link)
    history[np.isnan(history)] = 0  # as are entries from before the first download
    rows = np.zeros((players, len(ROWS), history_length), dtype=np.float32)
    rows[:, :, -history.shape[1] :] = history.swapaxes(1, 2)
    scalars = np.empty((players, SCALAR_COUNT), dtype=np.float32)
    ops.write(scalars, _scalars(ops, state, now))
    rungs = _rungs(ops, state, now)
    for part in (rows, scalars, rungs):
        np.minimum(np.maximum(part, _LOWEST, out=part), _HIGHEST, out=part)
    return Features(rows, scalars, rungs, state.allowed)


class _Now(NamedTuple):
    reference_mbps: Number
    fresh_mbps: Number  # at the end of the last download
    first_byte_s: Number
    segments_left: Number
    buffer_s: Number
    segment_s: Number
    link: Series  # the last download's summary
    rates_mbps: Series  # of the last eight downloads


def _estimate(ops: Arithmetic, state: PlayerState, link: Floats) -> _Now:
    read = ops.read
    rates_mbps, latest = read(state.recent(state.rate_history_mbps, 8)), read(link[:, -1])
    first_bytes_s = read(state.recent(state.first_byte_history_s))
    tail_ratio = latest[TAIL_RATIOS.start]
    return _Now(
        reference_rate_mbps(state),
        rates_mbps[-1] * ops.where(tail_ratio >= 0, tail_ratio + 0.02, 1),
        sum(first_bytes_s) / len(first_bytes_s),
        ops.minimum(ops.maximum(read(state.segments_left), 1), _FAR_SEGMENTS),
        read(state.buffer_s),
        read(state.streams.segment_s),
        latest,
        rates_mbps,
    )


def _history(ops: Arithmetic, state: PlayerState, now: _Now, link: Floats) -> Inputs:
    """[player, download, ROWS]. Radio values are scaled so that a typical change is near one."""
    log, reference_mbps, segment_s = ops.log, now.reference_mbps, now.segment_s
    padded_buffer_s = now.buffer_s + 4
    mac_now, prb_now, mcs_now, sinr_now, rsrp_now, cqi_now = now.link[RADIO_LATEST]

    def describe(download: Series, summary: Series) -> tuple[Number, ...]:
        _, rate_mbps, download_s, _, buffer_s, bitrate_mbps = download
        short_tail, long_tail, mac, prb, mcs, sinr, rsrp, cqi = summary
        return (
            log(rate_mbps / reference_mbps) * 2,
            log(1 + download_s / segment_s),
            log((buffer_s + 4) / padded_buffer_s) * 2,
            log(bitrate_mbps / reference_mbps),
            log((short_tail + 0.05) / 1.05) * 2,
            log((long_tail + 0.05) / 1.05) * 2,
            log(mac_now / (mac + 1e-9) + 0.05),
            log(prb_now / (prb + 1e-9) + 0.05),
            (mcs_now - mcs) / 5,
            (sinr_now - sinr) / 5,
            (rsrp_now - rsrp) / 5,
            (cqi_now - cqi) / 3,
        )

    downloads = ops.read(state.history[:, -link.shape[1] :])
    return ops.table(ops.each(describe, downloads, ops.read(link[..., : RADIO_DURING.stop])))


def _scalars(ops: Arithmetic, state: PlayerState, now: _Now) -> tuple[Number, ...]:
    streams, read, log, minimum = state.streams, ops.read, ops.log, ops.minimum
    reference_mbps, fresh_mbps, first_byte_s, segments_left, buffer_s, segment_s, link, _ = now
    target_s, left_s = read(streams.buffer_target_s), segments_left * segment_s
    bitrates_mbps, utilities = read(streams.bitrate_mbps), read(state.utility)
    log_reference, log_rates = log(reference_mbps), ops.each(log, now.rates_mbps)
    mean_log_rate = sum(log_rates) / len(log_rates)
    variance = sum([(value - mean_log_rate) ** 2 for value in log_rates]) / len(log_rates)
    sustainable = sum([bitrate <= reference_mbps for bitrate in bitrates_mbps[1:]], 0 * buffer_s)
    known = [value == value for value in link[RADIO_LATEST]]  # NaN is unequal to itself
    return (
        log((buffer_s + 1) / 12),
        minimum(buffer_s / 20, 4) - 1,
        buffer_s / target_s * 2 - 1,
        log(1 + ops.maximum(target_s - buffer_s, 0) / segment_s) - 1,
        log(segment_s / 4),
        log(target_s / 30),
        minimum(left_s / 100, 2.5) - 1,
        2 / segments_left,
        minimum(buffer_s / left_s, 1.5) * 2,
        log_reference - log(bitrates_mbps[-1]) + 0.5,
        log_reference - log(bitrates_mbps[0]) - 1.5,
        (log(fresh_mbps) - log_reference) * 2,
        first_byte_s / segment_s * 5,
        log(1 + read(state.idle_s)),
        (read(state.slow_log_rate) - log_reference) * 2,
        read(state.slow_log_rate_change) ** 0.5 * 4 - 1.5,
        read(state.worst_log_rate) - log_reference,
        (variance**0.5 + 1e-6) ** 0.5 * 4 - 1.5,
        0 * buffer_s + min(state.downloads, 16) / 8 - 1,
        minimum(read(streams.switch_weight), 4) - 1,
        log(read(streams.bounded_stall_weight) / read(streams.utility_span)),
        (ops.pick(utilities, sustainable) - utilities[0]) / read(streams.qoe_unit),
        link[TAIL_RATIOS.start] >= 0,
        known[0] | known[1] | known[2],
        known[3] | known[4] | known[5],
        log(read(streams.rung_count) / 6),
    )


def _rungs(ops: Arithmetic, state: PlayerState, now: _Now) -> Inputs:
    streams, read, log, tanh = state.streams, ops.read, ops.log, ops.tanh
    reference_mbps, fresh_mbps, first_byte_s, segments_left, buffer_s, segment_s, _, _ = now
    last_rung, last_utility = read(state.last_rung), read(state.last_utility)
    last_mbps = ops.pick(read(streams.bitrate_mbps), last_rung)
    gain_scale, stall_weight = 3 / read(streams.qoe_unit), read(streams.bounded_stall_weight)
    switch_scale = gain_scale * ops.minimum(read(streams.switch_weight), 4)
    soon, in_hand_s = (
        ops.minimum(segments_left, 6),
        buffer_s + (segments_left - 1) * segment_s + 0.5,
    )
    utilities = read(state.utility)

    def describe(fixed: Series, sizes_mbit: Series, utility: Number, below: Number) -> Series:
        rung, bitrate_mbps, log_gap_below, log_gap_above = fixed
        expected_s = first_byte_s + sizes_mbit[0] / reference_mbps
        fresh_s = first_byte_s + sizes_mbit[0] / fresh_mbps
        upcoming_s = first_byte_s + sum(sizes_mbit) / LOOKAHEAD_SEGMENTS / reference_mbps
        nominal_s = first_byte_s + bitrate_mbps * segment_s / reference_mbps
        return (
            rung == last_rung,
            log(expected_s / segment_s) * 2,
            log(fresh_s / segment_s) * 2,
            log(upcoming_s / segment_s) * 2,
            log(nominal_s / segment_s) * 2,
            log(expected_s / (buffer_s + 0.5)) + 1,
            tanh((buffer_s - fresh_s) / 8) * 2,
            tanh((buffer_s + soon * (segment_s - upcoming_s)) / 20) * 2,
            # Above zero, the rest of the video at this rung would not arrive in time.
            log(segments_left * nominal_s / in_hand_s) * 2,
            (utility - last_utility) * gain_scale,
            abs(utility - last_utility) * switch_scale,
            log(bitrate_mbps / last_mbps) * 2,
            (bitrate_mbps > last_mbps) * 1.0 - (bitrate_mbps < last_mbps),
            log_gap_below * 2,
            log_gap_above * 2,
            # What this rung is worth over the one below, against a second of stall.
            log(ops.maximum(utility - below, 0) / stall_weight + 1e-3) / 2 + 1,
        )

    fixed, sizes_mbit = read(streams.rung_facts), read(state.upcoming_mbit.swapaxes(1, 2))
    below = read(state.utility.take(streams.rung_below, axis=1))
    return ops.table(ops.each(describe, fixed, sizes_mbit, utilities, below))
