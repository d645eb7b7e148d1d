"""SIMCom's +CPSI and +CNWINFO."""

from collections.abc import Iterator

from modem_bridge.parsers.values import (
    FIRST_RESERVED_MCS,
    LTE,
    LTE_MHZ_BY_INDEX,
    NR,
    Fields,
    number,
    reading,
    replies,
    scaled,
)
from modem_bridge.sample import LinkSample

_NR_RSRP_PLACE = {"NR5G_NSA": 5, "NR5G_SA": 9}
_EARLY_NR_FIELDS = 6  # name, PCI, channel, RSRQ, RSRP, SNR
_MAX_WHOLE_SNR_DB = 40
_LOWEST_WHOLE_RSRP_DBM = -200


def cpsi(text: str) -> Iterator[LinkSample]:
    cells = replies(text, "+CPSI:")
    is_5g_module = any(fields.text(1).startswith("NR5G") for fields in cells)
    for fields in cells:
        if fields.text(1) == "LTE":
            # 5G modules give signed whole dB. Older ones may give an index, never negative.
            is_whole_db = is_5g_module or (fields[14] or 0) < 0
            yield reading(
                LTE,
                bandwidth_mhz=LTE_MHZ_BY_INDEX.get(fields[9]),
                rsrq_db=scaled(fields[11], 0.1),
                rsrp_dbm=scaled(fields[12], 0.1),
                rssi_dbm=scaled(fields[13], 0.1),
                sinr_db=fields[14] if is_whole_db else None,
            )
        elif fields.text(1).startswith("NR5G") and (cell := _nr_cell(fields)).known_values():
            yield cell


def _nr_cell(fields: Fields) -> LinkSample:
    if len(fields) == _EARLY_NR_FIELDS:
        rsrq, rsrp, snr = fields[4], fields[5], fields[6]
        # Whole numbers may be dB or tenths, which shows only when they are large.
        is_db = "." in fields.text(6)
        sinr_db = snr if is_db else scaled(snr, 0.1) if abs(snr or 0) > _MAX_WHOLE_SNR_DB else None
    elif place := _NR_RSRP_PLACE.get(fields.text(1)):
        # Whether the SNR is in dB or in tenths is unsettled, so it is left out.
        rsrp, rsrq, sinr_db = fields[place], fields[place + 1], None
    else:
        return reading(NR)
    step = 0.1 if (rsrp or 0) < _LOWEST_WHOLE_RSRP_DBM else 1
    cell = reading(NR, rsrp_dbm=scaled(rsrp, step), rsrq_db=scaled(rsrq, step), sinr_db=sinr_db)
    return cell if cell.rsrp_dbm is not None else reading(NR)


def cnwinfo(text: str) -> Iterator[LinkSample]:
    for fields in replies(text, "+CNWINFO:"):
        if rat := {"LTE": LTE, "NR5G": NR}.get(fields.text(1)):
            # Without a modulation nothing was scheduled, or the layout is not the documented one.
            scheduled = fields.text(5).endswith(("QAM", "PSK"))
            mcs, width = fields[4], fields.text(len(fields))
            yield reading(
                rat,
                mcs=mcs if scheduled and mcs is not None and mcs < FIRST_RESERVED_MCS else None,
                cqi=(fields[7] or None) if scheduled else None,
                bandwidth_mhz=number(width[:-1]) if width.endswith("M") else None,
            )
