"""A segment's quality as a smooth function of its bitrate, fitted to its rungs."""

from typing import NamedTuple

import numpy as np

from modem_bridge.traces.trace import Floats

_KNEES = np.geomspace(1e-3, 30, 60)  # tried as shares of the ladder's mean bitrate


class RateQuality(NamedTuple):
    """quality = floor + slope x log(1 + rate / knee), with neither floor nor slope below zero.

    It is the paper's z1 log(z2 rate + z3), held to z3 >= 1 so that no rate scores below zero.
    """

    floor: Floats
    slope: Floats
    knee_mbps: Floats

    def at(self, rate_mbps: Floats) -> Floats:
        return self.floor + self.slope * np.log1p(rate_mbps / self.knee_mbps)

    def gain_per_mbps(self, rate_mbps: Floats) -> Floats:
        return self.slope / (self.knee_mbps + rate_mbps)


def fit_rate_quality(bitrate_mbps: Floats, quality: Floats) -> RateQuality:
    """Least squares for each segment. Both arguments are [segment, rung]."""
    knee_mbps = _KNEES[:, None, None] * bitrate_mbps.mean(axis=1, keepdims=True)
    shape = np.log1p(bitrate_mbps / knee_mbps)

    def mean(values: Floats) -> Floats:
        return values.mean(axis=-1, keepdims=True)

    centred = shape - mean(shape)
    slope = np.maximum(mean(centred * quality) / (mean(centred**2) + 1e-12), 0)
    floor = mean(quality) - slope * mean(shape)
    through_zero = np.maximum(mean(shape * quality) / mean(shape**2), 0)
    fits = RateQuality(np.maximum(floor, 0), np.where(floor < 0, through_zero, slope), knee_mbps)
    best = mean((fits.at(bitrate_mbps) - quality) ** 2)[..., 0].argmin(axis=0)
    return RateQuality(*(part[best, np.arange(len(best)), 0] for part in fits))
