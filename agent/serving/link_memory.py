"""What the device has just measured of its link, for the start of the next playback.

It holds rates, signal levels and times, in memory only, and nothing that names a place.
"""

import math
import threading
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from agent.sleep import SleepWatch
from offline_models.playback.policy import at_most
from offline_models.playback.state import PlayerState
from offline_models.playback.stream import Ints

_SPAN_S = 60.0  # before the newest download
_MAX_DOWNLOADS = 64
_FORGET_AFTER_S = 3600.0
# How the log of the rate follows a change in signal, as fitted on validation traces. The first
# field that is known both then and now counts. RSRP's slope changed sign between data sets.
_LOG_RATE_PER_UNIT = {"sinr_db": 0.06, "cqi": 0.15}
# About one time in five, the link has fallen further than this from what was remembered.
_FALL_AT_ONCE, _FALL_PER_LOG_AGE, _AGE_UNIT_S = 0.5, 0.12, 10.0
STARTUP_TRANSFER_S = 1.0  # what the first segment may take after such a fall


class Recollection(NamedTuple):
    """The arguments of `PlayerState.remember`."""

    rate_mbps: float
    low_rate_mbps: float
    age_s: float


class _Download(NamedTuple):
    end_s: float
    size_mbit: float
    transfer_s: float
    signal: Mapping[str, float]


class LinkMemory:
    """Of the network in use; another network, or a suspend, wipes it. Safe from any thread."""

    def __init__(self) -> None:
        self._downloads: deque[_Download] = deque(maxlen=_MAX_DOWNLOADS)
        self._network = ""
        self._sleep, self._lock = SleepWatch(), threading.Lock()

    def note(
        self,
        network: str,
        end_s: float,
        size_mbit: float,
        transfer_s: float,
        signal: Mapping[str, float],
    ) -> None:
        """A download that measured the link, finished or not. `signal` holds fresh link values."""
        with self._lock:
            self._forget_if_moved(network)
            self._downloads.append(_Download(end_s, size_mbit, max(transfer_s, 1e-3), signal))

    def recall(
        self, network: str, now_s: float, signal: Mapping[str, float]
    ) -> Recollection | None:
        """The rates are lowered if the signal has weakened since."""
        with self._lock:
            self._forget_if_moved(network)
            newest_s = max((each.end_s for each in self._downloads), default=-math.inf)
            recent = [each for each in self._downloads if each.end_s > newest_s - _SPAN_S]
        if now_s - newest_s > _FORGET_AFTER_S:
            return None
        share = _share_left(recent, signal)
        return Recollection(
            share
            * sum(each.size_mbit for each in recent)
            / sum(each.transfer_s for each in recent),
            share * min(each.size_mbit / each.transfer_s for each in recent),
            max(now_s - newest_s, 0),
        )

    def _forget_if_moved(self, network: str) -> None:
        if self._sleep.has_slept() or network != self._network:
            self._downloads.clear()
        self._network = network


def _share_left(downloads: list[_Download], signal: Mapping[str, float]) -> float:
    for name, slope in _LOG_RATE_PER_UNIT.items():
        then = [each.signal[name] for each in downloads if name in each.signal]
        if then and name in signal:
            return math.exp(slope * min(signal[name] - sum(then) / len(then), 0))
    return 1.0


def first_rung(state: PlayerState) -> Ints:
    """The highest allowed rung that should start promptly; with no memory, the standard one."""
    rate_mbps, _, age_s = state.memory.T
    fall = _FALL_AT_ONCE + _FALL_PER_LOG_AGE * np.log1p(age_s / _AGE_UNIT_S)
    cautious_mbps = (rate_mbps * np.exp(-fall))[:, None]
    fits = state.upcoming_mbit[:, 0] <= cautious_mbps * STARTUP_TRANSFER_S
    fits &= state.streams.bitrate_mbps <= cautious_mbps  # short segments always start promptly
    highest = (fits * state.streams.exists * np.arange(fits.shape[1])).max(axis=1)
    return at_most(np.where(age_s < np.inf, highest, state.last_rung), state.allowed)
