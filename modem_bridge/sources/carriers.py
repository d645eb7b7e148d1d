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
        carriers,
        key=lambda c: (c.mac_rate_mbps or 0, c.rsrp_dbm is not None, c.prb or 0, c.rat == NR),
    )
    leader = replace(leader, time_s=time_s, period_s=period_s, source=source)
    if not period_s:
        return [leader]
    rate_mbps, lacks_a_rate = _sum([carrier.mac_rate_mbps for carrier in carriers])
    prb, lacks_prb = _sum([carrier.prb for carrier in carriers])
    partial = lacks_a_rate or lacks_prb or any(carrier.partial for carrier in carriers)
    if partial and not rate_mbps and not prb:
        rate_mbps = prb = None  # a lower bound of zero would look like an outage
    # A period without traffic or levels says nothing about which technology is in use.
    is_silent = not rate_mbps and leader.known_values().keys() <= {"mac_rate_mbps", "prb"}
    rat = None if is_silent and len({carrier.rat for carrier in carriers}) > 1 else leader.rat
    return [replace(leader, rat=rat, mac_rate_mbps=rate_mbps, prb=prb, partial=partial)]


def _sum(values: Sequence[float | None]) -> tuple[float | None, bool]:
    """The sum of the known values, and whether it lacks some."""
    known = [value for value in values if value is not None]
    return (sum(known), len(known) < len(values)) if known else (None, False)
