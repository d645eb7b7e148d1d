"""The state builder: a PlayerState as network inputs.

Every input is a ratio or a time, so scaling link and ladder together changes nothing. Radio
values enter as changes, never as levels, which differ from site to site. A change to any
input's meaning needs a new FEATURES_VERSION, because stored models depend on it.
"""

import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from modem_bridge.traces.trace import Floats
from offline_models.playback.link_summary import (
    LINK_FIELDS,
    RADIO_DURING,
    RADIO_FIELDS,
    RADIO_LATEST,
    TAIL_RATIOS,
    keep_fields,
)
from offline_models.playback.state import PlayerState, harmonic_mean
from offline_models.playback.stream import Bools

Inputs = NDArray[np.float32]

FEATURES_VERSION = 1
ROWS = ("rate", "download_time", "buffer", "bitrate", "short_tail", "long_tail", *RADIO_FIELDS)
SCALAR_COUNT = 26
RUNG_FEATURE_COUNT = 16
IS_LAST_RUNG = 0  # the place of that flag among a rung's features

INPUT_LIMIT = 6.0  # no input leaves this range, whatever a player reports
_FAR_SEGMENTS = 1000.0  # stands for an unknown length
_LOGARITHMIC_RADIO_FIELDS = 2  # MAC rate and PRB
_RADIO_SCALE = np.array([1, 1, 1 / 5, 1 / 5, 1 / 5, 1 / 3])  # brings a typical change near one


class Features(NamedTuple):
    rows: Inputs  # [player, ROWS, history], oldest first
    scalars: Inputs  # [player, SCALAR_COUNT]
    rungs: Inputs  # [player, rung, RUNG_FEATURE_COUNT]
    allowed: Bools  # [player, rung]


def reference_rate_mbps(state: PlayerState) -> Floats:
    """The rate that all other rates are measured against."""
    return harmonic_mean(state.recent(state.rate_history_mbps))


def build_features(
    state: PlayerState, history_length: int, link_fields: tuple[str, ...] = LINK_FIELDS
) -> Features:
    """Needs at least one recorded download."""
    if link_fields != LINK_FIELDS:
        state = copy.copy(state)
        state.link_history = keep_fields(state.link_history, link_fields)
    reference_mbps = reference_rate_mbps(state)
    tail_ratio = state.link_history[:, -1, TAIL_RATIOS.start]
    fresh_mbps = state.rate_history_mbps[:, -1] * np.where(tail_ratio >= 0, tail_ratio + 0.02, 1)
    first_byte_s = state.recent(state.first_byte_history_s).mean(axis=1)
    segments_left = np.clip(state.segments_left, 1, _FAR_SEGMENTS)
    estimates = _Estimates(reference_mbps, fresh_mbps, first_byte_s, segments_left)
    rows, scalars, rungs = (
        np.clip(part, -INPUT_LIMIT, INPUT_LIMIT, out=part)
        for part in (
            _rows(state, reference_mbps, history_length),
            _scalars(state, estimates),
            _rungs(state, estimates),
        )
    )
    return Features(rows, scalars, rungs, state.allowed)


class _Estimates(NamedTuple):
    reference_mbps: Floats
    fresh_mbps: Floats  # at the end of the last download
    first_byte_s: Floats
    segments_left: Floats


def _rows(state: PlayerState, reference_mbps: Floats, history_length: int) -> Inputs:
    """Entries from before the first download, and unknown link values, are zero."""
    rows = np.zeros((len(reference_mbps), len(ROWS), history_length), dtype=np.float32)
    real = slice(-min(history_length, state.downloads), None)
    reference = reference_mbps[:, None]
    rows[:, 0, real] = np.log(state.rate_history_mbps[:, real] / reference) * 2
    rows[:, 1, real] = np.log1p(
        state.download_history_s[:, real] / state.streams.segment_s[:, None]
    )
    rows[:, 2, real] = (
        np.log((state.buffer_history_s[:, real] + 4) / (state.buffer_s[:, None] + 4)) * 2
    )
    rows[:, 3, real] = np.log(state.bitrate_history_mbps[:, real] / reference)

    link = state.link_history[:, real].transpose(0, 2, 1)
    during, latest = link[:, RADIO_DURING], link[:, RADIO_LATEST, -1:]
    rows[:, 4:6, real] = np.log((link[:, TAIL_RATIOS] + 0.05) / 1.05) * 2
    rows[:, 6:, real] = (latest - during) * _RADIO_SCALE[:, None]
    rates = slice(_LOGARITHMIC_RADIO_FIELDS)
    rows[:, 6 : 6 + _LOGARITHMIC_RADIO_FIELDS, real] = np.log(
        latest[:, rates] / (during[:, rates] + 1e-9) + 0.05
    )
    rows[np.isnan(rows)] = 0
    return rows


