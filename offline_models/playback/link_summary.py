"""Link samples boiled down to a few numbers per download, alike in simulator and daemon."""

from collections.abc import Collection
from typing import Protocol

import numpy as np

from modem_bridge.sample import COUNTER_FIELD, COUNTER_PERIOD_S, GRANT_FIELDS
from modem_bridge.traces.trace import Floats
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


class LinkLog(Protocol):
    """Means over the samples whose whole period lies inside a window; NaN if there are none.

    Windows are given as arrays of shape [player, window].
    """

    def receive_rate_mbps(self, from_s: Floats, to_s: Floats) -> Floats: ...

    def radio(self, from_s: Floats, to_s: Floats) -> Floats | None:
        """Shape [player, window, RADIO_FIELDS], or None if there is no radio data at all."""


def field_mask(fields: Collection[str]) -> Bools:
    return np.array([name in fields for name in LINK_FIELDS])


def summarise_link(
    log: LinkLog, start_s: Floats, end_s: Floats, now_s: Floats, rate_mbps: Floats
) -> Floats:
    """Summarise transfers that ran from `start_s` to `end_s` at `rate_mbps`, as seen at `now_s`."""
    summary = np.full((len(end_s), SUMMARY_WIDTH), np.nan)
    start, end = start_s[:, None], end_s[:, None]

    from_s = np.maximum(start, end - np.array([np.inf, *TAILS_S]) - COUNTER_PERIOD_S)
    received_mbps = log.receive_rate_mbps(from_s, end.repeat(from_s.shape[1], axis=1))
    whole_mbps = received_mbps[:, :1]
    # A counter that missed most of the download watches another interface.
    saw_download = whole_mbps > 0.5 * rate_mbps[:, None]
    summary[:, TAIL_RATIOS] = received_mbps[:, 1:] / np.where(saw_download, whole_mbps, np.nan)

    recent = end - FRESH_S
    now = now_s[:, None]
    radio = log.radio(
        np.hstack([start, np.minimum(start, recent), np.maximum(start, recent), now - FRESH_S]),
        np.hstack([end, end, end, now]),
    )
    if radio is not None:
        summary[:, RADIO_DURING] = np.hstack([radio[:, 0, :_GRANTS], radio[:, 1, _GRANTS:]])
        summary[:, RADIO_LATEST] = np.hstack([radio[:, 2, :_GRANTS], radio[:, 3, _GRANTS:]])
    return summary


def keep_fields(summaries: Floats, fields: Collection[str]) -> Floats:
    counter, *radio = field_mask(fields)
    return np.where([counter] * len(TAILS_S) + radio + radio, summaries, np.nan)


def fields_in_summary(summary: Floats) -> list[str]:
    """The link fields that one player's summary really holds."""
    known = ~np.isnan(summary)
    present = [known[TAIL_RATIOS][0], *(known[RADIO_DURING] & known[RADIO_LATEST])]
    return [name for name, is_present in zip(LINK_FIELDS, present, strict=True) if is_present]
