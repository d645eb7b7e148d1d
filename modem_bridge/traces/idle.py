"""Telling a link that nobody was using from one that carried nothing."""

import numpy as np
from numpy.typing import NDArray

from modem_bridge.traces.trace import Floats

BACKGROUND_MBPS = 0.05  # what a device receives with no download running
_IDLE_AFTER_S = 3.0


def idle_periods(quiet: NDArray[np.bool_], period_s: Floats) -> NDArray[np.bool_]:
    """A log cannot tell a pause from an outage, so long quiet stretches count as pauses."""
    edges = np.flatnonzero(np.diff(quiet, prepend=False, append=False))
    elapsed_s = np.concatenate([[0], np.cumsum(period_s)])
    idle = np.zeros(len(quiet), dtype=bool)
    for start, end in zip(edges[::2], edges[1::2], strict=True):
        at_either_end = start == 0 or end == len(quiet)
        idle[start:end] = at_either_end or elapsed_s[end] - elapsed_s[start] >= _IDLE_AFTER_S - 1e-6
    return idle
