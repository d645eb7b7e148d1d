"""The gate: a column serves only while it beats the offline policy on history that came after it.

Each round's column is judged on the minutes that follow its training, and then the next one is
trained from it. Those scores add up along the line, so every block is evidence once and training
data afterwards. A block, not a segment, is the unit of evidence, since replaying one minute many
times does not make it more than one.
"""

import math
from collections.abc import Sequence

import numpy as np

from agent.tuning.evidence import MIN_BLOCKS as MIN_BLOCKS
from agent.tuning.evidence import gains_of
from agent.tuning.evidence import lower_bound as lower_bound
from agent.tuning.history import History
from agent.tuning.jobs import BlockScore, ColumnRecord
from agent.tuning.judging import pool_kinds, replay_kinds
from modem_bridge.traces.trace import Floats
from offline_models.playback.policy import Policy

MARGIN = 0.003  # as a share of the offline QoE: a smaller gain is not worth a change
# The test's significance level. The test is repeated as scores come in, and each repeat (a "look")
# is another chance of a false pass, so the k-th uses this over sqrt(k).
FALSE_PASS_RATE = 0.05
_ROLLBACK_FALSE_RATE = 0.05
_ROLLBACK_WINDOWS = (3, 6, 12, 24)  # in blocks, newest first


def replay_blocks(history: History, blocks: Sequence[int], policies: Sequence[Policy]) -> Floats:
    """QoE per segment, [policy, block]. A row's mean is that policy's mean over all segments."""
    return pool_kinds(history, replay_kinds(history, blocks, policies))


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


def may_serve(column: ColumnRecord, serving: ColumnRecord | None, looks: int) -> bool:
    """The first column needs proof. Once one serves, the next need only do better than it."""
    own = [score for score in column.scores if score.block >= column.first_unseen_block]
    if not own or gains_of(own).mean() <= 0:  # earlier columns' scores alone prove nothing
        return False
    gains = gains_of(column.scores)
    if serving is None:
        offline = np.array([score.offline_qoe for score in column.scores])
        return passes(offline + gains, offline, offline, looks)
    rival = {score.block: score.gain for score in serving.scores}
    lead = sum(score.gain - rival[score.block] for score in own if score.block in rival)
    return bool(lead > 0 and gains.mean() > 0 and losing_stretch(gains) is None)


def best_first(columns: Sequence[ColumnRecord]) -> list[ColumnRecord]:
    """By their own QoE on the blocks that all were judged on. Other blocks were other links."""
    judged = [{score.block for score in column.scores} for column in columns]
    shared = set.intersection(*judged) if judged else set()

    def shared_qoe(column: ColumnRecord) -> float:
        return sum(s.offline_qoe + s.gain for s in column.scores if s.block in shared)

    return sorted(columns, key=shared_qoe, reverse=True)


def kinds_gained_on(scores: Sequence[BlockScore]) -> set[str]:
    keys = {key for score in scores for key in score.gain_by_kind}
    return {key for key in keys if sum(score.gain_by_kind.get(key, 0) for score in scores) > 0}
