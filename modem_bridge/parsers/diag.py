"""DIAG log packets summed into MAC rate, PRB and MCS per period."""

import logging
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from modem_bridge.errors import InputError
from modem_bridge.parsers import diag_logs
from modem_bridge.parsers.diag_frames import Deframer
from modem_bridge.parsers.diag_logs import LTE_MAC, LTE_PDSCH, NR_PDSCH, Grant, Grants, LogPacket
from modem_bridge.parsers.values import LTE, NR
from modem_bridge.sample import LinkSample

_log = logging.getLogger(__name__)
FILE_PERIOD_S = 1.0
_CHUNK_BYTES = 2**20
_MAX_PROBLEMS = 8
# Per technology: the log with PRB and MCS, and the logs with decoded bytes, best first.
_LOGS = {LTE: (LTE_PDSCH, (LTE_MAC, LTE_PDSCH)), NR: (NR_PDSCH, (NR_PDSCH,))}


class GrantMeter:
    """A log that has been understood counts as zero while silent. Any other stays unknown."""

    def __init__(self) -> None:
        self.problems: list[str] = []
        self._totals: dict[int, Grants] = {}
        self._unreadable: set[int] = set()

    def add(self, packet: LogPacket) -> None:
        self.count(packet.code, self.read(packet))

    def read(self, packet: LogPacket) -> list[Grant] | None:
        """None if its layout is unknown, which is reported once."""
        try:
            return diag_logs.read_grants(packet)
        except diag_logs.UnknownLayoutError as error:
            problem = f"log 0x{packet.code:04X} has an unknown layout ({error})"
            if problem not in self.problems and len(self.problems) < _MAX_PROBLEMS:
                self.problems.append(problem)
                _log.warning("DIAG %s; its values stay unknown", problem)
            return None

    def count(self, code: int, grants: Iterable[Grant] | None) -> None:
        """Adds them to the open period. None stands for grants that could not be read."""
        if grants is None:
            self._unreadable.add(code)
            return
        if code not in self._totals:
            self._totals[code] = Grants()
        self._totals[code].add(grants)

    def forget(self, code: int) -> None:
        """For a log that is no longer counted, and whose silence then means nothing."""
        self._totals.pop(code, None)

    def close_period(self, end_s: float, period_s: float) -> list[LinkSample]:
        """One reading per technology. All are partial if some grants were lost."""
        legs = [leg for rat in _LOGS if (leg := self._leg(rat, end_s, period_s))]
        self._totals = {code: Grants() for code in self._totals}
        self._unreadable.clear()
        if any(leg.partial for leg in legs):
            return [replace(leg, partial=True) for leg in legs]
        return legs

    def _leg(self, rat: str, end_s: float, period_s: float) -> LinkSample | None:
        grant_code, byte_codes = _LOGS[rat]
        seen = [code for code in byte_codes if code in self._totals or code in self._unreadable]
        if not seen:
            return None
        byte_code = min(seen, key=lambda code: (code in self._unreadable, not self._known(code)))
        grants, decoded = self._known(grant_code), self._known(byte_code)
        return LinkSample(
            end_s,
            period_s,
            network="cellular",
            rat=rat,
            mac_rate_mbps=decoded.decoded_bytes * 8 / 1e6 / period_s if decoded else None,
            prb=grants.prb_s / period_s if grants else None,
            mcs=grants.mcs_sum / grants.mcs_count if grants and grants.mcs_count else None,
            partial=byte_code in self._unreadable
            or (grant_code in self._unreadable and bool(grants)),
        ).plausible()

    def _known(self, code: int) -> Grants | None:
        """Beside an unreadable packet, a total of nothing would pass for an idle link."""
        total = self._totals.get(code)
        return None if code in self._unreadable and total == Grants() else total


def parse(content: bytes) -> list[LinkSample]:
    """A .qmdl or .mi2log file. Time counts from its first packet; silent periods are left out."""
    deframer, meter = Deframer(), GrantMeter()
    periods: defaultdict[int, list[LogPacket]] = defaultdict(list)
    first_s = None
    for start in range(0, len(content), _CHUNK_BYTES):
        payloads = deframer.feed(content[start : start + _CHUNK_BYTES])
        for packet in filter(None, map(diag_logs.log_packet, payloads)):
            first_s = packet.time_s if first_s is None else first_s
            periods[int((packet.time_s - first_s) // FILE_PERIOD_S)].append(packet)
    if not deframer.good_frames:
        raise InputError("no DIAG frame has a right checksum; give a .qmdl or .mi2log file")
    if deframer.bad_frames:
        _log.warning("%d damaged DIAG frames were passed over", deframer.bad_frames)
    readings = []
    for period in sorted(periods):
        for packet in periods[period]:
            meter.add(packet)
        readings += meter.close_period((period + 1) * FILE_PERIOD_S, FILE_PERIOD_S)
    return [found for found in readings if found.known_values()]
