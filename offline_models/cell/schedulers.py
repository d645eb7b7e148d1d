"""Who gets what in each slot: WMMSE maximises the sum rate, QDDRA a fair sum of qualities."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from modem_bridge.errors import InputError
from modem_bridge.traces.trace import Floats
from offline_models.cell.beamforming import Allocation, Utility, improve
from offline_models.cell.channel import Channel
from offline_models.cell.rate_quality import RateQuality
from offline_models.cell.scenario import CellScenario
from offline_models.playback.stream import Bools

SCHEDULERS = ("qddra", "wmmse")
_LEAST_MEAN_QUALITY = 1e-3  # keeps a starved user's weight finite


@dataclass(frozen=True)
class SumRate:
    weight: Floats

    def at(self, rate_mbps: Floats) -> Floats:
        return self.weight * rate_mbps

    def gain_per_mbps(self, rate_mbps: Floats) -> Floats:
        return self.weight


class Downlink:
    """A channel and its scheduler. One seed gives one channel, whatever the users ask for."""

    def __init__(self, scenario: CellScenario, scheduler: str, drops: int, seed: int) -> None:
        if scheduler not in SCHEDULERS:
            raise InputError(f"--scheduler: got {scheduler!r}; choose from {', '.join(SCHEDULERS)}")
        self._scenario, self._is_fair = scenario, scheduler == "qddra"
        self._channel = Channel(scenario, drops, np.random.default_rng(seed))
        self._mean_quality = np.ones((drops, scenario.users))

    def serve_slot(self, active: Bools, content: RateQuality) -> Allocation:
        """`content` is of the segments being fetched. A resting user's mean stands still."""
        utility: Utility = SumRate(active.astype(float))
        if self._is_fair:
            weight = active / np.maximum(self._mean_quality, _LEAST_MEAN_QUALITY)
            utility = RateQuality(weight * content.slope, content.knee_mbps)
        (allocation,) = deque(improve(self._channel.next_slot(), utility, self._scenario), maxlen=1)
        change = content.at(allocation.rate_mbps) - self._mean_quality
        self._mean_quality += (1 - self._scenario.quality_memory) * change * active
        return allocation
