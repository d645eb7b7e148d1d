"""What served at each moment, against the offline policy, on the stretch that followed.

One life proves little: a single changed choice shifts every later video against the link's outages.
So both policies play a video from each of hundreds of starts, and the differences are averaged.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agent.serving.link_memory import first_rung
from agent.tuning.episodes import (
    has_a_last_minute,
    remember_last_minute,
    simulate_from,
)
from agent.tuning.evidence import lower_bound
from modem_bridge.traces.trace import Floats, Trace
from offline_models.playback.policy import Policy
from offline_models.playback.stream import Stream
from offline_models.rescue.rule import rule_of
from offline_models.simulation.episodes import Scores, concatenate_scores, score
from offline_models.simulation.simulator import Simulator

MIN_STARTS, _MAX_STARTS, _START_EVERY_S = 256, 2048, 10.0
_SEGMENTS_PER_BATCH = 50_000  # bounds memory
_INDEPENDENT_VIDEOS = 1.5  # starts closer together than this share most of their luck
_MIN_GROUPS = 3


class Tenure(NamedTuple):
    """A policy serves from this point of the trace until the next one takes over."""

    from_s: float
    policy: Policy


@dataclass(frozen=True)
class Paired:
    """Scores are per start."""

    starts_s: Floats
    served: Scores
    offline: Scores
    video_s: float

    @property
    def gains(self) -> Floats:
        return self.served.qoe_mean - self.offline.qoe_mean

    @property
    def margin(self) -> float | None:
        """Half the gain's 95% interval. None if the trace holds too few separate stretches."""
        groups = int(np.ptp(self.starts_s) / self.video_s / _INDEPENDENT_VIDEOS)
        if groups < _MIN_GROUPS:
            return None
        parts = np.array_split(self.gains, min(groups, len(self.gains)))
        means = np.array([part.mean() for part in parts])
        return float(means.mean()) - lower_bound(means, 0.025)


def play_as_served(simulator: Simulator, policy: Policy) -> Scores:
    """With the daemon's choice of a first rung, and the policy's own keep-or-switch rule."""
    simulator.judge = rule_of(policy)
    steps = [simulator.step(first_rung(simulator.state))]
    while not simulator.done:
        steps.append(simulator.step(policy.choose(simulator.state)))
    return score(simulator, steps)


def measure_paired(
    trace: Trace,
    stream: Stream,
    link_fields: Collection[str],
    tenures: Sequence[Tenure],
) -> Paired:
    """The first tenure is the offline policy's. No start is so late that its video would loop."""
    video_s = stream.segments * stream.segment_s / stream.playback_rate
    span_s = max(trace.duration_s - video_s, 0)
    starts_s = np.linspace(
        0, span_s, int(np.clip(span_s / _START_EVERY_S, MIN_STARTS, _MAX_STARTS))
    )
    simulator_at = simulate_from(trace, stream, link_fields)
    tenure_of = np.searchsorted([tenure.from_s for tenure in tenures], starts_s, "right") - 1
    batch = max(1, _SEGMENTS_PER_BATCH // stream.segments)

    def play(policy: Policy, from_s: Floats) -> Scores:
        parts = []
        for first in range(0, len(from_s), batch):
            simulator = simulator_at(from_s[first : first + batch].tolist())
            remember_last_minute(simulator, has_a_last_minute(simulator))
            parts.append(play_as_served(simulator, policy))
        return concatenate_scores(parts)

    offline = play(tenures[0].policy, starts_s)
    served = [
        Scores(**{name: values[tenure_of == index] for name, values in vars(offline).items()})
        if tenures[index].policy is tenures[0].policy
        else play(tenures[index].policy, starts_s[tenure_of == index])
        for index in np.unique(tenure_of)
    ]
    return Paired(starts_s, concatenate_scores(served), offline, video_s)
