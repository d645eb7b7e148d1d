"""What the link is about to do, for the critic alone.

Most of a return's spread comes from the link's future, which no choice can change. A critic that
is shown that future takes it out of the advantage (Mao et al., ICLR 2019, input-dependent
baselines). It never chooses a rung and is not part of the ONNX graph.
"""

from typing import Protocol

import numpy as np

from modem_bridge.traces.trace import Floats
from offline_models.playback.features import Inputs, reference_rate_mbps
from offline_models.playback.state import PlayerState
from offline_models.playback.stream import Ints, StreamBatch
from offline_models.simulation.links import Links
from offline_models.simulation.simulator import PAYLOAD_SHARE

# In segment lengths, so that they span the same number of decisions for every stream.
_EDGES = np.array([0, 0.5, 1, 2, 3, 4.5, 6, 8, 11, 15, 20, 27, 36, 48, 64])
FORESIGHT_COUNT = len(_EDGES) - 1 + 7


class Playing(Protocol):
    """A simulator, on-demand or live."""

    streams: StreamBatch
    links: Links
    clock_s: Floats
    video_segments: Ints
    next_segment: int

    @property
    def state(self) -> PlayerState: ...


def build_foresight(simulator: Playing) -> Inputs:
    """[player, FORESIGHT_COUNT]. All zeros stands for "not known"."""
    state, streams = simulator.state, simulator.streams
    segment_s, buffer_s = streams.segment_s[:, None], state.buffer_s[:, None]
    ahead_s = _EDGES * segment_s
    carried_mbit = simulator.links.carried_mbit(simulator.clock_s[:, None] + ahead_s)
    carried_mbit = (carried_mbit - carried_mbit[:, :1]) * PAYLOAD_SHARE
    rate_mbps = np.diff(carried_mbit) / np.diff(ahead_s)
    relative = np.log(np.maximum((rate_mbps.T / reference_rate_mbps(state)).T, 0) + 0.03)

    segments_left = (simulator.video_segments - simulator.next_segment)[:, None]
    left_s = segments_left * segment_s
    shortfalls = []
    for rung in (np.zeros_like(state.last_rung), state.last_rung):
        # The stall that staying on this rung would bring, were the buffer not capped.
        fetched_s = carried_mbit / streams.bitrate_mbps[streams.players, rung, None]
        behind_s = np.where(fetched_s < left_s, ahead_s - buffer_s - fetched_s, -np.inf)
        shortfalls.append(behind_s[:, 1:].max(axis=1, initial=-40))
    stall_cost = streams.stall_weight / streams.qoe_unit
    # The utility that the link can pay for in each window, discounted like the return.
    affordable = (streams.bitrate_mbps[:, None] <= rate_mbps[..., None]).sum(axis=2)
    utility = np.take_along_axis(streams.utility, np.maximum(affordable - 1, 0), axis=1)
    segments_in_window = np.diff(np.minimum(_EDGES, segments_left)) * 0.99 ** _EDGES[:-1]
    extras = (
        *(np.tanh(shortfall_s / 15) for shortfall_s in shortfalls),
        np.maximum(shortfalls[0], 0) * stall_cost / 40,
        np.log1p(np.maximum(shortfalls[1], 0) * stall_cost) / 2,
        ((utility - streams.utility[:, :1]) * segments_in_window).sum(axis=1)
        / streams.qoe_unit
        / 15,
        np.minimum(segments_left[:, 0], 100) / 40,
        np.ones(len(streams)),
    )
    return np.clip(np.hstack([relative, np.array(extras).T]), -12, 12).astype(np.float32)
