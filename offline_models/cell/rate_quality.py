"""A segment's quality as a smooth function of its bitrate, fitted to its rungs."""

from typing import NamedTuple

import numpy as np

from modem_bridge.traces.trace import Floats

_KNEES = np.geomspace(1e-6, 30, 120)  # tried as shares of the ladder's mean bitrate
_LEAST_SLOPE = 1e-6


class RateQuality(NamedTuple):
    """quality = slope x log(1 + rate / knee): the paper's z1 log(z2 rate + z3), with z3 at 1.

    With any other z3, a user who gets nothing has a quality, and can be starved for good.
    """

    slope: Floats
    knee_mbps: Floats

    def at(self, rate_mbps: Floats) -> Floats:
        return self.slope * np.log1p(rate_mbps / self.knee_mbps)

    def gain_per_mbps(self, rate_mbps: Floats) -> Floats:
        return self.slope / (self.knee_mbps + rate_mbps)


def fit_rate_quality(bitrate_mbps: Floats, quality: Floats) -> RateQuality:
    """Least squares for each segment. Both arguments are [segment, rung]."""
    knee_mbps = _KNEES[:, None, None] * bitrate_mbps.mean(axis=1, keepdims=True)
    shape = np.log1p(bitrate_mbps / knee_mbps)
    slope = ((shape * quality).sum(axis=2) / (shape**2).sum(axis=2))[..., None]
    fits = RateQuality(np.maximum(slope, _LEAST_SLOPE), knee_mbps)
    best = ((fits.at(bitrate_mbps) - quality) ** 2).sum(axis=2).round(9).argmin(axis=0)
    return RateQuality(*(part[best, np.arange(len(best)), 0] for part in fits))
