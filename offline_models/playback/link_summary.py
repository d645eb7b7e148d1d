"""Link samples boiled down to a few numbers per download, alike in simulator and daemon."""

from collections.abc import Collection, Sequence
from itertools import compress
from operator import and_
from typing import Protocol

import numpy as np

from modem_bridge.sample import COUNTER_FIELD, COUNTER_PERIOD_S, GRANT_FIELDS
from modem_bridge.traces.trace import Floats
from offline_models.playback.arithmetic import Number, Series, arithmetic_for
from offline_models.playback.stream import Bools

# Grants count only inside a download. Signal quality is valid at any time.
SIGNAL_FIELDS = ("sinr_db", "rsrp_dbm", "cqi")
RADIO_FIELDS = GRANT_FIELDS + SIGNAL_FIELDS
LINK_FIELDS = (COUNTER_FIELD, *RADIO_FIELDS)

# Public traces hold one rate a second, so a shorter tail would learn their flat steps.
TAILS_S = (1.0, 2.5)
FRESH_S = 2.0  # the shortest window that always holds a whole one-second sample
EDGE_TOLERANCE_S = 1e-6

# Columns of a summary. NaN is unknown.
TAIL_RATIOS = slice(0, 2)  # the receive rate in each tail, over that of the whole download
RADIO_DURING = slice(2, 8)
RADIO_LATEST = slice(8, 14)
SUMMARY_WIDTH = 14

_GRANTS = len(GRANT_FIELDS)
_UNKNOWN = np.full((1, SUMMARY_WIDTH), np.nan)


Windows = Sequence[tuple[Number, Number]]  # from and to, in seconds


class LinkLog(Protocol):
    """Means over the samples whose whole period lies inside each window; NaN if there are none."""

    def receive_rate_mbps(self, windows: Windows) -> Series | None:
        """None if there is no byte counter at all."""

    def radio(self, windows: Windows) -> Sequence[Series] | None:
        """Each window's RADIO_FIELDS, or None if there is no radio data at all."""


def field_mask(fields: Collection[str]) -> Bools:
    return np.array([name in fields for name in LINK_FIELDS])


def summarise_link(
    log: LinkLog, players: int, start_s: Number, end_s: Number, now_s: Number, rate_mbps: Number
) -> Floats:
    """Summarise transfers that ran from `start_s` to `end_s` at `rate_mbps`, as seen at `now_s`."""
    ops, summary = arithmetic_for(players), _UNKNOWN.repeat(players, axis=0)
    tails = [(ops.maximum(start_s, end_s - tail_s - COUNTER_PERIOD_S), end_s) for tail_s in TAILS_S]
    if (received_mbps := log.receive_rate_mbps([(start_s, end_s), *tails])) is not None:
        # A counter that missed most of the download watches another interface.
        whole_mbps = ops.where(received_mbps[0] > 0.5 * rate_mbps, received_mbps[0], np.nan)
        ops.write(summary[:, TAIL_RATIOS], [tail / whole_mbps for tail in received_mbps[1:]])

    longer, shorter = ops.minimum(start_s, end_s - FRESH_S), ops.maximum(start_s, end_s - FRESH_S)
    if radio := log.radio(
        [(start_s, end_s), (longer, end_s), (shorter, end_s), (now_s - FRESH_S, now_s)]
    ):
        during = [*radio[0][:_GRANTS], *radio[1][_GRANTS:]]
        latest = [*radio[2][:_GRANTS], *radio[3][_GRANTS:]]
        ops.write(summary[:, RADIO_DURING.start :], during + latest)
    return summary


def keep_fields(summaries: Floats, fields: Collection[str]) -> Floats:
    counter, *radio = field_mask(fields)
    return np.where([counter] * len(TAILS_S) + radio + radio, summaries, np.nan)


def fields_in_summary(summary: Floats) -> list[str]:
    """The link fields that one player's summary really holds."""
    known = [value == value for value in summary.tolist()]  # NaN is unequal to itself
    present = [known[TAIL_RATIOS][0], *map(and_, known[RADIO_DURING], known[RADIO_LATEST])]
    return list(compress(LINK_FIELDS, present))
