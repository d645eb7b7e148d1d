"""Scoring policies on the same traces."""

from collections.abc import Collection, Sequence
from itertools import product
from typing import Literal

import numpy as np

from modem_bridge.traces.trace import Floats, Trace
from offline_models.experts.plan import play_plan
from offline_models.intervals import Interval as Interval  # programs import these from here
from offline_models.intervals import bootstrap_interval as bootstrap_interval
from offline_models.intervals import student_quantile as student_quantile
from offline_models.playback.policy import Policy
from offline_models.playback.stream import Stream
from offline_models.rescue.progress import Judge
from offline_models.rescue.rule import rule_of
from offline_models.simulation.episodes import Scores, concatenate_scores, play_and_score, simulate
from offline_models.simulation.link_faults import Fault, LinkFaults

PLAN: Literal["plan"] = "plan"
_SEGMENTS_PER_BATCH = 50_000  # bounds memory, however many traces there are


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
