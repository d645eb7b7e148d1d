"""Fibocom's +GTCCINFO and +XMCI, and Telit's RFSTS."""

import re
from collections.abc import Iterator

from modem_bridge.parsers.at_standard import lte_levels, nr_levels
from modem_bridge.parsers.values import (
    LTE,
    LTE_MHZ_BY_RESOURCE_BLOCKS,
    NR,
    Fields,
    indexed,
    reading,
    replies,
    scaled,
)
from modem_bridge.sample import LinkSample

_SERVING, _LTE_CODE, _NR_CODE = 1, 4, 9
_NR_WIDTHS_MHZ = (*range(5, 50, 5), *range(50, 101, 10), 200, 400)  # TS 38.101


def gtccinfo(text: str) -> Iterator[LinkSample]:
    rows = text.partition("+GTCCINFO:")[2]
    # The FM350 has its own scales. It prints no titles, and its channels in decimal.
    untitled = "service cell" not in rows.lower()
    for fields in map(Fields, rows.split("\n")):
        if len(fields) != 14 or fields[1] != _SERVING:
            continue
        if fields[2] == _LTE_CODE:
            is_fm350 = untitled and fields.text(7).isdigit()
            yield reading(
                LTE,
                "cellular",
                bandwidth_mhz=LTE_MHZ_BY_RESOURCE_BLOCKS.get(fields[10]),
                sinr_db=indexed(fields[11], 0.5, 0) if is_fm350 else None,
                **lte_levels(fields[13], fields[14]),
            )
        elif fields[2] == _NR_CODE:
            is_fm350 = untitled and fields.text(7).isdigit() and len(fields.text(7)) > 5
            levels = nr_levels(fields[13], fields[14])
            yield reading(NR, "cellular", bandwidth_mhz=_nr_mhz(fields[10], is_fm350), **levels)


def _nr_mhz(width: float | None, is_fm350: bool) -> float | None:
    """The FM350 counts fifths of a MHz, and the FM160 and its kin whole ones."""
    for width_mhz in (indexed(width, 0.2, 0), width)[:: 1 if is_fm350 else -1]:
        if width_mhz in _NR_WIDTHS_MHZ:
            return width_mhz
    return None


def xmci(text: str) -> Iterator[LinkSample]:
    for fields in replies(text, "+XMCI:"):
        if fields[1] == _LTE_CODE:
            yield reading(LTE, "cellular", **lte_levels(fields[10], fields[11]))


def rfsts(text: str) -> Iterator[LinkSample]:
    """Read from saved replies only. It holds the IMSI, so a live source never asks for it."""
    for mark, line in re.findall(r"([#^])RFSTS:\s*([^\n]*)", text):
        fields = Fields(line)
        if len(fields) in (15, 16):
            sinr_db = fields[16] if mark == "^" else scaled(fields[16], 0.2, -20)
            yield reading(
                LTE, rsrp_dbm=fields[3], rssi_dbm=fields[4], rsrq_db=fields[5], sinr_db=sinr_db
            )
