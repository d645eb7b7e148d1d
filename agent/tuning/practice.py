"""What a column practises on: mostly the history as it was, and some of what it may yet meet."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from agent.tuning.episodes import DeviceSampler
from agent.tuning.history import History
from agent.tuning.rare import with_collapses
from modem_bridge.traces.trace import Trace
from offline_models.simulation.simulator import PAYLOAD_SHARE
from offline_models.training.scenarios import EpisodeSampler, Scenario

# Weights, against 1 for the history itself.
ELSEWHERE_WEIGHT = 0.15  # the same ups and downs at a far higher or lower rate, as after a move
COLLAPSE_WEIGHT = {False: 0.35, True: 0.0}  # by whether the player has rescue
_ELSEWHERE_JITTER = 0.8
_COLLAPSE_TRACES_S = 3600.0  # a short history is copied, each time with other collapses
_FAMILIAR_FACTOR = 2.5  # chosen on validation users


def practice_sampler(
    history: History, rare: Sequence[Trace], rate_jitter: float, rng: np.random.Generator
) -> EpisodeSampler:
    """`rare` holds the kept stretches that have left the window."""
    own = history.scenarios(history.blocks, rate_jitter)
    (trace,) = own[0].traces
    copies = min(int(_COLLAPSE_TRACES_S / trace.duration_s) + 1, 30)
    collapsing = [with_collapses(trace, rng) for _ in range(copies)]
    rare_weight = sum(stretch.duration_s for stretch in rare) / trace.duration_s
    scenarios: list[Scenario] = []
    for kind, plain in zip(history.kinds, own, strict=True):
        others = [replace(plain, traces=rare, weight=rare_weight)]
        if not kind.description.live:
            others += [
                replace(plain, rate_jitter=_ELSEWHERE_JITTER, weight=ELSEWHERE_WEIGHT),
                replace(plain, traces=collapsing, weight=COLLAPSE_WEIGHT[plain.streams[0].rescue]),
            ]
        scenarios += [plain, *(replace(s, weight=s.weight * plain.weight) for s in others)]
    return DeviceSampler([scenario for scenario in scenarios if scenario.weight])


def familiar_levels(history: History) -> tuple[float, float]:
    """Where a column may act: around the median minute's rate, for any stream that is played."""
    usual_mbps = PAYLOAD_SHARE * np.median([block.mean_mbps for block in history.blocks.values()])
    tops_mbps = [s.ladder.bitrates_mbps[-1] * s.playback_rate for s in history.streams]
    return (
        math.log(usual_mbps / _FAMILIAR_FACTOR / max(tops_mbps)),
        math.log(usual_mbps * _FAMILIAR_FACTOR / min(tops_mbps)),
    )
