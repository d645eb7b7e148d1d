"""Quectel's AT replies. A reply's form, and so its scales, are told by its number of fields."""

from collections.abc import Iterator

from modem_bridge.parsers.values import (
    FIRST_RESERVED_MCS,
    LTE,
    LTE_MHZ_BY_INDEX,
    LTE_MHZ_BY_RESOURCE_BLOCKS,
    NR,
    OLDER_RATS,
    Fields,
    negative,
    reading,
    replies,
    scaled,
)
from modem_bridge.sample import LinkSample

_NR_MHZ_BY_INDEX: dict[float | None, float] = dict(
    enumerate((5, 10, 15, 20, 25, 30, 40, 50, 60, 70, 80, 90, 100, 200, 400, 35, 45))
)
_ACTIVE = 2
_MAX_WHOLE_SINR_DB = 40
_TOP_SINR_INDEX = 250
_LTE_MODES = ("LTE", "CAT-M1", "CAT-NB1", "CAT-NB2", "EMTC", "NBIOT")


def qeng(text: str) -> Iterator[LinkSample]:
    for fields in replies(text, "+QENG:"):
        cell = None
        if fields.text(1) == "LTE":
            cell = _lte_cell(fields, shift=0, is_5g_module=True)
        elif fields.text(1) == "NR5G-NSA":
            cell = _nsa_cell(fields)
        elif (fields.text(1), fields.text(3)) == ("SERVINGCELL", "LTE"):
            cell = _lte_cell(fields, shift=2, is_5g_module=len(fields) >= 20)
        elif (fields.text(1), fields.text(3)) == ("SERVINGCELL", "NR5G-SA"):
            is_unisoc = len(fields) >= 18
            cell = reading(
                NR,
                bandwidth_mhz=fields[12] if is_unisoc else _NR_MHZ_BY_INDEX.get(fields[12]),
                rsrp_dbm=fields[13],
                rsrq_db=fields[14],
                sinr_db=fields[15],
            )
        if cell and cell.rsrp_dbm is not None:
            yield cell


def _lte_cell(fields: Fields, shift: int, *, is_5g_module: bool) -> LinkSample:
    has_cqi = len(fields) >= 18 + shift
    return reading(
        LTE,
        bandwidth_mhz=LTE_MHZ_BY_INDEX.get(fields[10 + shift]),
        rsrp_dbm=fields[12 + shift],
        rsrq_db=fields[13 + shift],
        rssi_dbm=fields[14 + shift],
        # The scale of LTE-only modules is unsettled; +QCAINFO gives theirs.
        sinr_db=scaled(fields[15 + shift], 2, -20) if is_5g_module else None,
        cqi=(fields[16 + shift] or None) if has_cqi else None,
    )


def _nsa_cell(fields: Fields) -> LinkSample:
    sinr_db = fields[6]
    if len(fields) <= 7 and sinr_db is not None:
        # Some of this early firmware gives tenths, which shows only when the number is large.
        sinr_db = sinr_db / 10 if abs(sinr_db) > _MAX_WHOLE_SINR_DB else None
    return reading(
        NR,
        rsrp_dbm=fields[5],
        sinr_db=sinr_db,
        rsrq_db=fields[7],
        bandwidth_mhz=_NR_MHZ_BY_INDEX.get(fields[10]),
    )


def qcainfo(text: str) -> Iterator[LinkSample]:
    for fields in replies(text, "+QCAINFO:"):
        is_primary, band = fields.text(1) == "PCC", fields.text(4)
        if band.startswith("NR5G"):
            first = 6 if is_primary else 10
            yield reading(
                NR,
                bandwidth_mhz=_NR_MHZ_BY_INDEX.get(fields[3]),
                rsrp_dbm=fields[first],
                rsrq_db=fields[first + 1],
                sinr_db=scaled(fields[first + 2], 0.01),
            )
        elif band.startswith(("LTE", "NR ")):
            is_lte = band.startswith("LTE")
            yield reading(
                LTE if is_lte else NR,
                bandwidth_mhz=LTE_MHZ_BY_RESOURCE_BLOCKS.get(fields[3]) if is_lte else fields[3],
                rsrp_dbm=fields[7],
                rsrq_db=fields[8],
                rssi_dbm=fields[9],
                sinr_db=fields[10] if is_primary or fields[5] == _ACTIVE else None,
            )


def qcsq(text: str) -> Iterator[LinkSample]:
    """The modem can also send these unasked, so the last of each technology counts."""
    cells: dict[str | None, LinkSample] = {}
    for fields in replies(text, "+QCSQ:"):
        mode = fields.text(1)
        if mode in _LTE_MODES:
            found = [_qcsq_lte(fields)]
        elif mode.startswith("NR5G") and len(fields) >= 8:
            found = [_qcsq_lte(fields), _qcsq_nr(fields, 6)]
        elif mode.startswith("NR5G"):
            found = [_qcsq_nr(fields, 2 if fields[5] is None else 3)]  # a fifth field: RSSI leads
        else:
            cells.clear()
            found = [reading(mode, rssi_dbm=negative(fields[2]))] if mode in OLDER_RATS else []
        cells |= {cell.rat: cell for cell in found if cell.known_values()}
    yield from cells.values()


def _qcsq_lte(fields: Fields) -> LinkSample:
    # The manuals give SINR in fifths of a dB from -20, and some firmware gives whole dB. A small
    # number could be either, except on the modules that print RSSI unsigned.
    sinr, sinr_db = fields[4], None
    if sinr is not None and sinr < 0:
        sinr_db = sinr
    elif sinr is not None and sinr <= _TOP_SINR_INDEX:
        is_index = sinr > _MAX_WHOLE_SINR_DB or (fields[2] or 0) > 0
        sinr_db = scaled(sinr, 0.2, -20) if is_index else None
    cell = reading(
        LTE, rssi_dbm=negative(fields[2]), rsrp_dbm=fields[3], sinr_db=sinr_db, rsrq_db=fields[5]
    )
    return cell if cell.rsrp_dbm is not None else reading(LTE)


def _qcsq_nr(fields: Fields, first: int) -> LinkSample:
    cell = reading(NR, rsrp_dbm=fields[first], sinr_db=fields[first + 1], rsrq_db=fields[first + 2])
    return cell if cell.rsrp_dbm is not None else reading(NR)


def csi(text: str) -> Iterator[LinkSample]:
    for fields in replies(text, "+QNWCFG:"):
        technology, _, form = fields.text(1).partition("_")
        extended = form == "CSI_EXT" and fields[2] == 1  # 0 there means that the values are void
        if technology not in ("LTE", "NR5G") or not (extended or form == "CSI"):
            continue
        mcs, cqi = fields[2 + extended], fields[4 + extended]
        if mcs or cqi:  # both are 0 while `csi_ctrl` is off, and before the first report
            yield reading(
                LTE if technology == "LTE" else NR,
                mcs=mcs if mcs is not None and mcs < FIRST_RESERVED_MCS else None,
                cqi=cqi or None,
                prb=fields[8] if extended else None,
            )


def csi_switches(text: str) -> tuple[int, int] | None:
    """Whether CSI is gathered for LTE and for NR."""
    for fields in replies(text, "+QNWCFG:"):
        if fields.text(1) == "CSI_CTRL" and {fields[2], fields[3]} <= {0, 1}:
            return int(fields[2] or 0), int(fields[3] or 0)
    return None
