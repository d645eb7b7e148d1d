"""Seeded synthetic traces, for the demo, for tests and to round out training. Not measurements."""

import numpy as np

from modem_bridge.traces.trace import Floats, Trace

_LTE_PRB = 100  # a 20 MHz carrier
_MBPS_PER_PRB_AND_BIT = 0.144  # 144 data symbols per block and millisecond
_APPLICATION_SHARE = 0.94  # of the MAC rate, as in the iCellSpeed logs


def _wander(rng: np.random.Generator, count: int, memory_s: float) -> Floats:
    """Unit-variance noise that forgets itself over `memory_s`."""
    kernel = np.exp(-np.arange(int(6 * memory_s)) / memory_s)
    noise = rng.normal(size=count + len(kernel) - 1)
    return np.convolve(noise, kernel / np.linalg.norm(kernel), mode="valid")


def cellular_trace(seed: int, duration_s: int, *, fade_every_s: float | None = None) -> Trace:
    """An LTE-like link: shadowing sets the MCS, and other users' load sets the PRB share.

    With `fade_every_s`, the signal also collapses for 10 to 16 s at about that interval.
    """
    rng = np.random.default_rng(seed)
    sinr_db = 12 + 2.5 * _wander(rng, duration_s, 30) + 1.0 * _wander(rng, duration_s, 2)
    if fade_every_s:
        for start_s in np.arange(fade_every_s, duration_s, fade_every_s):
            start = int(start_s + rng.uniform(-0.2, 0.2) * fade_every_s)
            sinr_db[start : start + rng.integers(10, 17)] -= 17
    bits_per_symbol = np.minimum(0.75 * np.log2(1 + 10 ** (sinr_db / 10)), 5.5)
    prb = _LTE_PRB / (1 + np.exp(0.6 - 0.4 * _wander(rng, duration_s, 12)))
    mac_rate_mbps = prb * bits_per_symbol * _MBPS_PER_PRB_AND_BIT
    link = {
        "mac_rate_mbps": mac_rate_mbps,
        "prb": prb,
        "mcs": (bits_per_symbol / 5.5 * 28).round(),
        "sinr_db": sinr_db,
    }
    rate_mbps = mac_rate_mbps * _APPLICATION_SHARE
    return Trace(
        f"synthetic-{seed}", "synthetic", np.ones(duration_s), rate_mbps, link, synthetic=True
    )


def stepped_trace(*steps: tuple[float, float]) -> Trace:
    """A link that holds each (duration_s, rate_mbps) in turn."""
    period_s, rate_mbps = np.array(steps, dtype=float).T
    return Trace("synthetic-steps", "synthetic", period_s, rate_mbps, synthetic=True)
