"""Per-arm estimates and differences, with bootstrap intervals.

Playbacks are resampled, and so are whole devices; the larger spread sets the interval. Playbacks
alone would overlook an effect that differs by device, and a few devices alone are too noisy.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from agent.trial.playbacks import Playback
from modem_bridge.traces.trace import Floats
from offline_models.intervals import student_quantile

MIN_PLAYBACKS = 5  # per arm; with fewer no interval is given
_RESAMPLES = 500

# Each metric is a ratio of two sums over playbacks.
METRICS: dict[str, Callable[[Playback], tuple[float, float]]] = {
    "qoe": lambda p: (p.totals.qoe, p.totals.segments),
    "bitrate_mbps": lambda p: (p.totals.bitrate_mbps, p.totals.segments),
    "stall_ratio": lambda p: (p.totals.stall_s, p.totals.stall_s + p.totals.watched_s),
    "startup_s": lambda p: (p.startup_s or 0, p.startup_s is not None),
    "switches_per_minute": lambda p: (p.totals.switches, p.totals.watched_s / 60),
    "rescues_per_hour": lambda p: (p.totals.rescues, p.totals.watched_s / 3600),
    "wasted_share": lambda p: (
        p.totals.wasted_bytes,
        p.totals.wasted_bytes + p.totals.segment_bytes,
    ),
}


class Estimate(NamedTuple):
    """None stands for too little data."""

    mean: float | None
    low: float | None
    high: float | None


class Bootstrap:
    def __init__(self, arms: Sequence[Sequence[Playback]]) -> None:
        rng = np.random.default_rng(0)
        devices = {d: i for i, d in enumerate(sorted({p.device_id for arm in arms for p in arm}))}
        # All arms share each draw of devices, which pairs them.
        device_draws = rng.multinomial(len(devices), [1 / len(devices)] * len(devices), _RESAMPLES)
        self._counts = [len(arm) for arm in arms]
        self._means, self._draws = [], []
        for arm in arms:
            ordered = sorted(arm, key=lambda p: (p.device_id, p.playback_id))
            sums = np.array(
                [[part for m in METRICS.values() for part in m(p)] for p in ordered], float
            )
            by_device = np.zeros((len(devices), sums.shape[1]))
            np.add.at(by_device, [devices[p.device_id] for p in ordered], sums)
            by_playback = [
                np.bincount(rng.integers(len(arm), size=len(arm)), minlength=len(arm)) @ sums
                for _ in range(_RESAMPLES)
            ]
            self._means.append(_ratios(sums.sum(axis=0)))
            self._draws.append(_ratios(np.array([by_playback, device_draws @ by_device])))

    def of_arm(self, arm: int) -> dict[str, Estimate]:
        return _estimates(self._means[arm], self._draws[arm], self._counts[arm], 0.05)

    def difference(self, arm: int, baseline: int, error_rate: float) -> dict[str, Estimate]:
        return _estimates(
            self._means[arm] - self._means[baseline],
            self._draws[arm] - self._draws[baseline],
            min(self._counts[arm], self._counts[baseline]),
            error_rate,
        )


def _ratios(sums: Floats) -> Floats:
    return sums[..., ::2] / np.where(sums[..., 1::2] > 0, sums[..., 1::2], np.nan)


def _estimates(means: Floats, draws: Floats, count: int, error_rate: float) -> dict[str, Estimate]:
    """`draws` is [way of resampling, resample, metric]."""
    spreads = np.ma.masked_invalid(draws).std(axis=1).max(axis=0).filled(0)
    estimates = {}
    for name, mean, spread in zip(METRICS, means.tolist(), spreads.tolist(), strict=True):
        if np.isnan(mean) or count < MIN_PLAYBACKS:
            estimates[name] = Estimate(None if np.isnan(mean) else mean, None, None)
        else:
            reach = student_quantile(error_rate / 2, count - 1) * spread
            estimates[name] = Estimate(mean, mean - reach, mean + reach)
    return estimates
