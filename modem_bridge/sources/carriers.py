"""Readings of several carriers as the one sample that describes the link."""

from collections.abc import Sequence
from dataclasses import replace

from modem_bridge.parsers.values import NR
from modem_bridge.sample import LinkSample


def as_one_sample(
    carriers: Sequence[LinkSample], source: str, time_s: float, period_s: float = 0.0
) -> list[LinkSample]:
    """Rates and grants add up. The rest is the leading carrier's. Empty if there is no carrier.

    The carrier with the most traffic leads; where traffic is unknown, NR's primary one does.
    """
    if not carriers:
        return []
    leader = max(
        carriers, key=lambda c: (c.mac_rate_mbps or 0, c.rsrp_dbm is not None, c.rat == NR)
    )
    rates_mbps = [carrier.mac_rate_mbps for carrier in carriers]
    if period_s:
        # A sum that lacks one carrier would pass for a slow link.
        leader = replace(
            leader, mac_rate_mbps=_sum(rates_mbps), prb=_sum([c.prb for c in carriers])
        )
    return [replace(leader, time_s=time_s, period_s=period_s, source=source)]


def _sum(values: Sequence[float | None]) -> float | None:
    return None if None in values else sum(value or 0 for value in values)