def _scalars(state: PlayerState, estimates: _Estimates) -> Inputs:
    streams = state.streams
    reference_mbps, fresh_mbps, first_byte_s, segments_left = estimates
    buffer_s, target_s, segment_s = state.buffer_s, streams.buffer_target_s, streams.segment_s
    left_s = segments_left * segment_s
    log_reference = np.log(reference_mbps)
    recent_log_rates = np.log(state.recent(state.rate_history_mbps, 8))
    sustainable = np.maximum((streams.bitrate_mbps <= reference_mbps[:, None]).sum(axis=1) - 1, 0)
    link_known = ~np.isnan(state.link_history[:, -1])
    scalars = (
        np.log((buffer_s + 1) / 12),
        np.minimum(buffer_s / 20, 4) - 1,
        buffer_s / target_s * 2 - 1,
        np.log1p(np.maximum(target_s - buffer_s, 0) / segment_s) - 1,
        np.log(segment_s / 4),
        np.log(target_s / 30),
        np.minimum(left_s / 100, 2.5) - 1,
        2 / segments_left,
        np.minimum(buffer_s / left_s, 1.5) * 2,
        log_reference - np.log(streams.bitrate_mbps[:, -1]) + 0.5,
        log_reference - np.log(streams.bitrate_mbps[:, 0]) - 1.5,
        (np.log(fresh_mbps) - log_reference) * 2,
        first_byte_s / segment_s * 5,
        np.log1p(state.idle_s),
        (state.slow_log_rate - log_reference) * 2,
        np.sqrt(state.slow_log_rate_change) * 4 - 1.5,
        state.worst_log_rate - log_reference,
        np.sqrt(recent_log_rates.std(axis=1) + 1e-6) * 4 - 1.5,
        np.full(len(streams), min(state.downloads, 16) / 8 - 1),
        np.minimum(streams.switch_weight, 4) - 1,
        np.log(streams.bounded_stall_weight / streams.utility_span),
        (state.utility[streams.players, sustainable] - state.utility[:, 0]) / streams.qoe_unit,
        link_known[:, TAIL_RATIOS.start],
        link_known[:, RADIO_LATEST][:, :3].any(axis=1),
        link_known[:, RADIO_LATEST][:, 3:].any(axis=1),
        np.log(streams.rung_count / 6),
    )
    return np.ascontiguousarray(np.array(scalars, dtype=np.float32).T)


def _rungs(state: PlayerState, estimates: _Estimates) -> Inputs:
    streams = state.streams
    reference_mbps, fresh_mbps, first_byte_s, segments_left, buffer_s, segment_s, unit = (
        values[:, None].astype(np.float32)
        for values in (*estimates, state.buffer_s, streams.segment_s, streams.qoe_unit)
    )
    next_mbit = state.upcoming_mbit[:, 0].astype(np.float32)
    expected_s = first_byte_s + next_mbit / reference_mbps
    fresh_s = first_byte_s + next_mbit / fresh_mbps
    upcoming_s = first_byte_s + state.upcoming_mbit.mean(axis=1).astype(np.float32) / reference_mbps
    nominal_s = first_byte_s + streams.nominal_mbit.astype(np.float32) / reference_mbps

    last = streams.players, state.last_rung
    bitrate_mbps, utility = streams.bitrate_mbps.astype(np.float32), state.utility
    gain = (utility - state.last_utility[:, None]).astype(np.float32)
    log_step = np.log(bitrate_mbps / bitrate_mbps[last][:, None])
    log_gaps = np.log(bitrate_mbps[:, 1:] / bitrate_mbps[:, :-1])
    no_gap = np.zeros_like(unit)
    # What this rung is worth over the one below, against a second of stall.
    worth = np.diff(utility, axis=1, prepend=utility[:, :1]) / streams.bounded_stall_weight[:, None]
    rungs = (
        np.arange(gain.shape[1]) == state.last_rung[:, None],
        np.log(expected_s / segment_s) * 2,
        np.log(fresh_s / segment_s) * 2,
        np.log(upcoming_s / segment_s) * 2,
        np.log(nominal_s / segment_s) * 2,
        np.log(expected_s / (buffer_s + 0.5)) + 1,
        np.tanh((buffer_s - fresh_s) / 8) * 2,
        np.tanh((buffer_s + np.minimum(segments_left, 6) * (segment_s - upcoming_s)) / 20) * 2,
        # Above zero, the rest of the video at this rung would not arrive in time.
        np.log(segments_left * nominal_s / (buffer_s + (segments_left - 1) * segment_s + 0.5)) * 2,
        gain / unit * 3,
        np.abs(gain) / unit * np.minimum(streams.switch_weight, 4)[:, None] * 3,
        log_step * 2,
        np.sign(log_step),
        np.hstack([no_gap, log_gaps]) * 2,
        np.hstack([log_gaps, no_gap]) * 2,
        np.log(np.maximum(worth, 0).astype(np.float32) + 1e-3) / 2 + 1,
    )
    return np.ascontiguousarray(np.array(rungs, dtype=np.float32).transpose(1, 2, 0))
