"""The states that the papers feed their networks: raw values, each scaled so a typical one is 0.

Unlike the inputs in features.py, they tie a model to the ladder and the speeds it was trained on.
"""

from collections.abc import Sequence

import numpy as np

from modem_bridge.sample import GRANT_FIELDS
from modem_bridge.traces.trace import Floats
from offline_models.playback.features import INPUT_LIMIT, Features, Inputs
from offline_models.playback.link_summary import RADIO_LATEST
from offline_models.playback.state import PlayerState

_TYPICAL_S, _TYPICAL_PRB, _TYPICAL_MCS = 15.0, 70.0, 20.0
_TYPICAL_SEGMENTS = 24


def _as_inputs(values: Floats) -> Inputs:
    inputs = np.subtract(values, 1, dtype=np.float32)
    inputs[np.isnan(inputs)] = 0
    return inputs.clip(-INPUT_LIMIT, INPUT_LIMIT, out=inputs)


def _typical_mbps(state: PlayerState) -> Floats:
    return state.streams.bitrate_mbps[:, -1:] / 2


def _features(
    state: PlayerState,
    rows: Sequence[Floats],
    scalars: Sequence[Floats] = (),
    rungs: Sequence[Floats] = (),
) -> Features:
    """Takes values over their typical ones. Those unknown, or not yet measured, become zero."""
    history = np.stack(rows, axis=1)
    history[:, :, : max(history.shape[2] - state.downloads, 0)] = np.nan
    is_last_rung = np.arange(state.allowed.shape[1]) == state.last_rung[:, None]
    return Features(
        _as_inputs(history),
        _as_inputs(np.stack(scalars, axis=1) if scalars else np.zeros((len(history), 0))),
        _as_inputs(np.stack([1 + is_last_rung, *rungs], axis=2)),
        state.allowed,
    )


def build_ea3c_features(state: PlayerState, length: int, link_fields: tuple[str, ...]) -> Features:
    """Rows of throughput, buffer, bitrate, MAC rate, PRB and MCS, for the last downloads.

    A radio value is the mean over a download's last two seconds.
    """
    typical_mbps, radio = _typical_mbps(state), state.link_history[:, -length:, RADIO_LATEST]
    typical: dict[str, Floats | float] = {
        "mac_rate_mbps": typical_mbps,
        "prb": _TYPICAL_PRB,
        "mcs": _TYPICAL_MCS,
    }
    rows = [
        state.throughput_history_mbps[:, -length:] / typical_mbps,
        state.buffer_history_s[:, -length:] / _TYPICAL_S,
        state.bitrate_history_mbps[:, -length:] / typical_mbps,
        *(
            radio[..., place] / (typical[name] if name in link_fields else np.nan)
            for place, name in enumerate(GRANT_FIELDS)
        ),
    ]
    return _features(state, rows)


def _pensieve_parts(state: PlayerState, length: int) -> tuple[list[Floats], list[Floats], Floats]:
    streams, typical_mbps = state.streams, _typical_mbps(state)
    segment_s = streams.segment_s[:, None]
    rows = [
        # Some links run at several times the top rung, which must stay inside INPUT_LIMIT.
        state.throughput_history_mbps[:, -length:] / (2 * typical_mbps),
        state.download_history_s[:, -length:] / segment_s,
    ]
    scalars = [
        state.buffer_s / _TYPICAL_S,
        np.minimum(state.segments_left / _TYPICAL_SEGMENTS, 2),
    ]
    return rows, scalars, state.upcoming_mbit[:, 0] / (typical_mbps * segment_s)


def build_pensieve_features(state: PlayerState, length: int, _: tuple[str, ...]) -> Features:
    """Pensieve's state, which ABABR and GRAAB share.

    Rows of throughput and download time; the buffer, the segments left and the last bitrate; and
    the next segment's size on each rung.
    """
    rows, scalars, sizes = _pensieve_parts(state, length)
    last_bitrate = state.bitrate_history_mbps[:, -1] / _typical_mbps(state)[:, 0]
    return _features(state, rows, [*scalars, last_bitrate], [sizes])


def build_qddra_features(state: PlayerState, length: int, _: tuple[str, ...]) -> Features:
    """Pensieve's state, with the last segment's quality and the next one's on each rung."""
    rows, scalars, sizes = _pensieve_parts(state, length)
    span = state.streams.utility_span
    qualities = state.utility / span[:, None]
    return _features(state, rows, [*scalars, state.last_utility / span], [sizes, qualities])
