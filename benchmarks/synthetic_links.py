"""Synthetic links that are common in life and rare in the data sets."""

import numpy as np

from modem_bridge.traces import Trace
from modem_bridge.traces.trace import Floats

_STEADY_MBPS = 10.0


def noisy_link(rng: np.random.Generator, rates_mbps: Floats, noise: float) -> Trace:
    """One rate a second, each off by a log-normal factor with a spread of `noise`."""
    factors = rng.lognormal(-(noise**2) / 2, noise, len(rates_mbps))
    periods_s = np.ones(len(rates_mbps))
    return Trace("synthetic-noisy", "synthetic", periods_s, rates_mbps * factors, synthetic=True)


def steady_links(rng: np.random.Generator, count: int) -> list[Trace]:
    noises = rng.uniform(-0.06, 0.17, count).clip(0)
    return [noisy_link(rng, np.full(600, _STEADY_MBPS), noise) for noise in noises]


def stepped_links(rng: np.random.Generator, count: int) -> list[Trace]:
    """Steady, with a step down or an outage."""
    links = []
    for _ in range(count):
        is_outage = rng.random() < 0.35
        low_s, low_mbps = (
            (rng.integers(3, 25), 0) if is_outage else (rng.integers(5, 200), rng.uniform(0.5, 6))
        )
        rates_mbps = np.repeat([_STEADY_MBPS, low_mbps], [rng.integers(100, 600), low_s])
        links.append(noisy_link(rng, rates_mbps, max(rng.uniform(-0.1, 0.17), 0)))
    return links


def bursty_links(rng: np.random.Generator, count: int) -> list[Trace]:
    """On and off within seconds, so that a download's last moments say little about the next."""
    links = []
    for _ in range(count):
        on_s, off_s = rng.uniform(0.3, 2), rng.uniform(0.3, 4)
        periods_s = (rng.exponential((on_s, off_s), (200, 2)) + 0.1).ravel()
        levels_mbps = _STEADY_MBPS * np.array([1, rng.uniform(0, 0.15)])
        rates_mbps = (levels_mbps * rng.lognormal(0, 0.5, (200, 2))).ravel()
        link = {"mac_rate_mbps": rates_mbps, "prb": rates_mbps * 5}
        links.append(
            Trace("synthetic-bursts", "synthetic", periods_s, rates_mbps, link, synthetic=True)
        )
    return links
