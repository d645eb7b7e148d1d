"""Android: `dumpsys telephony.registry`, and the JSON of `termux-telephony-cellinfo`."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

from modem_bridge.parsers.values import LTE, NR, number, reading, scaled
from modem_bridge.sample import LinkSample

_UNKNOWN = 2**31 - 1
_MAX_WHOLE_RSSNR_DB = 30
_PAIR = re.compile(r"\b(\w{1,32}) ?= ?(-?\d{1,10})")
_TERMUX_FIELDS = {
    LTE: {"rsrp_dbm": "rsrp", "rsrq_db": "rsrq", "rssi_dbm": "rssi"},
    NR: {"rsrp_dbm": "ss_rsrp", "rsrq_db": "ss_rsrq", "sinr_db": "ss_sinr"},
}


def parse(text: str) -> list[LinkSample]:
    if text.lstrip().startswith("["):
        return list(_termux_cells(text))
    # A slot's service state comes before its signal line. The first slot with a signal counts.
    parts = text.split("mSignalStrength=")
    for before, part in pairwise(parts) if parts[1:] else [("", text)]:
        line = part.partition("\n")[0] if parts[1:] else part
        if cells := [cell for cell in (_lte(line), _nr(line)) if cell.rsrp_dbm is not None]:
            if widths_khz := re.findall(r"mCellBandwidths=\[(\d{1,7})", before):
                width_mhz = scaled(number(widths_khz[-1]), 0.001)
                cells[0] = replace(cells[0], bandwidth_mhz=width_mhz).plausible()
            return cells
    return []


def _pairs(line: str, title: str) -> dict[str, float | None]:
    block = re.split(r",m[A-Z]|}", line.partition(title)[2], maxsplit=1)[0]
    return {k: None if int(v) == _UNKNOWN else float(v) for k, v in _PAIR.findall(block)}


def _lte(line: str) -> LinkSample:
    pairs = _pairs(line, "CellSignalStrengthLte:")
    sinr_db = pairs.get("rssnr")
    if "cqiTableIndex" not in pairs and sinr_db is not None:
        # Older lines may give tenths, which shows only when the number is large.
        sinr_db = sinr_db / 10 if abs(sinr_db) > _MAX_WHOLE_RSSNR_DB else None
    return reading(
        LTE,
        rsrp_dbm=pairs.get("rsrp"),
        rsrq_db=pairs.get("rsrq"),
        rssi_dbm=pairs.get("rssi"),
        sinr_db=sinr_db,
        cqi=pairs.get("cqi") or None,
    )


def _nr(line: str) -> LinkSample:
    pairs = _pairs(line, "CellSignalStrengthNr:")
    sign = -1 if (pairs.get("ssRsrp") or 0) > 0 else 1  # some phones drop both minus signs
    return reading(
        NR,
        rsrp_dbm=scaled(pairs.get("ssRsrp"), sign),
        rsrq_db=scaled(pairs.get("ssRsrq"), sign),
        sinr_db=pairs.get("ssSinr"),
    )


def _termux_cells(text: str) -> Iterator[LinkSample]:
    try:
        cells = json.loads(text)
    except (ValueError, RecursionError):
        return
    for cell in cells:
        if isinstance(cell, dict) and cell.get("registered") is True:
            rat = str(cell.get("type")).upper()
            keys = _TERMUX_FIELDS.get(rat, {})
            values = {name: number(str(cell.get(key))) for name, key in keys.items()}
            if rat in (LTE, NR, "WCDMA", "GSM", "CDMA"):
                yield reading(rat, "cellular", **values)
