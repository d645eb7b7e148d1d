"""Android: `dumpsys telephony.registry`, and the JSON of `termux-telephony-cellinfo`."""

import json
import re
from dataclasses import replace

from modem_bridge.parsers.android_sims import Cell, Slot, cells_of_one_sim, data_slot, slots
from modem_bridge.parsers.values import LTE, NR, OLDER_RATS, negative, number, reading, scaled
from modem_bridge.sample import LinkSample

UNCLEAR_SIM = "two SIMs are in service and the phone does not say which carries data"
_UNKNOWN = 2**31 - 1
_MAX_WHOLE_RSSNR_DB = 30
_PAIR = re.compile(r"\b(\w{1,32}) ?= ?(-?\d{1,10})")
_TERMUX_FIELDS = {
    LTE: {"rsrp_dbm": "rsrp", "rsrq_db": "rsrq", "rssi_dbm": "rssi"},
    NR: {"rsrp_dbm": "ss_rsrp", "rsrq_db": "ss_rsrq", "sinr_db": "ss_sinr"},
}


def parse(text: str) -> list[LinkSample]:
    """The levels of the SIM that carries data. Empty if that SIM cannot be told."""
    if is_termux(text):
        return [_termux_reading(cell) for cell in cells_of_one_sim(registered_cells(text))]
    slot = data_slot(text) if "mSignalStrength=" in text else Slot(0, "", text, "")
    if slot is None:
        return []
    cells = [cell for cell in (_lte(slot.signal), _nr(slot.signal)) if cell.rsrp_dbm is not None]
    if cells and (widths_khz := re.findall(r"mCellBandwidths=\[(\d{1,7})", slot.before)):
        width_mhz = scaled(number(widths_khz[-1]), 0.001)
        cells[0] = replace(cells[0], bandwidth_mhz=width_mhz).plausible()
    return cells


def is_termux(text: str) -> bool:
    return text.lstrip().startswith("[") and "SignalStrength" not in text


def is_data_sim_unclear(text: str) -> bool:
    if is_termux(text):
        return len(cells := registered_cells(text)) > 1 and not cells_of_one_sim(cells)
    return len(slots(text)) > 1 and data_slot(text) is None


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
        rsrp_dbm=negative(pairs.get("rsrp")),
        rsrq_db=negative(pairs.get("rsrq")),
        rssi_dbm=pairs.get("rssi"),
        sinr_db=sinr_db,
        cqi=pairs.get("cqi") or None,
    )


def _nr(line: str) -> LinkSample:
    pairs = _pairs(line, "CellSignalStrengthNr:")
    return reading(
        NR,
        rsrp_dbm=negative(pairs.get("ssRsrp")),
        rsrq_db=negative(pairs.get("ssRsrq")),
        sinr_db=pairs.get("ssSinr"),
    )


def registered_cells(text: str) -> list[Cell]:
    try:
        cells = json.loads(text)
    except (ValueError, RecursionError):
        return []
    return [
        cell
        for cell in cells
        if isinstance(cell, dict)
        and cell.get("registered") is True
        and str(cell.get("type")).upper() in (LTE, NR, *OLDER_RATS)
    ]


def _termux_reading(cell: Cell) -> LinkSample:
    rat = str(cell.get("type")).upper()
    values = {name: number(str(cell.get(key))) for name, key in _TERMUX_FIELDS.get(rat, {}).items()}
    for name in values.keys() & {"rsrp_dbm", "rsrq_db"}:
        values[name] = negative(values[name])
    return reading(rat, "cellular", **values)
