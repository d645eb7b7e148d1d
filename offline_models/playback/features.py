"""The state builder: a PlayerState as network inputs. `input_table.py` says what each one means.

Every input is a ratio or a time, so scaling link and ladder together changes nothing. Radio
values enter as changes, never as levels, which differ from site to site. Stored models depend on
each input's meaning, so a change must add inputs under a new FEATURES_VERSION.
"""

from array import array
from collections.abc import Sequence
from itertools import chain
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from modem_bridge.traces.trace import Floats
from offline_models.playback.arithmetic import Arithmetic, Flag, Number, Series, arithmetic_for
from offline_models.playback.input_table import ROW_INPUTS, RUNG_INPUTS, SCALAR_INPUTS, names_of
from offline_models.playback.link_summary import (
    LINK_FIELDS,
    RADIO_DURING,
    RADIO_LATEST,
    SET_ASIDE,
    TAIL_RATIOS,
    keep_fields,
)
from offline_models.playback.state import PlayerState
from offline_models.playback.stream import LOOKAHEAD_SEGMENTS, Bools

Inputs = NDArray[np.float32]
_Values = Sequence[Number | Flag]
_Table = Sequence[_Values]

FEATURES_VERSION = 2  # the newest; every earlier one is still built
VERSIONS = range(1, FEATURES_VERSION + 1)
ROWS = names_of(ROW_INPUTS, FEATURES_VERSION)
# Of version 1, which live models extend.
SCALAR_COUNT, RUNG_FEATURE_COUNT = len(names_of(SCALAR_INPUTS, 1)), len(names_of(RUNG_INPUTS, 1))
IS_LAST_RUNG = names_of(RUNG_INPUTS, 1).index("is_last_rung")
_IN_SCALAR_ORDER = {version: itemgetter(*names_of(SCALAR_INPUTS, version)) for version in VERSIONS}
_IN_RUNG_ORDER = {version: itemgetter(*names_of(RUNG_INPUTS, version)) for version in VERSIONS}
_IN_ROW_ORDER = itemgetter(*ROWS)

INPUT_LIMIT = 6.0  # no input leaves this range, whatever a player reports
_LOWEST, _HIGHEST = np.float32(-INPUT_LIMIT), np.float32(INPUT_LIMIT)
_FAR_SEGMENTS = 1000.0  # stands for an unknown length


class Features(NamedTuple):
    rows: Inputs  # [player, ROWS, history], oldest first
    scalars: Inputs  # [player, SCALAR_INPUTS]
    rungs: Inputs  # [player, rung, RUNG_INPUTS]
    allowed: Bools  # [player, rung]


def reference_rate_mbps(state: PlayerState) -> Number:
    """The rate that all other rates are measured against: a harmonic mean of the last few."""
    rates_mbps = state.arithmetic.read_series(state.recent(state.rate_history_mbps))
    return len(rates_mbps) / sum([1 / rate for rate in rates_mbps])


def build_features(
    state: PlayerState,
    history_length: int,
    link_fields: tuple[str, ...] = LINK_FIELDS,
    version: int = 1,
) -> Features:
    """Needs at least one recorded download."""
    players = len(state.buffer_s)
    ops = arithmetic_for(players, single_precision=True)
    link = state.recent(state.link_history, history_length)
    if link_fields != LINK_FIELDS:
        link = keep_fields(link, link_fields)
    now = _estimate(ops, state, link)
    named = _scalars(ops, state, now)
    if version >= 2:
        named |= _scalars_since_version_2(ops, state, now, link)
    parts = (
        _history(ops, state, now, link),
        _IN_SCALAR_ORDER[version](named),
        _rungs(ops, state, now, version),
    )
    if players == 1:
        return Features(*_arrays_of_one(*parts, history_length), state.allowed)
    return Features(*_arrays_of_many(ops, *parts, history_length), state.allowed)


