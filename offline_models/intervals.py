"""Confidence intervals for paired comparisons."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from modem_bridge.traces.trace import Floats

_RESAMPLES = 2000


class Interval(NamedTuple):
    mean: float
    low: float
    high: float

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.high - self.low)


def bootstrap_interval(values: Floats, groups: Sequence[object] | None = None) -> Interval:
    """The mean with its 95% interval. Pass differences for a paired comparison.

    Values that share a group, such as pieces of one run, are resampled together. A single group
    says nothing of the spread, so its interval is unbounded.
    """
    labels = np.arange(len(values)) if groups is None else np.array([str(g) for g in groups])
    _, group = np.unique(labels, return_inverse=True)
    sums, counts = np.bincount(group, values), np.bincount(group)
    if len(sums) == 1:
        return Interval(float(values.mean()), -math.inf, math.inf)
    rng = np.random.default_rng(0)
    draws = (rng.integers(len(sums), size=len(sums)) for _ in range(_RESAMPLES))
    low, high = np.percentile([sums[d].sum() / counts[d].sum() for d in draws], [2.5, 97.5])
    return Interval(float(values.mean()), float(low), float(high))


def student_quantile(tail: float, freedom: int) -> float:
    """Student's t by its Cornish-Fisher series (Abramowitz and Stegun, 26.7.5)."""
    z = NormalDist().inv_cdf(1 - tail)
    terms = (
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
    )
    return z + sum(term / freedom**power for power, term in enumerate(terms, start=1))
