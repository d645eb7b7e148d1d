"""Link samples boiled down to a few numbers per download, alike in simulator and daemon."""

from collections.abc import Collection, Sequence
from itertools import compress
from operator import and_
from typing import Protocol

import numpy as np

from modem_bridge.sample import COUNTER_FIELD, COUNTER_PERIOD_S, GRANT_FIELDS
from modem_bridge.traces.trace import Floats
from offline_models.playback.arithmetic import Flag, Number, Series, arithmetic_for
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
SET_ASIDE = 14  # above zero if some link data was set aside; COUNTER_DISAGREED names that cause
COUNTER_DISAGREED = 2.0
SUMMARY_WIDTH = 15

# The link's rate over the player's, where they agree. Below, the source watches another interface
# or has frozen; above, it counts other programs too. Headers and audio add a little. MAC rates come
# in long periods that cover only part of a download, so their band is wider.
_COUNTER_AGREES, _MAC_RATE_AGREES = (0.7, 1.35), (0.5, 2.0)

_FICKLE_FROM = 2
_GRANTS = len(GRANT_FIELDS)


Windows = Sequence[tuple[Number, Number]]  # from and to, in seconds


class LinkLog(Protocol):
    """Means over the samples whose whole period lies inside each window; NaN if there are none.

    The daemon takes a period of a few hundredths of a second to be an instant at its middle.
    """

    def receive_rate_mbps(self, windows: Windows) -> Series | None:
        """None if there is no byte counter at all."""

    def radio(self, windows: Windows) -> Sequence[Series] | None:
        """Each window's RADIO_FIELDS, or None if there is no radio data at all."""


def field_mask(fields: Collection[str]) -> Bools:
    return np.array([name in fields for name in LINK_FIELDS])


def summarise_link(
    log: LinkLog, players: int, start_s: Number, end_s: Number, now_s: Number, rate_mbps: Number
) -> Floats:
    """Summarise transfers that ran from `start_s` to `end_s` at `rate_mbps`, as seen at `now_s`.

    Rates and grants that disagree with `rate_mbps` describe other traffic, and are left unknown.
    """
    ops = arithmetic_for(players)
    columns = [end_s * np.nan] * SUMMARY_WIDTH
    tails = [(ops.maximum(start_s, end_s - tail_s - COUNTER_PERIOD_S), end_s) for tail_s in TAILS_S]
    counter_is_off: Flag = False
    is_shared: Flag = False
    if (received_mbps := log.receive_rate_mbps([(start_s, end_s), *tails])) is not None:
        is_shared = received_mbps[0] > _COUNTER_AGREES[1] * rate_mbps
        counter_is_off = is_shared | (received_mbps[0] <= _COUNTER_AGREES[0] * rate_mbps)
        whole_mbps = ops.where(counter_is_off, np.nan, received_mbps[0])
        columns[TAIL_RATIOS] = [tail / whole_mbps for tail in received_mbps[1:]]

    grants_are_off: Flag = False
    longer, shorter = ops.minimum(start_s, end_s - FRESH_S), ops.maximum(start_s, end_s - FRESH_S)
    if radio := log.radio(
        [(start_s, end_s), (longer, end_s), (shorter, end_s), (now_s - FRESH_S, now_s)]
    ):
        mac_mbps, (least, most) = radio[0][0], _MAC_RATE_AGREES
        grants_are_off = is_shared | (mac_mbps < least * rate_mbps) | (mac_mbps > most * rate_mbps)
        kept = ops.where(grants_are_off, np.nan, 1.0)
        columns[RADIO_DURING] = *[kept * each for each in radio[0][:_GRANTS]], *radio[1][_GRANTS:]
        columns[RADIO_LATEST] = *[kept * each for each in radio[2][:_GRANTS]], *radio[3][_GRANTS:]
    otherwise = ops.where(grants_are_off, 0 * end_s + 1, np.nan)
    columns[SET_ASIDE] = ops.where(counter_is_off, COUNTER_DISAGREED, otherwise)
    summary = np.empty((players, SUMMARY_WIDTH))
    ops.write(summary, columns)
    return summary


def distrust_fickle_sources(summaries: Floats) -> None:
    """Sets the newest summary aside if the counter has lately disagreed more than once.

    A source that freezes and catches up, or counts others' bursts, is sometimes right in total by
    chance, and its last second then misleads. `summaries` is [player, download], newest last.
    """
    flags = summaries[:, :, SET_ASIDE]
    if len(flags) == 1 and flags.tolist()[0].count(COUNTER_DISAGREED) < _FICKLE_FROM:
        return  # a shortcut for the daemon, where each call into numpy is slow
    is_fickle = (flags == COUNTER_DISAGREED).sum(axis=1) >= _FICKLE_FROM
    if is_fickle.any():
        summaries[is_fickle, -1, :SET_ASIDE] = np.nan
        flags[is_fickle, -1] = np.fmax(flags[is_fickle, -1], 1)


def keep_fields(summaries: Floats, fields: Collection[str]) -> Floats:
    counter, *radio = field_mask(fields)
    return np.where([counter] * len(TAILS_S) + radio + radio + [bool(fields)], summaries, np.nan)


def was_set_aside(summary: Floats) -> bool:
    """Whether link data in one player's summary disagreed with the player's own bytes."""
    return summary.item(SET_ASIDE) > 0


def fields_in_summary(summary: Floats) -> list[str]:
    """The link fields that one player's summary really holds."""
    known = [value == value for value in summary.tolist()]  # NaN is unequal to itself
    present = [known[TAIL_RATIOS][0], *map(and_, known[RADIO_DURING], known[RADIO_LATEST])]
    return list(compress(LINK_FIELDS, present))