def _arrays_of_many(
    ops: Arithmetic, history: _Table, scalars: _Values, rungs: _Table, history_length: int
) -> tuple[Inputs, Inputs, Inputs]:
    """History that is unknown, or from before the first download, is zero."""
    known, by_rung = (np.array(table, np.float32).T.copy() for table in (history, rungs))
    known[np.isnan(known)] = 0
    rows = np.zeros((len(known), len(ROWS), history_length), dtype=np.float32)
    rows[:, :, -known.shape[1] :] = known.swapaxes(1, 2)
    by_player = np.empty((len(known), len(scalars)), dtype=np.float32)
    ops.write(by_player, scalars)
    return _limit(rows), _limit(by_player), _limit(by_rung)


def _arrays_of_one(
    history: _Table, scalars: _Values, rungs: _Table, history_length: int
) -> tuple[Inputs, Inputs, Inputs]:
    """The same, as views of one array: for the daemon, each call into numpy is slow."""
    padding = [(0.0,) * len(ROWS)] * (history_length - len(history))
    values = [
        each if each == each else 0.0
        for row in zip(*padding, *history, strict=True)
        for each in row
    ]
    rows_end = len(values)
    values += chain(scalars, *rungs)
    flat, scalars_end = (
        _limit(np.frombuffer(array("f", values), np.float32)),
        rows_end + len(scalars),
    )
    return (
        flat[:rows_end].reshape(1, len(ROWS), history_length),
        flat[None, rows_end:scalars_end],
        flat[scalars_end:].reshape(1, len(rungs), -1),
    )


def _limit(inputs: Inputs) -> Inputs:
    return np.minimum(np.maximum(inputs, _LOWEST, out=inputs), _HIGHEST, out=inputs)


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
    read, read_series = ops.read, ops.read_series
    latest = read_series(link[:, -1])
    first_bytes_s = read_series(state.recent(state.first_byte_history_s))
    tail_ratio = latest[TAIL_RATIOS.start]
    return _Now(
        reference_rate_mbps(state),
        read(state.last_rate_mbps) * ops.where(tail_ratio >= 0, tail_ratio + 0.02, 1),
        sum(first_bytes_s) / len(first_bytes_s),
        ops.minimum(ops.maximum(read(state.segments_left), 1), _FAR_SEGMENTS),
        read(state.buffer_s),
        read(state.streams.segment_s),
        latest,
        read_series(state.recent(state.rate_history_mbps, 8)),
    )


def _history(ops: Arithmetic, state: PlayerState, now: _Now, link: Floats) -> _Table:
    """ROWS for each download. Radio values are scaled so that a typical change is near one."""
    log, reference_mbps, segment_s = ops.log, now.reference_mbps, now.segment_s
    padded_buffer_s = now.buffer_s + 4
    mac_now, prb_now, mcs_now, sinr_now, rsrp_now, cqi_now = now.link[RADIO_LATEST]

    def describe(download: Series, summary: Series) -> Series:
        _, rate_mbps, download_s, _, buffer_s, bitrate_mbps = download
        short_tail, long_tail, mac, prb, mcs, sinr, rsrp, cqi = summary
        named = {
            "rate": log(rate_mbps / reference_mbps) * 2,
            "download_time": log(1 + download_s / segment_s),
            "buffer": log((buffer_s + 4) / padded_buffer_s) * 2,
            "bitrate": log(bitrate_mbps / reference_mbps),
            "short_tail": log((short_tail + 0.05) / 1.05) * 2,
            "long_tail": log((long_tail + 0.05) / 1.05) * 2,
            "mac_rate_mbps": log(mac_now / (mac + 1e-9) + 0.05),
            "prb": log(prb_now / (prb + 1e-9) + 0.05),
            "mcs": (mcs_now - mcs) / 5,
            "sinr_db": (sinr_now - sinr) / 5,
            "rsrp_dbm": (rsrp_now - rsrp) / 5,
            "cqi": (cqi_now - cqi) / 3,
        }
        return _IN_ROW_ORDER(named)

    downloads = ops.read_table(state.history[:, -link.shape[1] :])
    summaries = ops.read_table(link[..., : RADIO_DURING.stop])
    return ops.each(describe, downloads, summaries)


