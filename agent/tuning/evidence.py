"""A column's scores by block, and what they add up to."""

import math
from collections.abc import Sequence

import numpy as np

from agent.tuning.jobs import BlockScore, ColumnRecord, Estimate
from modem_bridge.traces.trace import Floats
from offline_models.intervals import student_quantile

MIN_BLOCKS = 3
EVIDENCE_BLOCKS = 40  # older scores are of columns too unlike today's


def gains_of(scores: Sequence[BlockScore]) -> Floats:
    return np.array([score.gain for score in scores])


def lower_bound(gains: Floats, tail: float) -> float:
    error = gains.std(ddof=1) / math.sqrt(len(gains))
    return float(gains.mean() - student_quantile(tail, len(gains) - 1) * error)


def estimate(scores: Sequence[BlockScore]) -> Estimate | None:
    if len(scores) < MIN_BLOCKS:
        return None
    gains = gains_of(scores)
    return Estimate(
        gain=gains.mean(),
        offline_qoe=np.mean([score.offline_qoe for score in scores]),
        blocks=len(gains),
        margin=gains.mean() - lower_bound(gains, 0.025),
    )


def with_scores(column: ColumnRecord, new: Sequence[BlockScore]) -> ColumnRecord:
    scores = [*column.scores, *new][-EVIDENCE_BLOCKS:]
    return column.model_copy(
        update={"scores": scores, "estimate": estimate(scores) or column.estimate}
    )
