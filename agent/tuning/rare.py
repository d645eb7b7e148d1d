"""Rare, costly stretches: the device's own are kept, and made-up ones stand in for the unseen.

A short history often holds no collapse at all, and a column trained on it alone learns to gamble.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from modem_bridge.traces.trace import Trace, join_traces

MAX_KEPT = 12
_MIN_COST_S = 8.0  # about the least buffer that players keep
_HABIT_S, _SEGMENT_S = 20.0, 4.0
_COLLAPSE_EVERY_S = 180.0  # about one in each episode
_COLLAPSE_S = (4.0, 25.0)
_COLLAPSE_SHARE = (0.02, 0.3)  # of the rate, while it lasts


def collapse_cost_s(before: Trace | None, block: Trace) -> float:
    """The longest that a segment sized for the last 20 s took, if it ended within `block`."""
    trace = join_traces([before, block]) if before else block
    edges_s = np.cumsum([0, *trace.period_s])
    carried_mbit = np.cumsum([0, *(trace.period_s * trace.rate_mbps)])
    starts_s = np.arange(_HABIT_S, edges_s[-1], 1.0)
    so_far_mbit = np.interp(starts_s, edges_s, carried_mbit)
    habit_mbit = so_far_mbit - np.interp(starts_s - _HABIT_S, edges_s, carried_mbit)
    ends_s = np.interp(so_far_mbit + habit_mbit * _SEGMENT_S / _HABIT_S, carried_mbit, edges_s)
    in_block = ends_s > edges_s[-1] - block.duration_s
    return float((ends_s - starts_s)[in_block].max(initial=0))


def keep_costliest(kept: Mapping[int, float], blocks: Mapping[int, Trace]) -> dict[int, float]:
    """Block -> cost. A stretch is a kept block with the one before it, so none are neighbours."""
    costs_s = {n: collapse_cost_s(blocks.get(n - 1), block) for n, block in blocks.items()}
    costs_s |= {number: max(cost_s, costs_s.get(number, 0)) for number, cost_s in kept.items()}
    chosen: dict[int, float] = {}
    for number in sorted(costs_s, key=lambda number: -costs_s[number]):
        if costs_s[number] >= _MIN_COST_S and chosen.keys().isdisjoint((number - 1, number + 1)):
            chosen[number] = round(costs_s[number], 1)
    return dict(list(chosen.items())[:MAX_KEPT])


def with_collapses(trace: Trace, rng: np.random.Generator) -> Trace:
    """The same link, with synthetic collapses of random depth and length."""
    ends_s, share = np.cumsum(trace.period_s), np.ones(len(trace.period_s))
    for start_s in rng.uniform(0, ends_s[-1], max(1, round(ends_s[-1] / _COLLAPSE_EVERY_S))):
        length_s, depth = (
            np.exp(rng.uniform(*np.log(span))) for span in (_COLLAPSE_S, _COLLAPSE_SHARE)
        )
        share[(ends_s > start_s) & (ends_s <= start_s + length_s)] = depth
    link = {
        name: values * share if name in ("mac_rate_mbps", "prb") else values
        for name, values in trace.link.items()
    }
    rate_mbps = np.maximum(trace.rate_mbps * share, np.minimum(trace.rate_mbps, 0.01))
    return replace(trace, rate_mbps=rate_mbps, link=link, synthetic=True)