def _scalars(ops: Arithmetic, state: PlayerState, now: _Now) -> dict[str, Number | Flag]:
    streams, read, log, minimum = state.streams, ops.read, ops.log, ops.minimum
    reference_mbps, fresh_mbps, first_byte_s, segments_left, buffer_s, segment_s, link, _ = now
    target_s, left_s = read(streams.buffer_target_s), segments_left * segment_s
    bitrates_mbps, utilities = ops.read_series(streams.bitrate_mbps), ops.read_series(state.utility)
    log_reference, log_rates = log(reference_mbps), ops.each(log, now.rates_mbps)
    mean_log_rate = sum(log_rates) / len(log_rates)
    variance = sum([(value - mean_log_rate) ** 2 for value in log_rates]) / len(log_rates)
    sustainable = 0 * buffer_s
    for bitrate_mbps in bitrates_mbps[1:]:
        sustainable += ops.where(bitrate_mbps <= reference_mbps, 1.0, 0.0)
    sustainable_utility = ops.pick(utilities, sustainable) - utilities[0]
    known = [value == value for value in link[RADIO_LATEST]]  # NaN is unequal to itself
    return {
        "log_buffer": log((buffer_s + 1) / 12),
        "buffer": minimum(buffer_s / 20, 4) - 1,
        "buffer_fill": buffer_s / target_s * 2 - 1,
        "buffer_room": log(1 + ops.maximum(target_s - buffer_s, 0) / segment_s) - 1,
        "segment_length": log(segment_s / 4),
        "buffer_target": log(target_s / 30),
        "time_left": minimum(left_s / 100, 2.5) - 1,
        "last_segments": 2 / segments_left,
        "buffer_over_time_left": minimum(buffer_s / left_s, 1.5) * 2,
        "rate_over_top": log_reference - log(bitrates_mbps[-1]) + 0.5,
        "rate_over_lowest": log_reference - log(bitrates_mbps[0]) - 1.5,
        "latest_rate": (log(fresh_mbps) - log_reference) * 2,
        "first_byte": first_byte_s / segment_s * 5,
        "idle": log(1 + read(state.idle_s)),
        "slow_rate": (read(state.slow_log_rate) - log_reference) * 2,
        "volatility": read(state.slow_log_rate_change) ** 0.5 * 4 - 1.5,
        "worst_rate": read(state.worst_log_rate) - log_reference,
        "rate_spread": (variance**0.5 + 1e-6) ** 0.5 * 4 - 1.5,
        "downloads": 0 * buffer_s + min(state.downloads, 16) / 8 - 1,
        "switch_weight": minimum(read(streams.switch_weight), 4) - 1,
        "stall_weight": log(read(streams.bounded_stall_weight) / read(streams.utility_span)),
        "sustainable_utility": sustainable_utility / read(streams.qoe_unit),
        "has_counter": link[TAIL_RATIOS.start] >= 0,
        "has_grants": known[0] | known[1] | known[2],
        "has_signal": known[3] | known[4] | known[5],
        "rung_count": log(read(streams.rung_count) / 6),
    }


def _scalars_since_version_2(
    ops: Arithmetic, state: PlayerState, now: _Now, link: Floats
) -> dict[str, Number | Flag]:
    read, log, reference_mbps = ops.read, ops.log, now.reference_mbps
    can_rescue = read(state.streams.rescue)
    remembered_mbps, remembered_low_mbps, age_s = ops.read_series(state.memory)
    freshness = 1 / (1 + log(1 + age_s / 120))
    set_aside = [each > 0 for each in ops.read_series(link[..., SET_ASIDE])]
    return {
        "can_rescue": can_rescue,
        "queue_wait": can_rescue * log(1 + read(state.queue_mbit) / reference_mbps),
        "was_rescued": read(state.was_rescued),
        "time_on_rung": ops.minimum(read(state.segments_on_rung) * now.segment_s / 50, 3) - 1,
        "memory_freshness": freshness,
        "remembered_rate": freshness * log(remembered_mbps / reference_mbps) * 2,
        "remembered_low_rate": freshness * log(remembered_low_mbps / reference_mbps),
        "next_length": log(read(state.upcoming_s[:, 0]) / now.segment_s) * 2,
        "counter_set_aside": sum(set_aside, 0 * reference_mbps) / len(set_aside) * 2,
    }


