"""The gate: a column serves only while it beats the alternative on history it never trained on.

Policies are replayed from the same starting points over the same blocks. A block, not a segment,
is the unit of evidence, since replaying one minute many times does not make it more than one.
"""

import math
from collections.abc import Sequence

import numpy as np

from agent.tuning.history import History
from modem_bridge.traces.trace import Floats
from offline_models.evaluation import student_quantile
from offline_models.playback.policy import Policy

MIN_BLOCKS = 3
MARGIN = 0.003  # as a share of the offline QoE: a smaller gain is not worth a change
# The chance, at a first look, of passing a column that gains nothing. The k-th look at the same
# window gets 1/sqrt(k) of it, since looks share most of their evidence. It is generous because
# avoided stalls are rare and so slow to prove, while a wrong pass costs little and is rolled back.
FALSE_PASS_RATE = 0.4
_ROLLBACK_FALSE_RATE = 0.05
_ROLLBACK_WINDOWS = (3, 6, 12, 24)  # in blocks, newest first
_PLAYERS_PER_BLOCK, _MIN_PLAYERS, _MAX_PLAYERS = 8, 48, 256


def replay_blocks(history: History, blocks: Sequence[int], policies: Sequence[Policy]) -> Floats:
    """QoE per segment, [policy, block]. A row's mean is that policy's mean over all segments."""
    sampler = history.sampler(blocks, rate_jitter=0)
    edges_s = np.cumsum([history.blocks[block].duration_s for block in blocks])
    players = min(max(_PLAYERS_PER_BLOCK * len(blocks), _MIN_PLAYERS), _MAX_PLAYERS)
    qoe, block_of_segment = [], None
    for policy in policies:
        simulator = sampler.sample(np.random.default_rng(list(blocks)), players)
        steps = []
        while not simulator.done:
            steps.append(simulator.step(policy.choose(simulator.state)))
        if block_of_segment is None:  # the first policy's timing pairs the segments for all
            ends_s = np.concatenate([step.end_s for step in steps])
            block_of_segment = np.searchsorted(edges_s, ends_s % edges_s[-1])
        earned = np.concatenate([step.qoe for step in steps])
        qoe.append(np.bincount(block_of_segment, earned, len(blocks)) * len(blocks) / len(earned))
    return np.array(qoe)


def lower_bound(gains: Floats, tail: float) -> float:
    error = gains.std(ddof=1) / math.sqrt(len(gains))
    return float(gains.mean() - student_quantile(tail, len(gains) - 1) * error)


def passes(candidate: Floats, offline: Floats, serving: Floats, looks: int) -> bool:
    """Arguments are QoE per block, oldest first. With no column serving, `serving` is `offline`."""
    if len(candidate) < MIN_BLOCKS:
        return False
    margin = MARGIN * abs(offline.mean())
    return bool(
        lower_bound(candidate - offline, FALSE_PASS_RATE / math.sqrt(looks)) > 0
        and (candidate - serving).mean() > margin
        and (candidate - offline).mean() > margin
        and losing_stretch(candidate - offline) is None
    )


def losing_stretch(gains: Floats) -> int | None:
    """How many of the newest blocks show that a column loses, or None if it holds up.

    A short stretch must lose clearly; over the longest, any loss is enough.
    """
    for length in _ROLLBACK_WINDOWS:
        if length <= len(gains) and lower_bound(-gains[-length:], _ROLLBACK_FALSE_RATE) > 0:
            return length
    longest = _ROLLBACK_WINDOWS[-1]
    return longest if len(gains) >= longest and gains[-longest:].mean() < 0 else None
