"""A LiveState as network inputs, with one entry per action where on-demand has one per rung."""

import numpy as np

from offline_models.live.state import FRAME_HISTORY, LiveState
from offline_models.live.stream import LEVEL_COUNT
from offline_models.playback.features import (
    INPUT_LIMIT,
    Features,
    Inputs,
    build_features,
    reference_rate_mbps,
)
from offline_models.playback.state import PlayerState

EXTRA_SCALAR_COUNT, EXTRA_ACTION_FEATURE_COUNT = 12, 7
# Typical values of FRAME_ROWS on the paper's data, which bring each near zero.
_FRAME_SCALE = np.array([0.04, 0.05, 0.04, 2, 3, 1.2])[:, None]


def _as_inputs(values: object) -> Inputs:
    return np.clip(np.array(values, dtype=np.float32), -INPUT_LIMIT, INPUT_LIMIT)


def build_segment_features(
    state: PlayerState, history_length: int, link_fields: tuple[str, ...]
) -> Features:
    """The on-demand inputs and what latency adds: all from figures that a player can report."""
    assert isinstance(state, LiveState)
    base, streams = build_features(state, history_length, link_fields), state.streams
    segment_s = streams.segment_s
    buffer, latency = state.buffer_s / segment_s, state.latency_s / segment_s
    backlog = np.maximum(latency - buffer, 0)
    last_mbit = state.throughput_history_mbps[:, -1] * state.download_history_s[:, -1]
    scalars = (
        np.log(buffer + 0.05),
        buffer * 2 - 2,
        np.log(backlog + 0.05) + 1,
        backlog * 2 - 1,
        np.log(latency + 0.1) * 2,
        np.minimum(state.latency_s / state.skip_above_s, 2) * 3,
        np.log(state.latency_weights[:, 1] * segment_s / streams.qoe_unit) + 1.5,
        np.log1p(state.stall_s / segment_s * 10),
        np.log(last_mbit / streams.nominal_mbit[streams.players, state.last_rung]) * 2,
        state.chunked,
        state.served,
        state.last_level,
    )

    level = np.arange(LEVEL_COUNT)
    slow, target, fast = np.moveaxis(state.levels_s, -1, 0)[:, :, None] / segment_s[:, None, None]
    load = (streams.bitrate_mbps.T / reference_rate_mbps(state)).T[..., None]
    held = buffer[:, None, None]
    actions = np.broadcast_arrays(
        level * 2 - 1,
        level == state.last_level[:, None, None],
        np.tanh((held - slow) * 4),
        np.tanh((held - fast) * 4),
        target * 2 - 1,
        np.tanh((held + 1 - load) * 2) * 2,  # the buffer left, were frames to trickle in
        np.tanh(held + np.minimum(backlog - 1, 0)[:, None, None] - load) * 2,  # or to come at once
    )
    extra = _as_inputs(actions).reshape(len(actions), len(streams), -1).transpose(1, 2, 0)
    return Features(
        base.rows,
        np.hstack([base.scalars, _as_inputs(scalars).T]),
        np.concatenate([base.rungs.repeat(LEVEL_COUNT, axis=1), extra], axis=2),
        base.allowed.repeat(LEVEL_COUNT, axis=1),
    )


def build_frame_features(state: PlayerState, *_: object) -> Features:
    """The paper's state: six values for each of the last FRAME_HISTORY frames, and nothing else."""
    assert isinstance(state, LiveState) and state.frames.shape[2] == FRAME_HISTORY
    allowed = state.allowed.repeat(LEVEL_COUNT, axis=1)
    return Features(
        _as_inputs(np.log1p(state.frames / _FRAME_SCALE) * 2 - 1),
        np.zeros((len(allowed), 0), dtype=np.float32),
        np.zeros((*allowed.shape, 1), dtype=np.float32),
        allowed,
    )
