"""The keep-or-switch rule: the segment's QoE if kept, against each lower rung fetched anew."""

from dataclasses import dataclass
from typing import Annotated, ClassVar, cast

import numpy as np
from pydantic import Field

from modem_bridge.traces.trace import Floats
from offline_models.playback.arithmetic import MANY_PLAYERS, Arithmetic, Number
from offline_models.playback.policy import best_allowed
from offline_models.playback.state import DEFAULT_QUEUE_MBIT
from offline_models.playback.stream import Ints
from offline_models.rescue.progress import Progress, Segment

_Seconds = Annotated[float, Field(ge=0, le=600)]
_Share = Annotated[float, Field(ge=0, le=1)]
_EARLIEST_CHECK_S = 0.75  # after the first byte; sooner, slow start looks like a collapse
_OVERDUE_SHARE = 1.25  # of the expected time
_UNWATCHED_BUFFER_SHARE = 0.4
_RECOVERY_S = 150.0  # from a collapse to the expected rate; chosen on validation users
_USEFUL_BITRATES = 1.25
_LEAST_RATE_SHARE = 0.02  # of the expected rate, since outages end


@dataclass(frozen=True)
class RescueRule:
    """A model's card carries these settings. The defaults were chosen on validation users."""

    margin_s: _Seconds = 0.75  # a download that would leave less buffer counts as stalling
    # With this much time to spare, a slow download is expected to recover in full.
    patience_s: _Seconds = 10.0
    # The price of each second spent on a download, as a share of a second's stall.
    time_price: _Share = 0.0
    least_gain: Annotated[float, Field(ge=0, le=1e6)] = 0.3  # in QoE units, to give one up

    check_every_s: ClassVar[float] = 0.5

    def first_check_s(
        self, segment: Segment, size_mbit: Floats, buffer_s: Floats, wait_s: Floats
    ) -> Floats:
        known = segment.expected_mbps, size_mbit, buffer_s, wait_s
        return cast(Floats, self.first_check_in(MANY_PLAYERS, *known))

    def first_check_in(
        self,
        ops: Arithmetic,
        expected_mbps: Number,
        size_mbit: Number,
        buffer_s: Number,
        wait_s: Number,
    ) -> Number:
        """When the download is overdue, or sooner if the buffer could not wait for that."""
        overdue_s = wait_s + _OVERDUE_SHARE * size_mbit / expected_mbps
        return ops.maximum(
            ops.minimum(overdue_s, _UNWATCHED_BUFFER_SHARE * buffer_s), wait_s + _EARLIEST_CHECK_S
        )

    def choose(self, progress: Progress) -> Ints:
        scores = self.scores(progress)
        return best_allowed(scores, scores > -np.inf)

    def scores(self, progress: Progress) -> Floats:
        """[row, rung], in QoE units. The download's own rung stands for keeping it."""
        segment = progress.segment
        in_hand_s = (progress.buffer_s - self.margin_s)[:, None]
        finish_s = self.finish_s(progress)
        cost_s = np.maximum(finish_s - in_hand_s, 0) + self.time_price * finish_s
        scores = (segment.worth - segment.stall_weight[:, None] * cost_s) / segment.qoe_unit[
            :, None
        ]
        above = np.arange(scores.shape[1]) - progress.rung[:, None]
        return np.where(
            above == 0,
            scores,
            np.where(segment.allowed & (above < 0), scores - self.least_gain, -np.inf),
        )

    def rate_mbps(self, progress: Progress) -> Floats:
        rate_mbps = progress.recent_mbps.mean(axis=1)
        return np.maximum(rate_mbps, _LEAST_RATE_SHARE * progress.segment.expected_mbps)

    def finish_s(self, progress: Progress) -> Floats:
        """[row, rung]: how long from now the segment should take to arrive."""
        segment, rows = progress.segment, np.arange(len(progress.rung))
        rate_mbps = self.rate_mbps(progress)[:, None]
        shortfall_mbps = np.maximum(segment.expected_mbps[:, None] - rate_mbps, 0)
        # A link that is far faster than the rung needs is no quicker to come back.
        useful_mbps = _USEFUL_BITRATES * progress.size_mbit / segment.length_s
        climb_mbps_per_s = np.minimum(shortfall_mbps, useful_mbps[:, None]) / _RECOVERY_S

        def time_for(mbit: Floats, from_mbps: Floats) -> Floats:
            """On a link that climbs back evenly. A collapse seldom lasts."""
            return 2 * mbit / (from_mbps + np.sqrt(from_mbps**2 + 2 * climb_mbps_per_s * mbit))

        # A new connection and a request, behind what the old download left in the queue.
        outstanding_mbit = progress.size_mbit - progress.received_mbit
        anew_mbit = _likely_queued_mbit(segment, outstanding_mbit)[:, None] + segment.sizes_mbit
        finish_s = 2 * segment.first_byte_s[:, None] + time_for(anew_mbit, rate_mbps)
        spare_s = progress.buffer_s - self.margin_s - finish_s[rows, segment.allowed.argmax(axis=1)]
        hope = np.minimum(np.maximum(spare_s, 0) / (self.patience_s + 1e-9), 1)[:, None]
        hoped_mbps = rate_mbps * (1 + shortfall_mbps / rate_mbps) ** hope
        kept_s = time_for(outstanding_mbit[:, None], hoped_mbps)
        finish_s[rows, progress.rung] = kept_s[:, 0]
        return finish_s


def _likely_queued_mbit(segment: Segment, outstanding_mbit: Floats) -> Floats:
    """Until a rescue has shown its depth, the queue may be far shallower than the default.

    Were the default trusted, no small segment would ever be rescued, and nothing learnt.
    """
    queue_mbit = segment.queue_mbit
    hedged_mbit = queue_mbit * outstanding_mbit / (queue_mbit + outstanding_mbit)
    is_guess = queue_mbit == DEFAULT_QUEUE_MBIT
    return np.where(is_guess, hedged_mbit, np.minimum(queue_mbit, outstanding_mbit))


DEFAULT_RULE = RescueRule()


def rule_of(policy: object) -> RescueRule:
    """A model's own rule. Classical policies get the default, so that comparisons are fair."""
    return getattr(policy, "rescue_rule", DEFAULT_RULE)
