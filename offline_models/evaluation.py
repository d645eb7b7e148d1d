"""Scoring policies on the same traces, and comparing them pair by pair."""

import math
from collections.abc import Collection, Sequence
from itertools import product
from statistics import NormalDist
from typing import Literal, NamedTuple

import numpy as np

from modem_bridge.traces.trace import Floats, Trace
from offline_models.experts.plan import play_plan
from offline_models.playback.policy import Policy
from offline_models.playback.stream import Stream
from offline_models.rescue.progress import Judge
from offline_models.rescue.rule import rule_of
from offline_models.simulation.episodes import Scores, concatenate_scores, play_and_score, simulate
from offline_models.simulation.link_faults import Fault, LinkFaults

PLAN: Literal["plan"] = "plan"
_SEGMENTS_PER_BATCH = 50_000  # bounds memory, however many traces there are
_RESAMPLES = 2000


class Interval(NamedTuple):
    mean: float
    low: float
    high: float

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.high - self.low)


def evaluate(
    policy: Policy | Literal["plan"],
    traces: Sequence[Trace],
    stream: Stream,
    link_fields: Collection[str] | None = None,
    *,
    starts: int = 1,
    judge: Judge | None = None,
    fault: Fault | None = None,
) -> Scores:
    """`starts` evenly spaced videos on each trace in turn, the first from its beginning.

    If the stream has rescue, `judge` watches the downloads; by default, the policy's own rule.
    """
    players = max(1, _SEGMENTS_PER_BATCH // stream.segments)
    batch_size, starts_per_batch = max(1, players // starts), min(starts, players)
    parts = []
    for first, first_start in product(
        range(0, len(traces), batch_size), range(0, starts, starts_per_batch)
    ):
        batch = traces[first : first + batch_size]
        shares = np.arange(starts)[first_start : first_start + starts_per_batch] / starts
        faults = LinkFaults([fault] * len(batch) * len(shares)) if fault else None
        simulator = simulate(batch, stream, link_fields, shares, faults)
        simulator.judge = judge or rule_of(policy)
        if isinstance(policy, str):
            scores = play_plan(simulator)
        else:
            scores = play_and_score(simulator, policy.choose)
        parts.append(scores)
    return concatenate_scores(parts)


def mean_ranks(qoe: Floats) -> Floats:
    """Each policy's place on a trace, from 1, averaged. `qoe` is [policy, trace]; ties share."""
    rounded = qoe.round(9)
    ahead, level = (
        test(rounded[None], rounded[:, None]).sum(axis=1) for test in (np.greater, np.equal)
    )
    return (ahead + (level + 1) / 2).mean(axis=1)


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
