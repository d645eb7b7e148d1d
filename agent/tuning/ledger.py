"""What tuning has bought: each minute that a column served, against the offline policy.

These minutes played no part in choosing the column, so unlike the gate's figure this one is not
flattered by selection.
"""

import math
from collections.abc import Iterable

from pydantic import BaseModel

from agent.tuning.evidence import MIN_BLOCKS
from agent.tuning.jobs import BlockScore, Estimate
from offline_models.intervals import student_quantile


class Ledger(BaseModel):
    """Running sums over blocks, in QoE per segment."""

    blocks: int = 0
    gain_sum: float = 0.0
    gain_square_sum: float = 0.0
    offline_qoe_sum: float = 0.0
    lived_blocks: int = 0
    lived_qoe_sum: float = 0.0

    def add(self, scores: Iterable[BlockScore]) -> None:
        for score in scores:
            self.blocks += 1
            self.gain_sum += score.gain
            self.gain_square_sum += score.gain**2
            self.offline_qoe_sum += score.offline_qoe
            self.lived_blocks += score.lived_qoe is not None
            self.lived_qoe_sum += score.lived_qoe or 0

    @property
    def estimate(self) -> Estimate | None:
        count = self.blocks
        if count < MIN_BLOCKS:
            return None
        gain = self.gain_sum / count
        variance = max(self.gain_square_sum - count * gain**2, 0) / (count - 1)
        margin = student_quantile(0.025, count - 1) * math.sqrt(variance / count)
        offline_qoe = self.offline_qoe_sum / count
        return Estimate(gain=gain, offline_qoe=offline_qoe, blocks=count, margin=margin)

    @property
    def lived_qoe(self) -> float | None:
        return self.lived_qoe_sum / self.lived_blocks if self.lived_blocks else None
