"""What live players know when they choose. The simulator and the daemon both fill this in."""

from collections.abc import Sequence

import numpy as np

from modem_bridge.traces.trace import Floats
from offline_models.live.stream import CHEAP_LATENCY_S, LiveStream
from offline_models.playback.state import PlayerState
from offline_models.playback.stream import Ints, StreamBatch

FRAME_ROWS = ("download_s", "size_mbit", "stall_s", "buffer_s", "latency_s", "bitrate_mbps")
FRAME_HISTORY = 48


class LiveState(PlayerState):
    """Download times leave out any wait for the encoder."""

    def __init__(self, streams: Sequence[LiveStream]) -> None:
        super().__init__(StreamBatch(streams))
        players = len(streams)
        self.last_rung = np.zeros(players, dtype=np.int64)
        self.last_utility = self.utility[:, 0]
        self.last_level: Ints = np.zeros(players, dtype=np.int64)
        self.latency_s = np.zeros(players)
        self.stall_s = np.zeros(players)  # during the last segment
        # [player, FRAME_ROWS, frame], newest last. Real players cannot report it.
        self.frames = np.zeros((players, len(FRAME_ROWS), FRAME_HISTORY))
        self.levels_s = np.array([stream.levels for stream in streams])  # [player, level, Level]
        self.latency_weights = np.array([stream.latency_weights for stream in streams])
        self.skip_above_s = np.array([stream.skip_above_s for stream in streams], dtype=float)
        self.chunked = np.array([stream.chunked for stream in streams])
        self.served = np.array([stream.served for stream in streams])

    def latency_cost(self, latency_s: Floats) -> Floats:
        """For one segment. Players are on the last axis."""
        cheap, dear = self.latency_weights.T
        return latency_s * np.where(latency_s <= CHEAP_LATENCY_S, cheap, dear)