def _rungs(ops: Arithmetic, state: PlayerState, now: _Now, version: int) -> _Table:
    streams, read, log, tanh = state.streams, ops.read, ops.log, ops.tanh
    reference_mbps, fresh_mbps, first_byte_s, segments_left, buffer_s, segment_s, _, _ = now
    last_rung, last_utility = read(state.last_rung), read(state.last_utility)
    last_mbps = ops.pick(ops.read_series(streams.bitrate_mbps), last_rung)
    gain_scale, stall_weight = 3 / read(streams.qoe_unit), read(streams.bounded_stall_weight)
    switch_scale = gain_scale * ops.minimum(read(streams.switch_weight), 4)
    soon = ops.minimum(segments_left, 6)
    in_hand_s = buffer_s + (segments_left - 1) * segment_s + 0.5
    lengths_s = ops.read_series(state.upcoming_s)
    next_length_s, mean_length_s = lengths_s[0], sum(lengths_s) / LOOKAHEAD_SEGMENTS
    can_rescue, queue_mbit = read(streams.rescue), read(state.queue_mbit)
    in_order = _IN_RUNG_ORDER[version]

    def describe(fixed: Series, sizes_mbit: Series, utility: Number, below: Number) -> Series:
        rung, bitrate_mbps, log_gap_below, log_gap_above = fixed
        expected_s = first_byte_s + sizes_mbit[0] / reference_mbps
        fresh_s = first_byte_s + sizes_mbit[0] / fresh_mbps
        upcoming_s = first_byte_s + sum(sizes_mbit) / LOOKAHEAD_SEGMENTS / reference_mbps
        nominal_s = first_byte_s + bitrate_mbps * segment_s / reference_mbps
        gain, step_mbps = utility - last_utility, bitrate_mbps - last_mbps
        named: dict[str, Number | Flag] = {
            "is_last_rung": rung == last_rung,
            "load": log(expected_s / next_length_s) * 2,
            "latest_load": log(fresh_s / next_length_s) * 2,
            "upcoming_load": log(upcoming_s / mean_length_s) * 2,
            "nominal_load": log(nominal_s / segment_s) * 2,
            "time_over_buffer": log(expected_s / (buffer_s + 0.5)) + 1,
            "slack": tanh((buffer_s - fresh_s) / 8) * 2,
            "buffer_soon": tanh((buffer_s + soon * (mean_length_s - upcoming_s)) / 20) * 2,
            "load_to_end": log(segments_left * nominal_s / in_hand_s) * 2,
            "utility_change": gain * gain_scale,
            "switch_cost": ops.maximum(gain, -gain) * switch_scale,
            "bitrate_change": log(bitrate_mbps / last_mbps) * 2,
            "direction": ops.where(step_mbps < 0, -1.0, ops.where(step_mbps > 0, 1.0, 0.0)),
            "gap_below": log_gap_below * 2,
            "gap_above": log_gap_above * 2,
            "worth_in_stall": log(ops.maximum(utility - below, 0) / stall_weight + 1e-3) / 2 + 1,
        }
        if version >= 2:
            named["size_over_queue"] = can_rescue * log(1 + sizes_mbit[0] / queue_mbit) / 2
            named["headroom"] = tanh((1 - nominal_s / segment_s) * 15)
        return in_order(named)

    fixed = ops.read_table(streams.rung_facts)
    sizes_mbit = ops.read_table(state.upcoming_mbit.swapaxes(1, 2))
    below = ops.read_series(state.utility.take(streams.rung_below, axis=1))
    return ops.each(describe, fixed, sizes_mbit, ops.read_series(state.utility), below)
